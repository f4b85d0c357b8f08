"""Odds, risk, rate and hazard ratios: exp(b), for the treatment's coefficient b in

    link(E[Y | T, X]) = b T + g(X),   or   hazard(t | T, X) = baseline(t) exp(b T + g(X)).

The odds ratio is logistic, or conditional logistic in matched sets. The rate ratio is Poisson's,
and so is the risk ratio, with a robust variance (Zou 2004). g is the formula's terms, or the
flexible basis under a ridge penalty.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.outcome import SPARSE_BELOW, Outcome
from krcd.engine.budgets import SEPARATED_STD_ERR
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.estimates import Estimates
from krcd.engine.estimator import BlockScores, infer
from krcd.engine.likelihood.cox import Cox, recorded_follow_up
from krcd.engine.likelihood.glm import GeneralisedLinear, Response
from krcd.engine.likelihood.matched import ConditionalLogistic
from krcd.engine.likelihood.newton import (
    FREE,
    WEAK_PRECISION,
    Likelihood,
    PenalisedFit,
    flat_start,
    maximise,
)
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block, Rows

# Only keeps a function that repeats others from running off: a standard deviation of 10.
SLIGHT_PRECISION = 0.01
# The standard deviation of a log hazard or log odds over the rows that a few events can support.
MAX_SPREAD = 5


class Model(NamedTuple):
    """What a ratio is fitted on. A prior is on the ratio for a rise of `dose_step`."""

    predictors: Predictors
    rows: Rows
    sample: Block | None
    sampling: Sampling
    flexible: bool
    matched: bool
    own_errors: bool  # no design and no option asks for others than the likelihood's
    dose_step: float
    progress: bool | None


class Ratio(NamedTuple):
    """`estimates` has the log ratio, as "effect". `excess` is its robust error over its own."""

    estimates: Estimates
    separated: bool
    excess: float
    covariates_separate: bool = False  # some coefficient beside the treatment's is infinite


def fit_ratio(measure: str, model: Model, outcome: Outcome, separated: bool = False) -> Ratio:
    """`separated` says that the formula's coefficient ran to infinity, and asks for a prior."""
    predictors, per_unit = model.predictors, model.predictors.per_treatment
    family, level = _family(measure, model, outcome)
    size = len(predictors)
    # Fixed effects leave no constant in a flexible basis.
    free = [0] * (not model.matched) + [-2, -1] if model.flexible else range(size)
    start = flat_start(predictors, level, free)
    if model.flexible:  # the rest could stand in for it, but for their penalty
        start.precision[-2] = SLIGHT_PRECISION
    if separated:
        precision = np.maximum(start.precision, WEAK_PRECISION * (np.arange(size) > 0))
        precision[-1] = WEAK_PRECISION * (per_unit * model.dose_step) ** 2
        start = replace(start, precision=precision)
    sample = None if model.matched else model.sample
    fit = maximise(family, predictors, start, model.rows, sample)
    if model.flexible and _singles_out_events(fit, outcome):
        # The weak prior is then on all the functions together, and not on each.
        start = replace(start, least_precision=WEAK_PRECISION * size)
        fit = maximise(family, predictors, start, model.rows, sample)
    direction = fit.covariance[-1] * per_unit
    own = float(direction[-1] * per_unit)
    if not separated and not fit.covariance[-1, -1] < SEPARATED_STD_ERR**2:
        return fit_ratio(measure, model, outcome, separated=True)

    used = size - float(fit.precision @ fit.covariance.diagonal())
    rows, scores = family(model.rows).scores(
        *(np.array([fit.coefficients, direction]) @ predictors.lower)
    )
    estimate = {"effect": float(fit.coefficients[-1] * per_unit)}
    sandwich = _sandwich(measure, model, used)
    found = infer(
        estimate, partial(_as_scores, scores), np.eye(1), rows, sandwich, width=size + 8,
        progress=model.progress,
    )  # fmt: skip
    robust, df = float(found.estimates.covariance[0, 0]), found.estimates.df
    sampling, is_likelihood = model.sampling, measure != "risk_ratio"
    as_in_coxph = measure == "hazard_ratio" and sampling.stratum_clusters is None
    if sampling.cov_type != "cluster" or (as_in_coxph and not model.flexible):
        robust, df = robust * (1 - 1 / (sampling.fewest_groups or math.inf)), math.inf
    variance = robust
    if model.flexible or separated:
        variance += float(fit.precision @ direction**2)  # what the penalty may have hidden
        if measure == "rate_ratio" or sampling.cov_type == "cluster":
            # Mid-P limits allow for one more event. These come in bunches, so add a typical score.
            variance += found.sums[1] / found.sums[0]
        # A robust variance rests on the residuals of the events, which a flexible fit can absorb.
        if separated or model.own_errors or outcome.sums["events"].min() < SPARSE_BELOW:
            variance = max(
                variance, own if is_likelihood or separated else own * (1 - outcome.mean)
            )
    elif is_likelihood and model.own_errors:
        variance, df = own, math.inf
    estimates = replace(found.estimates, covariance=np.array([[variance]]), df=df)
    # A function that the likelihood does not depend on has a huge variance too, but stays at zero.
    apart = fit.covariance.diagonal().max() > SEPARATED_STD_ERR**2 and (
        fit.coefficients @ fit.covariance @ fit.coefficients > SEPARATED_STD_ERR
    )
    return Ratio(estimates, separated, math.sqrt(max(robust, 0) / own), bool(apart))


def _singles_out_events(fit: PenalisedFit, outcome: Outcome) -> bool:
    """With more functions than events, a better fit can keep lowering its own penalty."""
    events, rows = (outcome.sums[name].sum() for name in ("events", "rows"))
    fewest = min(events, rows - events) if outcome.values else events
    spread = np.linalg.norm(fit.coefficients[fit.groups != FREE])
    return bool(fewest < len(fit.groups) and spread > MAX_SPREAD)


def _family(
    measure: str, model: Model, outcome: Outcome
) -> tuple[Callable[[Rows], Likelihood], float]:
    """The likelihood on any rows, and the intercept to start from."""
    above = None if outcome.values is None else sum(outcome.values) / 2
    if measure == "hazard_ratio":
        return partial(Cox, model.predictors, recorded_follow_up), 0
    if model.matched and above is not None:
        return partial(ConditionalLogistic, model.predictors, above), 0
    response = Response(measure == "odds_ratio", outcome.weight_unit, above)
    family = partial(GeneralisedLinear, model.predictors, response, model.progress)
    return family, response.link(outcome.mean)


def _sandwich(measure: str, model: Model, used: float) -> Sandwich:
    """A formula's small-sample factors are those of R's sandwich, survey and survival packages."""
    sampling, kind = model.sampling, model.sampling.cov_type
    if model.flexible or kind in ("HC1", "HC3"):
        return Sandwich(replace(sampling, cov_type=kind if kind == "cluster" else "HC1"), used)
    if kind != "cluster":
        surveyed = model.rows.weighted and not model.own_errors and measure != "hazard_ratio"
        kind = "HC1" if surveyed and kind != "HC0" else "HC0"
    return Sandwich(replace(sampling, cov_type=kind), 1)


def _as_scores(scores: Callable[[Block], Floats], block: Block) -> BlockScores:
    values = np.array(scores(block), ndmin=2)
    squares = values[0] ** 2
    return BlockScores(values, sums=np.array([squares.sum() + 1e-300, squares @ squares]))
