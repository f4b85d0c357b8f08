"""The pass that regresses the outcome's residual on the treatment's, and sums the scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.effect import Partialled
from krcd.engine.basis.column_summary import exact_treatment
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Terms
from krcd.engine.covariance import Sampling, Sandwich, SandwichSums, one_way
from krcd.engine.gram import Gram, Orthonormal
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums


@dataclass(frozen=True)
class Scale:
    """A column's standard deviation and, if it takes just two, its values."""

    sd: float
    values: tuple[float, float] | None

    @classmethod
    def of(cls, mean: float, sd: float, skewness: float, kurtosis: float) -> Scale:
        # Pearson's inequality is an equality for two values alone.
        if not math.isclose(kurtosis, skewness**2 + 1, rel_tol=1e-7):
            return cls(sd, None)
        half = math.sqrt(1 + skewness**2 / 4)
        return cls(sd, (mean + sd * (skewness / 2 - half), mean + sd * (skewness / 2 + half)))

    @classmethod
    def pooled(cls, scales: Sequence[Scale]) -> Scale:
        two_valued = all(scale.values for scale in scales)
        return cls(float(np.mean([s.sd for s in scales])), scales[0].values if two_valued else None)


class _Sums(NamedTuple):
    scores: SandwichSums
    level: Floats  # of |V|, and of |V| Y
    fourth_powers: Floats  # of T and Y, unweighted
    spread_squared: float  # the sum of V ** 4
    cluster_spreads: GroupSums | None  # of V ** 2


@dataclass(frozen=True)
class _Pass:
    residuals: Residuals
    sandwich: Sandwich
    spread: float
    noise: float

    def __call__(self, block: Block) -> _Sums:
        fit = self.residuals(block)
        (v, error), root = fit.residuals, fit.root_weights
        weights = 1 if root is None else root**2
        stacked = np.vstack([v, np.zeros((2, len(v))), error])
        means = self.sandwich.cluster_means(stacked, fit.basis, block, root)
        inflation = self.sandwich.inflation(fit.basis if fit.lower is None else None, block, root)
        scores = stacked[:3]
        scores[0] *= error * inflation
        scores[1], scores[2] = error**2 - weights * self.noise, v**2 - weights * self.spread
        sums = self.sandwich.block_sums(scores, block)._replace(cluster_means=means)
        size, squares = np.abs(v if root is None else v * root), fit.targets**2
        spreads = v**2
        by_cluster = None if block.groups is None else GroupSums.of(spreads[None], block.groups)
        level = np.array([size.sum(), size @ fit.targets[1]])
        return _Sums(
            sums,
            level,
            np.einsum("ij,ij->i", squares, squares),
            float(spreads @ spreads),
            by_cluster,
        )


def partial_out(
    space: Space,
    gram: Gram,
    basis: Orthonormal,
    targets: tuple[Terms, Terms],
    sampling: Sampling,
    flexible: bool,
) -> tuple[Partialled, Scale, Scale]:
    """`targets` are T and Y, whose scales come too, and the last function of `basis` is T.

    A linear fit gets the textbook small-sample factors, so that it agrees with other packages.
    """
    if not len(basis) or basis.columns[-1] != gram.columns(targets[:1])[0]:
        raise exact_treatment()
    nobs, summary, fitted = space.rows.nobs, space.summary, gram.project(basis, targets)
    length, along = fitted[:, -1]
    spread, noise = length**2 / nobs, gram.residual_products(basis, targets[1:])[0, 0] / nobs
    fitted[0, -1] = 0  # so that T's residual is V
    exact = None if flexible else sampling.cov_type in ("HC2", "HC3")
    residuals = Residuals.of(space, gram, basis, targets, fitted=fitted, leverage=exact)
    # Fixed effects absorb the intercept, which still counts.
    sandwich = Sandwich(sampling, len(basis) + (space.absorption is not None), corrected=flexible)
    sums = space.rows.total(
        _Pass(residuals, sandwich, spread, noise),
        block_rows=rows_per_block(residuals.width + 8),
        label="Estimating the effect",
        progress=space.progress,
    )
    covariance = sandwich.covariance(sums.scores, None if residuals.orthonormal else basis.lower)
    negative = False
    if sums.scores.second_clusters is not None and np.linalg.eigvalsh(covariance)[0] <= 0:
        # The larger way lends its correlations, and its variance too if there is no other.
        variance, negative = covariance[0, 0], bool(covariance[0, 0] <= 0)
        covariance = max(one_way(sandwich, sums.scores), key=lambda way: way[0, 0])
        scale = np.array([1 if negative else np.sqrt(variance / covariance[0, 0]), 1, 1])
        covariance *= scale * scale[:, None]
    squares = sums.spread_squared
    if sums.cluster_spreads is not None:
        squares = float((sums.cluster_spreads.table() ** 2).sum())
    effective, df = (nobs * spread) ** 2 / squares, sandwich.df_resid(sums.scores)
    if flexible and sampling.cov_type != "nonrobust" and sums.scores.strata is None:
        # A robust variance is a sum over those units, and as noisy as they are few (Satterthwaite).
        df = min(df, max(effective - 1, 1))
    if classical := sampling.cov_type == "nonrobust":
        covariance[0] = covariance[:, 0] = 0
        covariance[0, 0] = nobs**2 * spread * noise / sandwich.rows_left
    t_unit, y_unit = 1 / space.coordinates.scaling.factor[TREATMENT], summary.sd[-1]
    units = np.array([y_unit / t_unit / spread, y_unit**2, t_unit**2]) / nobs
    fit = Partialled(
        estimate=float(along / length * y_unit / t_unit),
        noise=float(noise * y_unit**2),
        spread=float(spread * t_unit**2),
        covariance=covariance * units * units[:, None],
        df=float(df),
        units=float(effective),
        one_way=negative,
        rows_left=float(sandwich.rows_left),
        rows=nobs,
        classical=classical,
        outcome_level=float(summary.mean[-1] + y_unit * sums.level[1] / sums.level[0]),
    )
    treatment, outcome = (
        Scale.of(*map(float, (summary.mean[j], summary.sd[j], summary.skewness[j], total / nobs)))
        for j, total in zip((0, -1), sums.fourth_powers, strict=True)
    )
    return fit, treatment, outcome
