"""Excel workbooks (xlsx), through openpyxl."""

from __future__ import annotations

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from krcd.data.files.faults import as_damage
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.sheets import Grid, Sheet, choose_sheet, fill_down, sheet_table
from krcd.data.files.source import Content
from krcd.errors import require

# A formula with no stored result, as programs that do not calculate leave it.
_UNCOMPUTED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_workbook(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read one sheet of an xlsx workbook."""
    openpyxl = require("openpyxl", extra="io", purpose="Reading an Excel workbook")
    with as_damage(content.label), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        title, grid, formulas = _load(openpyxl, content, options, wanted)
    return sheet_table(title, grid, formulas, options, wanted, content.label)


def _load(
    openpyxl: Any, content: Content, options: ReadOptions, wanted: Collection[str]
) -> tuple[str, Grid, set[str]]:
    """The chosen sheet's title and rows, and the formulas that stand in for missing results."""
    book = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True, data_only=True)
    sheets = [
        Sheet(sheet.title, sheet.sheet_state == "visible", functools.partial(_values, sheet))
        for sheet in book.worksheets
    ]
    sheet = book.worksheets[choose_sheet(sheets, options, wanted, content.label)]
    grid = [list(values) for values in _values(sheet)]
    # The read-only mode does not tell which cells are merged. The other makes an object of every
    # cell up to the farthest, empty or not.
    with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        xml = archive.read(sheet._worksheet_path)
    spans = [openpyxl.utils.range_boundaries(span.decode()) for span in _MERGED.findall(xml)]
    formulas = set()
    if b"<f" in xml and _UNCOMPUTED.search(xml):
        twin = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True)[sheet.title]
        for values, written in zip(grid, _values(twin), strict=False):
            for j, formula in enumerate(written[: len(values)]):
                if values[j] is None and formula:
                    values[j] = str(getattr(formula, "text", formula))
                    formulas.add(values[j])
    for left, top, right, bottom in spans:
        for values in grid[top - 1 : bottom]:  # a covered cell may keep a value that is not shown
            values[left:right] = [None] * len(values[left:right])
        fill_down(grid, top - 1, bottom - 1, left - 1)
    return sheet.title, grid, formulas


def _values(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare too few rows
    return iter(sheet.iter_rows(min_row=1, min_col=1, values_only=True))
