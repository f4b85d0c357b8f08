"""A penalised Poisson regression, log E[Y | T, X] = B(T, X) b, whose predictor is a coordinate.

The mean of a count is a product of the covariates' curves and the treatment's. Sums of functions
fit it slowly, and what they miss resembles a trace, while one spline in B b fits it at once. The
same holds for a censored outcome's risk by a horizon, whose regression is logistic.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from krcd.effects.flexible_basis import flexible_basis
from krcd.engine.likelihood.glm import GeneralisedLinear, Response
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import sample_of
from krcd.engine.prepare import Screened


def with_log_mean(found: Screened, logistic: bool = False) -> Screened:
    chosen, space = flexible_basis(found), found.space
    if chosen is None:
        return found
    predictors, response = chosen.predictors(), Response(logistic, space.coordinates.mean_weight)
    family = partial(GeneralisedLinear, predictors, response, space.progress)
    mean = space.summary.mean[-1]
    if logistic and not 0 < mean < 1:  # a risk that is weighted for censoring may lie outside
        return found
    start = flat_start(predictors, response.link(mean), [0, -1])
    sample = sample_of(space.rows, space.summary, space.progress)
    slopes = maximise(family, predictors, start, space.rows, sample).coefficients
    slopes[0] = 0
    if not slopes.any():
        return found
    space, row = space.derive(predictors.parts, slopes / np.linalg.norm(slopes) @ predictors.lower)
    return found._replace(space=replace(space, log_mean=row))
