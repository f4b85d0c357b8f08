"""Excel workbooks: the sheet that holds the table, and its cells."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from krcd.errors import FileError, did_you_mean, require
from krcd.io.cells import EXACT_BELOW, Habits, interpreted
from krcd.io.grid import SAMPLE_ROWS, Cell, Row, data_rows, find_layout
from krcd.io.names import fold
from krcd.io.raw_table import Table
from krcd.io.read_options import Options
from krcd.io.source import Content, damaged

# A formula with no stored result, as programs that do not calculate leave it.
_UNCOMPUTED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(content: Content, options: Options, wanted: Collection[str]) -> Table:
    """Read one sheet of an xlsx workbook."""
    openpyxl = require("openpyxl", extra="io", purpose="Reading an Excel workbook")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            title, rows, formulas = _load(openpyxl, content, options, wanted)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise damaged(content.label, error) from error
    label = f"sheet {title!r} of {content.label}"
    layout = find_layout(rows[:SAMPLE_ROWS], options.header, wanted, label)
    body = data_rows(rows, layout, label)
    width = max(len(layout.headers), *(len(row.cells) for row in body))
    raw = [pd.Series([row.at(j) for row in body], dtype=object) for j in range(width)]
    table = interpreted(raw, layout, Habits.of(body[:SAMPLE_ROWS], layout, None), options, label)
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


def _load(
    openpyxl: Any, content: Content, options: Options, wanted: Collection[str]
) -> tuple[str, list[Row], set[str]]:
    """The chosen sheet's title and rows, and the formulas that stand in for missing results."""
    merged = uncomputed = False
    with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/"):
                xml = archive.read(member)
                merged |= b"mergeCell " in xml
                uncomputed |= b"<f" in xml and bool(_UNCOMPUTED.search(xml))
    # The quick, read-only mode of openpyxl does not tell which cells are merged.
    book = openpyxl.load_workbook(io.BytesIO(content.data), read_only=not merged, data_only=True)
    sheet = _choose_sheet(book.worksheets, options, wanted, content.label)
    grid = [list(values) for values in _values(sheet)]
    if merged:
        for span in sheet.merged_cells.ranges:
            for values in grid[span.min_row : span.max_row]:
                values[span.min_col - 1] = grid[span.min_row - 1][span.min_col - 1]
    formulas = set()
    if uncomputed:
        twin = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True)[sheet.title]
        for values, written in zip(grid, _values(twin), strict=False):
            for j, formula in enumerate(written[: len(values)]):
                if values[j] is None and formula:
                    values[j] = str(getattr(formula, "text", formula))
                    formulas.add(values[j])
    rows = list(_rows(iter(grid), options.header))
    if options.header and not rows:
        raise FileError(f"header={options.header} is past the last row of {content.label}.")
    return sheet.title, rows, formulas


def _values(sheet: Any) -> Iterator[Any]:
    if hasattr(sheet, "reset_dimensions"):
        sheet.reset_dimensions()  # some programs declare too few rows
    return iter(sheet.iter_rows(min_row=1, min_col=1, values_only=True))


def _rows(grid: Iterator[Any], header: int | None) -> Iterator[Row]:
    after_blank = False
    for number, values in enumerate(grid, 1):
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and number >= (header or 1):
            yield Row(number, cells, after_blank)
        after_blank = not cells


def _cell(value: Any) -> Cell:
    """A number as it is, and anything else as a text file would spell it."""
    if value is None:
        return ""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < EXACT_BELOW else value
    if isinstance(value, dt.timedelta):  # a duration, which the sheet holds in days
        return value / dt.timedelta(days=1)
    return value if type(value) is int else str(value).strip()


def _choose_sheet(sheets: list[Any], options: Options, wanted: Collection[str], label: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        asked = options.sheet
        named = [sheet for sheet in sheets if fold(sheet.title) == fold(asked)]
        if named and isinstance(asked, str):
            return next((sheet for sheet in named if sheet.title == asked), named[0])
        if str(asked).isdecimal() and 1 <= int(asked) <= len(sheets):
            return sheets[int(asked) - 1]
        if named:
            return named[0]
        raise FileError(
            f"sheet={asked!r} is not in {label}, whose sheets, counted from 1, are {titles}."
            f"{did_you_mean(asked, titles)}"
        )
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(sheets) == 1:
        return sheets[0]
    merits = [_merit(sheet, options, wanted) for sheet in sheets]
    best = [sheet for sheet, merit in zip(sheets, merits, strict=True) if merit == max(merits)]
    if len(best) > 1 and any(max(merits)):
        raise FileError(
            f"More than one sheet of {label} holds a table: {[sheet.title for sheet in best]}. "
            f'Choose one, as in sheet="{best[0].title}".'
        )
    return best[0]


def _merit(sheet: Any, options: Options, wanted: Collection[str]) -> tuple[int, bool, bool]:
    """How many wanted names a sheet has; whether it is a table of values; whether of anything."""
    rows = list(islice(_rows(_values(sheet), options.header), SAMPLE_ROWS))
    try:
        layout = find_layout(rows, options.header, wanted, "")
    except FileError:
        return 0, False, False
    asked = set(map(fold, wanted)).intersection(map(fold, layout.headers))
    return len(asked), bool(layout.valued) and len(layout.headers) > 1, True
