"""What the cells of a text file or a sheet mean: numbers, truth values, dates or text.

The work is done once for each distinct cell of a column, not once for each row.
"""

from __future__ import annotations

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from krcd.errors import FileError
from krcd.io import gaps
from krcd.io.dates import date_parts, parse_dates
from krcd.io.grid import Cell, Layout, Row
from krcd.io.names import tidy
from krcd.io.numerals import Numeral, numeral
from krcd.io.raw_table import Table
from krcd.io.read_options import Options

# Whole numbers from here up, such as long identifiers, do not all survive as floats.
EXACT_BELOW = 2**53

# "Placebo", "10 mg" and "20 mg" are categories; this many doses and one word are a stray word.
_MOST_ARMS = 10

# A column that begins with this many different cells gains nothing from finding its repeats.
_DISTINCT_RUN = 5000

_TRUTH = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), False),
}


@dataclasses.dataclass
class Habits:
    """How a file writes decimals and gaps where that is plain, for where it is not."""

    separator: str | None
    marks: set[str]
    gaps: set[str]

    @classmethod
    def of(cls, sample: Sequence[Row], layout: Layout, separator: str | None) -> Habits:
        """Learn from the columns of values in the first rows."""
        habits = cls(separator, set(), set())
        for column in layout.valued:
            cells = {cell.strip() for row in sample if isinstance(cell := row.at(column), str)}
            habits.gaps |= cells & gaps.ALWAYS
            found = [numeral(cell) for cell in cells - gaps.ANY]
            if all(found):
                habits.marks |= {n.proves for n in found if n and n.proves}
        return habits


def interpreted(
    raw: list[pd.Series], layout: Layout, habits: Habits, options: Options, label: str
) -> Table:
    """Name the columns, set row names aside, and leave the rest ready to be interpreted."""
    headers = layout.headers + [""] * (len(raw) - len(layout.headers))
    kept = [j for j, column in enumerate(raw) if headers[j] or not _is_empty(column)]
    columns = {j: _Column(raw[j], habits, options) for j in kept}
    index = None
    if len(kept) > 1 and not headers[kept[0]]:  # as R and pandas write row names
        index = columns[kept.pop(0)].as_index()
    _check_not_summed([raw[j] for j in kept], label, layout.notes)
    return Table(
        headers=[headers[j] or f"V{j + 1}" for j in kept],
        raw=[raw[j] for j in kept],
        interpret=lambda place, name, notes: columns[kept[place]].interpret(name, notes),
        index=index,
        notes=layout.notes,
    )


def _among(cells: Any, known: set[Any]) -> Any:
    return np.fromiter(map(known.__contains__, cells), bool, len(cells))


def _is_empty(column: pd.Series) -> bool:
    return bool((column.isna() | (column == "")).all())


def _check_not_summed(raw: list[pd.Series], label: str, notes: list[str]) -> None:
    """Warn of a last row of totals that has no label."""
    for column in raw:
        if len(column) > 10 and (
            column.dtype != object or numeral(str(column.iloc[-1])) is not None
        ):
            values = pd.to_numeric(column, errors="coerce").to_numpy(float)
            rest = values[:-1][np.isfinite(values[:-1])]
            if np.count_nonzero(rest) > 5 and values[-1] > rest.max():
                with np.errstate(all="ignore"):
                    summed = np.isclose(rest.sum(), values[-1], rtol=1e-9, atol=0)
                if summed:
                    notes.append(
                        f"In the last row of {label}, {values[-1]:g} is the sum of the rows above. "
                        "It was read as an observation: if it is a row of totals, delete it."
                    )
                    return


