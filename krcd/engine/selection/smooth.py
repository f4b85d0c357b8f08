"""The smooth functions of the covariates among which a fit of T and Y on them chooses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.gram import ROUND_OFF, Gram
from krcd.engine.selection.criteria import criteria, criteria_in_turn, simplest_best
from krcd.engine.selection.design_effect import Clustering

# Bias is a product of two misfits, so the effect needs a narrower basis than the test does.
MOST_COLUMNS, ROWS_PER_COLUMN = 350, 4
# Most studies need no more eigenfunctions than this, so these are tried alone first.
FIRST_KERNEL = 35
# Of each covariate's own spline, and of a linear predictor's, which must follow a link.
KNOTS, INDEX_KNOTS = 5, 6
MOST_SPLINES = 60  # at three functions each, half of `MOST_COLUMNS`
# With this many rows, a covariate that the screen passed over needs no more than a square.
SHARP_SCREEN_FROM = 50_000


class Lines:
    """A space's own columns, as terms."""

    def __init__(self, space: Space) -> None:
        self.constant = Products.linear([space.coordinates.constant])
        self.covariates = Products.linear(space.covariates)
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
    """`space` has gained the linear predictors. Of `nobs`, a linear fit leaves `spare`."""

    space: Space
    roles: Roles
    lines: Lines
    curves: list[Hinges | Products]  # of each covariate alone
    links: Hinges  # of the linear predictors
    nobs: int
    spare: int
    design_effect: float  # how many rows tell as much as an independent one
    first: Choice | None = None  # on the first sieve, if that has been made on all the rows

    @classmethod
    def of(cls, space: Space, roles: Roles, clustering: Clustering) -> Smooth:
        nobs = clustering.units or space.nobs
        spare = min(nobs, space.distinct_rows) - len(space.covariates) - 1
        space, indices = _with_indices(space) if spare > 60 else (space, [])
        links = Hinges.joined([space.marginal(row).even_spline(INDEX_KNOTS) for row in indices])
        curves = _curves(space, roles, spare)
        design_effect = 1 if clustering.units else clustering.design_effect
        return cls(space, roles, Lines(space), curves, links, nobs, spare, design_effect)

    @property
    def nonlinear(self) -> list[Terms]:
        """What every candidate has, beside the lines."""
        return [self.roles.found, *self.curves, self.links]

    @property
    def always(self) -> list[Terms]:
        return [self.lines.covariates, self.lines.constant, *self.nonlinear]

    def sieve(self) -> Sieve:
        lines = len(self.space.covariates) + 1
        room = min((self.spare + lines) / ROWS_PER_COLUMN, MOST_COLUMNS) - lines
        room = max(room, min(30, self.spare / 4))
        return build_sieve(
            self.space, self.roles, room=room, most_knots=17, most_kernel=FIRST_KERNEL
        )

    def every(self, sieve: Sieve) -> list[Terms]:
        return [*self.always, *sieve.splines, *sieve.interactions, *self.lines.targets]

    def choose(self, sieve: Sieve, gram: Gram, nobs: int, also: Sequence[Terms] = ()) -> Choice:
        """What AIC asks of the hardest: T, Y, or one of the further outcomes `also`.

        Under clusters a function fits more of the noise, and so must pay more.
        """
        t, penalty = self.lines.treatment, 2 * self.design_effect
        found = criteria_in_turn(gram, sieve, self.always, self.lines.targets, nobs, penalty)
        found += [criteria(gram, sieve, [*self.always, t], y, nobs, penalty) for y in also]
        splines, interactions = zip(*map(simplest_best, found), strict=True)
        return Choice(sieve, gram, max(splines), max(interactions))


def _curves(space: Space, roles: Roles, spare: int) -> list[Hinges | Products]:
    """A spline or a square of every covariate: many slight curves can add up to much bias."""
    ranked = [
        r for r in space.curved(dict.fromkeys([*roles.active, *space.inputs])) if r < space.link
    ]
    budget = max(spare, 0) // ROWS_PER_COLUMN
    splined = min(max((budget - len(ranked)) // (KNOTS - 3), 0), MOST_SPLINES)
    if spare > SHARP_SCREEN_FROM:
        splined = min(splined, sum(row in roles.active for row in ranked))
    return [
        Hinges.joined([space.marginal(row).even_spline(KNOTS) for row in ranked[:splined]]),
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
