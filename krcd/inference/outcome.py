"""The basis for E[Y | T, X]: chosen by AIC, then made richer than the data ask for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from krcd.basis.ladder import Ladder, build_ladder
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Products, Terms, width
from krcd.inference.directions import Directions
from krcd.inference.gram import Gram, Orthonormal, sum_gram
from krcd.inference.screening import Roles
from krcd.inference.selection import choose

MOST_COLUMNS = 800
FIRST_SECTIONS = 80
LEAST_SPLINES = 3
MODIFIER_LEVEL = 0.005
SHARE = 4
LINK_KNOTS = 6
REACH = 2


@dataclass(frozen=True)
class OutcomeBasis:
    """`capped` says that the data asked for more than there was room to exceed."""

    basis: Orthonormal
    chosen: tuple[Terms, ...]  # AIC's choice, without V: the best guess at the surface itself
    gram: Gram
    outcome: Terms
    capped: bool
    info: tuple = ()


def choose_outcome_basis(
    space: Space, roles: Roles, link: int, directions: Directions
) -> OutcomeBasis:
    """`link` is the row of the linear predictor."""
    nobs, coordinates = space.rows.nobs, space.coordinates
    outcome = Products.linear([coordinates.outcome])
    linear = Products.linear([coordinates.constant, TREATMENT, *space.covariates])
    spare = nobs - len(linear)
    room = max(min(nobs / SHARE, MOST_COLUMNS) - len(linear), min(30, spare / 3))
    link_bends = space.marginal(link).bends(LINK_KNOTS if spare > 40 else 3)
    modifiers = [_modifier_terms(space, row) for row in roles.leading] if spare > 60 else []
    # With the directions in every candidate, the choice has no reason to chase a confounder.
    always = [linear, directions.linear, directions.splines[0]]

    for most_sections in (FIRST_SECTIONS, MOST_COLUMNS):
        ladder = build_ladder(
            space,
            hub=TREATMENT,
            active=roles.active,
            leading=roles.leading,
            room=room,
            most_knots=33 if nobs >= 5000 else 17,
            most_sections=most_sections,
        )
        every = [*always, *directions.parts, link_bends, *ladder.splines, *ladder.interactions]
        every += [outcome, directions.constant, *(part for terms in modifiers for part in terms)]
        gram = sum_gram(space, every, "Choosing a basis", sloped=directions.sloped)
        a, b = choose(gram, ladder, always, outcome, nobs, 2, room)
        wanted = b + (REACH if b >= ladder.first_sections else 1)
        if ladder.complete or wanted <= len(ladder.interactions):
            break

    rich_a, rich_b = _undersmooth(ladder, a, wanted, room)
    additive = [*always, *ladder.splines[:rich_a]]
    modified = [
        part
        for terms in modifiers
        if _modifies(gram, additive, terms, outcome, nobs)
        for part in terms
    ]
    splines, interactions = ladder.splines[:rich_a], ladder.interactions[:rich_b]
    parts = [linear, directions.linear, *splines, link_bends, *modified, *interactions]
    capped = (b >= ladder.first_sections and rich_b <= b) or (a > 3 and a == len(ladder.splines))
    return OutcomeBasis(
        gram.orthonormal(parts), (linear, *ladder.candidate(a, b)), gram, outcome, capped, (a, b)
    )


def _undersmooth(ladder: Ladder, a: int, wanted: int, room: float) -> tuple[int, int]:
    """At AIC's choice the bias left is as large as the noise, enough for many false alarms."""
    b = min(wanted, len(ladder.interactions))
    rich = min(max(a + 1, LEAST_SPLINES), len(ladder.splines))
    while rich > a and width(ladder.candidate(rich, b)) > 1.25 * room:
        rich -= 1
    return rich, b


def _modifier_terms(space: Space, row: int) -> list[Terms]:
    """The treatment's effect as a smooth function of one covariate, and the other way round."""
    return [
        Products.pairs([(TREATMENT, row)]),
        replace(space.marginal(row).bends(5), times=TREATMENT),
        replace(space.marginal(TREATMENT).bends(5), times=row),
    ]


def _modifies(
    gram: Gram, additive: list[Terms], terms: list[Terms], outcome: Terms, nobs: int
) -> bool:
    """Whether the product alone, or the terms together, improve on the additive fit."""
    left, ranks = gram.nested_fits([*additive, *terms], outcome)
    base, grown = len(additive) - 1, [len(additive), -1]
    gains = nobs * np.log(left[base] / left[grown]) * (1 - ranks[grown] / nobs)
    df = np.maximum(ranks[grown] - ranks[base], 1)
    return bool((special.chdtrc(df, gains) < MODIFIER_LEVEL).any())
