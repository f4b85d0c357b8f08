"""A penalised Poisson regression, log E[Y | T, X] = B(T, X) b, whose predictor is a coordinate.

The mean of a count is a product of the covariates' curves and the treatment's. Sums of functions
fit it slowly, and what they miss resembles a trace, while one spline in B b fits it at once. The
same holds for a binary outcome, or a censored one's risk by a horizon: its regression is logistic.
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


def with_log_mean(found: Screened, family: str | None) -> Screened:
    """`family` is that of the study's labels. An outcome with no events is left as it is."""
    space, above = found.space, None
    mean, values = space.summary.mean[-1], space.marginal(space.coordinates.outcome).values
    if family not in ("poisson", "cox"):
        if len(values) != 2 or space.absorption is not None:
            return found
        low, high = np.sort(values) / space.coordinates.y_factor + space.coordinates.y_shift
        above, mean = (low + high) / 2, (mean - low) / (high - low)
    logistic, chosen = family != "poisson", flexible_basis(found)
    # A risk that is weighted for censoring may lie outside its range.
    if chosen is None or (logistic and not 0 < mean < 1):
        return found
    predictors = chosen.predictors()
    response = Response(logistic, space.coordinates.mean_weight, above)
    likelihood = partial(GeneralisedLinear, predictors, response, space.progress)
    start = flat_start(predictors, response.link(mean), [0, -1])
    sample = sample_of(space.rows, space.summary, space.progress)
    slopes = maximise(likelihood, predictors, start, space.rows, sample).coefficients
    slopes[0] = 0
    if not slopes.any():
        return found
    space, row = space.derive(predictors.parts, slopes / np.linalg.norm(slopes) @ predictors.lower)
    return found._replace(space=replace(space, log_mean=row))
