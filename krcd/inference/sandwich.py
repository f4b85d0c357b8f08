"""Covariances of linear statistics A @ Y, from sums over blocks of A's columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.algebra import mirrored

# Floor on 1 - leverage. A row that is fitted exactly has a residual of round-off.
LEAST_SLACK = 1e-3
# With more clusters than this, none but a dominant one has leverage worth correcting.
FEW_CLUSTERS = 500


@dataclass(frozen=True)
class GroupSums:
    """Sums by cluster, for the clusters met so far. Parts are merged once they pile up."""

    parts: tuple[tuple[Ints, Floats], ...]

    @classmethod
    def of(cls, values: Floats, groups: Ints) -> GroupSums:
        codes, positions = np.unique(groups, return_inverse=True)
        sums = np.zeros((len(values), len(codes)))
        _core.add_by_group(values, positions.astype(np.int64, copy=False), sums)
        return cls(((codes, sums),))

    def __add__(self, other: GroupSums) -> GroupSums:
        joined = GroupSums(self.parts + other.parts)
        sizes = [len(codes) for codes, _ in joined.parts]
        return joined.merged() if sum(sizes) >= 2 * sizes[0] else joined

    def merged(self) -> GroupSums:
        codes = np.unique(np.concatenate([codes for codes, _ in self.parts]))
        sums = np.zeros((len(self.parts[0][1]), len(codes)))
        for groups, values in self.parts:
            _core.add_by_group(values, np.searchsorted(codes, groups).astype(np.int64), sums)
        return GroupSums(((codes, sums),))

    def table(self) -> Floats:
        """A column per cluster."""
        return self.merged().parts[0][1]


class SandwichSums(NamedTuple):
    plain: Floats  # Gram matrix of A's rows and, last, the residual
    robust: Floats | GroupSums | None
    cluster_means: GroupSums | None


@dataclass(frozen=True)
class Sandwich:
    """A covariance estimator for a fit with `df_model` degrees of freedom.

    With `corrected`, clustered residuals are inflated for the leverage of their row and of their
    cluster's mean, an approximation to CR2 that adds up over blocks. Without it they get CR1.
    """

    cov_type: str
    nobs: int
    df_model: float
    n_groups: int | None
    corrected: bool = False

    @property
    def df_resid(self) -> float:
        """Denominator degrees of freedom for a t or F reference."""
        left = self.nobs - self.df_model
        return left if self.n_groups is None else min(self.n_groups - 1, left)

    def block_sums(
        self, stacked: Floats, basis: Floats, groups: Ints | None, root_weights: Floats | None
    ) -> SandwichSums:
        """Sum a block. `stacked` is A above the residual, and is overwritten.

        Leverage is the squared norm of a column of `basis`. Both come scaled by `root_weights`.
        """
        influence, residual = stacked[:-1], stacked[-1]
        plain = np.zeros((len(stacked), len(stacked)))
        _core.add_gram(stacked, None, plain)
        if self.cov_type == "nonrobust":
            return SandwichSums(plain, None, None)
        inflated = residual
        if self.cov_type in ("HC2", "HC3") or (self.corrected and groups is not None):
            leverage = np.empty(len(residual))
            _core.squared_norms(basis, leverage)
            slack = np.maximum(1 - leverage, LEAST_SLACK)
            inflated = residual / (slack if self.cov_type == "HC3" else np.sqrt(slack))
        if groups is None:
            robust = np.zeros((len(influence), len(influence)))
            _core.add_gram(influence, inflated, robust)
            return SandwichSums(plain, robust, None)
        means = None
        if self.corrected and self.n_groups is not None and self.n_groups <= FEW_CLUSTERS:
            unit = np.ones(len(residual)) if root_weights is None else root_weights
            means = GroupSums.of(np.vstack([stacked, unit, basis]) * unit, groups)
        return SandwichSums(plain, GroupSums.of(influence * inflated, groups), means)

    def covariance(self, sums: SandwichSums) -> Floats:
        """The covariance of A @ Y."""
        df_resid = self.nobs - self.df_model
        if sums.robust is None:
            return mirrored(sums.plain[:-1, :-1]) * (sums.plain[-1, -1] / df_resid)
        if not isinstance(sums.robust, GroupSums):
            return mirrored(sums.robust) * (self.nobs / df_resid if self.cov_type == "HC1" else 1)
        scores = sums.robust.table()
        if sums.cluster_means is not None:
            scores = scores + _mean_correction(sums.cluster_means.table(), len(scores))
        if self.corrected:
            return scores @ scores.T
        n_groups = scores.shape[1]
        return scores @ scores.T * (n_groups / (n_groups - 1) * (self.nobs - 1) / df_resid)


def _mean_correction(table: Floats, size: int) -> Floats:
    """What each cluster's score lost because the fit absorbed a part of the cluster's mean."""
    influence, residual, weight, basis = np.split(table, [size, size + 1, size + 2])
    leverage = (basis**2).sum(axis=0) / weight
    # Added to the rows' own correction, so tiny clusters err on the safe side, as HC3 does.
    gain = 1 / np.sqrt(np.maximum(1 - leverage, LEAST_SLACK)) - 1
    return influence * (residual / weight * gain)
