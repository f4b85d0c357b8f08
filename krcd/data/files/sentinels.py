"""Numbers that stand apart as codes for missing do: -8, or 7 and 9 among 1s and 2s."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.findings import option

_HIGH = re.compile(r"[789]|9+[5-9]|66+|77+|88+|99+\.9+")
_LOW = re.compile(rf"-([1-9]|{_HIGH.pattern})")
_FEWEST_ROWS = 20  # among fewer, any value may stand apart
_MOST_CODES = 6  # at each end of a column
_MOST_SHOWN = 5  # columns named in the warning


def suspects(column: pd.Series) -> list[float]:
    """The values at either end of a column that look like codes and are far from the others."""
    if column.dtype.kind not in "if" or column.count() < _FEWEST_ROWS:
        return []
    if not (_is(_LOW, column.min()) or _is(_HIGH, column.max())):
        return []
    values, counts = np.unique(column.dropna().to_numpy(float), return_counts=True)
    lows, highs = _run(_LOW, values), _run(_HIGH, values[::-1])
    # The codes at one end must not count as the range that those at the other stand apart from.
    for low, high in sorted(np.ndindex(lows + 1, highs + 1), key=sum, reverse=True):
        end = len(values) - high
        rest, rows = values[low:end], counts[low:end]
        if len(rest) < 2 or not np.isfinite(rest).all():
            continue
        if low and not (
            _below_zero(values[:low], counts[:low], rest, rows)
            or _beyond(-values[low - 1], counts[:low].sum(), -rest[::-1], rows[::-1])
        ):
            continue
        if not high or _beyond(values[end], counts[end:].sum(), rest, rows):
            return [*values[:low].tolist(), *values[end:].tolist()]
    return []


def describe(found: Mapping[str, list[float]]) -> str:
    """One warning for all the columns that have suspects."""
    spelt = {name: ", ".join(f"{code:.15g}" for code in codes) for name, codes in found.items()}
    listed = "; ".join(f"{spelt[name]} in {name!r}" for name in list(spelt)[:_MOST_SHOWN])
    more = f"; and some in {len(spelt) - _MOST_SHOWN} more" if len(spelt) > _MOST_SHOWN else ""
    name = next(iter(spelt))
    codes = [int(code) if code.is_integer() else code for code in found[name]]
    return (
        f"These values stand apart from their columns, as codes for missing do, and were read as "
        f"numbers: {listed}{more}. If they are codes, name them, as in "
        f"{option('na_values', {name: codes})}."
    )


def _is(pattern: re.Pattern[str], value: float) -> bool:
    return bool(pattern.fullmatch(f"{value:.15g}"))


def _run(pattern: re.Pattern[str], values: Any) -> int:
    """How many of the first values are spelt like codes."""
    ends = values[:_MOST_CODES]
    return next((i for i, value in enumerate(ends) if not _is(pattern, value)), len(ends))


def _beyond(code: float, uses: int, rest: Any, rows: Any) -> bool:
    """Whether a code lies above sorted values by more than a long tail would explain."""
    gap, steps = float(code - rest[-1]), np.diff(rest)
    if code < 10:  # only beside a short scale with no holes, whose top is in common use
        scale = (steps == 1).all() and rest[-1] > 0 and rows[-1] >= max(5, rows.sum() / 50)
        return bool(scale and gap >= 3 and uses <= 0.4 * rows.sum())
    span = float(rest[-1] - rest[0])
    return bool(gap >= 4 * steps[-5:].max() and gap >= (span / 3 if uses > 2 else 2 * span))


def _below_zero(codes: Any, uses: Any, rest: Any, rows: Any) -> bool:
    """Whether a few whole numbers are all that is negative, and do not continue the scale."""
    if rest[0] < 0 or uses.sum() < 2 or uses.sum() > rows.sum():
        return False
    if codes[-1] <= -7 and not np.isin(-codes, rest[-1:]).any():
        return bool(uses.sum() > len(codes) or len(rest) < 10)
    whole = (rest == np.round(rest)).all()
    # Scales such as -2, -1, 1, 2 are symmetric, and event times run through zero.
    return bool(uses.max() > 2 and (not whole or rest[0] > 0) and -codes[0] != rest[-1])
