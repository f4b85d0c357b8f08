"""Effect modification: varying-coefficient terms, T s(X_j) and X_j s(T), for splines s.

A Gaussian kernel fits such surfaces slowly, and what it misses resembles a confounder's trace. Each
group of terms is weighted by the p-value of its likelihood-ratio test beside the additive fit:
n log(RSS without / RSS with) (1 - rank / n), against chi-square.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain, combinations, pairwise

import numpy as np
from scipy import special

from krcd.detection.adaptive.fading import inclusion_weight
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.knots import Marginal, surface_quantiles
from krcd.engine.basis.sieve import HINGE_COUNTS, Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.gram import Gram

MODIFIER_SPLINE_LEVELS = 3  # splines of 5 knots and, with few treatment values, of 9 and 17
INCLUSION_ALPHA = 0.0035  # strict, since a modifier that is not needed absorbs a part of any trace
# With few treatment values a trace is itself a kind of effect modification. There, slight evidence
# of any other kind brings in every group.
DISCRETE_ALPHA = 0.07
# Under this many rows even a large modification is easily missed, so slighter evidence will do.
LOW_POWER_ROWS = 850


def modifier_groups(space: Space, roles: Roles, treatment: TreatmentFit) -> list[list[Terms]]:
    """A group for each leading input, its plain product with T first, and one for their pairs.

    A last group crosses T with all the other covariates, since an effect that varies over a factor
    shows in no single dummy. An input's group ends with ever finer levels of a spline.
    """
    nobs, rows = space.nobs, roles.leading
    levels = surface_quantiles(5 if treatment.continuous else 17, nobs)
    doses = space.marginal(TREATMENT).even_spline(5)
    groups: list[list[Terms]] = []
    for row in rows:
        spline = replace(_where_it_varies(space, row, treatment).spline(levels), times=TREATMENT)
        finer = (
            spline.take(slice(*ends))
            for ends in pairwise((0, *HINGE_COUNTS[:MODIFIER_SPLINE_LEVELS]))
        )
        groups.append([Products.pairs([(TREATMENT, row)]), replace(doses, times=row), *finer])
    if len(rows) > 1:
        by_relevance = ((min(pair), max(pair)) for pair in combinations(rows, 2))
        pairs = list(dict.fromkeys([*by_relevance, *roles.pairs]))
        groups.append([Products.pairs(pairs), Products.triples(TREATMENT, pairs)])
    others = [row for row in space.modifiers if row not in rows or space.crossed]
    if 0 < len(others) <= (nobs - len(others)) / 4:
        groups.append([Products.pairs((TREATMENT, row) for row in others)])
    return groups


def in_stable_order(groups: list[list[Terms]]) -> list[Terms]:
    """All their parts, with T times a factor's indicators before T times its scores.

    The other way round, the indicators that complete the span can all but repeat the scores, and
    which do depends on the reference level.
    """
    return list(chain(*sorted(groups, key=lambda group: len(group) > 1)))


def coarsened(groups: list[list[Terms]], levels: int) -> list[list[Terms]]:
    """With only so many levels of each spline. No group has more than two other parts."""
    return [group[: 2 + levels] for group in groups]


def _where_it_varies(space: Space, row: int, treatment: TreatmentFit) -> Marginal:
    """An input's distribution, weighted to where T varies. Only there can an effect be seen."""
    if treatment.continuous:
        return space.marginal(row)
    values, counts = space.pilot.values, space.pilot.counts
    # Knots go by the root of these weights, and so by V's square.
    return Marginal.of(row, values[row], counts * (values[treatment.residual] ** 4 + 1e-9))


def found_groups(roles: Roles) -> list[list[Terms]]:
    """The steps and products that the search found, and those again with T times them."""
    factors = roles.found.factors
    if not len(factors):
        return []
    crossed = Products(np.c_[factors, np.full(len(factors), TREATMENT)])
    return [[roles.found], [crossed, roles.found]]


def found_shares(
    gram: Gram, rest: list[Terms], groups: list[list[Terms]], outcome: Terms, nobs: int
) -> list[float]:
    """The weight of each of the `found_groups`: from its first part, given `rest` and any other."""
    pvalues = (min(_pvalues(gram, [*rest, *given], [own], outcome, nobs)) for own, *given in groups)
    return [inclusion_weight(pvalue, INCLUSION_ALPHA) for pvalue in pvalues]


def group_shares(
    gram: Gram,
    additive: list[Terms],
    groups: list[list[Terms]],
    outcome: Terms,
    nobs: int,
    continuous: bool,
) -> list[float]:
    """Each group's weight, from 0 to 1, beside a fit that has the test's directions in it."""
    pairs = [_pvalues(gram, additive, group, outcome, nobs) for group in groups]
    pvalues = list(map(min, pairs))
    least = 0.0
    if groups and not continuous:
        every = in_stable_order(groups)
        jointly = min(pairs[0][0], _pvalues(gram, additive, every, outcome, nobs)[1])
        level = DISCRETE_ALPHA * max(LOW_POWER_ROWS / nobs, 1)
        least = inclusion_weight(min(jointly, len(groups) * min(pvalues)), level)
    return [max(inclusion_weight(p, INCLUSION_ALPHA), least) for p in pvalues]


def _pvalues(
    gram: Gram, additive: list[Terms], group: list[Terms], outcome: Terms, n: int
) -> list[float]:
    """The likelihood-ratio p-values of the group's first part alone, and of all of it."""
    left, ranks = gram.nested_fits([*additive, *group], outcome)
    base, pvalues = len(additive) - 1, []
    for grown in (base + 1, -1):
        gain = n * math.log(left[base] / left[grown]) * (1 - ranks[grown] / n)
        pvalues.append(special.chdtrc(max(ranks[grown] - ranks[base], 1), max(gain, 0)))
    return list(map(float, pvalues))
