"""A term's values on the rows used, as numbers, times or categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats, Ints
from krcd.data.formula.expressions import by_position
from krcd.data.formula.transforms import Categorized
from krcd.data.frames.dtypes import as_series, plain
from krcd.errors import DataError, FormulaError

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Numbers:
    columns: tuple[Any, ...]  # floats; or a plain covariate's numbers as they came, even sparse
    suffixes: tuple[str, ...] = ("",)  # "[1]", "[2]", ... for a spline
    rows: Flags | Ints | None = None  # applied a column at a time, so that no second design is held
    durations: bool = False

    def column(self, index: int) -> Floats:
        column = np.asarray(self.columns[index], np.float64)
        return column if self.rows is None else column[self.rows]

    def missing(self) -> Flags:
        return np.logical_or.reduce([np.isnan(column) for column in self.columns])

    def take(self, rows: Ints) -> Numbers:
        own = self.rows
        return replace(
            self, rows=rows if own is None else np.arange(len(self.columns[0]))[own][rows]
        )


@dataclass(frozen=True)
class Times:
    values: pd.Series

    def missing(self) -> Flags:
        return self.values.isna().to_numpy()

    def take(self, rows: Ints) -> Times:
        return Times(self.values.iloc[rows])


@dataclass(frozen=True)
class Categories:
    codes: Ints  # positions in `seen`, or -1
    seen: pd.Index
    order: tuple[Any, ...] | None = None  # as declared, if it was
    contrast: Any = None

    @classmethod
    def of(cls, series: pd.Series) -> Categories:
        codes, seen = pd.factorize(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            declared = series.cat.categories
            return cls(codes, declared[seen.codes], tuple(declared))
        return cls(codes, seen)

    def missing(self) -> Flags:
        return self.codes < 0

    def take(self, rows: Ints) -> Categories:
        codes, present = pd.factorize(self.codes[rows])
        return replace(self, codes=codes, seen=self.seen[present])


Values = Numbers | Times | Categories


def from_column(series: pd.Series, rows: Flags | None = None) -> Values:
    kind = series.dtype.kind
    if kind in "iuf":
        nullable = not isinstance(series.dtype, np.dtype)
        array = series.to_numpy(np.float64, na_value=np.nan) if nullable else series.to_numpy()
        return Numbers((array.astype(np.float64, copy=False),), rows=rows)
    series = series if rows is None else series[rows]
    if kind == "m":
        return Numbers(((series / DAY).to_numpy(np.float64),), durations=True)
    return Times(series) if kind == "M" else Categories.of(series)


def compactly(series: pd.Series, rows: Flags | None) -> Values:
    """`from_column` for a plain covariate, of which there may be thousands: with no wider copy."""
    if isinstance(series.dtype, pd.SparseDtype):
        return Numbers((series.array,), rows=rows)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return Numbers((series.to_numpy(),), rows=rows)
    values = from_column(series, rows)
    if isinstance(values, Categories) and len(values.seen) <= np.iinfo(np.int8).max:
        return replace(values, codes=values.codes.astype(np.int8))
    return values


def from_result(result: Any, text: str, length: int) -> Values:
    """Whatever a term's Python returned."""
    if isinstance(result, Categorized):
        return _from_categorized(result, text, length)
    result = by_position(result, text)
    if isinstance(result, pd.DataFrame | Mapping):
        parts = dict(result.items())
    elif isinstance(result, np.ndarray) and result.ndim == 2:
        # formulaic hands poly's columns over in a proxy, and counts them by degree.
        first = int(type(result).__module__.startswith("formulaic."))
        parts = dict(enumerate(np.asanyarray(result).T, first))
    else:
        return from_column(_series(result, text, length))
    columns = [_series(part, text, length) for part in parts.values()]
    if not columns or any(column.dtype.kind not in "iufb" for column in columns):
        raise FormulaError(f"The columns of {text} must be numbers. Write each as its own term.")
    return Numbers(
        tuple(column.to_numpy(np.float64, na_value=np.nan) for column in columns),
        tuple(f"[{name}]" for name in parts),
    )


def _series(result: Any, text: str, length: int) -> pd.Series:
    if not hasattr(result, "__len__") or np.isscalar(result) or getattr(result, "ndim", 1) == 0:
        raise FormulaError(f"{text} is a single value. A term needs one value for each row.")
    series = as_series(result, text)
    if len(series) != length:
        raise FormulaError(
            f"{text} has {len(series):,} values for {length:,} complete rows. "
            "Compute it as a column first."
        )
    return plain(series, text)


def _from_categorized(result: Categorized, text: str, length: int) -> Categories:
    found = Categories.of(_series(by_position(result.values, text), text, length))
    if result.levels is not None:
        for level in found.seen:
            if level not in result.levels:
                raise DataError(f"{text} meets the value {level!r}. Add it to levels.")
    return Categories(found.codes, found.seen, result.levels or found.order, result.contrast)
