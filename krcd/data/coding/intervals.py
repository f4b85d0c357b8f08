"""The intervals of `Surv(start, stop, event)`: each must end after it starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats
from krcd.data.coding.amounts import one_column
from krcd.data.coding.values import DAY, Numbers, Times, Values
from krcd.errors import DataError
from krcd.rows.times import ROUND_OFF

_SHOWN = 8


def on_one_clock(entry: Values, time: Values, texts: Sequence[str]) -> tuple[Numbers, Numbers]:
    """Both as numbers. Two dates become days since 1970."""
    if isinstance(entry, Times) and isinstance(time, Times):
        days = [(own.values - pd.Timestamp(0, tz=own.values.dt.tz)) / DAY for own in (entry, time)]
        start, stop = (Numbers((own.to_numpy(np.float64),), durations=True) for own in days)
        return start, stop
    if not (isinstance(entry, Numbers) and isinstance(time, Numbers)) or (
        entry.durations != time.durations and entry.column(0).any()
    ):
        raise DataError(
            f"The entry {texts[0]!r} and the exit {texts[1]!r} must both be numbers, both "
            "durations or both dates. Convert them."
        )
    for values, text in zip((entry, time), texts, strict=True):
        one_column(values, f"The time {text!r}")
    return entry, time


def empty_and_reversed(entry: Floats, time: Floats) -> tuple[Flags, Flags]:
    """Whether each interval has no length but round-off, and whether it ends before it starts."""
    with np.errstate(invalid="ignore"):
        length = time - entry
        empty = np.isfinite(length) & (np.abs(length) <= ROUND_OFF * np.abs(time))
    return empty, (length < 0) & ~empty


def reversed_intervals(entry: str, time: str, *rows: str) -> DataError:
    listed = ", ".join(rows[:_SHOWN]) + f" and {len(rows) - _SHOWN:,} more" * (len(rows) > _SHOWN)
    noun = "row" if len(rows) == 1 else "rows"
    return DataError(
        f"Follow-up ends before it starts: {time!r} is below {entry!r} in {noun} "
        f"{listed}. Write Surv(start, stop, event) in that order, and correct those rows or leave "
        "them out."
    )
