"""R's vectors, as rdata parses them, to columns: factors, times, labels and each type's NA."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krcd.data.files.names import distinct

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # flags on each of R's strings
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# lubridate's lengths, in days, for the slots of a Period
_PERIOD = {"year": 365.25, "month": 30.4375, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_ATOMIC = ("LGL", "INT", "REAL", "STR")
_KINDS = {"VEC": "a list", "CPLX": "a complex vector", "CLO": "a function", "NILVALUE": "NULL"}


class DeferredText(NamedTuple):
    """Numbers that R would turn into text when first looked at."""

    numbers: Any


class RColumn(NamedTuple):
    """`values` is None for a column that has no single value a row; `kind` then says what it is."""

    name: str
    values: Any
    labels: dict[Any, str]
    kind: str


class RValue:
    """One parsed R object. `encoding` is that of the strings that do not declare their own."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.type = "STR" if isinstance(self.node.value, DeferredText) else self.node.info.type.name

    @functools.cached_property
    def attributes(self) -> dict[str, RValue]:
        return pairs(self.node.attributes, self.encoding)

    def words(self, attribute: str) -> list[Any]:
        """An attribute that is text, or nothing."""
        found = self.attributes.get(attribute)
        return found.texts() if found and found.type == "STR" else []

    @property
    def classes(self) -> list[str]:
        return self.words("class")

    @property
    def shape(self) -> list[int]:
        return list(map(int, self.attributes["dim"].numbers())) if "dim" in self.attributes else []

    @property
    def kind(self) -> str:
        """What it is, for a message."""
        if self.classes:
            return f"an object of class {self.classes[0]!r}"
        if self.type in _ATOMIC:
            return "an array with no column names" if self.shape else "a vector"
        return _KINDS.get(self.type, "an object of another type")

    @property
    def column_names(self) -> list[str]:
        if self.type == "VEC":
            return [name or "" for name in self.words("names")]
        sides = self.attributes.get("dimnames")
        names = sides.items()[1][1] if sides and len(self.shape) == 2 else None
        return [name or "" for name in names.texts()] if names and names.type == "STR" else []

    @property
    def is_table(self) -> bool:
        """Whether it is a data frame, or a matrix with column names."""
        if self.type == "VEC":
            return "data.frame" in self.classes
        return self.type in _ATOMIC and "table" not in self.classes and bool(self.column_names)

    def items(self) -> list[tuple[str, RValue]]:
        """The elements of a list. One with no name goes by its position."""
        names = self.words("names") or [""] * len(self.node.value)
        names = distinct([name or str(i) for i, name in enumerate(names, 1)])
        return [(n, RValue(v, self.encoding)) for n, v in zip(names, self.node.value, strict=False)]

    def numbers(self) -> Any:
        """Doubles, with NaN for NA. R's own NA is a signalling NaN, at which NumPy would warn."""
        value = self.node.value
        with np.errstate(invalid="ignore"):
            doubles = np.ma.filled(np.ma.asarray(value).astype(float), np.nan)
            return np.where(np.isnan(doubles), np.nan, doubles)

    def texts(self) -> list[Any]:
        """Strings, with None for NA."""
        value = self.node.value
        if isinstance(value, DeferredText):
            return [_as_character(number) for number in value.numbers.tolist()]
        return [_decoded(string, self.encoding) for string in value]


def pairs(node: Any, encoding: str) -> dict[str, RValue]:
    """A pairlist, in which R keeps attributes and the objects of an RData file."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[_decoded(symbol.value, encoding) or ""] = RValue(node.value[0], encoding)
        node = node.value[1]
    return found


def flattened(value: RValue, name: str) -> Iterator[RColumn]:
    """The columns of a value. Those of a matrix or frame within a frame are `outer.inner`."""
    prefix = f"{name}." if name else ""
    if value.type == "VEC" and value.is_table:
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


def _vector(value: RValue) -> tuple[pd.Series | None, dict[Any, str]]:
    classes = value.classes
    if "POSIXlt" in classes:
        return _from_parts(value), {}
    if value.type not in _ATOMIC:
        return None, {}
    if "integer64" in classes:
        whole = np.asarray(value.node.value).view(np.int64)
        absent = whole == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(whole, absent) if absent.any() else whole), {}
    if value.type == "STR":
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
    if value.type == "LGL":
        return column.astype("boolean" if column.hasnans else bool), {}
    column, labels = _labelled(column, value)
    return column.astype("int64") if value.type == "INT" and not column.hasnans else column, labels


def _labelled(column: pd.Series, value: RValue) -> tuple[pd.Series, dict[Any, str]]:
    """Without the codes that haven's attributes declare missing, and with its value labels."""
    if not {"haven_labelled", "labelled", "labelled_spss"}.intersection(value.classes):
        return column, {}

    def codes(attribute: str) -> list[Any]:
        found = value.attributes.get(attribute)
        if found is None or found.type not in _ATOMIC:
            return []
        return found.texts() if found.type == "STR" else list(found.numbers().tolist())

    column = column.mask(column.isin(codes("na_values")))
    if value.type != "STR" and len(limits := codes("na_range")) == 2:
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


def _from_parts(value: RValue) -> pd.Series | None:
    """A POSIXlt holds the clock's reading, which is a moment only with its offset from UTC."""
    parts = {name: item.numbers() for name, item in value.items() if item.type != "STR"}
    offset = 0 if value.words("tzone")[:1] in (["UTC"], ["GMT"]) else parts.get("gmtoff", np.nan)
    if (np.isnan(offset) & ~np.isnan(parts["year"])).any():
        return None
    months = np.nan_to_num((parts["year"] - 70) * 12 + parts["mon"]).astype(np.int64).view("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + parts["mday"] - 1
    seconds = ((days * 24 + parts["hour"]) * 60 + parts["min"]) * 60 + parts["sec"]
    return _times(seconds - offset, "M8[us]")


def _decoded(string: Any, encoding: str) -> str | None:
    if string.value is None:
        return None
    flags = string.info.gp
    if flags & _LATIN1:  # which R takes for its Windows superset
        return str(string.value.decode("cp1252", errors="replace"))
    return str(string.value.decode("utf-8" if flags & _UTF8 else encoding))


def _as_character(number: float | None) -> str | None:
    """As R spells a number: to 15 digits, with an exponent where that is shorter."""
    if number is None or number != number:
        return None
    if isinstance(number, int) or np.isinf(number):
        return str(number).title()
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    return min(fixed, np.format_float_scientific(rounded, trim="-"), key=len)
