"""Rows of totals that only their arithmetic gives away."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from krcd.data.files.cell_kinds import Row, is_text, magnitude

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|(ins)?gesamt|overall|all)\b.{0,30}")
_PLAIN_TOTAL = re.compile(r"(?i)((grand )?totals?|(ins)?gesamt):?")
# Fewer values than this add up to another by chance.
_ENOUGH = 6


def without_total_on_top(raw: list[pd.Series], label: str, notes: list[str]) -> list[pd.Series]:
    """Leave out a first row that sums the others, as statistical offices lay out their tables."""
    first = Row(0, ["" if pd.isna(c.iloc[0]) else str(c.iloc[0]).strip() for c in raw])
    titles = {
        cell: column
        for cell, column in zip(map(str, first.cells), raw, strict=True)
        if _TOTAL.fullmatch(cell) and (column == column.iloc[0]).sum() == 1
    }
    # The parts of a published total are often rounded.
    least, tolerance = (2, 5e-3) if titles else (_ENOUGH, 1e-9)
    sums = [column.iloc[0] for column in raw if _first_is_sum(column, least, tolerance)]
    # Among names that never repeat, "Total" is no category, whether of counts or of rates.
    lead = next(map(str, first.filled()), "")
    named = lead in titles and _PLAIN_TOTAL.fullmatch(lead) and len(raw[0]) > 10
    named = named and titles[lead].is_unique
    if named or len(sums) >= (1 if titles else 2):
        shown = ", ".join(map(str, first.filled()))[:60]
        notes.append(f"Left out the first row of data ({shown!r}) in {label}: it holds totals.")
        return [column.iloc[1:].reset_index(drop=True) for column in raw]
    if sums:
        notes.append(_kept("first", "below", sums[0], label))
    return raw


def note_total_at_foot(raw: list[pd.Series], label: str, notes: list[str]) -> None:
    """Warn of a last row of totals that has no label."""
    for column in raw:
        if len(column) <= 10 or magnitude(column.iloc[-1]) is None:
            continue
        if _first_is_sum(column.iloc[::-1], _ENOUGH, 1e-9):
            notes.append(_kept("last", "above", column.iloc[-1], label))
            return


def _kept(end: str, side: str, total: object, label: str) -> str:
    return (
        f"In the {end} row of {label}, {total} is the sum of the rows {side}. "
        "It was read as an observation: if it is a row of totals, delete it."
    )


def _first_is_sum(column: pd.Series, least: int, tolerance: float) -> bool:
    # A few rows rule out most columns, at little cost.
    for part in (column.iloc[:1], column.iloc[:1000], column):
        values = part.to_numpy()
        values = np.array(list(map(magnitude, values)) if is_text(part) else values, float)
        rest = values[1:][np.isfinite(values[1:])]
        if not np.isfinite(values[0]) or (rest >= values[0]).any():
            return False
    with np.errstate(all="ignore"):
        summed = np.isclose(rest.sum(), values[0], rtol=tolerance, atol=0)
    return bool(summed and np.count_nonzero(rest) >= least)
