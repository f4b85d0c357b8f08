"""Newton's method for a ridge-penalised likelihood, with penalties chosen by empirical Bayes.

It maximises l(b) - sum_j lambda_j b_j^2 / 2 by the steps V (g - Lambda b), halved until they gain,
for the gradient g, the information H and V = (H + Lambda)^-1. Each group of functions shares one
lambda, which MacKay's update

    lambda = sum_j (1 - lambda V_jj) / sum_j b_j^2

moves towards the maximum of the marginal likelihood. b is on uncorrelated functions, and
b @ `lower` is the same fit on the functions that the likelihood evaluates (see `predictors.py`).

H is costly. A large study starts from the fit on a sample, and with tuned penalties may keep that
sample's H. With very many functions, L-BFGS steps, which need only g, come between those that use
H. A fit that does not converge is returned as it stands: callers judge separation by V.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.algebra import inverse_root, mirrored, triangular_square
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows

# A coefficient that runs to infinity loses a factor e of its score at each step.
MOST_STEPS, MOST_HALVINGS = 60, 20
# The squared Newton decrement at which a fit stops, with fixed penalties and with tuned ones. That
# last step is still taken.
FIXED_TOLERANCE, TUNED_TOLERANCE = 1e-9, 0.03
# A ridge, as a share of the largest information, which carries the fit past a function with none.
INFORMATION_JITTER = 1e-11
# The least tuned penalty: a prior standard deviation of 2.5 on the log scale, as Gelman and others
# (2008) advise.
WEAK_PRECISION = 1 / 2.5**2
# Updates of the penalties at each step. Each costs one inverse, and no pass.
RETUNINGS = 3
# With fewer effective events than this for each function, a sample misjudges the information.
LEAST_INFORMATION = 20
# Approximate steps end when the next would move a typical estimate by a tenth of its error.
COEFFICIENT_TOLERANCE = 0.01
# From this many functions, up to that many L-BFGS steps come between two information matrices.
MANY_FUNCTIONS, QUASI_STEPS = 600, 30
# The squared decrement at which so large a fit stops, if its penalties are fixed.
LARGE_FIT_TOLERANCE = 1e-5

FREE = -1  # the group of the functions whose penalty is not chosen from the data


class LikelihoodSums(NamedTuple):
    log_likelihood: float
    gradient: Floats
    information: Floats | None


class Likelihood(Protocol):
    """Its coefficients are those of the predictors' own functions."""

    def at(self, coefficients: Floats, curvature: bool) -> LikelihoodSums: ...

    def scores(
        self, coefficients: Floats, direction: Floats
    ) -> tuple[Rows, Callable[[Block], Floats]]:
        """Rows, and the function that gives the score of each along `direction`."""


@dataclass(frozen=True)
class PenalisedFit:
    """Coefficients of the uncorrelated functions, with a normal prior of this `precision`."""

    coefficients: Floats
    precision: Floats
    groups: Ints
    information: Floats | None = None
    least_precision: float = WEAK_PRECISION  # of those that the data choose

    @cached_property
    def covariance(self) -> Floats:
        return triangular_square(self.root)

    @cached_property
    def root(self) -> Floats:
        """The triangular R with R'R the covariance."""
        assert self.information is not None
        try:
            return inverse_root(self._with_prior(self.information))
        except np.linalg.LinAlgError:  # round-off, where functions nearly cancel
            values, axes = np.linalg.eigh(self.information)
            return inverse_root(self._with_prior(axes * np.maximum(values, 0) @ axes.T))

    def _with_prior(self, information: Floats) -> Floats:
        total = information.copy()
        diagonal = total.ravel()[:: len(total) + 1]
        diagonal += self.precision + INFORMATION_JITTER * (diagonal.max() + 1)
        return total

    def moved(self, coefficients: Floats) -> PenalisedFit:
        """With the same information, which is not factored again."""
        fit = replace(self, coefficients=coefficients)
        vars(fit)["root"] = self.root
        return fit

    def step(self, gradient: Floats) -> tuple[Floats, float]:
        """Newton's step, and its squared length in standard errors (the squared decrement)."""
        root = self.root
        whitened = root @ (gradient - self.precision * self.coefficients)
        return whitened @ root, float(whitened @ whitened)

    def retuned(self, gradient: Floats) -> PenalisedFit:
        """One update of each group's precision towards the marginal likelihood's (MacKay)."""
        root, places = self.root, self.groups - FREE
        proposed = self.coefficients + root @ (gradient - self.precision * self.coefficients) @ root
        effective_df = np.bincount(places, 1 - self.precision * np.einsum("ij,ij->j", root, root))
        tuned = (effective_df / (np.bincount(places, proposed**2) + 1e-300)).clip(
            self.least_precision, 1e9
        )
        precision = np.where(places, tuned[places], self.precision)
        return replace(self, precision=precision)


def flat_start(predictors: Predictors, intercept: float, free: Collection[int]) -> PenalisedFit:
    """No slope at all, and a penalty to be chosen for all functions but those that are `free`."""
    coefficients, groups = np.zeros(len(predictors)), predictors.groups.copy()
    coefficients[0], groups[list(free)] = intercept, FREE
    return PenalisedFit(coefficients, 1.0 * (groups != FREE), groups)


