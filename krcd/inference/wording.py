"""The numerics know columns by position. Here their findings get the user's names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from krcd._typing import Ints
from krcd.basis.column_summary import UnusableColumn
from krcd.design.study import Labels
from krcd.errors import DataError

_MOST_NAMES = 8


@contextmanager
def naming(labels: Labels) -> Iterator[None]:
    """Raise an `UnusableColumn` as the `DataError` that names it."""
    try:
        yield
    except UnusableColumn as fault:
        names = (labels.treatment, *labels.covariates, labels.outcome)
        name = names[min(fault.position, len(names) - 1)]
        raise DataError(fault.template.format(name=repr(name))) from None


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def redundancy_notes(labels: Labels, kept: Ints) -> tuple[str, ...]:
    names = [name for j, name in enumerate(labels.covariates) if j not in kept]
    note = f"Left out as constant or collinear with earlier covariates: {listed(names)}."
    return (note,) if names else ()


def outlier_notes(labels: Labels, columns: Sequence[int]) -> tuple[str, ...]:
    """`columns` count from T, as 0."""
    names = [(labels.treatment, *labels.covariates)[j] for j in columns]
    note = (
        f"A few values of {', '.join(names)} lie very far from the rest, and enter only linearly. "
        "Check that they are not codes for a missing value."
    )
    return (note,) if names else ()
