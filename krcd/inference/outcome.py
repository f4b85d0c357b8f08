"""The basis for E[Y | T, X]: chosen by AIC, then made richer than the data ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain

from krcd.basis.sieve import Roles, Sieve, build_sieve
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Hinges, Products, Terms, width
from krcd.inference.directions import Directions
from krcd.inference.dispersion import background_terms, dispersion
from krcd.inference.gram import Gram, Orthonormal, sum_gram
from krcd.inference.modifiers import modifier_groups, needed_groups
from krcd.inference.propensity import Propensity
from krcd.inference.selection import choose
from krcd.inference.treatment import TreatmentFit

MOST_COLUMNS = 800
ROWS_PER_COLUMN = 4
# Most studies need no more eigenfunctions than this, so large ones try these alone first.
FIRST_KERNEL = 85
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
    links = [space.link] if propensity.row is None else [space.link, propensity.row]
    outcome, constant = (Products.linear([j]) for j in (coordinates.outcome, coordinates.constant))
    linear = Products.linear([coordinates.constant, TREATMENT, *space.covariates])
    spare = nobs - len(linear)
    room = max(min(nobs / ROWS_PER_COLUMN, MOST_COLUMNS) - len(linear), min(30, spare / 3))
    link_knots = LINK_KNOTS if spare > 40 else 3 if spare > 12 else 2
    link_splines, *optional = (space.marginal(row).even_spline(link_knots) for row in links)
    # A function of V is in part one of the propensity, which is an innocent effect of X. With
    # few treatment values it is a large part. Otherwise it must earn its place, for it costs power.
    if optional and not continuous:
        link_splines = Hinges.joined([link_splines, optional.pop()])
    modifiers = modifier_groups(space, roles, treatment) if spare > 120 else []
    sole = [] if propensity.sole is None else modifiers[roles.leading.index(propensity.sole) :][:1]
    modifiers += [[spline] for spline in optional]
    background = [] if continuous else background_terms(space, roles)
    with_propensity = [Products.pairs((TREATMENT, row) for row in links[1:] if background)]
    # With the directions in every candidate, the choice has no reason to chase a confounder.
    always = [linear, directions.linear, *directions.parts[:1]]

    stages = (FIRST_KERNEL, MOST_COLUMNS) if nobs > STAGED_FROM else (MOST_COLUMNS,)
    for most_kernel in stages:
        knots = 33 if nobs >= FINEST_SPLINES_FROM else 17
        sieve = build_sieve(
            space, roles, hub=TREATMENT, room=room, most_knots=knots, most_kernel=most_kernel
        )
        every = [*always, *directions.parts, link_splines, *sieve.splines, *sieve.interactions]
        every += [outcome, constant, bumps, *with_propensity, *background]
        gram = sum_gram(space, [*every, *chain.from_iterable(modifiers)], "Choosing a basis")
        a, b = choose(gram, sieve, always, outcome, nobs, 2)
        wanted = b + (2 if b >= sieve.first_kernel else 1)
        if sieve.complete or wanted <= len(sieve.interactions):
            break

    rich_a, rich_b = _undersmooth(sieve, a, wanted)
    splines, interactions = sieve.splines[:rich_a], sieve.interactions[:rich_b]
    additive = [*always, link_splines, *splines]
    modified = needed_groups(gram, additive, modifiers, outcome, nobs, continuous)
    modified = list(dict.fromkeys(chain(modified, *sole)))
    parts = [linear, directions.linear, *splines, link_splines, *modified, *interactions]

    capped = False
    if _at_top(sieve, a, b):
        # AIC also climbs on uneven or clustered noise. A stricter penalty tells the two apart.
        penalty = STRICT_PENALTY * nobs / space.effective_rows
        penalty *= math.sqrt(nobs / (space.rows.n_groups or nobs))
        capped = _at_top(sieve, *choose(gram, sieve, always, outcome, nobs, penalty))
    # However few the rows, a third of those that a linear fit leaves are kept for the residuals.
    basis = gram.orthonormal(parts, nobs - max(spare // 3, 2))
    varying = dispersion(space, gram, [*additive, *with_propensity], background, outcome)
    total = float(gram.residual_products(gram.orthonormal([constant]), [outcome])[0, 0])
    return OutcomeBasis(basis, gram, outcome, capped, sieve, always, varying, total)


def _undersmooth(sieve: Sieve, a: int, wanted: int) -> tuple[int, int]:
    """At AIC's choice the bias left is as large as the noise, enough for many false alarms."""
    b = min(wanted, len(sieve.interactions))
    rich = min(max(a + 1, LEAST_SPLINE_LEVELS), len(sieve.splines))
    while rich > a and width(sieve.candidate(rich, b)) > OVERRUN * sieve.room:
        rich -= 1
    return rich, b


def _at_top(sieve: Sieve, a: int, b: int) -> bool:
    """Whether the choice leaves no richer level on an axis that is still not exhaustive."""
    no_more_kernel = sieve.complete and sieve.first_kernel <= b == len(sieve.interactions)
    return no_more_kernel or LEAST_SPLINE_LEVELS < a == len(sieve.splines)
