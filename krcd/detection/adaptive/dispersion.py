"""How much the treatment's effect varies anyway.

With few treatment values, a trace is an effect that varies with the propensity to be treated. Where
the effect visibly varies in other directions, some variation in that one is to be expected, so the
trace is judged against that background, as a quasi-likelihood judges against overdispersion.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.gram import Gram

# The background is coarse, and leaves most of the rows to measure the noise that it is held to.
KNOTS, MOST_SPLINES, ROWS_PER_COLUMN = 5, 60, 8
ALLOWANCE = 2  # standard errors of chance variation that are forgiven


def background_terms(space: Space, roles: Roles) -> list[Terms]:
    """T times every covariate, the pairs that interact, and the splines that have room."""
    room = int(space.nobs / ROWS_PER_COLUMN) - len(roles.pairs)
    lines = space.covariates if len(space.covariates) <= 2 * room else roles.active[: max(room, 0)]
    ranked = space.curved(dict.fromkeys([*roles.active, *space.inputs]))
    served = ranked[: min(max((room - len(lines)) // (KNOTS - 2), 0), MOST_SPLINES)]
    splines = Hinges.joined([space.marginal(row).even_spline(KNOTS) for row in served])
    parts: list[Terms] = [
        Products.pairs((TREATMENT, row) for row in lines),
        replace(splines, times=TREATMENT),
        Products.triples(TREATMENT, roles.pairs),
    ]
    return [part for part in parts if len(part)]


def dispersion(
    space: Space, gram: Gram, additive: list[Terms], background: list[Terms], outcome: Terms
) -> float:
    """The background's gain for each column, in units of the noise, less chance; at least 1."""
    if not background:
        return 1.0
    bases = gram.orthonormal(additive), gram.orthonormal([*additive, *background])
    before, after = (gram.residual_products(basis, [outcome])[0, 0] for basis in bases)
    columns, spare = len(bases[1]) - len(bases[0]), space.nobs - len(bases[1])
    if columns < 1 or spare < 1 or after <= 0:
        return 1.0
    ratio = (before / after - 1) * spare / columns * space.effective_rows / space.nobs
    return max(float(ratio - ALLOWANCE * np.sqrt(2 / columns)), 1.0)
