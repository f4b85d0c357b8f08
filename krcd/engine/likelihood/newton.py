"""Newton's method for a ridge-penalised likelihood, with penalties chosen by empirical Bayes.

It maximises l(b) - sum_j lambda_j b_j^2 / 2 by the steps (I + Lambda)^-1 (g - Lambda b), for the
gradient g and the information I. Each group of functions shares one lambda, which MacKay's update

    lambda = sum_j (1 - lambda V_jj) / sum_j b_j^2,    V = (I + Lambda)^-1,

moves towards the maximum of the marginal likelihood. With very many functions the information is
costly, so quasi-Newton (L-BFGS) steps, which need only the gradient, come before each Newton step.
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
# The squared length of the last step, in standard errors. That step is still taken.
EXACT, CLOSE = 1e-9, 0.03
# Of the largest information: it carries the fit past a function that has none.
ROUND_OFF = 1e-11
# A prior standard deviation of 2.5 on the log scale, as Gelman and others (2008) advise.
WEAK_PRECISION = 1 / 2.5**2
# Updates of the penalties at each step. Each costs one inverse, and no pass.
RETUNINGS = 3
# With less information than this for each function, a sample misjudges the curvature.
LEAST_INFORMATION = 20
# Steps on a sample's curvature end when the next would move an estimate by a tenth of its error.
SLIGHT = 0.01
# From this many functions, up to that many quasi-Newton steps come between two informations. They
# stop at the last figure, a squared length as above, and so does such a fit if it has no penalty.
MANY_FUNCTIONS, QUASI_STEPS, NEAR = 600, 30, 1e-5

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
        diagonal += self.precision + ROUND_OFF * (diagonal.max() + 1)
        return total

    def moved(self, coefficients: Floats) -> PenalisedFit:
        """With the same information, which is not factored again."""
        fit = replace(self, coefficients=coefficients)
        vars(fit)["root"] = self.root
        return fit

    def step(self, gradient: Floats) -> tuple[Floats, float]:
        """Newton's step, and its squared length in standard errors."""
        root = self.root
        pull = root @ (gradient - self.precision * self.coefficients)
        return pull @ root, float(pull @ pull)

    def retuned(self, gradient: Floats) -> PenalisedFit:
        """One update of each group's precision towards the marginal likelihood's (MacKay)."""
        root, places = self.root, self.groups - FREE
        ahead = self.coefficients + root @ (gradient - self.precision * self.coefficients) @ root
        used = np.bincount(places, 1 - self.precision * np.einsum("ij,ij->j", root, root))
        tuned = (used / (np.bincount(places, ahead**2) + 1e-300)).clip(WEAK_PRECISION, 1e9)
        precision = np.where(places, tuned[places], self.precision)
        return PenalisedFit(self.coefficients, precision, self.groups, self.information)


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
    likelihood, events = family(rows), fit.information.trace() / len(lower)
    if events < LEAST_INFORMATION * len(lower):
        return _newton(likelihood, lower, start)
    if not tuned:
        return _newton(likelihood, lower, fit)
    guess, before = replace(fit, information=fit.information / share), np.inf
    for _ in range(MOST_STEPS):
        gradient = lower @ likelihood.at(guess.coefficients @ lower, False).gradient
        guess = guess.retuned(gradient)
        step, length = guess.step(gradient)
        if not length < before / 2:
            break
        guess, before = replace(guess, coefficients=guess.coefficients + step), length
        if length / events < SLIGHT:
            return guess
    return _newton(likelihood, lower, fit)


