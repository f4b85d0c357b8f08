"""The pass that regresses the outcome's residual on the treatment's, and sums the scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krcd.effects.effect import Partialled
from krcd.engine.basis.column_summary import exact_treatment
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Terms
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.estimator import BlockScores, infer
from krcd.engine.gram import Gram, Orthonormal
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block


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


@dataclass(frozen=True)
class _Scores:
    residuals: Residuals
    spread: float
    noise: float

    def __call__(self, block: Block) -> BlockScores:
        fit = self.residuals(block)
        (v, error), root = fit.residuals, fit.root_weights
        weights = 1 if root is None else root**2
        scores = np.zeros((3, len(v)))
        scores[1], scores[2] = error**2 - weights * self.noise, v**2 - weights * self.spread
        size, squares = np.abs(v if root is None else v * root), fit.targets**2
        sums = [size.sum(), size @ fit.targets[1], *np.einsum("ij,ij->i", squares, squares)]
        return BlockScores(scores, fit, v[None], np.array(sums))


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
    # Fixed effects absorb the intercept, which still counts.
    sandwich = Sandwich(sampling, len(basis) + (space.absorption is not None), corrected=flexible)
    exact = (
        (sandwich.is_exact(len(basis)) or None) if flexible else sampling.cov_type in ("HC2", "HC3")
    )
    residuals = Residuals.of(space, gram, basis, targets, fitted=fitted, leverage=exact)
    estimates, sums, units, one_way, event_size = infer(
        {"effect": along / length, "noise": noise, "spread": spread},
        _Scores(residuals, spread, noise),
        nobs * np.diag([spread, 1, 1]),
        space.rows,
        sandwich,
        width=residuals.width + 8,
        progress=space.progress,
        lower=None if residuals.orthonormal else basis.lower,
    )
    if classical := sampling.cov_type == "nonrobust":
        estimates.covariance[0] = estimates.covariance[:, 0] = 0
        estimates.covariance[0, 0] = noise / spread / sandwich.rows_left
    t_unit, y_unit = 1 / space.coordinates.scaling.factor[TREATMENT], summary.sd[-1]
    fit = Partialled(
        estimates.scaled(np.array([y_unit / t_unit, y_unit**2, t_unit**2])),
        units=units,
        one_way=one_way,
        event_size=event_size / abs(t_unit),
        rows_left=float(sandwich.rows_left),
        rows=nobs,
        classical=classical,
        outcome_level=float(summary.mean[-1] + y_unit * sums[1] / sums[0]),
    )
    treatment, outcome = (
        Scale.of(*map(float, (summary.mean[j], summary.sd[j], summary.skewness[j], total / nobs)))
        for j, total in zip((0, -1), sums[2:], strict=True)
    )
    return fit, treatment, outcome
