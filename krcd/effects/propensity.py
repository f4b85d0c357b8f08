"""The propensity score, logit P(T = 1 | X) = B(X) a, by penalised logistic regression.

B is the flexible basis. Its curves and interactions get a ridge penalty, and the covariates
themselves almost none.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.effects.flexible_basis import FlexibleBasis
from krcd.engine.basis.terms import Terms, evaluate_compactly, width
from krcd.engine.gram import Orthonormal
from krcd.engine.likelihood.glm import GeneralisedLinear, Response
from krcd.engine.likelihood.newton import WEAK_PRECISION, flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors, sample_of
from krcd.rows.blocks import Block

# In the smaller arm. With fewer, a logistic fit's slopes come out much too large.
ROWS_PER_SLOPE = 5
# From the odds of treatment in the whole study, no row's are taken further than a factor of 20,000.
FARTHEST_LOG_ODDS = 10


@dataclass(frozen=True)
class Propensity:
    """The fitted chance of treatment, from a block's coordinates."""

    parts: tuple[Terms, ...]
    coefficients: Floats
    centre: float  # the log odds of treatment in the whole study

    @classmethod
    def of(
        cls, chosen: FlexibleBasis, basis: Orthonormal, fitted: Floats, share: float
    ) -> Propensity:
        """`fitted` is what `fit_propensity` returned."""
        parts = basis.parts[: basis.parts.index(chosen.lines.treatment)]
        return cls(parts, (fitted @ basis.lower)[: width(parts)], float(special.logit(share)))

    def __call__(self, z: Floats) -> Floats:
        beyond = self.coefficients @ evaluate_compactly(self.parts, z) - self.centre
        return special.expit(self.centre + beyond.clip(-FARTHEST_LOG_ODDS, FARTHEST_LOG_ODDS))


def treated_share(chosen: FlexibleBasis, values: tuple[float, float]) -> float:
    return float(
        np.clip((chosen.space.summary.mean[0] - values[0]) / (values[1] - values[0]), 0, 1)
    )


def propensity_on(chosen: FlexibleBasis, values: tuple[float, float]) -> Propensity:
    """Where no effect on Y is fitted beside it. `values` are the treatment's."""
    space, lines, share = chosen.space, chosen.lines, treated_share(chosen, values)
    parts = [lines.constant, lines.covariates, *chosen.nonlinear, lines.treatment]
    basis, sample = (
        chosen.gram.orthonormal(parts),
        sample_of(space.rows, space.summary, space.progress),
    )
    fitted = fit_propensity(chosen, basis, sum(values) / 2, share, sample)
    return Propensity.of(chosen, basis, fitted, share)


def fit_propensity(
    chosen: FlexibleBasis, basis: Orthonormal, split: float, share: float, sample: Block | None
) -> Floats:
    """The log odds, as coefficients on `basis`, of which those before the treatment are used.

    About this `share` of the rows have a treatment above `split`.
    """
    space, nobs = chosen.space, chosen.space.rows.nobs
    parts = basis.parts[: basis.parts.index(chosen.lines.treatment)]
    size = width(parts)
    alone = Orthonormal(parts, basis.columns[:size], basis.lower[:size, :size])
    predictors = Predictors.on(space.coordinates, alone, nobs)
    response = Response(True, space.coordinates.mean_weight, split, of_treatment=True)
    family = partial(GeneralisedLinear, predictors, response, space.progress)
    # With no penalty on the covariates themselves, overlap weights balance their means exactly.
    lines = min(1 + len(chosen.lines.covariates), size)
    free = range(lines if nobs * min(share, 1 - share) > ROWS_PER_SLOPE * lines else 1)
    start = flat_start(predictors, response.link(share), free)
    start.precision[1 : len(free)] = WEAK_PRECISION
    fit = maximise(family, predictors, start, space.rows, sample)
    return np.pad(fit.coefficients * np.sqrt(nobs), (0, len(basis) - size))
