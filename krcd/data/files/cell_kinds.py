"""A row of cells from a text file or a sheet, and what kind of thing a cell is."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from krcd.data.files import markers
from krcd.data.files.dates import date_parts
from krcd.data.files.numerals import numeral

Cell = str | int | float


class Row(NamedTuple):
    """A row that is not blank. `number` counts lines or spreadsheet rows from 1."""

    number: int
    cells: list[Cell]
    after_blank: bool = False

    def at(self, column: int) -> Cell:
        """The cell in a column, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]

    def __str__(self) -> str:
        return f"row {self.number} ({', '.join(map(str, self.filled()))[:60]!r})"


def is_text(column: pd.Series) -> bool:
    """Whether a column holds cells as they were written, and not parsed numbers."""
    return bool(column.dtype.kind == "O")


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, a date or a truth value."""
    if not isinstance(cell, str):
        return True
    cell = cell.strip()
    return bool(numeral(cell) or date_parts(cell)) or cell.lower() in ("true", "false")


def is_word(cell: Cell) -> bool:
    """Whether a cell is neither a value nor missing."""
    return not is_value(cell) and str(cell).strip() not in markers.ANY


def magnitude(cell: Cell) -> float | None:
    """A cell as a number, for comparing rows. 1,234 and 1.234 both count as thousands."""
    if not isinstance(cell, str):
        return float(cell)
    found = numeral(cell.strip())
    readings = [float(text) for text in (found.point, found.comma) if text] if found else []
    return max(readings, key=abs, default=None)
