"""Old Excel workbooks (xls) and OpenDocument spreadsheets (ods), through calamine."""

from __future__ import annotations

import datetime as dt
import functools
import io
import re
import struct
import zipfile
from bisect import bisect_left
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree import ElementTree

from krcd.data.files.faults import as_damage
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import FORMATS, ReadOptions
from krcd.data.files.sheets import (
    Grid,
    Sheet,
    choose_sheet,
    fill_down,
    sheet_table,
    without_wide_gaps,
)
from krcd.data.files.source import Content
from krcd.errors import require

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_BEYOND_CALAMINE = re.compile(rb'number-rows-spanned="(?!1")|:formula=|:time-value=')
_ROW_OR_CELL = re.compile(rb"<table:(?:(?P<row>table-row)|(?:covered-)?table-cell)(?:\s[^>]*|/)?>")
_REPEATED, _HOLDS = re.compile(rb'columns-repeated="(\d+)"'), re.compile(rb"value-type=|formula=")
_FAR_CELL = re.compile(rb'columns-repeated="\d{3,}"[^>]*/>(?:\s*<[^>]*/>)*?\s*<[^>]*value-type=')
# Records of an xls file: the start of a worksheet, and a cell or a formula that holds an error.
_XLS_SHEET = b"\x09\x08\x10\x00\x00\x06\x10\x00"
_XLS_ERRORS = (
    re.compile(rb"(?s)\x05\x02\x08\x00(.{4})..(.)\x01"),
    re.compile(rb"(?s)\x06\x00(?=..(.{4})..\x02\x00(.)\x00\x00\x00\xff\xff)"),
)
_ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


def read_xls_or_ods(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read one sheet of an xls or ods workbook."""
    purpose = f"Reading {FORMATS[content.format]}"
    calamine = require("python_calamine", extra="io", purpose=purpose)
    with as_damage(content.label):
        content, columns = _narrowed_ods(content) if content.format == "ods" else (content, [])
        title, grid, formulas = _load(calamine, content, options, wanted)
    return sheet_table(title, grid, formulas, options, wanted, content.label, columns)


def _narrowed_ods(content: Content) -> tuple[Content, list[int]]:
    """Without the wide runs of empty columns, whose every cell calamine would hold in memory.

    The positions of the columns that remain come too, unless all do.
    """
    with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        xml = archive.read("content.xml")
        if not _FAR_CELL.search(xml):
            return content, []
        members = {name: archive.read(name) for name in ("mimetype", "META-INF/manifest.xml")}
    cells, left = {}, 0
    for tag in _ROW_OR_CELL.finditer(xml):
        if tag["row"]:
            left = 0
            continue
        count = _REPEATED.search(tag[0])
        cells[tag] = range(left, left := left + (int(count[1]) if count else 1))
    blank = {tag for tag in cells if tag[0].endswith(b"/>") and not _HOLDS.search(tag[0])}
    places = without_wide_gaps(j for tag, span in cells.items() if tag not in blank for j in span)
    pieces, start = [], 0
    for tag, span in cells.items():
        if (kept := bisect_left(places, span.stop) - bisect_left(places, span.start)) < len(span):
            shorter = _REPEATED.sub(b'columns-repeated="%d"' % kept, tag[0]) if kept else b""
            pieces += [xml[start : tag.start()], shorter]
            start = tag.end()
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in (members | {"content.xml": b"".join([*pieces, xml[start:]])}).items():
            archive.writestr(name, data)
    return content._replace(data=stream.getvalue()), places


def _load(
    calamine: Any, content: Content, options: ReadOptions, wanted: Collection[str]
) -> tuple[str, Grid, set[str]]:
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.data))

    def values(title: str) -> Grid:
        return list(book.get_sheet_by_name(title).to_python(skip_empty_area=False))

    sheets = [
        Sheet(
            about.name,
            about.visible == calamine.SheetVisibleEnum.Visible,
            functools.partial(values, about.name),
        )
        for about in book.sheets_metadata
        if about.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    place = choose_sheet(sheets, options, wanted, content.label)
    title = sheets[place].title
    grid = values(title)
    if content.format == "ods":
        return title, grid, _complete_ods(grid, content.data, title)
    # A file whose sheets cannot be counted in its bytes keeps the gaps.
    if len(records := content.data.split(_XLS_SHEET)[1:]) == len(sheets):
        _add_xls_errors(grid, records[place])
    for (top, column), (bottom, _) in book.get_sheet_by_name(title).merged_cell_ranges or ():
        fill_down(grid, top, bottom, column)
    return title, grid, set()


def _add_xls_errors(grid: Grid, records: bytes) -> None:
    """calamine leaves a cell with an error empty, as if nothing had gone wrong in it."""
    for found in (found for pattern in _XLS_ERRORS for found in pattern.finditer(records)):
        i, j = struct.unpack("<HH", found[1])
        if i < len(grid) and j < len(grid[i]) and grid[i][j] == "":
            grid[i][j] = _ERROR_CODES.get(found[2][0], "")


def _complete_ods(grid: Grid, data: bytes, title: str) -> set[str]:
    """Add what calamine omits: merged cells, errors, durations, and formulas with no result."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        xml = archive.read("content.xml")
    formulas: set[str] = set()
    if not _BEYOND_CALAMINE.search(xml):
        return formulas
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    table = next(table for table in tables if table.get(f"{_TABLE}name") == title)
    times: dict[int, dict[int, dt.timedelta]] = {}
    merged = []
    for i, j, cell in _ods_cells(table, len(grid), max(map(len, grid), default=0)):
        formula = cell.get(f"{_TABLE}formula", "").removeprefix("of:")
        shown = "".join(cell.itertext())
        if formula and grid[i][j] == "":
            if cell.get(f"{_OFFICE}value-type") is None and not len(cell):
                grid[i][j] = formula
                formulas.add(formula)
            elif shown.startswith("#"):
                grid[i][j] = shown
        if time := cell.get(f"{_OFFICE}time-value"):
            times.setdefault(j, {})[i] = _duration(time)
        if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
            merged.append((i, i + height - 1, j))
    for j, lengths in times.items():
        # One type serves for both, so only its range tells a duration from a time of day.
        of_day = all(length.days == 0 for length in lengths.values())
        for i, length in lengths.items():
            grid[i][j] = (dt.datetime.min + length).time() if of_day else length
    for top, bottom, column in merged:
        fill_down(grid, top, bottom, column)
    return formulas


def _duration(text: str) -> dt.timedelta:
    """From ISO 8601, as in PT30H15M00S."""
    parts = re.findall(r"([\d.]+)([DHMS])", re.sub(r"P(0+Y)?(0+M)?", "", text))
    seconds = sum(float(n) * {"D": 86400, "H": 3600, "M": 60, "S": 1}[unit] for n, unit in parts)
    return dt.timedelta(seconds=-seconds if text.startswith("-") else seconds)


def _ods_cells(table: Any, height: int, width: int) -> Iterator[tuple[int, int, Any]]:
    """Each cell with its row and column. The format writes a run of equal ones once."""
    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        bottom, left = top + int(row.get(f"{_TABLE}number-rows-repeated", 1)), 0
        for cell in row:
            right = left + int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            for i in range(top, min(bottom, height)):
                yield from ((i, j, cell) for j in range(left, min(right, width)))
            left = right
        top = bottom
