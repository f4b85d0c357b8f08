"""Least squares by projection, and Wald statistics under each covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats, Ints

# A column with less than this share of its length outside the others is collinear with them.
COLLINEAR = 1e-7


def centre(values: Floats, weights: Floats | None = None) -> Floats:
    """Deviations from the mean, times the root of the weights. A constant gives exact zeros."""
    shifted = values - values[0]
    if weights is None:
        return shifted - shifted.mean(0)
    return ((shifted - weights @ shifted / weights.sum()).T * np.sqrt(weights)).T


def group_sums(values: Floats, codes: Ints) -> Floats:
    """The columns of `values` summed within each code."""
    sums = np.empty((int(codes.max()) + 1, values.shape[1]))
    for index, column in enumerate(values.T):
        sums[:, index] = np.bincount(codes, column)
    return sums


def group_means(values: Floats, codes: Ints) -> Floats:
    return group_sums(values, codes) / np.bincount(codes)[:, None]


def length(values: Floats) -> Floats:
    return np.linalg.norm(values, axis=0)


def vanishes(part: Floats, whole: Floats) -> bool:
    """Whether what a projection left of `whole` is only round-off."""
    return bool(length(part) <= COLLINEAR * length(whole))


def residual(basis: Floats, values: Floats) -> Floats:
    """What is left of `values` outside the orthonormal `basis`."""
    return values - basis @ (basis.T @ values)


def span(columns: Floats, sizes: Floats | None = None) -> tuple[Floats, Ints]:
    """An orthonormal basis, and which columns it took: each that adds to those before it.

    A column that is what remains of another is judged against that one's length, in `sizes`.
    """
    sizes = length(columns) if sizes is None else sizes
    q, r = np.linalg.qr(columns / np.where(sizes > 0, sizes, 1))
    if len(r) == len(sizes) and (np.abs(np.diag(r)) > COLLINEAR).all():
        return q, np.arange(len(sizes))
    rotation = np.empty((len(r), 0))
    kept = []
    for index, column in enumerate(r.T):
        new = residual(rotation, residual(rotation, column))
        if length(new) > COLLINEAR:
            rotation = np.c_[rotation, new / length(new)]
            kept.append(index)
    return q @ rotation, np.array(kept, dtype=np.int64)


def _crossed(first: Ints, second: Ints) -> Ints:
    """A code for each pair of codes that occurs."""
    return np.unique(first * (int(second.max()) + 1) + second, return_inverse=True)[1]


@dataclass(frozen=True)
class Covariance:
    """How to estimate the variance of a fit. Codes are by row, and leave no cluster empty."""

    kind: str = "nonrobust"
    groups: Ints | None = None
    second_groups: Ints | None = None
    strata: Ints | None = None  # each cluster lies in one
    drawn: Ints | None = None  # the clusters of each stratum, with those that have no row here
    absorbed: int = 0  # parameters taken out of the columns beforehand
    absorbed_leverage: Floats | float = 0.0

    @property
    def n_groups(self) -> int | None:
        """The number of clusters; of two ways, the smaller."""
        ways = [codes for codes in (self.groups, self.second_groups) if codes is not None]
        return min((int(codes.max()) + 1 for codes in ways), default=None)

    def df(self, nobs: int, rank: int) -> int:
        """The denominator degrees of freedom of an F test."""
        if self.n_groups is None:
            return nobs - rank - self.absorbed
        return self.n_groups - (1 if self.strata is None else len(np.unique(self.strata)))

    def of(self, tested: Floats, others: Floats, errors: Floats) -> Floats:
        """The covariance of `tested.T @ y`, for jointly orthonormal `others` and `tested`."""
        n, rank = len(errors), others.shape[1] + tested.shape[1] + self.absorbed
        if self.kind == "nonrobust":
            return np.eye(tested.shape[1]) * (errors @ errors) / (n - rank)
        if self.kind in ("HC2", "HC3"):
            room = 1 - np.einsum("ij,ij->i", others, others) - (tested**2).sum(1)
            room -= self.absorbed_leverage
            # A row that is fitted exactly has no residual, and tells nothing.
            room = np.where(room > 1e-10, room, np.inf)
            errors = errors / (room if self.kind == "HC3" else np.sqrt(room))
        scores = tested * errors[:, None]
        if self.groups is None or (count := self.n_groups) is None:
            return (n / (n - rank) if self.kind == "HC1" else 1.0) * scores.T @ scores
        if self.strata is not None:
            # A design's variance has no factor for the fit, but many effects shrink the residuals.
            factor = 1 + self.absorbed / (n - rank)
            return factor * _between_clusters_of_strata(
                scores, self.groups, self.strata, self.drawn
            )
        products = _cluster_products(scores, self.groups)
        if self.second_groups is not None:  # Cameron, Gelbach and Miller
            products += _cluster_products(scores, self.second_groups)
            products -= _cluster_products(scores, _crossed(self.groups, self.second_groups))
        return count / (count - 1) * (n - 1) / (n - rank) * products

    def wald(self, tested: Floats, others: Floats, y: Floats) -> float:
        """The Wald chi-square that `tested` adds nothing to `others`; NaN if it has no variance."""
        estimate = tested.T @ y
        errors = residual(others, y) - tested @ estimate
        variances, axes = np.linalg.eigh(self.of(tested, others, errors))
        if variances[0] <= 1e-12 * max(variances[-1], np.mean(errors**2)):
            return float("nan")
        return float(((axes.T @ estimate) ** 2 / variances).sum())

    def slope(self, column: Floats, others: Floats, y: Floats) -> tuple[float, float]:
        """The coefficient of `column` beside the orthonormal `others`, and its standard error."""
        own = residual(others, column)
        estimate = float(own @ y / (own @ own))
        return estimate, self.standard_error(own, others, residual(others, y) - estimate * own)

    def standard_error(self, own: Floats, others: Floats, errors: Floats) -> float:
        """That of the coefficient of `own`, a column at right angles to `others`."""
        size = length(own)
        variance = self.of(own[:, None] / size, others, errors)[0, 0]
        # A two-way variance is a difference, and can be negative.
        return float(np.sqrt(variance) / size) if variance >= 0 else float("nan")


def _cluster_products(scores: Floats, codes: Ints) -> Floats:
    sums = group_sums(scores, codes)
    return sums.T @ sums


def _between_clusters_of_strata(
    scores: Floats, groups: Ints, strata: Ints, drawn: Ints | None
) -> Floats:
    """The variance of a total, for clusters drawn with replacement within strata.

    A stratum's only cluster is measured from the grand mean, which for scores is zero.
    """
    sums = group_sums(scores, groups)
    stratum = np.empty(len(sums), dtype=np.int64)
    stratum[groups] = strata
    present = np.bincount(stratum)
    drawn = np.maximum(present if drawn is None else drawn[: len(present)], 1)
    means = group_sums(sums, stratum) * ((drawn > 1) / drawn)[:, None]
    factor = drawn / np.maximum(drawn - 1, 1)
    deviations = sums - means[stratum]
    absent = (means.T * (factor * (drawn - present))) @ means  # their scores are zero
    return (deviations.T * factor[stratum]) @ deviations + absent
