"""A column as R describes it (see R/R/columns.R), and as pandas holds it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from krcd.data.files.labels import apply_labels, as_codes, categories
from krcd.data.frames.dtypes import is_text
from krcd.data.r.wire import Tagged, scalar
from krcd.errors import DataError
from krcd.limits import EXACT_BELOW


def to_series(column: dict[str, Any], name: str, notes: list[str]) -> pd.Series:
    """Character vectors become categories in the order of code points, whatever R's locale."""
    kind, values = scalar(column["kind"]), column.get("values", np.empty(0))
    if kind == "unusable":
        raise DataError(f"{name!r} cannot be used: {scalar(column['why'])}")
    if kind == "matrix":
        raise DataError(f"{name!r} is a matrix. Give each of its columns a column of the data.")
    if kind in ("factor", "text"):
        codes = np.nan_to_num(values).astype(np.int64) - 1
        coded = pd.Categorical.from_codes(codes, pd.Index(column["levels"], dtype=object))
        return pd.Series(
            coded.reorder_categories(sorted(column["levels"])) if kind == "text" else coded
        )
    series = pd.Series(values, copy=False)
    if kind == "logical":
        return series.astype("boolean")
    if kind in ("date", "time", "duration"):
        # In microseconds, whose range holds any date that a study might.
        ticks = np.round(values * 1e6)
        if (np.abs(ticks) >= 2**63).any():
            raise DataError(f"{name!r} has infinite times. Set them to NA to leave those rows out.")
        times = pd.Series(ticks.astype("m8[us]" if kind == "duration" else "M8[us]"))
        return times.dt.tz_localize("UTC") if kind == "time" else times
    return _labelled(series, column, name, notes) if kind == "labelled" else series


def _labelled(series: pd.Series, column: dict[str, Any], name: str, notes: list[str]) -> pd.Series:
    """By the rule of `krcd.read`, so that one Stata or SPSS file gives one result."""

    labels = dict(zip(column["codes"].tolist(), column["labels"], strict=True))
    series = apply_labels(series, labels, name, notes)
    if isinstance(series.dtype, pd.CategoricalDtype):
        notes.append(f"{name} has value labels, and is read as categories, not as numbers.")
    return series


def read_labels(column: dict[str, Any], name: str) -> dict[str, Any]:
    """The same rule, for R to apply before it computes a term from the column."""
    labels = dict(zip(column["codes"].tolist(), column["labels"], strict=True))
    values, notes = pd.Series(column["values"]).dropna(), list[str]()
    texts = categories(values, labels)
    answers = values if texts else as_codes(values, labels, name, notes)
    return {
        "codes": np.array(list(texts), np.float64),
        "levels": list(texts.values()),
        "absent": values[answers.isna()].to_numpy(),
        "notes": notes,
    }


def to_vector(series: pd.Series) -> Any:
    """A plain pandas column, ready for `wire.dumps`."""
    kind = series.dtype.kind
    if kind == "b":
        return [None if pd.isna(value) else bool(value) for value in series]
    if kind in "iuf":
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        # R has no 64-bit integers, so identifiers that would merge as doubles go as labels.
        large = kind != "f" and (np.abs(numbers) >= EXACT_BELOW).any()
        if not large or pd.Series(numbers).nunique() == series.nunique():
            return numbers
    if kind == "M":
        seconds = (series - pd.Timestamp(0, tz=series.dt.tz)).dt.total_seconds()
        return Tagged(to_vector(seconds), {"class": ["POSIXct", "POSIXt"], "tzone": "UTC"})
    if kind == "m":
        days = series / pd.Timedelta(days=1)
        return Tagged(to_vector(days), {"class": "difftime", "units": "days"})
    if is_text(series):
        return [None if pd.isna(value) else str(value) for value in series]
    coded = series.astype("category").cat
    codes = [code + 1 if code >= 0 else None for code in coded.codes.tolist()]
    if not any(codes):
        return codes
    return Tagged(codes, {"levels": [str(level) for level in coded.categories], "class": "factor"})
