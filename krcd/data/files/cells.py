"""What the cells of a text file or a sheet mean: numbers, truth values, dates or text.

The work is done once for each distinct cell of a column, not once for each row.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.files import markers
from krcd.data.files.cell_kinds import Cell, is_text
from krcd.data.files.conventions import Conventions, could_be_choices
from krcd.data.files.dates import date_parts, parse_dates
from krcd.data.files.grid import TableLayout
from krcd.data.files.names import tidy
from krcd.data.files.numerals import Numeral, numeral, padded_code
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.totals import note_total_at_foot, without_total_on_top
from krcd.errors import FileError
from krcd.findings import option
from krcd.limits import EXACT_BELOW

# "Placebo", "10 mg" and "20 mg" are categories; this many doses and one word are a stray word.
_MOST_ARMS = 10

# If this many first cells are mostly different, a column gains little from finding its repeats.
_DISTINCT_RUN = 5000

_PROBE = 301  # cells that decide a column's kind

_TRUTH = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), False),
}


def interpreted(
    raw: list[pd.Series],
    layout: TableLayout,
    conventions: Conventions,
    options: ReadOptions,
    label: str,
    places: Sequence[int] = (),
) -> RawTable:
    """Name the columns, set row names aside, and leave the rest ready to be interpreted.

    `places` are the columns' positions in the file, if it has others that are not among `raw`.
    """
    places = places or range(len(raw))
    headers = layout.headers + [""] * (len(raw) - len(layout.headers))
    raw = without_total_on_top(raw, label, layout.notes)
    kept = [j for j, column in enumerate(raw) if headers[j] or not _is_empty(column)]
    columns = {j: _CellColumn(raw[j], conventions, options) for j in kept}
    index = None
    if len(kept) > 1 and not headers[kept[0]]:  # as R and pandas write row names
        index = columns[kept.pop(0)].as_index()
    note_total_at_foot([raw[j] for j in kept], label, layout.notes)
    return RawTable(
        headers=[headers[j] or f"V{places[j] + 1}" for j in kept],
        raw=[raw[j] for j in kept],
        interpret=lambda place, name, notes: columns[kept[place]].interpret(name, notes),
        index=index,
        notes=layout.notes,
        padded_code=lambda place: columns[kept[place]].padded_code(),
    )


def _is_empty(column: pd.Series) -> bool:
    return bool((column.isna() | (column == "")).all())


class _CellColumn:
    def __init__(self, raw: pd.Series, conventions: Conventions, options: ReadOptions) -> None:
        self.raw, self.conventions, self.options = raw, conventions, options

    @functools.cached_property
    def _factors(self) -> tuple[Any, pd.Series]:
        """A code for each row (None if each is its own), and the tidied cells of the codes."""
        codes, cells = None, self.raw
        if len(cells) < _DISTINCT_RUN or cells.iloc[:_DISTINCT_RUN].nunique() < _DISTINCT_RUN / 2:
            codes, found = cells.factorize()
            cells = pd.Series(found, dtype=cells.dtype)
        # The strings of pandas 3 are checked in bulk.
        if cells.dtype != object and hasattr(cells.str, "isascii") and cells.str.isascii().all():
            return codes, cells.str.strip()
        tidied = [tidy(c) if isinstance(c, str) else c for c in cells.to_numpy(object)]
        return codes, pd.Series(tidied, dtype=object)

    def as_index(self) -> pd.Index | None:
        """Row names, or None if they only count the rows."""
        names = self.raw
        if is_text(names) and all(str(name).strip().isdecimal() for name in names):
            names = pd.Series([int(name) for name in names])
        counts = any(np.array_equal(names, np.arange(len(names)) + first) for first in (0, 1))
        return None if counts else pd.Index(names.tolist())

    def padded_code(self) -> str | None:
        return padded_code(self._factors[1]) if is_text(self.raw) else None

    def interpret(self, name: str, notes: list[str]) -> pd.Series:
        """The column as the first kind that fits it."""
        words, numbers = self.options.missing_codes(name)
        if not is_text(self.raw):
            return self.raw.mask(self.raw.isin(numbers)) if numbers else self.raw
        codes, cells = self._factors
        absent = cells.isin([*markers.ANY, *words, *numbers]).to_numpy()
        gapped = set(cells[absent].unique()) if absent.any() else set()
        doubtful = sorted((markers.DOUBTFUL - words) & gapped)
        if absent.all():
            blank = pd.Series(np.full(len(self.raw), np.nan))
            return self._as_text(gapped, name, notes) if doubtful else blank
        counts = None if codes is None else np.bincount(codes)[~absent]
        values = self._values(cells[~absent] if gapped else cells, counts, name, notes)
        if values is None:
            return self._as_text(gapped, name, notes)
        if doubtful:
            notes.append(
                f"In column {name!r}, {doubtful[0]!r} was read as missing; "
                f"{option('na_values', doubtful[0])} confirms that."
            )
        if codes is None and not gapped and not numbers:
            return values
        places = np.full(len(cells), -1)
        present = np.flatnonzero(~absent)
        places[present] = np.arange(len(present))
        if values.dtype.kind in "if" and numbers:
            places[present[values.isin(numbers).to_numpy()]] = -1
        if (places < 0).any():
            if values.dtype == bool:
                values = values.astype("boolean")
            elif values.dtype.kind == "i" and values.abs().max() >= EXACT_BELOW:
                values = values.astype("Int64")
        return values.reindex(places if codes is None else places[codes]).reset_index(drop=True)

    def _values(
        self, cells: pd.Series, counts: Any, name: str, notes: list[str]
    ) -> pd.Series | None:
        """One value for each cell, or None for text. `counts` are their rows, if not one each."""
        # Rows spread over the column show its kind, so that text is not parsed cell by cell.
        rows = len(cells) if counts is None else counts.sum()
        spread = np.linspace(0, rows - 1, min(rows, _PROBE)).astype(int)
        if counts is not None:
            spread = np.searchsorted(np.cumsum(counts), spread, "right")
        probe = [cells.array[i] for i in spread.tolist()]
        if all(str(cell).lower() in _TRUTH for cell in chain(probe, cells)):
            return pd.Series([_TRUTH[str(cell).lower()] for cell in cells])
        if 2 * sum(not isinstance(c, str) or bool(numeral(c)) for c in probe) > len(probe):
            counts = np.ones(len(cells), int) if counts is None else counts
            return self._numbers(cells.tolist(), counts, name, notes)
        if 2 * sum(bool(date_parts(str(cell))) for cell in probe) > len(probe):
            dates = parse_dates(cells.astype(str), name, self.options.dayfirst, notes)
            strays = np.flatnonzero(np.isnat(dates))
            if 2 * len(strays) > len(cells) and self.options.dayfirst is None:
                return None  # codes such as 45-67-89
            if len(strays):
                stray = cells.iloc[strays[0]]
                raise FileError(
                    f"Column {name!r} holds dates, but {stray!r} is not one. Correct it, or pass "
                    f"{option('na_values', stray)} if it means missing."
                )
            return pd.Series(dates, copy=False)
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
                    f"{option('decimal', mark)}. Change that option, or correct the cell."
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
        if own == {","} and (doubt := self._against_a_comma(read)):
            cell = next(cell for cell, found in read.items() if found.proves)
            notes.append(
                f"In column {name!r}, {cell!r} was read as a number with a decimal comma, though "
                f"{doubt}."
            )
        file = self.conventions
        marks = own or file.marks
        unsure = [str(cell) for cell, found in read.items() if found.ambiguous]
        if len(marks) == 1:
            mark = next(iter(marks))
            usual = "," if file.separator == ";" else "."
            if unsure and not own and file.marks_from and mark != usual:
                notes.append(
                    f"In column {name!r}, {unsure[0]!r} was read as {read[unsure[0]].under(mark)}, "
                    f"only because of the numbers in {file.marks_from!r}. Pass "
                    f"{option('decimal', mark)} to confirm that, or {option('decimal', usual)}."
                )
            return mark
        if not unsure:
            return "."
        cell = next((cell for cell in unsure if "," in cell), unsure[0])
        if not marks and "," not in cell:
            # 1.234 is taken at its word, but for signs of points between thousands.
            hundreds = any(re.fullmatch(r"-?[1-9]\d\d", str(cell)) for cell in read)
            if file.separator == "," or not (hundreds or file.separator == ";"):
                return "."
        found, sign = read[cell], "," if "," in cell else "."
        raise FileError(
            f"In column {name!r}, {cell!r} could be {found.under(sign)} or "
            f"{found.under('.' if sign == ',' else ',')}. Pass {option('decimal', sign)} for the "
            f"first, or {option('thousands', sign)} for the second."
        )

    def _against_a_comma(self, read: dict[Cell, Numeral]) -> str | None:
        if "." in self.conventions.marks:
            return "other columns have decimal points"
        settled = self.conventions.marks or self.conventions.separator == ";"
        if not settled and could_be_choices(map(str, read)):
            return f"it may be a list of choices. {option('decimal', ',')} confirms the number"
        return None

    def _as_text(self, gapped: set[Cell], name: str, notes: list[str]) -> pd.Series:
        """`gapped` are the cells of the column that may mean missing."""
        codes, cells = self._factors
        texts = cells.astype(str)
        absent = self.options.missing_codes(name)[0]
        if "" not in absent:  # which asks that no other word be taken for missing
            keep = "NA" in gapped and "NA" not in absent and self._na_is_code(texts, name, notes)
            absent |= markers.ALWAYS - {"NA"} if keep else markers.ALWAYS
        if gapped or cells.dtype == object:
            texts = texts.mask(texts.isin(absent))
        return texts if codes is None else texts.take(codes).reset_index(drop=True)

    def _na_is_code(self, texts: pd.Series, name: str, notes: list[str]) -> bool:
        """Whether NA, among other pairs of capitals, is Namibia or North America."""
        others = texts[~texts.isin(markers.ALWAYS)]
        if others.empty or not all(re.fullmatch("[A-Z]{2}", text) for text in others):
            return False
        if (texts == "").any() or (self.conventions.gaps and "NA" not in self.conventions.gaps):
            return True
        missing, kept = option("na_values", "NA"), option("na_values", "")
        fix = f"Pass {missing} if it means missing, or {kept} if it is a code."
        if "NA" in self.conventions.gaps:
            notes.append(f"In column {name!r}, 'NA' was read as missing, as elsewhere. {fix}")
            return False
        raise FileError(
            f"In column {name!r}, 'NA' stands among codes like {others.iloc[0]!r}. {fix}"
        )
