"""The numerics know columns by position. Here their findings get the user's names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from krcd._typing import Ints
from krcd.data.study import Labels
from krcd.engine.basis.column_summary import UnusableColumn
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.number_format import format_number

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
    if len(kept) == len(labels.covariates):
        return ()
    names = [name for j, name in enumerate(labels.covariates) if j not in kept]
    note = f"Left out as constant or collinear with earlier covariates: {listed(names)}."
    return (Finding("redundant", note, columns=names),)


def outlier_notes(labels: Labels, bounds: Mapping[int, tuple[float, float]]) -> tuple[str, ...]:
    """`bounds` are by column, counted from T as 0."""
    names = [(labels.treatment, *labels.covariates)[j] for j in bounds]
    note = (
        f"A few values of {', '.join(names)} lie very far from the rest, and enter only linearly. "
        "Check that they are not codes for a missing value."
    )
    if 0 not in bounds:
        return (note,) if names else ()
    low, high = bounds[0]
    clipped = (
        f"The flexible estimate is the effect of {labels.treatment} between {format_number(low)} "
        f"and {format_number(high)} only: the few rows beyond are fitted apart."
    )
    return Finding("clipped", clipped, low=low, high=high), note


def absorbed_notes(labels: Labels, columns: Sequence[int]) -> tuple[str, ...]:
    names = [labels.covariates[j] for j in columns]
    note = f"The fixed effects absorb these covariates: {listed(names)}."
    return (Finding("absorbed", note, columns=names),) if names else ()


def singleton_notes(count: int) -> tuple[str, ...]:
    rows = "1 row is" if count == 1 else f"{count:,} rows are"
    note = (
        f"{rows} alone in a level of the fixed effects (singletons). Such rows are fitted exactly, "
        "so they are set aside, and count in neither the rows nor the clusters of any error."
    )
    return (Finding("singletons", note, count=count),) if count else ()


def lone_cluster_notes(stratum_clusters: Ints | None) -> tuple[str, ...]:
    count = 0 if stratum_clusters is None else int((stratum_clusters == 1).sum())
    strata = "1 stratum has" if count == 1 else f"{count:,} strata have"
    note = (
        f"{strata} a single cluster, which is measured from the grand mean. That errs towards "
        "wider intervals."
    )
    return (Finding("lone_clusters", note, count=count),) if count else ()
