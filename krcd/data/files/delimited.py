"""Delimited text. pandas parses a regular file; an irregular one is checked row by row."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from krcd.data.files import markers
from krcd.data.files.cell_kinds import Row, is_text, is_value, is_word
from krcd.data.files.cells import interpreted
from krcd.data.files.conventions import Conventions
from krcd.data.files.dates import date_parts
from krcd.data.files.dialect import find_dialect, split_rows
from krcd.data.files.encoding import to_utf8
from krcd.data.files.grid import TableLayout, data_rows, is_note, is_summary
from krcd.data.files.numerals import numeral, padded_code
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.source import Content
from krcd.errors import FileError
from krcd.findings import option
from krcd.limits import EXACT_BELOW

# Before 3.1, the default parser of pandas can be wrong in the last digits of a float.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT_FLOATS = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read text whose fields are separated by one character, or by runs of spaces."""
    label = content.label
    data = to_utf8(content.data, options.encoding, label)
    sep, rows, layout = find_dialect(data, options, wanted, label)
    sample = rows[layout.start :]
    _allow_row_names(data, sample, layout, label)
    conventions = Conventions.of(sample, layout, sep, wanted)
    raw = _parse_regular(data, sep, sample, layout, conventions, options)
    if raw is None:
        body = data_rows(list(split_rows(data, sep, label, rows[0].number)), layout, label)
        _check_widths(body, sep, layout, data.endswith(b"\n"), label)
        raw = [pd.Series([r.at(j) for r in body], dtype=object) for j in range(len(layout.headers))]
    table = interpreted(raw, layout, conventions, options, label)
    among_text = table.padded_code

    def padded(place: int) -> str | None:
        if is_text(column := table.raw[place]) or table.headers[place] not in layout.headers:
            return among_text(place)
        j = layout.headers.index(table.headers[place])
        return _lost_zeros(column, {str(row.at(j)).strip() for row in sample}, data)

    table.padded_code = padded
    return table


def _lost_zeros(column: pd.Series, sampled: set[str], data: bytes) -> str | None:
    """A code such as 01001 in a column that pandas has parsed, among the first rows or below."""
    cells = sorted(sampled - markers.ANY)
    widths = {len(cell) if cell.isdecimal() else 0 for cell in cells}
    if len(widths) != 1 or 0 in widths or not 0 <= column.min() < 10 ** (max(widths) - 1):
        return padded_code(cells)
    least = f"{column.min():0{max(widths)}.0f}"
    whole_cell = rb"%s(?<![\w.:/-]%s)(?![\w.:/-])" % (least.encode(), least.encode())
    return padded_code([*cells, least] if len(least) > 1 and re.search(whole_cell, data) else cells)


def _from_line(data: bytes, number: int) -> io.BytesIO:
    stream = io.BytesIO(data)
    for _ in range(number - 1):
        stream.readline()
    return stream


def _allow_row_names(data: bytes, sample: list[Row], layout: TableLayout, label: str) -> None:
    """Fix a header that is one field short: R's write.table, or a separator that ends each row."""
    if any(len(row.cells) != len(layout.headers) + 1 for row in sample):
        return
    if all(row.cells[-1] == "" for row in sample):
        layout.headers.append("")
        return
    first = [str(row.cells[0]) for row in sample]
    if len(set(first)) < len(first) or any(is_value(c) and not c.isdecimal() for c in first):
        return
    layout.headers.insert(0, "")
    if _from_line(data, sample[0].number).read(1) != b'"':
        layout.notes.append(
            f"The header of {label} is one name short, so its first column ({first[0]!r}, ...) was "
            "taken for row names, as R writes them. If it is not, add the missing name."
        )


def _parse_regular(
    data: bytes,
    sep: str,
    sample: list[Row],
    layout: TableLayout,
    conventions: Conventions,
    options: ReadOptions,
) -> list[pd.Series] | None:
    """The columns, plain numbers parsed and the rest as text; None if any row needs a look."""
    width, first = len(layout.headers), sample[0].number
    if len(sample[0].cells) != width:
        return None
    mark = options.decimal or ("," if conventions.marks == {","} and sep != "," else ".")
    cells = [
        {str(row.at(j)).strip() for row in sample} - markers.AMONG_VALUES for j in range(width)
    ]
    plain = re.compile(rf"[-+]?\d*[{mark}]?\d+([eE][-+]?\d+)?", re.ASCII)
    numeric = {j for j in range(width) if mark != sep and all(map(plain.fullmatch, cells[j]))}

    # pandas 3.1 reads text several times faster if it is left to find that it is text.
    worded = {j for j in range(width) if _PANDAS >= (3, 1) and any(map(_is_no_literal, cells[j]))}

    def parse(as_numbers: set[int], only: list[int] | None = None) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            return pd.read_csv(
                _from_line(data, first),
                sep=r"\s+" if sep == " " else sep,
                header=None,
                names=range(width),
                usecols=only,
                dtype={j: str for j in range(width) if only or j not in as_numbers | worded},
                keep_default_na=False,
                na_values={
                    j: [*markers.AMONG_VALUES, *options.missing_codes(layout.headers[j])[0]]
                    for j in as_numbers
                },
                decimal="." if mark == sep else mark,
                skipinitialspace=True,
                **_EXACT_FLOATS,
            )

    try:
        frame = parse(numeric)
    except (ValueError, OverflowError):
        return None
    trusted = options.decimal is not None or (sep == "," and "," not in conventions.marks)
    again = [j for j in sorted(numeric) if not _is_settled(frame[j], cells[j], trusted)]
    again = sorted([*again, *(j for j in worded if not isinstance(frame[j].dtype, pd.StringDtype))])
    raw = dict(frame.items()) | (dict(parse(set(), again).items()) if again else {})
    columns = [raw[j].rename(None) for j in range(width)]
    return columns if _is_regular(columns, data, sep, first, layout) else None


