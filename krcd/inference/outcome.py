"""The basis for E[Y | T, X]: chosen by AIC, then made richer than the data ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass

from krcd.basis.sieve import Sieve, build_sieve
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Hinges, Products, Terms, width
from krcd.inference.directions import Directions
from krcd.inference.gram import Gram, Orthonormal, sum_gram
from krcd.inference.modifiers import modifier_groups, needed_modifiers
from krcd.inference.screening import Roles
from krcd.inference.selection import choose

MOST_COLUMNS = 800
ROWS_PER_COLUMN = 4
# Most studies need no more Gaussian sections than this, so large ones try these alone first.
FIRST_SECTIONS = 80
STAGED_FROM = 1500
# Squares, and splines of 5 and 9 knots.
LEAST_SPLINE_LEVELS = 3
FINEST_SPLINES_FROM = 5000
LINK_KNOTS = 6
# Undersmoothing may overrun the room by this factor.
OVERRUN = 1.25
STRICT_PENALTY = 4


@dataclass(frozen=True)
class OutcomeBasis:
    """`capped` says that the data asked for the richest basis there was room for."""

    basis: Orthonormal
    gram: Gram
    outcome: Terms
    capped: bool
    sieve: Sieve
    always: list[Terms]

    def best_guess(self, nobs: int) -> Orthonormal:
        """A basis for the surface itself. AIC's would pass its chance wiggles off as the truth."""
        a, b = choose(self.gram, self.sieve, self.always, self.outcome, nobs, STRICT_PENALTY)
        return self.gram.orthonormal([*self.always[:2], *self.sieve.candidate(a, b)])


def choose_outcome_basis(
    space: Space, roles: Roles, links: list[int], directions: Directions, continuous: bool
) -> OutcomeBasis:
    """`links` are coordinates that always get a spline; `continuous` describes the treatment."""
    nobs, coordinates = space.rows.nobs, space.coordinates
    outcome = Products.linear([coordinates.outcome])
    linear = Products.linear([coordinates.constant, TREATMENT, *space.covariates])
    spare = nobs - len(linear)
    room = max(min(nobs / ROWS_PER_COLUMN, MOST_COLUMNS) - len(linear), min(30, spare / 3))
    link_knots = LINK_KNOTS if spare > 40 else 3 if spare > 12 else 2
    link_splines = Hinges.joined([space.marginal(row).even_spline(link_knots) for row in links])
    modifiers = modifier_groups(space, roles.leading, continuous) if spare > 120 else []
    # With the directions in every candidate, the choice has no reason to chase a confounder.
    always = [linear, directions.linear, *directions.splines[:1]]

    stages = (FIRST_SECTIONS, MOST_COLUMNS) if nobs > STAGED_FROM else (MOST_COLUMNS,)
    for most_sections in stages:
        sieve = build_sieve(
            space,
            hub=TREATMENT,
            active=roles.active,
            leading=roles.leading,
            room=room,
            most_knots=33 if nobs >= FINEST_SPLINES_FROM else 17,
            most_sections=most_sections,
        )
        every = [*always, *directions.parts, link_splines, *sieve.splines, *sieve.interactions]
        every += [outcome, directions.constant, *(part for group in modifiers for part in group)]
        gram = sum_gram(space, every, "Choosing a basis", sloped=directions.sloped)
        a, b = choose(gram, sieve, always, outcome, nobs, 2)
        wanted = b + (2 if b >= sieve.first_sections else 1)
        if sieve.complete or wanted <= len(sieve.interactions):
            break

    rich_a, rich_b = _undersmooth(sieve, a, wanted)
    splines, interactions = sieve.splines[:rich_a], sieve.interactions[:rich_b]
    additive = [*always, link_splines, *splines]
    modified = needed_modifiers(gram, additive, modifiers, outcome, nobs, continuous)
    parts = [linear, directions.linear, *splines, link_splines, *modified, *interactions]

    capped = False
    if _at_top(sieve, a, b):
        # AIC also climbs on uneven or clustered noise. A stricter penalty tells the two apart.
        penalty = STRICT_PENALTY * nobs / space.summary.effective_rows
        penalty *= math.sqrt(nobs / (space.rows.n_groups or nobs))
        capped = _at_top(sieve, *choose(gram, sieve, always, outcome, nobs, penalty))
    # However few the rows, a third of those that a linear fit leaves are kept for the residuals.
    basis = gram.orthonormal(parts, nobs - max(spare // 3, 2))
    return OutcomeBasis(basis, gram, outcome, capped, sieve, always)


def _undersmooth(sieve: Sieve, a: int, wanted: int) -> tuple[int, int]:
    """At AIC's choice the bias left is as large as the noise, enough for many false alarms."""
    b = min(wanted, len(sieve.interactions))
    rich = min(max(a + 1, LEAST_SPLINE_LEVELS), len(sieve.splines))
    while rich > a and width(sieve.candidate(rich, b)) > OVERRUN * sieve.room:
        rich -= 1
    return rich, b


def _at_top(sieve: Sieve, a: int, b: int) -> bool:
    """Whether the choice leaves no richer level on an axis that is still not exhaustive."""
    no_more_sections = sieve.complete and sieve.first_sections <= b == len(sieve.interactions)
    return no_more_sections or LEAST_SPLINE_LEVELS < a == len(sieve.splines)
