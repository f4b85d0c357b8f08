"""Text in any encoding, with any line ends, to UTF-8 with line feeds."""

from __future__ import annotations

import codecs
import itertools
import re

from krcd.data.files.source import READABLE
from krcd.errors import FileError, warn
from krcd.findings import option

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A byte that is not UTF-8 is decoded as a lone surrogate, which this maps to its cp1252 letter.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}
_CODE_PAGES = {
    "cp1252": "Windows Western",
    "cp1250": "Windows Central European",
    "cp1251": "Windows Cyrillic",
    "cp1253": "Windows Greek",
    "cp1254": "Windows Turkish",
    "cp1255": "Windows Hebrew",
    "cp1256": "Windows Arabic",
    "cp932": "Japanese",
    "gbk": "Simplified Chinese",
    "cp950": "Traditional Chinese",
    "cp949": "Korean",
}
_LOOK_WESTERN = ("cp1252", "cp1254")
_LETTERS = re.compile(r"[\0-\x7f\xc0-\xd6\xd8-\xf6\xf8-\xffŠšŽžŒœ]+")
_WORD = re.compile(rb"(?<![@-{\x80-\xff])[@-{]*[\x80-\xff][@-{\x80-\xff]*")
# Another script read as Western is a run of accents; Polish or Czech has signs inside its words.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{4}|[a-z][³¹¿¾¥£¯\x81\x8d\x8f\x90\x9d][a-z]|[a-z]Ÿ|£[^\W\dkmb]"
)
# The letters beyond ASCII of each language. Read in the wrong page, a word mixes two languages'.
_ALPHABETS = {
    "cp1252": "àâæçéèêëîïôœùûüÿ äöüßé áéíñóúü áàâãçéêíóôúü àçéèíïòóúü àéèìíòóù æøåéèêóòôü "
    "åäöéüšž áðéíóúýþæö áðíóúýæø äöõüšž áéèëïóöü",
    "cp1250": "áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű čćđšž ăâîşţ ąćęłńóśźż",
    "cp1254": "âçğıİîöşûü",
}


def to_utf8(data: bytes, encoding: str | None, label: str) -> bytes:
    """Recode a text file, and refuse one that is not text."""
    encoding = encoding or _wide_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise FileError(
                f"Cannot read {label} as {encoding} ({error}). It is cut short, or it needs "
                f"another encoding, such as {option('encoding', 'cp1252')}."
            ) from error
    head = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or not head.strip(b"\0"):
        raise FileError(f"Cannot read {label}: it is neither text nor a known format. {READABLE}")
    if not data.isascii():
        data = _guessed(data, label).removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # NULs pad fixed-width exports, and Ctrl-Z ends DOS files.
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guessed(data: bytes, label: str) -> bytes:
    """Text that is not UTF-8, in the likeliest code page. The guess is always announced."""
    if _decodes(data, "utf-8"):
        return data
    found = itertools.islice(_WORD.finditer(data), 20_000)
    words = list(dict.fromkeys(match[0] for match in found))
    strange = [word for word in words if not _decodes(word, "utf-8")] or words
    # Where most words are UTF-8, a few stray bytes have come in from elsewhere.
    page = _code_page(strange[:300], data) if 2 * len(strange) > len(words) else "cp1252"
    word, text = (
        _western(part) if page == "cp1252" else part.decode(page, errors="replace")
        for part in (strange[0][:40], data)
    )
    other = option("encoding", "cp1250" if page == "cp1252" else "cp1252")
    warn(
        f"The text of {label} is not UTF-8, so it was read as {_CODE_PAGES[page]} ({page}), giving "
        f"{word!r}. If that is misspelt, name the code page, as in {other}; "
        f"{option('encoding', page)} confirms the guess."
    )
    return text.encode()


def _code_page(words: list[bytes], data: bytes) -> str:
    """Western, unless that garbles the words: charset-normalizer takes Spanish for Czech."""
    garbled = sum(bool(_NOT_WESTERN.search(_western(word))) for word in words)
    if garbled <= len(words) / 10:
        # A sign such as the ³ of m³ is a letter in another page, and proves nothing.
        lettered = [word for word in words if _LETTERS.fullmatch(_western(word))]
        spelt = {page: _well_spelt(lettered, page) for page in _ALPHABETS}
        likeliest = max(spelt, key=spelt.__getitem__)
        clear = spelt[likeliest] > spelt["cp1252"] + len(words) / 10
        return likeliest if clear and _decodes(data, likeliest) else "cp1252"
    import charset_normalizer

    rivals = [page for page in _CODE_PAGES if page not in _LOOK_WESTERN and _decodes(data, page)]
    best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=rivals).best()
    return best.encoding if best and best.encoding in rivals else "cp1252"


def _well_spelt(words: list[bytes], page: str) -> int:
    """How many words have the letters of one language. Only Western files may mix languages."""
    # Portuguese has õ only before e. Elsewhere it is Estonian, or Hungarian's ő.
    texts = (re.sub("õe|ÕE", "", word.decode(page, "replace")) for word in words)
    letters = [{c for c in text if not c.isascii()} for text in texts]
    alphabets = [set(each + each.upper()) for each in _ALPHABETS[page].split()]
    fits = [[found <= alphabet for found in letters] for alphabet in alphabets]
    return sum(map(any, zip(*fits, strict=True))) if page == "cp1252" else max(map(sum, fits))


def _western(data: bytes) -> str:
    return data.decode(errors="surrogateescape").translate(_WESTERN)


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
