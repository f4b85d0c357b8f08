"""Dates as people write them. The order of day and month is proved, given, or refused."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from krcd.errors import FileError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:letters]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for letters in (3, 4, 9)
}
_TIME = (
    r"(?:(?:[T :]|, )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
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
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_Parts = dict[str, str]


def date_parts(cell: str) -> _Parts | None:
    """The named parts of a cell that is shaped like a date."""
    for shape in _SHAPES:
        if found := shape.fullmatch(cell):
            parts = found.groupdict("")
            month = parts.get("month", "")
            return None if month.isalpha() and month.lower() not in _MONTHS else parts
    return None


def parse_dates(
    cells: Sequence[str], column: str, dayfirst: bool | None, notes: list[str]
) -> NDArray[np.datetime64]:
    """Dates, in UTC where a zone is given, and NaT for each cell that is not a date."""
    if all(map(_ISO.match, cells)):
        quick = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        # pandas 2 lends the zone of one cell to the next, so mixed spellings go the slow way.
        if not quick.hasnans and len(set(map(len, cells))) == 1:
            return quick.tz_localize(None).to_numpy().astype("datetime64[us]")
    parsed = [date_parts(cell) for cell in cells]
    dated = {cell: parts for cell, parts in zip(cells, parsed, strict=True) if parts}
    if dayfirst is None:
        dayfirst = _day_comes_first(dated, column)
    for cell, parts in dated.items():
        if len(parts["year"]) == 2 and 30 <= int(parts["year"]) < 69:
            notes.append(
                f"Column {column!r} has two-digit years: {cell!r} was read as in "
                f"20{parts['year']}. If that is wrong, save the file with four-digit years."
            )
            break
    moments = [_moment(parts, dayfirst) if parts else None for parts in parsed]
    return np.array(moments, dtype="datetime64[us]")


def _day_comes_first(dated: dict[str, _Parts], column: str) -> bool:
    open_order = {cell: parts for cell, parts in dated.items() if "a" in parts}
    day_first = [cell for cell, parts in open_order.items() if int(parts["a"]) > 12]
    month_first = [cell for cell, parts in open_order.items() if int(parts["b"]) > 12]
    if day_first and month_first:
        raise FileError(
            f"Column {column!r} has the day first in {day_first[0]!r} and the month first in "
            f"{month_first[0]!r}. Write its dates one way, best as 2024-01-31."
        )
    if day_first or month_first:
        return bool(day_first)
    for cell, parts in open_order.items():
        # Those who write dates with points put the day first.
        if parts["mark"] != "." and int(parts["a"]) != int(parts["b"]):
            raise FileError(
                f"In column {column!r}, {cell!r} could have the day or the month first. "
                "Pass dayfirst=True or dayfirst=False."
            )
    return True


def _moment(parts: _Parts, dayfirst: bool) -> dt.datetime | None:
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    else:
        day, month = parts["day"], parts["month"]
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    shift = dt.timedelta(seconds=float(parts["second"].replace(",", ".") or 0))
    if parts["zone"].startswith(("+", "-")):
        zone = parts["zone"].replace(":", "")
        shift -= dt.timedelta(hours=int(zone[:3]), minutes=int(zone[0] + (zone[3:] or "0")))
    try:
        number = _MONTHS.get(month.lower()) or int(month)
        return dt.datetime(year, number, int(day), hour, int(parts["minute"] or 0)) + shift
    except (ValueError, OverflowError):
        return None
