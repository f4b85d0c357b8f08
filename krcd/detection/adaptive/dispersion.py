"""An overdispersion factor for the tests, from how much a few-valued treatment's effect varies.

With few treatment values, a trace is an effect that varies with the propensity to be treated. Where
the effect visibly varies with the covariates, some variation in that one direction is expected too.
So, as in quasi-likelihood, the tests' variances are multiplied by

    max(1, F - 2 sqrt(2 / q)),

where F is the F statistic of q background terms, which are products of T and the covariates.
Under unequal weights, F is divided by Kish's design effect.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.gram import Gram

# The background is coarse, and leaves most of the rows to estimate the residual variance.
BACKGROUND_KNOTS, MAX_BACKGROUND_SPLINES, ROWS_PER_BACKGROUND_TERM = 5, 60, 8
CHANCE_STD_ERRS = 2  # F may exceed 1 by this many of its null standard errors


def background_terms(space: Space, roles: Roles) -> list[Terms]:
    """T times every covariate, the pairs that interact, and the splines that have room."""
    room = int(space.nobs / ROWS_PER_BACKGROUND_TERM) - len(roles.pairs)
    lines = space.modifiers if len(space.modifiers) <= 2 * room else roles.active[: max(room, 0)]
    ranked = space.curved(dict.fromkeys([*roles.active, *space.inputs]))
    splined = ranked[
        : min(max((room - len(lines)) // (BACKGROUND_KNOTS - 2), 0), MAX_BACKGROUND_SPLINES)
    ]
    splines = Hinges.joined([space.marginal(row).even_spline(BACKGROUND_KNOTS) for row in splined])
    parts: list[Terms] = [
        Products.pairs((TREATMENT, row) for row in lines),
        replace(splines, times=TREATMENT),
        Products.triples(TREATMENT, roles.pairs),
    ]
    return [part for part in parts if len(part)]


def dispersion(
    space: Space, gram: Gram, additive: list[Terms], background: list[Terms], outcome: Terms
) -> float:
    """The factor, from the F test of `background` beside the terms `additive`."""
    if not background:
        return 1.0
    bases = gram.orthonormal(additive), gram.orthonormal([*additive, *background])
    before, after = (gram.residual_products(basis, [outcome])[0, 0] for basis in bases)
    columns, residual_df = len(bases[1]) - len(bases[0]), space.nobs - len(bases[1])
    if columns < 1 or residual_df < 1 or before <= 0:
        return 1.0
    after = max(after, 1e-6 * before)  # repeated rows can be fitted exactly, with rows to spare
    ratio = (before / after - 1) * residual_df / columns * space.effective_rows / space.nobs
    return max(float(ratio - CHANCE_STD_ERRS * np.sqrt(2 / columns)), 1.0)
