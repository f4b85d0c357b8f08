"""Effect modification: terms that let the treatment's effect vary smoothly with a covariate.

A Gaussian kernel fits such surfaces slowly, and what they miss resembles a confounder's trace.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.knots import Marginal, surface_quantiles
from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.gram import Gram

# With few treatment values, modifiers get 9 knots from this many rows, and 17 from thrice it.
FINE_FROM = 2430
LEVEL = 0.005  # strict, since a modifier that is not needed absorbs a part of any trace
# With few treatment values a trace is itself a kind of effect modification. There, slight evidence
# of any other kind brings in every group.
DISCRETE_LEVEL = 0.1
# Under this many rows even a large modification is easily missed, so slighter evidence will do.
FEW_ROWS = 600


def modifier_groups(space: Space, roles: Roles, treatment: TreatmentFit) -> list[list[Terms]]:
    """A group for each leading input, its plain product with T first, and one for their pairs.

    A last group crosses T with all the other covariates, since an effect that varies over a factor
    shows in no single dummy.
    """
    nobs, rows, continuous = space.nobs, roles.leading, treatment.continuous
    n_knots = 5 if continuous else 5 + 4 * (nobs >= FINE_FROM) + 8 * (nobs >= 3 * FINE_FROM)
    levels = surface_quantiles(n_knots, nobs)
    doses = space.marginal(TREATMENT).even_spline(5)
    groups: list[list[Terms]] = [
        [
            Products.pairs([(TREATMENT, row)]),
            replace(_where_it_varies(space, row, treatment).spline(levels), times=TREATMENT),
            replace(doses, times=row),
        ]
        for row in rows
    ]
    if len(rows) > 1:
        pairs = list(dict.fromkeys([*combinations(sorted(rows), 2), *roles.pairs]))
        groups.append([Products.pairs(pairs), Products.triples(TREATMENT, pairs)])
    others = [row for row in space.covariates if row not in rows or space.crossed]
    if 0 < len(others) <= (nobs - len(others)) / 4:
        groups.append([Products.pairs((TREATMENT, row) for row in others)])
    return groups


def _where_it_varies(space: Space, row: int, treatment: TreatmentFit) -> Marginal:
    """An input's distribution, weighted to where T varies. Only there can an effect be seen."""
    if treatment.continuous:
        return space.marginal(row)
    values, counts = space.pilot.values, space.pilot.counts
    # Knots go by the root of these weights, and so by V's square.
    return Marginal.of(row, values[row], counts * (values[treatment.residual] ** 4 + 1e-9))


def needed_groups(
    gram: Gram,
    additive: list[Terms],
    groups: list[list[Terms]],
    outcome: Terms,
    nobs: int,
    continuous: bool,
) -> list[Terms]:
    """The groups that improve on the additive fit, which has the directions in it."""
    if not groups:
        return []
    every = [part for group in groups for part in group]
    pvalues = [_pvalue(gram, additive, group, outcome, nobs) for group in groups]
    if not continuous:
        jointly = _pvalue(gram, additive, every, outcome, nobs)
        if min(jointly, len(groups) * min(pvalues)) < DISCRETE_LEVEL * max(FEW_ROWS / nobs, 1):
            return every
    return [part for group, p in zip(groups, pvalues, strict=True) if p < LEVEL for part in group]


def _pvalue(gram: Gram, additive: list[Terms], group: list[Terms], outcome: Terms, n: int) -> float:
    """The smaller likelihood-ratio p-value: of the group's first part alone, or of all of it."""
    left, ranks = gram.nested_fits([*additive, *group], outcome)
    base, grown = len(additive) - 1, [len(additive), -1]
    gains = n * np.log(left[base] / left[grown]) * (1 - ranks[grown] / n)
    return float(
        special.chdtrc(np.maximum(ranks[grown] - ranks[base], 1), np.maximum(gains, 0)).min()
    )