def _newton(likelihood: Likelihood, lower: Floats, fit: PenalisedFit) -> PenalisedFit:
    tuned = bool((fit.groups != FREE).any())
    many = len(lower) >= MANY_FUNCTIONS
    if many:
        fit = _first_guess(likelihood, lower, fit)
    sums = likelihood.at(fit.coefficients @ lower, True)
    for _ in range(MOST_STEPS):
        assert sums.information is not None
        gradient = lower @ sums.gradient
        fit = replace(fit, information=_congruent(lower, sums.information))
        for _ in range(tuned * (1 if many else RETUNINGS)):
            fit = fit.retuned(gradient)
        step, length = fit.step(gradient)
        if length < _tolerance(fit):
            return fit.moved(fit.coefficients + step)
        if many:
            fit = replace(fit, coefficients=_climbed(likelihood, lower, fit, fit.root))
            sums = likelihood.at(fit.coefficients @ lower, True)
            continue
        height = sums.log_likelihood - fit.precision @ fit.coefficients**2 / 2
        for _ in range(MOST_HALVINGS):
            ahead = fit.coefficients + step
            tried = likelihood.at(ahead @ lower, True)
            if tried.log_likelihood - fit.precision @ ahead**2 / 2 >= height - 1e-13 * abs(height):
                break
            step = step / 2
        else:
            break
        fit, sums = replace(fit, coefficients=ahead), tried
    return fit


def _tolerance(fit: PenalisedFit) -> float:
    many = len(fit.groups) >= MANY_FUNCTIONS
    if (fit.groups != FREE).any():
        return SLIGHT * len(fit.groups) if many else CLOSE
    return NEAR if many else EXACT


def _congruent(lower: Floats, information: Floats) -> Floats:
    """lower @ information @ lower.T"""
    if len(lower) < MANY_FUNCTIONS:
        return lower @ information @ lower.T
    # `lower` is zero above its diagonal, so a band of its rows needs only the first columns.
    whole, band = np.zeros((len(lower), len(lower))), len(lower) // 8 + 1
    for start in range(0, len(lower), band):
        stop = start + band
        half = lower[start:stop, :stop] @ information[:stop, :stop]
        whole[start:stop, :stop] = half @ lower[:stop, :stop].T
    return mirrored(whole)


def _first_guess(likelihood: Likelihood, lower: Floats, fit: PenalisedFit) -> PenalisedFit:
    """With no information matrix. The functions are uncorrelated, so it is near a multiple of I."""
    tuned, places = bool((fit.groups != FREE).any()), fit.groups - FREE
    for _ in range(1 + tuned):
        here = fit.coefficients @ lower
        gradient, nudged = (likelihood.at(here + h * lower[-1], False).gradient for h in (0, 1e-4))
        information = max(float(lower[-1] @ (gradient - nudged)) / 1e-4, 1)
        # For such an information, MacKay's update has the limit of James and Stein.
        squares = (fit.coefficients + lower @ gradient / information) ** 2
        means = np.bincount(places, squares) / np.maximum(np.bincount(places), 1)
        prior = np.maximum(means - 1 / information, 0.01 / information)
        fit = replace(fit, precision=np.where(places, 1 / prior[places], fit.precision))
        root = (information + fit.precision) ** -0.5
        fit = replace(fit, coefficients=_climbed(likelihood, lower, fit, root))
    return fit


def _climbed(likelihood: Likelihood, lower: Floats, fit: PenalisedFit, root: Floats) -> Floats:
    """Coefficients after L-BFGS, preconditioned by a covariance's `root`, or its diagonal."""
    from scipy import optimize

    def at(moves: Floats) -> Floats:
        return fit.coefficients + (moves @ root if root.ndim == 2 else moves * root)

    def loss(moves: Floats) -> tuple[float, Floats]:
        ahead = at(moves)
        sums = likelihood.at(ahead @ lower, False)
        slope = fit.precision * ahead - lower @ sums.gradient
        slope = root @ slope if root.ndim == 2 else root * slope
        # A slope of zero ends the search, which would otherwise go by the largest coordinate.
        slope *= slope @ slope > _tolerance(fit) / 10
        return float(fit.precision @ ahead**2) / 2 - sums.log_likelihood, slope

    options = {"maxiter": QUASI_STEPS, "ftol": 0, "gtol": 0}
    start = np.zeros(len(root))
    return at(optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)
