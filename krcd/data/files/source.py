"""From a path or a stream to plain bytes, and the format that they are in."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from krcd.data.files.faults import as_damage, empty
from krcd.data.files.read_options import FORMAT_ALIASES, FORMATS
from krcd.errors import FileError, did_you_mean
from krcd.findings import option

_DECOMPRESS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_MOST_LAYERS = 3  # of compression, one within another
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "parquet": rb"PAR1[\x00-\x08\x10-\x1f]",
    "xls": rb"\xd0\xcf\x11\xe0",
    "rdata": rb"RD[XAB][23]\r?\n[XAB]\r?\n",
    "rds": rb"X\n\x00\x00\x00|B\n[\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
}
_UNSUPPORTED = {
    rb"ARROW1\x00|FEA1\x00": "a Feather file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "a zstd, 7z or rar archive",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer, not the data that it points to",
}
READABLE = f"krcd reads delimited text and these formats: {', '.join(list(FORMATS)[1:])}."
# Programs put .xls on text and on newer workbooks, and people swap the two endings of R.
_LOOSE_ENDINGS = {"xls": set(FORMATS), "rds": {"rdata"}, "rdata": {"rds"}}


class Content(NamedTuple):
    """A file's decompressed bytes, their format, and what to call the file in a message."""

    data: bytes
    format: str
    label: str


def load(source: Any, format: str | None) -> Content:
    """Read and unpack a source, and check its content against `format` or else its name."""
    data, name = _bytes_of(source)
    label = repr(name) if name else "the input"
    with as_damage(label):
        data, name, found = _unpack(data, name, label)
    if not data or data.isspace():
        raise empty(label)
    found = found or _format_of(data, label)
    suffix = PurePath(name).suffix.lower().lstrip(".")
    claimed = format or FORMAT_ALIASES.get(suffix, suffix)
    excused = format == "csv" or (not format and found in _LOOSE_ENDINGS.get(claimed, ()))
    if claimed in FORMATS and claimed != found and not excused:
        given = option("format", format)
        claim = f"{given} was given for" if format else f"The ending .{suffix} is on"
        doubt = ", or a damaged file" if found == "csv" else ""
        raise FileError(
            f"{claim} {label}, but it is not {FORMATS[claimed]}: it looks like {FORMATS[found]}"
            f"{doubt}. If it is the right file, pass {option('format', found)}."
        )
    return Content(data, format or found, label)


def _bytes_of(source: Any) -> tuple[bytes, str]:
    if not isinstance(source, (str, os.PathLike)):
        if not hasattr(source, "read"):
            raise FileError(
                f"Expected a path or a binary file object, not {type(source).__name__}."
            )
        try:
            data = getattr(source, "buffer", source).read()
        except (OSError, ValueError, EOFError) as error:
            raise FileError(f"Cannot read the input: {error}.") from error
        return (data.encode(errors="replace") if isinstance(data, str) else bytes(data)), ""
    name = os.fsdecode(source)
    if re.match(r"[A-Za-z][\w+.:-]+://", name):
        raise FileError(f"{name!r} is a URL, and krcd reads local files only. Download it first.")
    path = Path(os.path.expanduser(name))
    if os.path.isdir(path):
        raise FileError(f"{name!r} is a folder. Give the path of a file in it.")
    try:
        return path.read_bytes(), name
    except FileNotFoundError:
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        raise FileError(f"There is no file {name!r}.{did_you_mean(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        raise FileError(
            f"Cannot open {name[:200]!r}: {getattr(error, 'strerror', error)}."
        ) from error


def _unpack(data: bytes, name: str, label: str) -> tuple[bytes, str, str | None]:
    """The innermost bytes, their name, and their format if they are a workbook's zip archive."""
    for _ in range(_MOST_LAYERS + 1):
        if data.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if any(re.fullmatch(r"xl/workbook\d*\.xml", m) for m in archive.namelist()):
                    return data, name, "xlsx"
                if "mimetype" in archive.namelist() and b".spreadsheet" in archive.read("mimetype"):
                    return data, name, "ods"
                name = _only_member(archive, label)
                data = archive.read(name)
            continue
        decompress = next((f for magic, f in _DECOMPRESS.items() if re.match(magic, data)), None)
        if decompress is None:
            return data, name, None
        data, name = decompress(data), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    raise FileError(f"There are archives within archives in {label}. Unpack it first.")


def _only_member(archive: zipfile.ZipFile, label: str) -> str:
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not re.search(r"(^|/)(__MACOSX/|\.[^/]*$)", member)
    ]
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise FileError(
            f"Cannot read {label}: it is an office document other than xlsx or ods. "
            "Save it as xlsx or CSV."
        )
    endings = {m: PurePath(m).suffix.lower()[1:] for m in members}
    tables = [m for m in members if endings[m] in {*FORMATS, *FORMAT_ALIASES}]
    # Beside another table, an xls or ods file is its codebook, and an R file is its copy.
    first = [m for m in tables if endings[m] not in ("xls", "ods", "rds", "rdata", "rda")]
    members = first or tables or members
    if len(members) != 1:
        raise FileError(
            f"The archive {label} holds {len(members)} files {members[:5]}, not one. "
            "Unpack the one to read."
        )
    return members[0]


def _format_of(data: bytes, label: str) -> str:
    head = data[:1024]
    if re.match(_SIGNATURES["xls"], head) and "EncryptedPackage".encode("utf-16-le") in data:
        raise FileError(f"Cannot read {label}: save it without a password.")
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return format
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise FileError(f"Cannot read {label}: it is {description}. {READABLE}")
    return "csv"
