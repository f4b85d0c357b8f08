"""The fit of E[Y | T, X]: on the bases that AIC favours, each made richer than the data ask for."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import chain

from krcd._typing import Floats
from krcd.detection.adaptive.directions import Directions
from krcd.detection.adaptive.dispersion import background_terms, dispersion
from krcd.detection.adaptive.modifiers import modifier_groups, needed_groups
from krcd.detection.adaptive.propensity import Propensity
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width
from krcd.engine.gram import Gram, Orthonormal, sum_gram
from krcd.engine.selection.criteria import Candidate, averaged_fit, choose, criteria, smooth_weights

MOST_COLUMNS, ROWS_PER_COLUMN = 800, 4  # a Gram pass costs the square of the columns
# Most studies need no more eigenfunctions than this, so large ones try these alone first.
FIRST_KERNEL, STAGED_FROM = 70, 1530
LEAST_SPLINE_LEVELS = 3  # squares, and splines of 5 and 9 knots
# Such counts are not round, as many studies' sizes are: there one row less would change the basis.
FINEST_SPLINES_FROM = 4870
LINK_KNOTS = 6  # of the linear predictor's spline, which takes in a log or logit link
OVERRUN = 1.25  # undersmoothing may overrun the room by this factor
PENALTY, STRICT_PENALTY = 2, 4  # AIC's, and one that chance wiggles seldom pay
AIC_WINDOW = 6  # Akaike's weight this far behind the best is 5% of the best's


@dataclass(frozen=True)
class OutcomeBasis:
    """`smoother` takes the least-squares coefficients on `basis` to those of the averaged fit.

    `capped` says that the data asked for the richest basis there was room for.
    """

    basis: Orthonormal
    smoother: Floats
    gram: Gram
    outcome: Terms
    capped: bool
    sieve: Sieve
    always: list[Terms]
    dispersion: float
    total: float  # Y's sum of squares about its mean

    def best_guess(self, nobs: int) -> Orthonormal:
        """A basis for the surface itself. AIC's would pass its chance wiggles off as the truth."""
        a, b = choose(self.gram, self.sieve, self.always, self.outcome, nobs, STRICT_PENALTY)
        return self.gram.orthonormal([*self.always[:2], *self.sieve.candidate(a, b)])


def choose_outcome_basis(
    space: Space,
    roles: Roles,
    treatment: TreatmentFit,
    propensity: Propensity,
    directions: Directions,
    bumps: Terms,
) -> OutcomeBasis:
    """`bumps` only join the Gram matrix."""
    nobs, coordinates, continuous = space.nobs, space.coordinates, treatment.continuous
    outcome, constant = (Products.linear([j]) for j in (coordinates.outcome, coordinates.constant))
    linear = Products.linear([coordinates.constant, TREATMENT, *space.covariates])
    spare = nobs - len(linear)
    room = max(min(nobs / ROWS_PER_COLUMN, MOST_COLUMNS) - len(linear), min(30, spare / 3))
    link, groups, forced = _common_misfits(space, roles, treatment, propensity, spare)
    background = [] if continuous else background_terms(space, roles)
    along = [] if propensity.row is None or continuous else [(TREATMENT, propensity.row)]
    with_propensity = Products.pairs(along)
    # With the directions in every candidate, the choice has no reason to chase a confounder.
    always = [linear, directions.linear, *directions.parts[:1]]
    others = [*directions.parts, link, outcome, constant, bumps, with_propensity, *background]

    knots = 33 if nobs >= FINEST_SPLINES_FROM else 17
    for most_kernel in (FIRST_KERNEL, MOST_COLUMNS) if nobs > STAGED_FROM else (MOST_COLUMNS,):
        sieve = build_sieve(
            space, roles, with_treatment=True, room=room, most_knots=knots, most_kernel=most_kernel
        )
        every = [*always, *others, *sieve.splines, *sieve.interactions, *chain(*groups)]
        gram = sum_gram(space, every, "Choosing a basis")
        weights = smooth_weights(criteria(gram, sieve, always, outcome, nobs, PENALTY), AIC_WINDOW)
        if sieve.complete or all(_wanted(sieve, b) <= len(sieve.interactions) for _, b in weights):
            break

    best = max(weights, key=lambda candidate: round(weights[candidate], 4))
    richer: dict[Candidate, float] = defaultdict(float)
    for candidate, weight in weights.items():
        richer[_undersmooth(sieve, *candidate)] += weight
    additive = [*always, link, *sieve.splines[: _undersmooth(sieve, *best)[0]]]
    needed = needed_groups(gram, additive, groups, outcome, nobs, continuous)

    def parts_of(a: int, b: int) -> list[Terms]:
        parts = [*always[:2], *sieve.splines[:a], link, *needed, *forced, *sieve.interactions[:b]]
        return list(dict.fromkeys(parts))

    # However few the rows, a third of those that a linear fit leaves are kept for the residuals.
    basis, smoother = averaged_fit(gram, richer, parts_of, nobs, nobs - max(spare // 3, 2))
    capped = False
    if _at_top(sieve, *best):
        # AIC also climbs on uneven or clustered noise. A stricter penalty tells the two apart.
        penalty = STRICT_PENALTY * nobs / space.effective_rows
        penalty *= math.sqrt(nobs / (space.rows.n_groups or nobs))
        capped = _at_top(sieve, *choose(gram, sieve, always, outcome, nobs, penalty))
    varies = dispersion(space, gram, [*additive, with_propensity], background, outcome)
    total = float(gram.residual_products(gram.orthonormal([constant]), [outcome])[0, 0])
    return OutcomeBasis(basis, smoother, gram, outcome, capped, sieve, always, varies, total)


def _common_misfits(
    space: Space, roles: Roles, treatment: TreatmentFit, propensity: Propensity, spare: int
) -> tuple[Terms, list[list[Terms]], list[Terms]]:
    """Splines that are always fitted, groups that are if needed, and any that is not in doubt."""
    knots = LINK_KNOTS if spare > 40 else 3 if spare > 12 else 2
    link = space.marginal(space.link).even_spline(knots)
    groups = modifier_groups(space, roles, treatment) if spare > 120 else []
    forced = []
    if groups and propensity.sole is not None:
        forced = groups[roles.leading.index(propensity.sole)]
    if propensity.row is None:
        return link, groups, forced
    # A function of V is in part one of the propensity, which is an innocent effect of X. With few
    # treatment values it is a large part. Otherwise it must earn its place, for it costs power.
    spline = space.marginal(propensity.row).even_spline(knots)
    if treatment.continuous:
        return link, [*groups, [spline]], forced
    return Hinges.joined([link, spline]), groups, forced


def _wanted(sieve: Sieve, b: int) -> int:
    return b + (2 if b >= sieve.first_kernel else 1)


def _undersmooth(sieve: Sieve, a: int, b: int) -> Candidate:
    """At AIC's choice the bias left is as large as the noise, enough for many false alarms."""
    b = min(_wanted(sieve, b), len(sieve.interactions))
    rich = min(max(a + 1, LEAST_SPLINE_LEVELS), len(sieve.splines))
    while rich > a and width(sieve.candidate(rich, b)) > OVERRUN * sieve.room:
        rich -= 1
    return rich, b


def _at_top(sieve: Sieve, a: int, b: int) -> bool:
    """Whether the choice leaves no richer level on an axis that is still not exhaustive."""
    no_more_kernel = sieve.complete and sieve.first_kernel <= b == len(sieve.interactions)
    return no_more_kernel or LEAST_SPLINE_LEVELS < a == len(sieve.splines)
