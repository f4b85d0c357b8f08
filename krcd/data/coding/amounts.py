"""Columns that only some numbers can fill: weights, counts, follow-up times and offsets."""

from __future__ import annotations

import numpy as np
import pandas as pd

from krcd._typing import Floats, Ints
from krcd.data.coding.values import Numbers, Values
from krcd.errors import DataError, LimitError
from krcd.findings import option
from krcd.limits import MAX_REPEATED_ROWS, MAX_REPEATED_VALUES

# Past this the offset is no logarithm of person-time: exp(50) seconds outlast the universe.
_LARGEST_OFFSET = 50


def _numbers(series: pd.Series, subject: str) -> Floats:
    if series.dtype.kind not in "iufb":
        raise DataError(f"{subject} must be numbers, not {series.dtype}. Convert them.")
    return series.to_numpy(np.float64, na_value=np.nan)


def read_weights(series: pd.Series, name: str) -> Floats:
    weights = _numbers(series, f"The weights {name!r}")
    wrong = (weights < 0) | np.isinf(weights)
    if wrong.any():
        raise DataError(
            f"The weights {name!r} include {weights[wrong][0]:g}. Sampling weights cannot be "
            "negative or infinite: correct them, or set them to 0 to leave those rows out."
        )
    return weights


def read_frequencies(series: pd.Series, name: str) -> Floats:
    """A row whose frequency is missing stands for one row, which is incomplete."""
    counts = _numbers(series, f"The frequencies {name!r}")
    fix = f"Correct them, or pass sampling weights as {option('weights')}."
    return as_counts(np.where(np.isnan(counts), 1, counts), f"The frequencies {name!r}", fix)


def as_counts(values: Floats, subject: str, fix: str) -> Floats:
    whole = np.round(values)
    with np.errstate(invalid="ignore"):
        # A count that was computed, as a share times its total is, may be off in its last digits.
        wrong = ~(np.abs(values - whole) <= 1e-7) | (whole < 0)
    if wrong.any():
        raise DataError(
            f"{subject} must be whole numbers from 0 up, and include {values[wrong][0]:.10g}. {fix}"
        )
    return whole


def repeat_rows(counts: Floats, name: str) -> Ints:
    """The position of each row, as many times as it is counted."""
    if (total := counts.sum()) > MAX_REPEATED_ROWS:
        raise LimitError(
            f"The counts in {name!r} add up to {total:,.0f} rows, and the limit is "
            f"{MAX_REPEATED_ROWS:,} in memory, or in each partition of a Dask frame. Pass a Dask "
            "frame with more partitions, and split any row whose own count is past the limit."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


def check_size(rows: int, columns: int) -> None:
    """Of a table whose rows are repeated by their counts."""
    if rows * columns > MAX_REPEATED_VALUES:
        raise LimitError(
            f"The counts give {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_REPEATED_VALUES:,} values in memory, or in each partition of a Dask frame. "
            "Pass a Dask frame with more partitions, or use fewer terms."
        )


def one_column(values: Values, subject: str) -> Floats:
    if not isinstance(values, Numbers) or len(values.columns) != 1:
        raise DataError(f"{subject} must be one column of numbers. Convert it.")
    return values.column(0)


def check_events(values: Values, text: str) -> None:
    """The outcome of a Poisson model. One with two levels counts 0 or 1."""
    if isinstance(values, Numbers):
        fix = (
            'For a rate write "events ~ T + X + offset(log(years))". For a linear model, with an '
            f"offset or without, pass {option('family', 'gaussian')}."
        )
        as_counts(values.column(0), f"In a model of counts or rates, the values of {text!r}", fix)


def check_time(values: Values, text: str) -> None:
    if not isinstance(values, Numbers):
        raise DataError(
            f"The time {text!r} must be a length of follow-up, in numbers or as a duration. "
            "Convert it. From dates, write Surv(end - start, event)."
        )
    times = one_column(values, f"The time {text!r}")
    if times.min() < 0:
        raise DataError(
            f"The time {text!r} includes {times.min():g}, and follow-up cannot be negative. "
            "Correct it, or set it to missing to leave those rows out."
        )


def check_offset(values: Values, text: str, logged: bool) -> None:
    sizes = np.abs(one_column(values, f"The offset {text!r}"))
    if np.isinf(sizes.max()):
        raise DataError(
            f"The offset {text!r} is infinite on {np.isinf(sizes).sum():,} of the rows, as the "
            "logarithm of no person-time is. Correct their person-time, or leave those rows out."
        )
    if logged and sizes.max() > _LARGEST_OFFSET:
        raise DataError(
            f"The offset {text!r} reaches {sizes.max():g}, and a rate's offset is the logarithm of "
            f"person-time. Write offset(log({text}))."
        )
