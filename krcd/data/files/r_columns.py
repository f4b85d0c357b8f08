"""R's vectors to columns: factors, times, labels and each type's NA."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krcd.data.files.names import distinct
from krcd.data.files.r_objects import RObject

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# lubridate's lengths, in days, for the slots of a Period
_PERIOD = {"year": 365.25, "month": 30.4375, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}


class RColumn(NamedTuple):
    """`values` is None for a column that has no single value a row; `kind` then says what it is."""

    name: str
    values: Any
    labels: dict[Any, str]
    kind: str


def flattened(value: RObject, name: str) -> Iterator[RColumn]:
    """The columns of a value. Those of a matrix or frame within a frame are `outer.inner`."""
    prefix = f"{name}." if name else ""
    if value.type == "list" and value.is_table:
        for inner, (_, item) in zip(value.column_names, value.items(), strict=False):
            yield from flattened(item, prefix + inner)
        return
    values, labels = _vector(value) if len(value.shape) <= 2 else (None, {})
    rows, width = value.shape if len(value.shape) == 2 else (0, 1)
    if values is None or (width == 1 and name):  # scale() leaves a matrix of one column
        yield RColumn(name, values, labels, value.kind)
        return
    for j, inner in enumerate(value.column_names or map(str, range(1, width + 1))):
        part = values.iloc[j * rows : (j + 1) * rows].reset_index(drop=True)
        yield RColumn(f"{prefix}{inner}", part, labels, value.kind)


def _vector(value: RObject) -> tuple[pd.Series | None, dict[Any, str]]:
    classes = value.classes
    if "POSIXlt" in classes:
        return _from_parts(value), {}
    if not value.is_atomic:
        return None, {}
    if "integer64" in classes:
        whole = np.asarray(value.value).view(np.int64)
        absent = whole == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(whole, absent) if absent.any() else whole), {}
    if value.type == "character":
        return _labelled(pd.Series([np.nan if t is None else t for t in value.texts()]), value)
    numbers = value.numbers()
    if "factor" in classes:
        # After addNA(), NA is a level like any other.
        levels = distinct(["<NA>" if level is None else level for level in value.words("levels")])
        codes = np.nan_to_num(numbers).astype(np.int64) - 1
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes)), {}
    if "Date" in classes or "POSIXct" in classes:
        return _times(numbers * (86400 if "Date" in classes else 1), "M8[us]"), {}
    if "difftime" in classes:
        return _times(numbers * _SECONDS[value.words("units")[0]], "m8[us]"), {}
    if "Period" in classes:
        numbers = numbers + sum(
            86400 * d * value.attributes[s].numbers() for s, d in _PERIOD.items()
        )
    if {"Period", "Duration", "Interval"}.intersection(classes):
        return _times(numbers, "m8[us]"), {}
    column = pd.Series(numbers)
    if value.type == "logical":
        return column.astype("boolean" if column.hasnans else bool), {}
    column, labels = _labelled(column, value)
    return column.astype(
        "int64"
    ) if value.type == "integer" and not column.hasnans else column, labels


def _labelled(column: pd.Series, value: RObject) -> tuple[pd.Series, dict[Any, str]]:
    """Without the codes that haven's attributes declare missing, and with its value labels."""
    if not {"haven_labelled", "labelled", "labelled_spss"}.intersection(value.classes):
        return column, {}

    def codes(attribute: str) -> list[Any]:
        found = value.attributes.get(attribute)
        if found is None or not found.is_atomic:
            return []
        return found.texts() if found.type == "character" else list(found.numbers().tolist())

    column = column.mask(column.isin(codes("na_values")))
    if value.type != "character" and len(limits := codes("na_range")) == 2:
        column = column.mask(column.between(*limits))
    names = value.attributes["labels"].words("names") if codes("labels") else []
    named = zip(codes("labels"), names, strict=False)
    return column, {code: name for code, name in named if name and not pd.isna(code)}


def _times(seconds: Any, dtype: str) -> pd.Series:
    """An infinite time, which R prints as NA and gives as the least of no dates, is missing."""
    ticks = np.round(seconds * 1e6)
    known = np.abs(ticks) < 2**63
    times = np.where(known, ticks, 0).astype(np.int64).view(dtype)
    return pd.Series(times).where(known)


def _from_parts(value: RObject) -> pd.Series | None:
    """A POSIXlt holds the clock's reading, which is a moment only with its offset from UTC."""
    parts = {name: item.numbers() for name, item in value.items() if item.type != "character"}
    offset = 0 if value.words("tzone")[:1] in (["UTC"], ["GMT"]) else parts.get("gmtoff", np.nan)
    if (np.isnan(offset) & ~np.isnan(parts["year"])).any():
        return None
    months = np.nan_to_num((parts["year"] - 70) * 12 + parts["mon"]).astype(np.int64).view("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + parts["mday"] - 1
    seconds = ((days * 24 + parts["hour"]) * 60 + parts["min"]) * 60 + parts["sec"]
    return _times(seconds - offset, "M8[us]")
