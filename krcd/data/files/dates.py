"""Dates as people write them. The order of day and month is proved, given, or refused.

Cells that differ only in their digits have one shape, so a column's few shapes are matched once
each and their digits are read as arrays. `pd.to_datetime` takes one format for a whole column, and
is many times slower on any but ISO 8601.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from krcd.errors import FileError
from krcd.findings import option

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:letters]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for letters in (3, 4, 9)
}
_TIME = (
    r"(?:(?:[T :]|, )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[AP]M)? ?"
    r"(?:Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SHAPES = [
    re.compile(shape + _TIME, re.IGNORECASE)
    for shape in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        # 1.2.10 is a section or a version: with points, a short year needs padded parts.
        rf"(?!(?:\d\.\d\d?|\d\d\.\d)\.\d\d$)(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark){_YEAR}",
        rf"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{{3,9}})\.?,?[- /]?{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ]{_YEAR}",
    )
]
_LONGEST = 48  # letters; a longer cell is no date
# Arrays of this many cells stay in the processor's cache.
_BLOCK = 32768
_FIELDS = ("year", "month", "day", "a", "b")


def date_parts(cell: str) -> re.Match[str] | None:
    """The named parts of a cell that is shaped like a date."""
    for shape in _SHAPES:
        if found := shape.fullmatch(cell):
            month = found.groupdict().get("month", "")
            return None if month.isalpha() and month.lower() not in _MONTHS else found
    return None


def parse_dates(
    cells: pd.Series, column: str, dayfirst: bool | None, notes: list[str]
) -> NDArray[np.datetime64]:
    """Dates, in UTC where a zone is given, and NaT for each cell that is not a date."""
    size = len(cells)
    year, month, day, a, b = fields = np.zeros((len(_FIELDS), size), np.int32)
    open_order, slashed, short = np.zeros((3, size), bool)
    clock, timely = np.zeros(size, np.int64), np.zeros(size, bool)
    for rows, digits, found in _by_shape(cells):
        parts = found.groupdict("")
        for field, name in zip(fields, _FIELDS, strict=True):
            if name in parts:
                field[rows] = _MONTHS.get(parts[name].lower()) or _number(digits, found, name)
        open_order[rows], short[rows] = "a" in parts, len(parts["year"]) == 2
        slashed[rows] = parts.get("mark") != "."
        clock[rows], timely[rows] = _time_of_day(digits, found)
    if open_order.any():
        if dayfirst is None:
            dayfirst = _day_comes_first(cells, a, b, slashed, column)
        day += a if dayfirst else b
        month += b if dayfirst else a
    if short.any():
        for i in np.flatnonzero(short & (year >= 30) & (year < 69))[:1]:
            notes.append(
                f"Column {column!r} has two-digit years: {cells.iloc[i]!r} was read as in "
                f"20{year[i]}. If that is wrong, save the file with four-digit years."
            )
        year = year + short * np.where(year < 69, 2000, 1900)
    for start in range(0, size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        days, real = _day_numbers(year[rows], month[rows], day[rows])
        clock[rows] += days * 86_400_000_000
        timely[rows] &= real
    moments = clock.view("M8[us]")
    moments[~timely] = np.datetime64("NaT")
    return moments


def _day_numbers(year: Any, month: Any, day: Any) -> tuple[Any, Any]:
    """Days from 1970, and whether the calendar has such a day."""
    months = (year - 1970) * 12 + month - 1
    starts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").view("i8")
    months -= months.min()
    days = starts.take(months) + (day - 1)
    return days, (year > 0) & (month > 0) & (month <= 12) & (day > 0) & (
        days < starts.take(months + 1)
    )


def _by_shape(cells: pd.Series) -> Iterator[tuple[Any, Any, re.Match[str]]]:
    """For each shape of date: its rows, their digits (a row for each position), and its parts."""
    for start in range(0, len(cells), _BLOCK):
        letters = _letters(cells.iloc[start : start + _BLOCK])
        digits = letters - np.uint8(ord("0"))
        shapes = letters - digits * (digits < 10)
        if np.array_equal(shapes[1:], shapes[:-1]):
            if found := date_parts(shapes[0].tobytes().decode().rstrip("\0")):
                yield slice(start, start + len(digits)), digits.T, found
            continue
        # Only the positions that vary can tell shapes apart: six of them make one number.
        varied = [position for position in shapes.T if (position != position[0]).any()]
        kinds = np.zeros(len(shapes), np.int64)
        for i, position in enumerate(varied, 1):
            kinds = kinds * 128 + position
            if i % 6 == 0 or i == len(varied):
                kinds = pd.factorize(kinds)[0]
        order = np.argsort(kinds.astype(np.uint16), kind="stable")
        for rows in np.split(order, np.cumsum(np.bincount(kinds))[:-1]):
            if found := date_parts(shapes[rows[0]].tobytes().decode().rstrip("\0")):
                yield start + rows, digits.take(rows, axis=0).T, found


def _letters(cells: pd.Series) -> NDArray[np.uint8]:
    """A row of ASCII codes for each cell, padded with zeros."""
    lengths = cells.str.len().to_numpy(int)
    if lengths.max() == lengths.min() <= _LONGEST and (text := _joined(cells)).isascii():
        return np.frombuffer(text, np.uint8).reshape(len(cells), -1)
    texts = cells.where(lengths <= _LONGEST, "?").to_numpy(object)
    if not "".join(texts).isascii():
        texts = [
            "".join(c if c.isascii() else str(unicodedata.decimal(c, "?")) for c in t)
            for t in texts
        ]
    padded = np.array(texts, f"S{min(lengths.max(), _LONGEST)}")
    return padded.view(np.uint8).reshape(len(cells), -1)


def _joined(cells: pd.Series) -> bytes:
    if getattr(cells.dtype, "storage", None) != "pyarrow":
        return "".join(cells.to_numpy(object).tolist()).encode()
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pa.table({"cells": cells})[0].combine_chunks().cast(pa.string())
    whole = pa.ListArray.from_arrays([0, len(texts)], texts)
    return bytes(pc.binary_join(whole, "")[0].as_buffer())


def _number(digits: Any, found: re.Match[str], name: str, most: int = 6) -> Any:
    """The value of one part in every cell, which is 0 if the shape lacks that part."""
    value: Any = 0
    for position in range(*found.span(name))[:most]:
        value = value * 10 + digits[position].astype(np.int32)
    return value


def _time_of_day(digits: Any, found: re.Match[str]) -> tuple[Any, Any]:
    """Microseconds from midnight in UTC, and whether a clock could show that time."""
    hour, minute, second, fraction, zone_hour, zone_minute = (
        _number(digits, found, name)
        for name in ("hour", "minute", "second", "fraction", "zone_hour", "zone_minute")
    )
    half = (found["half"] or "").upper()
    # 13:00 PM says one thing twice, and 13:00 AM contradicts itself.
    possible = (hour < (13 if half == "AM" else 24)) & (minute < 60)
    possible &= (second < 60) | ((second == 60) & (minute == 59))  # a leap second
    possible &= (zone_hour < 24) & (zone_minute < 60)
    if half:
        hour = hour % 12 + 12 * (half == "PM")
    zone = (zone_hour * 60 + zone_minute) * (-1 if found["sign"] == "-" else 1)
    seconds = np.asarray((hour * 60 + minute - zone) * 60 + second, np.int64)
    fraction = fraction * 10 ** max(0, 6 - len(found["fraction"] or ""))
    return seconds * 1_000_000 + fraction, possible


def _day_comes_first(cells: pd.Series, a: Any, b: Any, slashed: Any, column: str) -> bool:
    day_first, month_first = a > 12, b > 12
    if day_first.any() and month_first.any():
        raise FileError(
            f"Column {column!r} has the day first in {cells.iloc[day_first.argmax()]!r} and the "
            f"month first in {cells.iloc[month_first.argmax()]!r}. Write its dates one way, best "
            "as 2024-01-31."
        )
    if day_first.any() or month_first.any():
        return bool(day_first.any())
    # Those who write dates with points put the day first.
    if (unsure := slashed & (a != b)).any():
        raise FileError(
            f"In column {column!r}, {cells.iloc[unsure.argmax()]!r} could have the day or the "
            f"month first. Pass {option('dayfirst', True)} or {option('dayfirst', False)}."
        )
    return True