class _Column:
    def __init__(self, raw: pd.Series, habits: Habits, options: Options) -> None:
        self.raw, self.habits, self.options = raw, habits, options

    @functools.cached_property
    def _factors(self) -> tuple[Any, Any]:
        """A code for each row, and an array of the tidied cells that the codes stand for."""
        cells = self.raw.to_numpy()
        if len(set(cells[:_DISTINCT_RUN])) == _DISTINCT_RUN:
            codes = np.arange(len(cells))
        else:
            codes, cells = pd.factorize(cells)
        if pd.api.types.infer_dtype(cells) == "string" and "".join(cells).isascii():
            return codes, np.fromiter(map(str.strip, cells), object, len(cells))
        return codes, np.array([tidy(c) if isinstance(c, str) else c for c in cells], object)

    def as_index(self) -> pd.Index | None:
        """Row names, or None if they only count the rows."""
        names = self.raw
        if names.dtype == object and all(str(name).strip().isdecimal() for name in names):
            names = pd.Series([int(name) for name in names])
        counts = any(np.array_equal(names, np.arange(len(names)) + first) for first in (0, 1))
        return None if counts else pd.Index(names.tolist())

    def interpret(self, name: str, notes: list[str]) -> pd.Series:
        """The column as the first kind that fits it."""
        words, numbers = self.options.missing_codes(name)
        if self.raw.dtype != object:
            return self.raw.mask(self.raw.isin(numbers)) if numbers else self.raw
        codes, cells = self._factors
        absent = _among(cells, {*gaps.ANY, *words, *numbers})
        doubtful = sorted((gaps.DOUBTFUL - words).intersection(cells[absent]))
        if absent.all():
            return (
                self._as_text(name, notes) if doubtful else pd.Series(np.full(len(codes), np.nan))
            )
        present = np.flatnonzero(~absent)
        counts = np.bincount(codes, minlength=len(cells))[present]
        values = self._values(cells[present].tolist(), counts, name, notes)
        if values is None:
            return self._as_text(name, notes)
        if doubtful:
            notes.append(
                f"In column {name!r}, {doubtful[0]!r} was read as missing; "
                f'na_values="{doubtful[0]}" confirms that.'
            )
        places = np.full(len(cells), -1)
        places[present] = np.arange(len(present))
        if values.dtype.kind in "if" and numbers:
            places[present[values.isin(numbers).to_numpy()]] = -1
        if (places < 0).any():
            if values.dtype == bool:
                values = values.astype("boolean")
            elif values.dtype.kind == "i" and values.abs().max() >= EXACT_BELOW:
                values = values.astype("Int64")
        return values.reindex(places[codes]).reset_index(drop=True)

    def _values(
        self, cells: list[Cell], counts: Any, name: str, notes: list[str]
    ) -> pd.Series | None:
        """One value for each distinct cell, or None for a column of text."""
        if all(str(cell).lower() in _TRUTH for cell in cells):
            return pd.Series([_TRUTH[str(cell).lower()] for cell in cells])
        # Rows spread over the column show its kind, so that text is not parsed cell by cell.
        ends = np.cumsum(counts)
        spread = np.searchsorted(ends, np.linspace(1, ends[-1], min(ends[-1], 301)))
        probe = [cells[i] for i in spread]
        if 2 * sum(not isinstance(c, str) or bool(numeral(c)) for c in probe) > len(probe):
            return self._numbers(cells, counts, name, notes)
        if 2 * sum(bool(date_parts(str(cell))) for cell in probe) > len(probe):
            dates = parse_dates(list(map(str, cells)), name, self.options.dayfirst, notes)
            strays = np.flatnonzero(np.isnat(dates))
            if 2 * len(strays) > len(cells) and self.options.dayfirst is None:
                return None  # codes such as 45-67-89
            if len(strays):
                raise FileError(
                    f"Column {name!r} holds dates, but {cells[strays[0]]!r} is not one. Correct "
                    f'it, or pass na_values="{cells[strays[0]]}" if it means missing.'
                )
            return pd.Series(dates)
        return None

    def _numbers(
        self, cells: list[Cell], counts: Any, name: str, notes: list[str]
    ) -> pd.Series | None:
        numerals = [
            numeral(cell) if isinstance(cell, str) else Numeral(repr(cell), repr(cell))
            for cell in cells
        ]
        units: Counter[str] = Counter()
        for found, count in zip(numerals, counts.tolist(), strict=True):
            if found:
                units[found.unit] += count
        unit, rows = units.most_common(1)[0]
        if 2 * rows <= counts.sum():
            return None
        numerals = [found if found and found.unit == unit else None for found in numerals]
        read = {cell: found for cell, found in zip(cells, numerals, strict=True) if found}
        if unit and len(read) < min(len(cells), _MOST_ARMS):
            return None
        mark = self.options.decimal or self._decimal_mark(read, name, notes)
        spelt = [n and n.under(self.options.decimal or n.proves or mark) for n in numerals]
        if not all(spelt):
            if self.options.decimal and all(numerals):
                raise FileError(
                    f"In column {name!r}, {cells[spelt.index(None)]!r} is not a number with "
                    f'decimal="{mark}". Change that option, or correct the cell.'
                )
            # Plain spellings for the rest, so that the report names the cell that is at fault.
            return pd.Series([s or str(cell) for s, cell in zip(spelt, cells, strict=True)])
        plain = [s for s in spelt if s]
        if all(s.lstrip("-").isdecimal() for s in plain):
            if max(map(len, plain)) <= 20 and max(abs(int(s)) for s in plain) < 2**63:
                return pd.Series([int(s) for s in plain], dtype="int64")
            return pd.Series(plain)
        return pd.Series([float(s) for s in plain])

    def _decimal_mark(self, read: dict[Cell, Numeral], name: str, notes: list[str]) -> str:
        """The mark for cells such as 1,234: that of the column, or else that of the file."""
        own = {found.proves for found in read.values() if found.proves}
        if own == {","} and "." in self.habits.marks:
            cell = next(cell for cell, found in read.items() if found.proves)
            notes.append(
                f"In column {name!r}, {cell!r} was read as a number with a decimal comma, though "
                "other columns have decimal points."
            )
        marks = own or self.habits.marks
        unsure = [str(cell) for cell, found in read.items() if found.ambiguous]
        if len(marks) == 1:
            return next(iter(marks))
        if not unsure:
            return "."
        cell = next((cell for cell in unsure if "," in cell), unsure[0])
        if not marks and "," not in cell:
            # 1.234 is taken at its word, but for signs of points between thousands.
            hundreds = any(re.fullmatch(r"-?[1-9]\d\d", str(cell)) for cell in read)
            if self.habits.separator == "," or not (hundreds or self.habits.separator == ";"):
                return "."
        found, sign = read[cell], "," if "," in cell else "."
        raise FileError(
            f"In column {name!r}, {cell!r} could be {found.under(sign)} or "
            f'{found.under("." if sign == "," else ",")}. Pass decimal="{sign}" for the first, or '
            f'thousands="{sign}" for the second.'
        )

    def _as_text(self, name: str, notes: list[str]) -> pd.Series:
        codes, cells = self._factors
        texts = np.fromiter(map(str, cells), object, len(cells))
        absent = self.options.missing_codes(name)[0]
        if "" not in absent:  # which asks that no other word be taken for missing
            keep = "NA" in texts and "NA" not in absent and self._na_is_code(texts, name, notes)
            absent |= gaps.ALWAYS - {"NA"} if keep else gaps.ALWAYS
        levels = pd.Series(np.where(_among(texts, absent), np.nan, texts))
        return levels.take(codes).reset_index(drop=True)

    def _na_is_code(self, texts: Any, name: str, notes: list[str]) -> bool:
        """Whether NA, among other pairs of capitals, is Namibia or North America."""
        others = [text for text in texts if text not in gaps.ALWAYS]
        if not others or not all(re.fullmatch("[A-Z]{2}", text) for text in others):
            return False
        if "" in texts or (self.habits.gaps and "NA" not in self.habits.gaps):
            return True
        fix = 'Pass na_values="NA" if it means missing, or na_values="" if it is a code.'
        if "NA" in self.habits.gaps:
            notes.append(f"In column {name!r}, 'NA' was read as missing, as elsewhere. {fix}")
            return False
        raise FileError(f"In column {name!r}, 'NA' stands among codes like {others[0]!r}. {fix}")
