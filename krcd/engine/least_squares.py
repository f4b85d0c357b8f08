"""Ordinary least squares by QR, with Wald tests, for the tests that hold their rows in memory.

For columns Q that are orthonormal, and orthogonal to the other regressors, the coefficients are
Q'y, and the Wald chi-square is y'Q Var(Q'y)^-1 Q'y. `covariance.py` gives that variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.covariance import Sampling, Sandwich, SandwichSums, apply_cr2
from krcd.engine.residuals import BlockFit
from krcd.rows.blocks import Block
from krcd.rows.group_sums import GroupSums

# A column with less than this share of its length outside the others is collinear with them.
COLLINEAR = 1e-7


def centre(values: Floats, weights: Floats | None = None) -> Floats:
    """Deviations from the mean, times the root of the weights. A constant gives exact zeros."""
    shifted = values - values[0]
    if weights is None:
        return shifted - shifted.mean(0)
    return ((shifted - weights @ shifted / weights.sum()).T * np.sqrt(weights)).T


def group_means(values: Floats, codes: Ints) -> Floats:
    """The means of the columns of `values`, a row for each code. No code is unused."""
    return (GroupSums.of(values.T.copy(), codes).table() / np.bincount(codes)).T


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


class Leverage(NamedTuple):
    """A flexible basis, orthonormal and a row a function; or, to save memory, two stand-ins."""

    whole: Floats | None
    of_rows: Floats  # its square is each row's leverage
    of_clusters: Floats  # it fits as much of each cluster's mean as the basis does


@dataclass(frozen=True)
class Regressions:
    """Tests and standard errors for columns in memory, which are scaled by the root weights.

    `rows` lends its clusters, strata and fixed effects, and its weights have mean 1. Each `others`
    is orthonormal, and starts with the constant if anything was taken out of the columns before.
    `partialled` counts the other functions of a flexible basis that was, and `leverage` is its own.
    """

    rows: Block
    sampling: Sampling
    partialled: int = 0
    leverage: Leverage | None = None

    def df(self, rank: int) -> int:
        """The denominator degrees of freedom of an F test."""
        sampling, strata = self.sampling, self.rows.strata
        if sampling.cov_type != "cluster":
            return int(Sandwich(sampling, rank + self.partialled).rows_left)
        clusters = sampling.fewest_groups or sampling.nobs
        return clusters - (1 if strata is None else len(np.unique(strata)))

    def test_df(self, tested: Floats, others: Floats) -> int:
        """The same for one `tested` column. Under CR2, as few as its clusters are in effect."""
        df = self.df(others.shape[1] + 1)
        if self.leverage is None or self.leverage.whole is None:
            return df
        sums = self._sums(tested, others, np.zeros(len(tested)))[1]
        return round(min(df, apply_cr2(sums, 1)[1]))

    def covariance(self, tested: Floats, others: Floats, errors: Floats) -> Floats:
        """That of `tested.T @ y`, for jointly orthonormal `others` and `tested`."""
        sandwich, sums = self._sums(tested, others, errors)
        if self.sampling.cov_type == "nonrobust":
            return np.eye(tested.shape[1]) * (errors @ errors) / sandwich.rows_left
        return sandwich.covariance(apply_cr2(sums, tested.shape[1])[0])

    def _sums(
        self, tested: Floats, others: Floats, errors: Floats
    ) -> tuple[Sandwich, SandwichSums]:
        rows, kind, flexible = self.rows, self.sampling.cov_type, self.leverage
        rank = others.shape[1] + tested.shape[1] + self.partialled
        sandwich = Sandwich(self.sampling, rank, corrected=bool(flexible) and kind == "cluster")
        scores, means = np.ascontiguousarray(tested.T * errors), None
        root = None if rows.weights is None else np.sqrt(rows.weights)
        # The leverage of fixed effects, or of a flexible basis, includes the constant's.
        basis = [*others.T[rows.effects is not None or bool(flexible) :], *tested.T]
        if flexible and flexible.whole is not None:
            whole = np.array([*flexible.whole, *basis])
            fit = BlockFit(whole[:0], whole[:0], errors[None], root, whole, None)
            return sandwich, sandwich.fitted_sums(0 * scores, tested.T.copy(), fit, rows)
        if flexible:
            stacked, by_cluster = np.c_[tested, errors].T.copy(), [*basis, flexible.of_clusters]
            means = sandwich.cluster_means(stacked, np.array(by_cluster), rows, root)
            basis.append(flexible.of_rows)
        if kind in ("HC2", "HC3") or sandwich.corrected:
            scores *= sandwich.inflation(np.array(basis), rows, root)
        cells = None
        if rows.groups is not None and rows.second_groups is not None:
            # In memory every cell can be kept, however many columns are tested.
            cells = GroupSums.of(scores, (rows.groups << 32) + rows.second_groups)
        sums = sandwich.block_sums(scores, rows)._replace(cluster_means=means)
        return sandwich, sums._replace(rows=None, cells=cells) if cells else sums

    def wald(self, tested: Floats, others: Floats, y: Floats) -> float:
        """The Wald chi-square that `tested` adds nothing to `others`; NaN if it has no variance."""
        estimate = tested.T @ y
        errors = residual(others, y) - tested @ estimate
        return _chi_square(estimate, self.covariance(tested, others, errors), errors)

    def overidentification(self, instruments: Floats, fitted: Floats, errors: Floats) -> float:
        """Hansen's J, or under a classical covariance Sargan's statistic; NaN with no variance.

        `fitted` is the first stage's prediction, and `errors` are those of two-stage least squares.
        As is usual there is no small-sample factor, but for what was taken out beforehand.
        """
        sampling, count = self.sampling, instruments.shape[1]
        kind = "HC1" if sampling.cov_type.startswith("HC") else sampling.cov_type
        # The instruments are not fitted to the errors, so they are counted back.
        plain = Regressions(self.rows, replace(sampling, cov_type=kind), self.partialled - count)
        covariance = plain.covariance(instruments, instruments[:, :0], errors)
        if (clusters := sampling.fewest_groups) and self.rows.strata is None:
            covariance *= (1 - 1 / clusters) / (1 - 1 / sampling.nobs)
        # The efficient estimate leaves only the moments at right angles to the first stage.
        spare = np.linalg.svd((fitted @ instruments)[None])[2][1:]
        return _chi_square(spare @ (errors @ instruments), spare @ covariance @ spare.T, errors)

    def slope(self, column: Floats, others: Floats, y: Floats) -> tuple[float, float]:
        """The coefficient of `column` beside `others`, and its standard error."""
        own = residual(others, column)
        estimate = float(own @ y / (own @ own))
        return estimate, self.standard_error(own, others, residual(others, y) - estimate * own)

    def standard_error(self, own: Floats, others: Floats, errors: Floats) -> float:
        """That of the coefficient of `own`, a column at right angles to `others`."""
        size = length(own)
        variance = self.covariance(own[:, None] / size, others, errors)[0, 0]
        # A two-way variance is a difference, and can be negative.
        return float(np.sqrt(variance) / size) if variance >= 0 else float("nan")


def _chi_square(estimate: Floats, covariance: Floats, errors: Floats) -> float:
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] <= 1e-12 * max(variances[-1], np.mean(errors**2)):
        return float("nan")
    return float(((axes.T @ estimate) ** 2 / variances).sum())
