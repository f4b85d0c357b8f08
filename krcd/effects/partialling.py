"""The partially linear model Y = b T + g(X) + e, fitted by partialling out (Robinson 1988).

With V and R the residuals of T and Y on a basis in X,

    effect = sum(V R) / sum(V ** 2),   noise = mean(e ** 2),   spread = mean(V ** 2).

The last two set the scale of a confounder's bias, and all three get a joint covariance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.effect import Partialled
from krcd.effects.mid_p import event_sizes
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Terms
from krcd.engine.covariance import Sampling
from krcd.engine.estimator import BlockScores
from krcd.engine.gram import Gram, Orthonormal
from krcd.engine.residualiser import Residualiser
from krcd.engine.residuals import Residuals
from krcd.findings import Finding
from krcd.number_format import format_number, format_share
from krcd.rows.blocks import Block

ZERO_RESIDUAL = 1e-6  # of V, in its standard deviations, after fixed effects found by iteration


@dataclass(frozen=True)
class Scale:
    """A column's weighted standard deviation and, if it takes just two, its values."""

    sd: float
    values: tuple[float, float] | None

    @classmethod
    def pooled(cls, scales: Sequence[Scale]) -> Scale:
        two_valued = all(scale.values for scale in scales)
        return cls(float(np.mean([s.sd for s in scales])), scales[0].values if two_valued else None)


@dataclass(frozen=True)
class Distinct:
    """A column's distinct values, or three of them."""

    values: frozenset[float]

    @classmethod
    def of(cls, column: Floats) -> Distinct:
        low, high = column.min(), column.max()
        third = column[np.argmax((column > low) & (column < high))]
        return cls(frozenset(map(float, (low, third, high))))

    def __add__(self, other: Distinct) -> Distinct:
        return Distinct(frozenset(sorted(self.values | other.values)[:3]))

    @property
    def pair(self) -> tuple[float, float] | None:
        return (min(self.values), max(self.values)) if len(self.values) == 2 else None


class _Sums(NamedTuple):
    sides: Floats  # where V is below and above zero: of |V|, of |V| Y, and of V ** 2 by event
    powers: Floats  # of T and Y: the first and second, with weights
    treated: Floats  # over the rows where T is high: of 1 and of V, and the same where V < 0
    treatments: Distinct
    outcomes: Distinct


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
        sign = np.sign(self.residuals.coordinates.scaling.factor[TREATMENT])
        weighted_v, squares = sign * (v if root is None else v * root), fit.targets**2
        size, treated = np.abs(weighted_v), weighted_v[sign * fit.targets[0] > 0]
        negative = treated[treated < -ZERO_RESIDUAL * math.sqrt(self.spread)]
        sides = np.array([weighted_v < 0, weighted_v > 0], dtype=np.float64)
        sums = _Sums(
            np.array([size, size * fit.targets[1], size**2 * event_sizes(block)]) @ sides.T,
            np.sum([fit.targets * weights, squares * weights], axis=2),
            np.array([len(treated), treated.sum(), len(negative), negative.sum()]),
            Distinct.of(block.t),
            Distinct.of(block.y),
        )
        return BlockScores(scores, fit, v[None], sums)


def partial_out(
    space: Space,
    gram: Gram,
    basis: Orthonormal,
    targets: tuple[Terms, Terms],
    sampling: Sampling,
    flexible: bool,
) -> tuple[Partialled, Scale, Scale]:
    """`targets` are T and Y, whose scales come too, and the last function of `basis` is T."""
    nobs, summary, fitted = space.rows.nobs, space.summary, gram.project(basis, targets)
    length, along = fitted[:, -1]
    spread, noise = length**2 / nobs, gram.residual_products(basis, targets[1:])[0, 0] / nobs
    fitted[0, -1] = 0  # so that T's residual is V
    model = Residualiser.of(space, gram, basis, targets, fitted, sampling, flexible=flexible)
    estimates, sums, units, one_way = model.infer(
        {"effect": along / length, "noise": noise, "spread": spread},
        _Scores(model.residuals, spread, noise),
        nobs * np.diag([spread, 1, 1]),
        width=8,
        classical=np.array([[noise / spread]]),
    )

    means, squares = sums.powers / nobs
    sds = summary.sd[[0, -1]] * np.sqrt(squares - means**2)
    treatment, outcome = map(Scale, sds.tolist(), (sums.treatments.pair, sums.outcomes.pair))
    # Least squares on fixed effects weights a treated row's effect by its V, which can be negative.
    staggered = space.absorption and treatment.values
    negative = sums.treated[2:] / sums.treated[:2] if staggered else np.zeros(2)
    t_unit, y_unit = 1 / space.coordinates.scaling.factor[TREATMENT], summary.sd[-1]
    size, total, by_event = sums.sides
    levels = summary.mean[-1] + y_unit * total / size
    fit = Partialled(
        estimates.scaled(np.array([y_unit / t_unit, y_unit**2, t_unit**2])),
        units=units,
        one_way=one_way,
        sides=np.array([size / (nobs * spread * abs(t_unit)), levels, by_event / size**2]),
        rows_left=float(model.sandwich.rows_left),
        rows=nobs,
        classical=sampling.cov_type == "nonrobust",
        outcome_level=float(levels @ size / size.sum()),
        negative_share=float(negative[0]),
        negative_total=float(negative[1]),
    )
    return fit, treatment, outcome


def negative_weight_notes(fit: Partialled) -> tuple[str, ...]:
    share, total = fit.negative_share, fit.negative_total
    words = (
        f"Under the fixed effects, {format_share(share)} of the treated rows get a negative "
        f"weight; those weights sum to {format_number(total, 2)}, and all of them to 1. So if "
        "effects differ between units or over time, the estimate need not lie among them, or even "
        "have their sign."
    )
    return (Finding("negative_weights", words, share=share, total=total),) if share else ()
