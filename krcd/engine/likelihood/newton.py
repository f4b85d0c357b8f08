"""Newton's method for a penalised likelihood, with penalties that the data choose."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from krcd._typing import Floats, Ints
from krcd.engine.algebra import inverse_root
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

    @property
    def covariance(self) -> Floats:
        root = self._root()
        return root.T @ root

    def _root(self) -> Floats:
        assert self.information is not None
        total = self.information.copy()
        diagonal = total.ravel()[:: len(total) + 1]
        diagonal += self.precision + ROUND_OFF * (diagonal.max() + 1)
        return inverse_root(total)

    def step(self, gradient: Floats) -> tuple[Floats, float]:
        """Newton's step, and its squared length in standard errors."""
        root = self._root()
        pull = root @ (gradient - self.precision * self.coefficients)
        return pull @ root, float(pull @ pull)

    def retuned(self, gradient: Floats) -> PenalisedFit:
        """One update of each group's precision towards the marginal likelihood's (MacKay)."""
        root, places = self._root(), self.groups - FREE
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
    sums = likelihood.at(fit.coefficients @ lower, True)
    for _ in range(MOST_STEPS):
        assert sums.information is not None
        gradient = lower @ sums.gradient
        fit = replace(fit, information=_definite(lower @ sums.information @ lower.T))
        for _ in range(RETUNINGS * tuned):
            fit = fit.retuned(gradient)
        step, length = fit.step(gradient)
        if length < (CLOSE if tuned else EXACT):
            return replace(fit, coefficients=fit.coefficients + step)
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


def _definite(information: Floats) -> Floats:
    """Without the negative eigenvalues that round-off leaves where functions nearly cancel."""
    if lapack.dpotrf(information.T, clean=False)[1]:
        values, axes = np.linalg.eigh(information)
        return (axes * np.maximum(values, 0)) @ axes.T
    return information
