"""One plain form for each kind of column, whatever library or dtype it came in."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from krcd.errors import DataError
from krcd.findings import phrase
from krcd.limits import MAX_COLUMNS

MISSING_MARKS = frozenset(
    ["", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null", "missing"]
)
# Up to this many numerals among words are labels, as in "0", "1", "2", "3+".
_MOST_NUMERIC_LABELS = 10
_DRESSED = {
    "dates": re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})([ T]\d.*)?"),
    "numbers": re.compile(r"-?[$€£]\s?[\d,.]+|-?[\d,.]+\s?[%€]|-?[\d.]+(,\d+)+(\.\d+)?"),
}
SINGLE = "krcd.single"  # in the `attrs` of a column that came as float32
_NUMBER_TYPES = (numbers.Real, Decimal, np.bool_)


def as_series(values: Any, name: str) -> pd.Series:
    """Any one-dimensional array-like as a Series. Masked entries become missing."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(values, "type"):
        return _from_arrow(values)
    if library == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    # NumPy would turn a list of text and NaN into text alone.
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0] if type(array) is not np.matrix else np.asarray(array)[:, 0]
    if array.ndim != 1 or array.dtype.names:
        raise DataError(
            f"{name!r} must hold one value for each row, and has type {type(values).__name__} "
            f"and shape {array.shape}. Pass a single column."
        )
    data = np.asarray(array)
    if data.dtype.kind == "S":
        data = np.char.decode(data, "utf-8", "backslashreplace")
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    series = pd.Series(data, copy=False)
    if np.ma.is_masked(array):
        exact = series.astype(object) if data.dtype.kind in "iub" else series
        return exact.mask(np.ma.getmaskarray(array))
    return series


def _from_arrow(values: Any) -> pd.Series:
    series = values.to_pandas(integer_object_nulls=True)
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        return _sorted_categories(series)
    return series


def _from_polars(values: Any) -> pd.Series:
    kind = values.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_numpy(), values.dtype.categories.to_list()))
    if values.dtype.is_integer() and values.null_count():
        filled = values.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, values.is_null().to_numpy()))
    array = values.to_numpy()
    series = pd.Series(array if array.ndim == 1 else list(array), copy=False)
    if zone := getattr(values.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series.astype("category") if kind == "Categorical" else series


def _sorted_categories(series: pd.Series) -> pd.Series:
    # An unordered dictionary is in order of appearance, which must not choose the reference level.
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def plain(series: pd.Series, name: str) -> pd.Series:
    """The column as float64, integers, booleans, times, categories or text."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iubf":
        import pyarrow

        return plain(_from_arrow(pyarrow.array(series.array)), name)
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Pass its real part or its modulus.")
    if dtype.kind == "f" and dtype != np.float64:
        doubles = pd.Series(series.to_numpy(np.float64, na_value=np.nan), copy=False)
        if dtype.itemsize == 4:
            doubles.attrs[SINGLE] = True
        return doubles
    return _from_objects(series, name) if dtype == np.dtype(object) else series


def _from_objects(series: pd.Series, name: str) -> pd.Series:
    present = series.notna()
    held = pd.api.types.infer_dtype(series[present])
    if held == "string":
        return series
    if held == "boolean":
        return series.where(present, None).astype("boolean")
    if held == "integer" and max(map(abs, series[present])) < 2**63:
        return series.where(present, None).astype("Int64")
    if held in ("date", "datetime", "datetime64"):
        zoned = getattr(series[present].iloc[0], "tzinfo", None) is not None
        try:
            return pd.to_datetime(series, utc=zoned)
        except ValueError as error:
            raise DataError(f"Cannot read the dates in {name!r} ({error}). Recode them.") from error
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series)
    types = set(map(type, series[present]))
    if all(issubclass(kind, _NUMBER_TYPES) for kind in types):
        try:
            as_floats = to_numbers(series)
        except OverflowError as error:
            raise DataError(f"{name!r} holds numbers past 1e308. Rescale it.") from error
        return series if held == "integer" else as_floats
    for kind in types:
        if kind.__hash__ is None or issubclass(kind, complex):
            raise DataError(
                f"{name!r} holds values of type {kind.__name__}. Give each row one number or label."
            )
    return series


def is_text(series: pd.Series) -> bool:
    return series.dtype == np.dtype(object) or isinstance(series.dtype, pd.StringDtype)


def to_numbers(series: pd.Series) -> pd.Series:
    """Numbers held as text or as objects, as float64."""
    objects = series.to_numpy(dtype=object, na_value=np.nan, copy=True)
    return pd.Series(objects.astype(np.float64), copy=False)


@dataclass(frozen=True)
class TextProfile:
    """What a text column holds, which decides whether it is numbers. Adds up over partitions."""

    numerals: tuple[Any, ...] = ()  # distinct values that read as numbers, up to a cap
    words: tuple[Any, ...] = ()  # and those that do not
    has_numbers: bool = False  # some values are numbers and not text
    zero_padded: bool = False  # as in the code "007"

    @classmethod
    def of(cls, series: pd.Series) -> TextProfile:
        if not is_text(series):
            return cls(has_numbers=series.dtype.kind in "iuf" and bool(series.notna().any()))
        distinct = np.asarray(series.unique(), dtype=object)
        distinct = distinct[~pd.isna(distinct)]
        numeric = ~pd.isna(pd.to_numeric(distinct, errors="coerce"))
        texts = [value for value in distinct[numeric] if isinstance(value, str)]
        return cls(
            _capped(distinct[numeric]),
            _capped(distinct[~numeric]),
            has_numbers=len(texts) < numeric.sum(),
            zero_padded=any(text[0] == "0" and text[1:2].isdigit() for text in texts),
        )

    def __add__(self, other: TextProfile) -> TextProfile:
        return TextProfile(
            _capped(dict.fromkeys(self.numerals + other.numerals)),
            _capped(dict.fromkeys(self.words + other.words)),
            self.has_numbers or other.has_numbers,
            self.zero_padded or other.zero_padded,
        )

    def is_numeric(self, name: str) -> bool:
        """True for numbers, False for labels, and an error for numbers with stray text."""
        for kind, pattern in _DRESSED.items():
            dressed = [word for word in self.words if pattern.fullmatch(str(word).strip())]
            if len(dressed) > max(_MOST_NUMERIC_LABELS, len(self.words) // 2):
                raise DataError(
                    f"{name!r} seems to hold {kind} written as text, such as {dressed[0]!r}. "
                    f"Convert it to {kind}, or wrap it in C(...) if it holds categories."
                )
        if not (self.numerals or self.has_numbers) or (self.zero_padded and not self.has_numbers):
            return False
        if not self.words:
            return True
        marks = all(str(word).strip().casefold() in MISSING_MARKS for word in self.words)
        many = len(self.numerals) > _MOST_NUMERIC_LABELS and len(self.numerals) >= len(self.words)
        if self.has_numbers or marks or many:
            strays = ", ".join(repr(word) for word in self.words[:3])
            mend = phrase(
                'convert the column with pandas.to_numeric(column, errors="coerce")',
                shell="name them with --na-values",
            )
            wrap = phrase("C(...) or give it the category dtype", shell="C(...)")
            raise DataError(
                f"{name!r} holds numbers and also {strays}. To treat such values as missing, "
                f"{mend}. If it holds categories, wrap it in {wrap}."
            )
        return False


def _capped(values: Any) -> tuple[Any, ...]:
    return tuple(islice(values, MAX_COLUMNS + 1))
