"""The separator of a text file: the one under which it is most like a table."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator

from krcd.data.files.cell_kinds import Row, is_value
from krcd.data.files.grid import SAMPLE_ROWS, TableLayout, find_table
from krcd.data.files.read_options import ReadOptions
from krcd.errors import FileError

# In order of preference: commas and spaces are the likeliest to be there for another reason.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ONE_COLUMN = "\x1f"
_END = "\x1e"


def split_rows(data: bytes, sep: str, label: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not blank, from line `first` on."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    lines: Iterator[str] = itertools.islice(text, first - 1, None)
    if sep == " ":  # numpy.savetxt puts "# " before the header
        lines = (_spaced(line).removeprefix("# ") for line in lines)
    # A last line of our own comes back as a row only if every quotation was closed.
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=sep, skipinitialspace=True)
    number, after_blank = first, False
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            blank = not "".join(cells).strip()
            if not blank:
                yield Row(number, list(cells), after_blank)
            number, after_blank = first + reader.line_num, blank
    except csv.Error:
        pass  # a field of over 128 kB
    raise FileError(
        f"A quotation mark in row {number} of {label} is never closed, or the row is far too "
        "long. The file is cut short, or that mark needs closing or removing."
    )


def _spaced(line: str) -> str:
    """A line with spaces for the tabs between its fields, and none at its ends."""
    parts = line.split('"')
    parts[::2] = [part.replace("\t", " ") for part in parts[::2]]
    return '"'.join(parts).strip() + "\n"


def find_dialect(
    data: bytes, options: ReadOptions, wanted: Collection[str], label: str
) -> tuple[str, list[Row], TableLayout]:
    """The separator, the first rows, and their layout."""
    declared = re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', data)  # Excel's own convention
    first = options.header or (2 if declared else 1)

    def sample(sep: str) -> list[Row]:
        return list(itertools.islice(split_rows(data, sep, label, first), SAMPLE_ROWS))

    if sep := options.sep or (declared[1].decode() if declared else None):
        rows = sample(sep)
        return sep, rows, find_table(rows, options.header, wanted, label)

    faults: list[FileError] = []
    best, most = None, -1
    for sep in _SEPARATORS:
        if sep == " " and most > 0:
            break
        try:
            rows = sample(sep)
            later = rows[len(rows) // 2 :]
            if rows and 2 * sum(len(row.cells) > 1 for row in later) < len(later):
                continue
            layout = find_table(rows, options.header, wanted, label)
        except FileError as fault:
            if sep.encode() in data[:65536]:
                faults.append(fault)
            continue
        values = sum(is_value(cell) for row in later[:10] for cell in row.cells)
        # Spaces are in the cells of any table, so they must beat a rival with an even split.
        even = all(len(row.cells) == len(layout.headers) for row in rows[layout.start :])
        if sep == " " and (best or faults) and not (values and even):
            continue
        if len(layout.headers) > 1 and values > most:
            best, most = (sep, rows, layout), values
    if best:
        return best
    try:
        rows = sample(_ONE_COLUMN)
        layout = find_table(rows, options.header, wanted, label)
    except FileError as fault:
        raise (faults[0] if faults else fault) from None
    if faults and not layout.valued:
        raise faults[0]
    return _ONE_COLUMN, rows, layout