def maximise(
    family: Callable[[Rows], Likelihood],
    predictors: Predictors,
    start: PenalisedFit,
    rows: Rows,
    sample: Block | None,
) -> PenalisedFit:
    """A fit with no penalty to choose is exact. Another may keep the curvature of `sample`."""
    lower, tuned = predictors.lower, bool((start.groups != FREE).any())
    if sample is None:
        return _newton(family(rows), lower, start)
    fit, share = _newton(family(MemoryRows(sample)), lower, start), len(sample) / rows.nobs
    if share == 1:
        return fit
    assert fit.information is not None
    # A function's mean information is the sum of the rows' variances: about the number of events.
    likelihood, events = family(rows), fit.information.trace() / len(lower)
    if events < LEAST_INFORMATION * len(lower):
        return _newton(likelihood, lower, start)
    if not tuned:
        return _newton(likelihood, lower, fit)
    guess, before = replace(fit, information=fit.information / share), np.inf
    for _ in range(MOST_STEPS):
        gradient = lower @ likelihood.at(guess.coefficients @ lower, False).gradient
        guess = guess.retuned(gradient)
        step, decrement = guess.step(gradient)
        if not decrement < before / 2:
            break
        guess, before = replace(guess, coefficients=guess.coefficients + step), decrement
        # The sample's information is off by about 1 / sqrt(events), and so is this step.
        if decrement / events < COEFFICIENT_TOLERANCE:
            return guess
    return _newton(likelihood, lower, fit)


def _newton(likelihood: Likelihood, lower: Floats, fit: PenalisedFit) -> PenalisedFit:
    tuned = bool((fit.groups != FREE).any())
    many = len(lower) >= MANY_FUNCTIONS
    if many:
        fit = _scalar_start(likelihood, lower, fit)
    sums = likelihood.at(fit.coefficients @ lower, True)
    for _ in range(MOST_STEPS):
        assert sums.information is not None
        gradient = lower @ sums.gradient
        fit = replace(fit, information=_congruent(lower, sums.information))
        for _ in range(tuned * (1 if many else RETUNINGS)):
            fit = fit.retuned(gradient)
        step, decrement = fit.step(gradient)
        if decrement < _tolerance(fit):
            return fit.moved(fit.coefficients + step)
        if many:
            proposed = _lbfgs(likelihood, lower, fit, fit.root)
            if np.array_equal(proposed, fit.coefficients):
                break
            fit = replace(fit, coefficients=proposed)
            sums = likelihood.at(fit.coefficients @ lower, True)
            continue
        objective = sums.log_likelihood - fit.precision @ fit.coefficients**2 / 2
        for _ in range(MOST_HALVINGS):
            proposed = fit.coefficients + step
            tried = likelihood.at(proposed @ lower, True)
            if tried.log_likelihood - fit.precision @ proposed**2 / 2 >= objective - 1e-13 * abs(
                objective
            ):
                break
            step = step / 2
        else:
            break
        fit, sums = replace(fit, coefficients=proposed), tried
    return fit


def _tolerance(fit: PenalisedFit) -> float:
    many = len(fit.groups) >= MANY_FUNCTIONS
    if (fit.groups != FREE).any():
        return COEFFICIENT_TOLERANCE * len(fit.groups) if many else TUNED_TOLERANCE
    return LARGE_FIT_TOLERANCE if many else FIXED_TOLERANCE


def _congruent(lower: Floats, information: Floats) -> Floats:
    """lower @ information @ lower.T"""
    if len(lower) < MANY_FUNCTIONS:
        return lower @ information @ lower.T
    # `lower` is as a rule triangular, so a band of its rows needs only the first columns.
    whole, band = np.zeros((len(lower), len(lower))), len(lower) // 8 + 1
    for start in range(0, len(lower), band):
        stop = start + band
        used = np.flatnonzero(lower[:stop].any(axis=0)).max(initial=0) + 1
        half = lower[start:stop, :used] @ information[:used, :used]
        whole[start:stop, :stop] = half @ lower[:stop, :used].T
    return mirrored(whole)


def _scalar_start(likelihood: Likelihood, lower: Floats, fit: PenalisedFit) -> PenalisedFit:
    """A start that takes the information for a scalar, since the functions are uncorrelated."""
    tuned, places = bool((fit.groups != FREE).any()), fit.groups - FREE
    for _ in range(1 + tuned):
        here = fit.coefficients @ lower
        gradient, nudged = (likelihood.at(here + h * lower[-1], False).gradient for h in (0, 1e-4))
        information = max(float(lower[-1] @ (gradient - nudged)) / 1e-4, 1)
        # With a scalar information, MacKay's update converges to James and Stein's shrinkage.
        squares = (fit.coefficients + lower @ gradient / information) ** 2
        means = np.bincount(places, squares) / np.maximum(np.bincount(places), 1)
        prior = np.maximum(means - 1 / information, 0.01 / information)
        fit = replace(fit, precision=np.where(places, 1 / prior[places], fit.precision))
        root = (information + fit.precision) ** -0.5
        fit = replace(fit, coefficients=_lbfgs(likelihood, lower, fit, root))
    return fit


def _lbfgs(likelihood: Likelihood, lower: Floats, fit: PenalisedFit, root: Floats) -> Floats:
    """Coefficients after L-BFGS, preconditioned by a covariance's `root`, or its diagonal."""
    from scipy import optimize

    def at(moves: Floats) -> Floats:
        return fit.coefficients + (moves @ root if root.ndim == 2 else moves * root)

    def loss(moves: Floats) -> tuple[float, Floats]:
        proposed = at(moves)
        sums = likelihood.at(proposed @ lower, False)
        slope = fit.precision * proposed - lower @ sums.gradient
        slope = root @ slope if root.ndim == 2 else root * slope
        # A gradient of zero ends the search, which would otherwise go by the largest coordinate.
        slope *= slope @ slope > _tolerance(fit) / 10
        return float(fit.precision @ proposed**2) / 2 - sums.log_likelihood, slope

    options = {"maxiter": QUASI_STEPS, "ftol": 0, "gtol": 0}
    start = np.zeros(len(root))
    return at(optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)
