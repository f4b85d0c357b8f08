"""Logistic and Poisson regression: generalised linear models with their canonical links.

With weights w, linear predictors e = x'b and the cumulant function A,

    l = sum w (y e - A(e)),    gradient = sum w (y - A'(e)) x,    information = sum w A''(e) x x'.

A(e) is log(1 + exp(e)) for the logistic, and exp(e) for Poisson's. Each evaluation is one pass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.engine.algebra import mirrored
from krcd.engine.basis.features import add_gram
from krcd.engine.likelihood.newton import LikelihoodSums
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block, Rows

# A log mean that no step is let past, so that sums of exponentials stay finite.
LARGEST_LOG_MEAN = 200
# A censored row's outcome can be negative. If covariates single it out, its likelihood rises
# without end as its mean falls, and the rest never converge. Below this log mean it counts as 0.
LEAST_LOG_MEAN = -30


@dataclass(frozen=True)
class Response:
    """The outcome or the treatment, as it is or as 1 where it is `above` a value."""

    logistic: bool
    weight_unit: float = 1.0  # the mean sampling weight
    above: float | None = None
    of_treatment: bool = False

    def link(self, mean: float) -> float:
        return float(special.logit(mean) if self.logistic else np.log(mean))

    def terms(self, block: Block, predictor: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, and each row's weighted residual and variance."""
        y = block.t if self.of_treatment else block.y
        y = y if self.above is None else np.where(y > self.above, 1.0, 0.0)
        weights = np.ones(len(y)) if block.weights is None else block.weights / self.weight_unit
        if self.logistic:
            mean = special.expit(predictor)
            cumulant, variance = -special.log_expit(-predictor), mean * (1 - mean)
        else:
            mean = cumulant = variance = np.exp(np.minimum(predictor, LARGEST_LOG_MEAN))
            if (lost := (predictor < LEAST_LOG_MEAN) & (y < 0)).any():
                total = y * np.where(lost, LEAST_LOG_MEAN, predictor) - cumulant
                return float(weights @ total), weights * (y * ~lost - mean), weights * variance
        return float(weights @ (y * predictor - cumulant)), weights * (y - mean), weights * variance


@dataclass(frozen=True)
class GeneralisedLinear:
    """A rate comes as events over person-time, with the person-time in its weight."""

    predictors: Predictors
    response: Response
    progress: bool | None
    rows: Rows

    def at(self, coefficients: Floats, curvature: bool) -> LikelihoodSums:
        sums = self.rows.total(
            partial(_block_sums, self.predictors, self.response, coefficients, curvature),
            block_rows=self.predictors.compact_block_rows,
            label="Maximising the likelihood",
            progress=self.progress,
        )
        lower = sums.information
        return sums._replace(information=None if lower is None else mirrored(lower))

    def scores(
        self, coefficients: Floats, direction: Floats
    ) -> tuple[Rows, Callable[[Block], Floats]]:
        return self.rows, partial(_scores, self.predictors, self.response, coefficients, direction)


def _block_sums(
    predictors: Predictors, response: Response, coefficients: Floats, curvature: bool, block: Block
) -> LikelihoodSums:
    features = predictors(block)
    log_likelihood, residuals, variances = response.terms(block, coefficients @ features)
    gradient, information = features @ residuals, None
    if curvature:
        information = np.zeros((len(features), len(features)))
        add_gram(features, np.sqrt(variances), information)
    return LikelihoodSums(log_likelihood, gradient, information)


def _scores(
    predictors: Predictors,
    response: Response,
    coefficients: Floats,
    direction: Floats,
    block: Block,
) -> Floats:
    features = predictors(block)
    return response.terms(block, coefficients @ features)[1] * (direction @ features)
