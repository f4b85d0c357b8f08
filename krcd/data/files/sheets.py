"""The table in a spreadsheet, whatever the format: which sheet holds it, and its cells."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import pandas as pd

from krcd.data.files.cell_kinds import Cell, Row, is_value
from krcd.data.files.cells import interpreted
from krcd.data.files.conventions import Conventions
from krcd.data.files.delimited import read_delimited
from krcd.data.files.grid import SAMPLE_ROWS, data_rows, find_table
from krcd.data.files.names import fold, place_of_sheet, sole_best
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.source import Content
from krcd.errors import FileError
from krcd.limits import EXACT_BELOW

Grid = list[list[Any]]
_MARKS = ";\t|"
_WIDEST_GAP = 20  # empty columns that may still be a part of the table


class Sheet(NamedTuple):
    """`values()` gives the rows from cell A1 on."""

    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[Any]]]


def choose_sheet(
    sheets: list[Sheet], options: ReadOptions, wanted: Collection[str], label: str
) -> int:
    """The position of the sheet that was asked for, or else of the one that holds the table."""
    if options.sheet is not None:
        return place_of_sheet(options.sheet, [sheet.title for sheet in sheets], "sheets", label)
    if not sheets:
        raise FileError(f"There is no sheet of cells in {label}. Export or copy it again.")
    places = [i for i, sheet in enumerate(sheets) if sheet.visible] or list(range(len(sheets)))
    if len(places) == 1:
        return places[0]
    merits = [_merit(sheets[i], options, wanted) for i in places]
    titles = [sheets[i].title for i in places]
    fault = f"More than one sheet of {label} holds a table"
    return places[sole_best(titles, merits, fault) if any(max(merits)) else 0]


def fill_down(grid: Grid, top: int, bottom: int, column: int) -> None:
    """Give the value of a merged cell to each of its rows. All three count from 0."""
    if top < len(grid) and column < len(grid[top]):
        for values in grid[top + 1 : bottom + 1]:
            values += [None] * (column + 1 - len(values))
            values[column] = grid[top][column]


def sheet_table(
    title: str,
    grid: Grid,
    formulas: set[str],
    options: ReadOptions,
    wanted: Collection[str],
    file: str,
    columns: Sequence[int] = (),
) -> RawTable:
    """The table in one sheet. `formulas` are the cells that stand in for missing results.

    `columns` are the sheet's that `grid` holds, if not all of them.
    """
    rows, places = _closed_up(list(_rows(grid, options.header)))
    places = [columns[j] for j in places] if columns else places
    label = f"sheet {title!r} of {file}"
    if _marked_throughout(rows[:SAMPLE_ROWS]) or _names_in_one_cell(rows[:SAMPLE_ROWS], wanted):
        table = read_delimited(Content(_as_text(rows, label), "csv", label), options, wanted)
        table.notes.append(f"The one column of {label} holds delimited text, which was split.")
        return table
    layout = find_table(rows[:SAMPLE_ROWS], options.header, wanted, label)
    if options.header == 0:
        layout.headers = [f"V{place + 1}" for place in places[: len(layout.headers)]]
    body = data_rows(rows, layout, label)
    width = max(len(layout.headers), *(len(row.cells) for row in body))
    raw = [pd.Series([row.at(j) for row in body], dtype=object) for j in range(width)]
    conventions = Conventions.of(body[:SAMPLE_ROWS], layout, None, wanted)
    table = interpreted(raw, layout, conventions, options, label, places)
    interpret = table.interpret

    def unless_uncomputed(place: int, name: str, notes: list[str]) -> pd.Series:
        if formulas and (found := formulas.intersection(table.raw[place])):
            raise FileError(
                f"Column {name!r} holds the formula {min(found)!r} but not its result. Open the "
                "workbook in a spreadsheet program and save it again."
            )
        return interpret(place, name, notes)

    table.interpret = unless_uncomputed
    return table


def _names_in_one_cell(rows: list[Row], wanted: Collection[str]) -> int:
    """In a sheet of one column, the most wanted names that a cell lists, if that is two or more."""
    if any(len(row.filled()) > 1 for row in rows):
        return 0
    lists = (re.split(f"[{_MARKS},]", str(row.filled()[0]).replace('"', "")) for row in rows)
    most = max((len({*map(fold, wanted)} & {*map(fold, names)}) for names in lists), default=0)
    return most if most > 1 else 0


def _marked_throughout(rows: list[Row]) -> bool:
    """Whether a lone header and every row below it have one separator in them."""
    cells = [row.filled() for row in rows]
    if not cells or len(cells[0]) > 1 or all(is_value(cell) for row in cells[1:] for cell in row):
        return False
    # Only in a lone cell is a comma on every row a sign of anything.
    marks = _MARKS + "," * all(len(row) == 1 for row in cells)
    return any(all(any(mark in str(cell) for cell in row) for row in cells) for mark in marks)


def _as_text(rows: list[Row], label: str) -> bytes:
    """The CSV file that a spreadsheet opened with another separator. Lines keep their numbers."""
    for row in rows:
        if len(row.filled()) > 1:
            raise FileError(
                f"In {label}, the header is one cell of delimited text, and {row} was split at "
                "another mark. Read the text file that the sheet was made from."
            )
    lines = {row.number: str(row.filled()[0]) for row in rows}
    return "".join(f"{lines.get(number + 1, '')}\n" for number in range(rows[-1].number)).encode()


def _rows(grid: Iterable[Sequence[Any]], header: int | None) -> Iterator[Row]:
    after_blank = False
    for number, values in enumerate(grid, 1):
        cells = [_cell(value) for value in _without_blank_end(values)]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and number >= (header or 1):
            yield Row(number, cells, after_blank)
        after_blank = not cells


def _without_blank_end(values: Sequence[Any]) -> Sequence[Any]:
    """A row may come padded to the last cell of its sheet. Halving drops most of that at once."""
    end = len(values)
    if end > _WIDEST_GAP and (blank := values[-1]) in (None, ""):
        while end > 1 and values[end // 2 : end].count(blank) == end - end // 2:
            end //= 2
    return values[:end]


def without_wide_gaps(filled: Iterable[int]) -> list[int]:
    """The columns to read. One note in a far column would otherwise bring thousands."""
    places: list[int] = []
    for before, j in pairwise([-1, *sorted(set(filled))]):
        places += range(before + 1, j + 1) if j - before <= _WIDEST_GAP else [j]
    return places


def _closed_up(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows without the wide runs of empty columns, and the positions of those that remain."""
    places = without_wide_gaps(j for row in rows for j, cell in enumerate(row.cells) if cell != "")
    if not places or len(places) > places[-1]:
        return rows, places
    return [
        row._replace(cells=[row.cells[j] for j in places if j < len(row.cells)]) for row in rows
    ], places


def _cell(value: Any) -> Cell:
    """A number as it is, and anything else as a text file would spell it."""
    if value is None:
        return ""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < EXACT_BELOW else value
    if isinstance(value, dt.timedelta):  # a duration, which the sheet holds in days
        return value / dt.timedelta(days=1)
    return value if type(value) is int else str(value).strip()


def _merit(sheet: Sheet, options: ReadOptions, wanted: Collection[str]) -> tuple[int, bool, bool]:
    """How many wanted names a sheet has; whether it is a table of values; whether of anything."""
    rows = _closed_up(list(islice(_rows(sheet.values(), options.header), SAMPLE_ROWS)))[0]
    try:
        layout = find_table(rows, options.header, wanted, "")
    except FileError:
        return 0, False, False
    asked = set(map(fold, wanted)).intersection(map(fold, layout.headers))
    names = max(len(asked), _names_in_one_cell(rows, wanted))
    return names, bool(layout.valued) and len(layout.headers) > 1, True
