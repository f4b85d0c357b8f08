"""The sieve on which an effect is adjusted: splines and products of the covariates, chosen by AIC.

The bias of partialling out is about the product of what the basis misses of E[T | X] and of
E[Y | X]. So the basis is the wider of those that T and Y ask for, and is then undersmoothed by one
level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krcd.engine.basis.column_summary import exact_outcome
from krcd.engine.basis.sieve import Sieve
from krcd.engine.basis.space import DETERMINED, Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width
from krcd.engine.gram import ADDS_TO_SPAN, ROUND_OFF, Gram, Orthonormal, sum_gram
from krcd.engine.likelihood.predictors import Predictors
from krcd.engine.prepare import Screened
from krcd.engine.selection.smooth import Choice, LinearTerms

# In standard errors. A bias of this size takes coverage from 95% to 92%.
SLIGHT_BIAS = 0.5


class FlexibleBasis(NamedTuple):
    """`basis` spans the covariates, a constant and `nonlinear`, and then T as its last function."""

    space: Space
    lines: LinearTerms
    gram: Gram
    basis: Orthonormal
    curves: list[Hinges | Products]  # of each covariate alone
    nonlinear: list[Terms]

    def predictors(self) -> Predictors:
        """The same span, for a likelihood. The last function but one is the treatment's own fit.

        Left free of any penalty, it keeps the shrinkage of the rest from reaching the effect.
        """
        lines = self.lines
        parts = [lines.constant, lines.covariates, *self.nonlinear, lines.treatment]
        basis = self.gram.orthonormal(parts)
        found = Predictors.on(self.space.coordinates, basis, self.space.rows.nobs)
        fitted = self.gram.project(basis, [lines.treatment])[0, :-1]
        own = fitted @ found.lower[:-1] / max(float(np.linalg.norm(fitted)), 1e-300)
        lower, groups = np.insert(found.lower, -1, own, 0), np.insert(found.groups, -1, 0)
        return replace(found, lower=lower, groups=groups)


def flexible_basis(found: Screened, also: Sequence[Terms] = ()) -> FlexibleBasis | None:
    """`also` are further outcomes to fit. None if the basis leaves almost no variation in T."""
    smooth = found.smooth._replace(space=found.space)
    space, lines, nobs = smooth.space, smooth.lines, smooth.nobs

    def choice(sieve: Sieve, known: Gram | None = None) -> Choice:
        gram = sum_gram(space, [*smooth.every(sieve), *also], "Adjusting the effect", known)
        return smooth.choose(sieve, gram, nobs, also)

    sieve, gram, a, b = smooth.first if smooth.first and not also else choice(smooth.sieve())
    at_top = not sieve.complete and b == len(sieve.interactions)
    if at_top and _bias_removed(gram, smooth.always, sieve, lines, nobs) >= SLIGHT_BIAS:
        sieve, gram, a, b = choice(sieve.completed(), gram)
    # One level more on each axis, since at AIC's choice the bias left is as large as the noise.
    nonlinear = [*smooth.nonlinear, *sieve.candidate(a + 1, b + 1)]
    if width(nonlinear) >= smooth.residual_df / 2:
        nonlinear = [*smooth.nonlinear, *sieve.candidate(a, b)]
    always: list[Terms] = [lines.covariates, lines.constant]
    basis = gram.orthonormal([*always, *nonlinear, lines.treatment])
    if gram.columns([lines.treatment])[0] not in basis.columns or len(basis) > nobs - 2:
        return None
    linear = gram.residual_products(gram.orthonormal(always), [lines.treatment])[0, 0]
    left = gram.project(basis, [lines.treatment])[0, -1] ** 2
    if left < ADDS_TO_SPAN * linear or (
        left < DETERMINED * linear and space.determinable_treatment
    ):
        return None
    if gram.residual_products(basis, [lines.outcome])[0, 0] < ROUND_OFF * space.rows.nobs:
        raise exact_outcome()
    return FlexibleBasis(space, lines, gram, basis, smooth.curves, nonlinear)


def _bias_removed(
    gram: Gram, fixed: list[Terms], sieve: Sieve, lines: LinearTerms, nobs: int
) -> float:
    """The most bias, in standard errors, that the sieve's last level can have removed.

    What lies beyond it is taken to be no larger.
    """
    product = float(nobs)
    for given, target in (([], lines.treatment), ([lines.treatment], lines.outcome)):
        left, ranks = gram.nested_fits(
            [*fixed, *given, *sieve.splines, *sieve.interactions], target
        )
        product *= max(left[-2] / left[-1] - 1 - (ranks[-1] - ranks[-2]) / nobs, 0)
    return product**0.5
