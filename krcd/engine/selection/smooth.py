"""The series basis for E[T | X] and E[Y | X], the nuisance functions of a partially linear model.

    B(X) = 1, X, a spline or a square of each covariate, splines of the linear predictors of T and
           of Y, any steps and products that were found, and candidate (a, b) of the sieve.

AIC, with its penalty multiplied by the design effect, chooses (a, b) for T on B, and for Y on T and
B. The larger a and the larger b are taken, so that one basis serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.budgets import (
    COVARIATE_KNOTS,
    LINK_KNOTS,
    MAX_EFFECT_BASIS,
    MAX_SPLINED_COVARIATES,
    ROWS_PER_FUNCTION,
)
from krcd.engine.gram import ROUND_OFF, Gram
from krcd.engine.selection.criteria import criteria, criteria_in_turn, simplest_best
from krcd.engine.selection.design_effect import Clustering

# Most studies need no more eigenfunctions than this, so these are tried alone first.
FIRST_EIGENFUNCTIONS = 35
# With this many rows, a covariate that the screen passed over needs no more than a square.
SHARP_SCREEN_FROM = 50_000


class LinearTerms:
    """The linear terms: the constant, the covariates, T and Y."""

    def __init__(self, space: Space, rows: Sequence[int] | None = None) -> None:
        self.constant = Products.linear([space.coordinates.constant])
        self.covariates = Products.linear(space.covariates if rows is None else rows)
        self.treatment = Products.linear([TREATMENT])
        self.outcome = Products.linear([space.coordinates.outcome])
        self.targets = (self.treatment, self.outcome)
        self.every: list[Terms] = [self.constant, self.covariates, *self.targets]


class Choice(NamedTuple):
    """The candidate (a, b) of `sieve`. `gram` holds all of that."""

    sieve: Sieve
    gram: Gram
    a: int
    b: int


class Smooth(NamedTuple):
    """`space` has gained the linear predictors. `residual_df` is a linear fit's residual df."""

    space: Space
    roles: Roles
    lines: LinearTerms
    curves: list[Hinges | Products]  # of each covariate alone
    links: Hinges  # of the linear predictors
    nobs: int
    residual_df: int
    design_effect: float  # how many rows tell as much as an independent one
    first: Choice | None = None  # on the first sieve, if that has been made on all the rows

    @classmethod
    def of(cls, space: Space, roles: Roles, clustering: Clustering) -> Smooth:
        nobs = clustering.units or space.nobs
        residual_df = min(nobs, space.distinct_rows) - len(space.covariates) - 1
        space, indices = _with_indices(space) if residual_df > 60 else (space, [])
        links = Hinges.joined([space.marginal(row).even_spline(LINK_KNOTS) for row in indices])
        curves = _curves(space, roles, residual_df)
        design_effect = 1 if clustering.units else clustering.design_effect
        return cls(
            space, roles, LinearTerms(space), curves, links, nobs, residual_df, design_effect
        )

    @property
    def nonlinear(self) -> list[Terms]:
        """What every candidate has, beside the linear terms."""
        return [self.roles.found, *self.curves, self.links]

    @property
    def always(self) -> list[Terms]:
        return [self.lines.covariates, self.lines.constant, *self.nonlinear]

    def narrowed(self) -> Smooth:
        """With the linear predictors in place of the covariates that are `linear_only`."""
        space = self.space
        rows = [row for row in space.covariates if row not in space.linear_only]
        return self._replace(lines=LinearTerms(space, [*rows, *dict.fromkeys(self.links.sources)]))

    def sieve(self) -> Sieve:
        lines = len(self.space.covariates) + 1
        room = (
            min(
                (self.residual_df + lines) / ROWS_PER_FUNCTION,
                MAX_EFFECT_BASIS + len(self.space.linear_only),
            )
            - lines
        )
        room = max(room, min(30, self.residual_df / 4))
        return build_sieve(
            self.space, self.roles, room=room, most_knots=17, most_kernel=FIRST_EIGENFUNCTIONS
        )

    def every(self, sieve: Sieve) -> list[Terms]:
        return [*self.always, *sieve.splines, *sieve.interactions, *self.lines.targets]

    def choose(self, sieve: Sieve, gram: Gram, nobs: int, also: Sequence[Terms] = ()) -> Choice:
        """The smallest candidate that contains AIC's choices for T, Y and the outcomes `also`.

        Under clusters a function fits more of the noise, so its penalty is larger.
        """
        t, penalty = self.lines.treatment, 2 * self.design_effect
        found = criteria_in_turn(gram, sieve, self.always, self.lines.targets, nobs, penalty)
        found += [criteria(gram, sieve, [*self.always, t], y, nobs, penalty) for y in also]
        splines, interactions = zip(*map(simplest_best, found), strict=True)
        return Choice(sieve, gram, max(splines), max(interactions))


def _curves(space: Space, roles: Roles, residual_df: int) -> list[Hinges | Products]:
    """A spline or a square of every covariate: many slight curves can add up to much bias."""
    ranked = [
        r for r in space.curved(dict.fromkeys([*roles.active, *space.inputs])) if r < space.link
    ]
    budget = max(residual_df, 0) // ROWS_PER_FUNCTION
    splined = min(max((budget - len(ranked)) // (COVARIATE_KNOTS - 3), 0), MAX_SPLINED_COVARIATES)
    if residual_df > SHARP_SCREEN_FROM:
        splined = min(splined, sum(row in roles.active for row in ranked))
    return [
        Hinges.joined(
            [space.marginal(row).even_spline(COVARIATE_KNOTS) for row in ranked[:splined]]
        ),
        Products.pairs((row, row) for row in ranked[splined:budget]),
    ]


def _with_indices(space: Space) -> tuple[Space, list[int]]:
    """The linear predictors of T and of Y from the covariates alone, for logit and log links."""
    rows = list(space.covariates)
    if len(rows) < 2:
        return space, []
    among, indices = space.correlation[np.ix_(rows, rows)], []
    for target in (TREATMENT, space.coordinates.outcome):
        coefficients = np.linalg.solve(among, space.correlation[rows, target])
        variance = coefficients @ space.correlation[rows, target]
        if variance > ROUND_OFF:
            space, row = space.derive([Products.linear(rows)], coefficients / np.sqrt(variance))
            indices.append(row)
    return space, indices