def _is_no_literal(cell: str) -> bool:
    """Whether pandas would leave a cell as text."""
    return is_word(cell) or bool(date_parts(cell))


def _is_settled(column: pd.Series, sampled: set[str], trusted: bool) -> bool:
    """Whether pandas' numbers can stand: no stray word, no digit lost, no 1.234 in doubt."""
    if column.dtype.kind != "f":
        return column.dtype.kind == "i"
    proved = any(found and found.proves for found in map(numeral, sampled))
    return proved or (trusted and not (column.abs() >= EXACT_BELOW).any())


def _is_regular(
    columns: list[pd.Series], data: bytes, sep: str, first: int, layout: TableLayout
) -> bool:
    """Whether every row is a full observation. pandas pads a short row without a word."""
    rows, start = len(columns[0]), _from_line(data, first).tell()
    blank = np.ones(rows, dtype=bool)
    quoted, inside = data.find(b'"', start) >= 0, 0
    # Numbers first: they rule out most blank rows at little cost.
    named = zip(layout.headers, columns, strict=True)
    for header, column in sorted(named, key=lambda pair: is_text(pair[1])):
        if not is_text(column):
            blank &= np.isnan(column.to_numpy())
            continue
        if column.hasnans:
            return False
        if blank.any():
            blank[blank] = [not cell.strip() for cell in column[blank]]
        if layout.valued and header and (column == header).any():
            return False
        if quoted:
            held = column[column.str.contains(sep, regex=False)].to_numpy(object)
            text = "\0".join(held)
            inside += text.count(sep)
            if "\n" in text and any(_swallowed(cell, sep, layout) for cell in set(held)):
                return False
    last = Row(0, ["" if pd.isna(c.iloc[-1]) else str(c.iloc[-1]) for c in columns], True)
    if blank.any() or is_note(last, layout) or is_summary(last):
        return False
    if sep == " ":
        return not (columns[-1].isna() | (columns[-1] == "")).any()
    return _count(data, sep, start) - inside == rows * (len(columns) - 1)


def _count(data: bytes, sep: str, start: int) -> int:
    """As `bytes.count`, in a quarter of the time."""
    codes, step = np.frombuffer(data, np.uint8), 1 << 18
    parts = (codes[i : i + step] for i in range(start, len(codes), step))
    return sum(int(np.count_nonzero(part == ord(sep))) for part in parts)


def _swallowed(cell: str, sep: str, layout: TableLayout) -> bool:
    """Whether a quoted cell holds what look like rows: two stray quotes have paired up."""
    if "\n" not in cell or not layout.valued:
        return False
    for line in cell.split("\n")[1:]:
        row = Row(0, list(line.split(sep)))
        values = [row.at(j) for j in layout.valued]
        full = len(row.cells) >= len(layout.headers) > 1
        if full and any(map(is_value, values)) and not any(map(is_word, values)):
            return True
    return False


def _check_widths(body: list[Row], sep: str, layout: TableLayout, ended: bool, label: str) -> None:
    width = len(layout.headers)
    named = max((j + 1 for j, header in enumerate(layout.headers) if header), default=0)
    short = [row for row in body if len(row.cells) < named]
    for row in body:
        if any(_swallowed(str(cell), sep, layout) for cell in row.cells):
            raise FileError(
                f"A quotation mark in row {row.number} of {label} is not closed, and takes in the "
                "rows below it. Close or remove it."
            )
        if any(row.cells[width:]) or (sep == " " and len(row.cells) < named):
            raise FileError(
                f"In {label}, {row} has {len(row.cells)} fields but the header has {width}. Put "
                "quotes round values that hold the separator, or name the separator and the "
                f"header row, as in {option('sep', ';')} and {option('header', 3)}."
            )
    if short and short[-1] is body[-1] and not ended and len(short) == 1:
        raise FileError(
            f"Cannot read {label}: it is cut short. The last line, {body[-1]}, has "
            f"{len(body[-1].cells)} of {named} fields. Export or copy it again."
        )
    if short:
        layout.notes.append(
            f"In {label}, {len(short)} of {len(body)} rows have fewer than {named} fields, first "
            f"{short[0]}. Their last columns were read as missing: check that no value has shifted."
        )
