"""Diagnostics of two weighted arms: balance, effective sample size and the propensity's spread.

standardised mean difference = (mean in one arm - mean in the other) / pooled sd
effective rows = sum(w) ** 2 / sum(w ** 2)    (Kish)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.features import squared
from krcd.engine.basis.space import Space

PROPENSITY_BINS = 20


@dataclass(frozen=True)
class Overlap:
    """Arrays have a row for each arm, the reference first. "After" is once weighted."""

    covariates: tuple[str, ...]
    means_before: Floats
    means_after: Floats
    pooled_sd: Floats  # before, so that weighting cannot change the yardstick
    effective_rows: Floats
    retained: Floats  # their share of what any sampling weights leave
    propensities: Floats  # the arm's share in each of equal bins from 0 to 1
    unsupported: float  # the share of the estimand's population that one arm hardly reaches
    survival: Floats | None = None  # the curves of release 0.3.0, at equal steps to the horizon

    @classmethod
    def pooled(cls, parts: Sequence[Overlap]) -> Overlap:
        """The mean over imputations, of the covariate columns that all of them have."""
        names = tuple(n for n in parts[0].covariates if all(n in p.covariates for p in parts))

        def mean(name: str) -> Floats | None:
            each = [getattr(part, name) for part in parts]
            if name in ("means_before", "means_after", "pooled_sd"):
                places = ([part.covariates.index(n) for n in names] for part in parts)
                each = [value[..., own] for value, own in zip(each, places, strict=True)]
            return None if each[0] is None else np.mean(each, axis=0)

        return cls(names, **{field.name: mean(field.name) for field in fields(cls)[1:]})  # type: ignore[arg-type]


class OverlapSums(NamedTuple):
    """Four rows each: the two arms before, and the two after."""

    weights: Floats  # their sums, and those of their squares
    totals: Floats
    squares: Floats
    propensities: Floats


def overlap_sums(covariates: Floats, propensity: Floats, weights: Floats) -> OverlapSums:
    """`weights` are the four rows'."""
    bins = np.minimum(propensity * PROPENSITY_BINS, PROPENSITY_BINS - 1).astype(np.int64)
    return OverlapSums(
        np.array([weights.sum(axis=1), np.einsum("ij,ij->i", weights, weights)]),
        (covariates @ weights.T).T,
        (squared(covariates) @ weights[:2].T).T,
        np.array([np.bincount(bins, row, PROPENSITY_BINS) for row in weights[:2]]),
    )


def describe_overlap(
    sums: OverlapSums, space: Space, names: Sequence[str], unsupported: float
) -> Overlap:
    # The excess of an outlying column comes after the user's own.
    scaling, own = space.coordinates.scaling, space.summary.columns < len(names)
    means = sums.totals / sums.weights[0, :, None]
    variances = sums.squares / sums.weights[0, :2, None] - means[:2] ** 2
    means = (means / scaling.factor[1:] + scaling.shift[1:])[:, own]
    effective = sums.weights[0] ** 2 / sums.weights[1]
    return Overlap(
        covariates=tuple(names[j] for j in space.summary.columns[own]),
        means_before=means[:2],
        means_after=means[2:],
        pooled_sd=(np.sqrt(np.maximum(variances.mean(axis=0), 0)) / np.abs(scaling.factor[1:]))[
            own
        ],
        effective_rows=effective[2:],
        retained=effective[2:] / effective[:2],
        propensities=sums.propensities / sums.weights[0, :2, None],
        unsupported=unsupported,
    )
