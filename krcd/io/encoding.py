"""Text in any encoding, with any line ends, to UTF-8 with line feeds."""

from __future__ import annotations

import codecs
import re

from krcd.errors import FileError, warn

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


def to_utf8(data: bytes, encoding: str | None, label: str) -> bytes:
    """Recode a text file, and refuse one that is not text."""
    encoding = encoding or _wide_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise FileError(
                f"Cannot read {label} as {encoding} ({error}). It is cut short, or it needs "
                'another encoding, such as encoding="cp1252".'
            ) from error
    head = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or not head.strip(b"\0"):
        raise FileError(
            f"Cannot read {label}: it is neither text nor an xlsx, dta, sav, sas7bdat, xpt or "
            "Parquet file."
        )
    if not data.isascii():
        data = _mend_western(data, label).removeprefix(codecs.BOM_UTF8)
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


def _mend_western(data: bytes, label: str) -> bytes:
    """Read what is not UTF-8 as cp1252. A wrong guess misspells text, but changes no number."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return data
    before = re.split(rb'[\s,;|"]', data[max(0, start - 20) : start])[-1]
    after = re.split(rb'[\s,;|"]', data[start : start + 20])[0]
    word, text = (
        part.decode(errors="surrogateescape").translate(_WESTERN) for part in (before + after, data)
    )
    warn(
        f"The text of {label} is not UTF-8, so it was read as Windows Western (cp1252), giving "
        f'{word!r}. If that is misspelt, name the code page, as in encoding="cp1250"; '
        'encoding="cp1252" confirms the guess.'
    )
    return text.encode()
