"""The functions of the covariates on which an effect is adjusted, chosen from the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krcd.engine.basis.column_summary import exact_outcome
from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import DETERMINED, TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width
from krcd.engine.gram import ADDS_TO_SPAN, ROUND_OFF, Gram, Orthonormal, sum_gram
from krcd.engine.prepare import Screened
from krcd.engine.selection.criteria import choose

# Bias is a product of two misfits, so the effect needs a narrower basis than the test does.
MOST_COLUMNS, ROWS_PER_COLUMN = 350, 4
# Most studies need no more eigenfunctions than this, so these are tried alone first.
FIRST_KERNEL = 35
# Of each covariate's own spline, and of a linear predictor's, which must follow a link.
KNOTS, INDEX_KNOTS = 5, 6
MOST_SPLINES = 60  # at three functions each, half of `MOST_COLUMNS`
# In standard errors. A bias of this size takes coverage from 95% to 92%.
SLIGHT_BIAS = 0.5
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


class FlexibleBasis(NamedTuple):
    """`basis` spans the covariates, a constant and `nonlinear`, and then T as its last function."""

    space: Space
    lines: Lines
    gram: Gram
    basis: Orthonormal
    curves: list[Hinges | Products]  # of each covariate alone
    nonlinear: list[Terms]


def flexible_basis(found: Screened, also: Sequence[Terms] = ()) -> FlexibleBasis | None:
    """Bias is the product of what the basis misses of T and of Y, so it serves the harder one.

    `also` are further outcomes to serve. None if the basis leaves as good as nothing of T.
    """
    space, roles = found.space, found.roles
    lines, nobs = Lines(space), found.clustering.units or space.nobs
    always: list[Terms] = [lines.covariates, lines.constant]
    spare = nobs - width(always)
    space, indices = _with_indices(space) if spare > 60 else (space, [])
    curves = _curves(space, roles, spare)
    extra: list[Terms] = [
        *curves,
        Hinges.joined([space.marginal(row).even_spline(INDEX_KNOTS) for row in indices]),
    ]
    room = max(min(nobs / ROWS_PER_COLUMN, MOST_COLUMNS) - width(always), min(30, spare / 4))
    fits = [([], lines.treatment), *(([lines.treatment], y) for y in (lines.outcome, *also))]
    for most_kernel in (FIRST_KERNEL, MOST_COLUMNS):
        sieve = build_sieve(space, roles, room=room, most_knots=17, most_kernel=most_kernel)
        every = [*lines.every, *also, *extra, *sieve.splines, *sieve.interactions]
        gram = sum_gram(space, every, "Adjusting the effect")
        choices = [
            choose(gram, sieve, [*always, *extra, *given], target, nobs, 2)
            for given, target in fits
        ]
        a, b = np.max(choices, axis=0).tolist()
        if sieve.complete or b < len(sieve.interactions):
            break
        if _bias_removed(gram, [*always, *extra], sieve, lines, nobs) < SLIGHT_BIAS:
            break
    # One level more on each axis, since at AIC's choice the bias left is as large as the noise.
    richer = sieve.candidate(a + 1, b + 1)
    chosen = richer if width([*extra, *richer]) < spare / 2 else sieve.candidate(a, b)
    basis = gram.orthonormal([*always, *extra, *chosen, lines.treatment])
    if gram.columns([lines.treatment])[0] not in basis.columns or len(basis) > nobs - 2:
        return None
    linear = gram.residual_products(gram.orthonormal(always), [lines.treatment])[0, 0]
    left = gram.project(basis, [lines.treatment])[0, -1] ** 2
    if left < (ADDS_TO_SPAN if space.continuous_treatment else DETERMINED) * linear:
        return None
    if gram.residual_products(basis, [lines.outcome])[0, 0] < ROUND_OFF * space.rows.nobs:
        raise exact_outcome()
    return FlexibleBasis(space, lines, gram, basis, curves, [*extra, *chosen])


def _bias_removed(gram: Gram, fixed: list[Terms], sieve: Sieve, lines: Lines, nobs: int) -> float:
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
