"""Ordinary least squares by QR, with Wald tests, for the tests that hold their rows in memory.

For columns Q that are orthonormal, and orthogonal to the other regressors, the coefficients are
Q'y, and the Wald chi-square is y'Q Var(Q'y)^-1 Q'y. `covariance.py` gives that variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.covariance import Sampling, Sandwich, SandwichSums, apply_cr2, valid_covariance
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


class CovarianceWithDf(NamedTuple):
    """A covariance, with the degrees of freedom of its first variance."""

    covariance: Floats
    df: float
    one_way: bool = False  # the two-way variance was negative, so a one-way variance stands in


@dataclass(frozen=True)
class Regressions:
    """Tests and standard errors for columns that are scaled by the root weights.

    `rows` gives the clusters, strata and fixed effects, and its weights have mean 1. Each `others`
    is orthonormal, and starts with the constant. `partialled` counts any further functions that
    were taken out of the columns; `corrected` and `lower` are as in `Sandwich`.
    """

    rows: Block
    sampling: Sampling
    partialled: int = 0
    corrected: bool = False
    lower: Floats | None = None

    def df(self, rank: int) -> int:
        """The denominator degrees of freedom of an F test, for rows in memory."""
        strata = self.rows.strata
        return self._df(rank, 1 if strata is None else len(np.unique(strata)))

    def _df(self, rank: int, strata: int) -> int:
        sampling = self.sampling
        if sampling.cov_type != "cluster":
            return int(Sandwich(sampling, rank + self.partialled).rows_left)
        return (sampling.fewest_groups or sampling.nobs) - strata

    def spread(
        self, tested: Floats, others: Floats, errors: Floats, valid: bool = True
    ) -> CovarianceWithDf:
        """That of `tested.T @ y`, for jointly orthonormal `others` and `tested`.

        Unless it must be `valid`, a two-way covariance is left as it is, definite or not.
        """
        count, rank = tested.shape[1], others.shape[1] + tested.shape[1]
        sandwich = Sandwich(self.sampling, rank + self.partialled, self.corrected)
        if self.sampling.cov_type == "nonrobust":
            return CovarianceWithDf(
                np.eye(count) * (errors @ errors) / sandwich.rows_left, self._df(rank, 1)
            )
        sums, df = apply_cr2(self.sums(sandwich, tested, others, errors), count)
        df = min(df, self._df(rank, 1 if sums.strata is None else sums.strata.table().shape[1]))
        covariance = sandwich.covariance(sums, self.lower)
        if not valid or sums.second_clusters is None:
            return CovarianceWithDf(covariance, df)
        # A joint test rests on every direction, so the least variance is the one to judge.
        axes = np.linalg.eigh(covariance)[1]
        covariance, one_way = valid_covariance(sandwich, sums, axes.T, self.lower)
        return CovarianceWithDf(axes @ covariance @ axes.T, df, one_way)

    def sums(
        self, sandwich: Sandwich, tested: Floats, others: Floats, errors: Floats
    ) -> SandwichSums:
        rows, scores = self.rows, np.ascontiguousarray(tested.T * errors)
        if self.sampling.cov_type in ("HC2", "HC3"):
            root = None if rows.weights is None else np.sqrt(rows.weights)
            # The leverage of fixed effects includes the constant's.
            basis = [*others.T[rows.effects is not None :], *tested.T]
            scores *= sandwich.inflation(np.array(basis), rows, root)
        cells = None
        if rows.groups is not None and rows.second_groups is not None:
            # In memory every cell can be kept, however many columns are tested.
            cells = GroupSums.of(scores, (rows.groups << 32) + rows.second_groups)
        sums = sandwich.block_sums(scores, rows)
        return sums._replace(rows=None, cells=cells) if cells else sums

    def test(self, tested: Floats, others: Floats, y: Floats) -> tuple[float, int]:
        """`wald`, and the denominator degrees of freedom for its F form."""
        estimate = tested.T @ y
        errors = residual(others, y) - tested @ estimate
        spread = self.spread(tested, others, errors)
        return self._chi_square(estimate, spread.covariance, errors), round(spread.df)

    def wald(self, tested: Floats, others: Floats, y: Floats) -> float:
        """The Wald chi-square that `tested` adds nothing to `others`; NaN if it has no variance."""
        return self.test(tested, others, y)[0]

    def overidentification(self, instruments: Floats, fitted: Floats, errors: Floats) -> float:
        """Hansen's J, or under a classical covariance Sargan's statistic; NaN with no variance.

        `fitted` are the first stage's predictions, and `errors` those of two-stage least squares.
        As is usual there is no small-sample factor, but for a flexible basis that was taken out.
        """
        sampling, count = self.sampling, instruments.shape[1]
        kind = "HC1" if sampling.cov_type.startswith("HC") else sampling.cov_type
        # The instruments are not fitted to the errors, so they are counted back.
        plain = replace(
            self,
            sampling=replace(sampling, cov_type=kind),
            partialled=self.partialled * self.corrected - count,
            corrected=False,
        )
        covariance = plain.spread(instruments, instruments[:, :0], errors, valid=False).covariance
        if (clusters := sampling.fewest_groups) and sampling.stratum_clusters is None:
            covariance *= (1 - 1 / clusters) / (1 - 1 / sampling.nobs)
        # The efficient estimate leaves only the moments at right angles to the first stage.
        complement = np.linalg.svd((fitted / length(fitted)).T @ instruments)[2][fitted.shape[1] :]
        moments = complement @ (errors @ instruments)
        return self._chi_square(moments, complement @ covariance @ complement.T, errors)

    def slope(self, column: Floats, others: Floats, y: Floats) -> tuple[float, float]:
        """The coefficient of `column` beside `others`, and its standard error."""
        own = residual(others, column)
        estimate, size = float(own @ y / (own @ own)), length(own)
        spread = self.spread(own[:, None] / size, others, residual(others, y) - estimate * own)
        return estimate, float(np.sqrt(max(spread.covariance[0, 0], 0)) / size)

    def _chi_square(self, estimate: Floats, covariance: Floats, errors: Floats) -> float:
        if not is_covariance(covariance, float(errors @ errors) / self.sampling.nobs):
            return float("nan")
        return float(estimate @ np.linalg.solve(covariance, estimate))


def is_covariance(matrix: Floats, noise: float) -> bool:
    """Whether it is positive definite beyond round-off, where its variances would be `noise`."""
    variances = np.linalg.eigvalsh(matrix)
    return bool(variances[0] > 1e-12 * max(variances[-1], noise))
