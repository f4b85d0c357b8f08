"""What must be known of all rows before any is coded: levels, first dates and clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import pandas as pd

from krcd.data.coding.sample import Sample, Tally
from krcd.data.coding.values import Categories, Numbers, Times, Values
from krcd.data.formula.expressions import Expression
from krcd.errors import DataError
from krcd.limits import MAX_COLUMNS


@dataclass(frozen=True)
class NumberColumns:
    suffixes: tuple[str, ...]
    durations: bool


@dataclass(frozen=True)
class Origin:
    first: pd.Timestamp


@dataclass(frozen=True)
class Levels:
    seen: tuple[Any, ...]  # cut off just past the limit
    order: tuple[Any, ...] | None
    contrast: Any

    def ordered(self) -> list[Any]:
        """The levels that occur, as declared or else sorted."""
        if self.order is None:
            return sorted(self.seen, key=_sort_key)
        seen = set(self.seen)
        return [level for level in dict.fromkeys(self.order) if level in seen]


Summary = NumberColumns | Origin | Levels


def _sort_key(level: Any) -> tuple[int, Any]:
    if isinstance(level, Real):
        return 0, level
    return (0, level.left) if isinstance(level, pd.Interval) else (1, str(level))


def sort_labels(labels: pd.Index) -> pd.Index:
    try:
        return labels.sort_values()
    except TypeError:
        return pd.Index(sorted(labels, key=_sort_key), dtype=object, tupleize_cols=False)


@dataclass(frozen=True)
class Inventory:
    """Adds up over partitions."""

    tally: Tally
    summaries: dict[Expression, Summary]
    labels: dict[str, pd.Index]  # the distinct values of each grouping, by role

    @classmethod
    def of(cls, sample: Sample) -> Inventory:
        return cls(
            sample.tally,
            {expression: _summarize(values) for expression, values in sample.values.items()},
            {role: factor.seen for role, factor in sample.factors.items()},
        )

    def __add__(self, other: Inventory) -> Inventory:
        tally = self.tally + other.tally
        if not (self.tally.used and other.tally.used):
            return replace(self if self.tally.used else other, tally=tally)
        return Inventory(
            tally,
            {e: _merge(mine, other.summaries[e], e.text) for e, mine in self.summaries.items()},
            {role: mine.append(other.labels[role]).unique() for role, mine in self.labels.items()},
        )


def _summarize(values: Values) -> Summary:
    if isinstance(values, Numbers):
        return NumberColumns(values.suffixes, values.durations)
    if isinstance(values, Times):
        return Origin(values.values.min())
    assert isinstance(values, Categories)
    return Levels(tuple(values.seen[: MAX_COLUMNS + 1].tolist()), values.order, values.contrast)


def _merge(left: Summary, right: Summary, text: str) -> Summary:
    if isinstance(left, Levels) and isinstance(right, Levels):
        seen = tuple(dict.fromkeys(left.seen + right.seen))[: MAX_COLUMNS + 1]
        return Levels(seen, left.order if left.order == right.order else None, left.contrast)
    if isinstance(left, Origin) and isinstance(right, Origin):
        return Origin(min(left.first, right.first))
    if isinstance(left, NumberColumns) and left == right:
        return left
    raise DataError(
        f"{text!r} holds different kinds of values in different partitions. "
        "Give it one type with data.astype(...)."
    )
