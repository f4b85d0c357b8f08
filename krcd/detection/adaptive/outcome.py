"""The fit of g in E[Y | T, X] = g(T, X) + m(V): an undersmoothed, model-averaged series regression.

A candidate (a, b) has a levels of additive splines and b levels of interactions. Each is scored by

    AIC = n log RSS + 2 rank,

with a spline in V included, so that none gains by fitting m. Those near the best are made a level
richer on each axis, lose that spline, and are averaged: S = sum_k w_k S_k, for hat matrices S_k.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain, compress

import numpy as np

from krcd._typing import Floats
from krcd.detection.adaptive.directions import Directions
from krcd.detection.adaptive.dispersion import background_terms, dispersion
from krcd.detection.adaptive.fading import nested_sets, weights_by_rows
from krcd.detection.adaptive.modifiers import (
    coarsened,
    found_groups,
    found_shares,
    group_shares,
    in_stable_order,
    modifier_groups,
)
from krcd.detection.adaptive.propensity import Propensity
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width
from krcd.engine.budgets import LINK_KNOTS, MAX_OUTCOME_BASIS, ROWS_PER_FUNCTION
from krcd.engine.gram import Gram, Orthonormal, sum_gram
from krcd.engine.sampled_gram import Sketch, sampling_pays
from krcd.engine.selection.criteria import Candidate, averaged_fit, choose, criteria, weights_up_to

# Most studies need no more eigenfunctions than this, so these alone are tried first.
FIRST_OUTCOME_EIGENFUNCTIONS = 70
MIN_SPLINE_LEVELS = 3  # squares, and splines of 5 and 9 knots
# Levels of the modifiers' splines and of the additive ones, and the rows over which each finer pair
# takes over: 9 knots for the modifiers, 33 for the additive splines, then 17 for the modifiers.
DETAIL = ((1, 4), (2, 4), (2, 5), (3, 5))
DETAIL_ROWS = ((2000, 3000), (4000, 6000), (6000, 9000))
UNDERSMOOTHING_ALLOWANCE = 1.25  # undersmoothing may exceed the limit on columns by this factor
PENALTY, STRICT_PENALTY = 2, 4  # AIC's, and one under which noise seldom earns a function
AIC_WINDOW = 6  # Akaike's weight this far behind the best is 5% of the best's


@dataclass(frozen=True)
class OutcomeBasis:
    """`smoother` takes the least-squares coefficients on `basis` to those of the averaged fit.

    `capped` says that the criterion chose the richest basis within the limit on columns.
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
    sampled: bool  # whether `gram` rests on a sample of the rows

    def simulation_basis(self, nobs: int) -> Orthonormal:
        """A basis from which to simulate outcomes. AIC's would take fitted noise for truth."""
        a, b = choose(self.gram, self.sieve, self.always, self.outcome, nobs, STRICT_PENALTY)
        return self.gram.orthonormal([*self.always[:3], *self.sieve.candidate(a, b)])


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
    distinct = max(space.distinct_rows, len(linear) + 2)
    residual_df = distinct - len(linear)
    room = min(distinct / ROWS_PER_FUNCTION, MAX_OUTCOME_BASIS + len(space.linear_only)) - len(
        linear
    )
    room = max(room, min(30, residual_df / 3))
    details = weights_by_rows(nobs, DETAIL, DETAIL_ROWS)
    finest = details[-1][0]
    link, groups = _link_and_modifiers(space, roles, treatment, propensity, residual_df)
    groups = coarsened(groups, finest[0])
    background = [] if continuous else background_terms(space, roles)
    along = [] if propensity.row is None or continuous else [(TREATMENT, propensity.row)]
    with_propensity = Products.pairs(along)
    # With the directions in every candidate, the choice has no reason to chase a confounder.
    lines = [linear, directions.linear]
    always, searched = [*lines, roles.found, *directions.parts[:1]], found_groups(roles)
    others = [*directions.parts, link, outcome, constant, bumps, with_propensity, *background]

    first = build_sieve(
        space,
        roles,
        with_treatment=True,
        room=room,
        most_knots=33,
        most_kernel=FIRST_OUTCOME_EIGENFUNCTIONS,
    )
    first, known, sketch = replace(first, splines=first.splines[: finest[1]]), None, None

    def weigh(gram: Gram, sieve: Sieve, rows: int) -> tuple[list[dict[Candidate, float]], bool]:
        """The candidates' weights at each level of detail, and whether `sieve` is wide enough."""
        aic = criteria(gram, sieve, always, outcome, rows, PENALTY)
        weighed = [weights_up_to(aic, levels, AIC_WINDOW) for (_, levels), _ in details]
        wanted = max(_richer_level(sieve, b) for _, b in chain(*weighed))
        return weighed, sieve.complete or wanted <= len(sieve.interactions)

    modifiers = [*chain(*searched), *in_stable_order(groups)]
    for sieve in (first, first.completed()):
        spanning = [*lines, *sieve.splines, link, *modifiers, *sieve.interactions]
        every = [*always, *others, *spanning]
        if sampled := sampling_pays(space, every):
            sketch = Sketch(space, every, outcome, "Choosing a basis", sketch)
            weighed, enough = weigh(sketch.first, sieve, sketch.rows)
            if not enough:  # if the subsample wants a wider sieve, all the rows would
                continue
            # The fit that is tested leaves m(V) in its residual. It lies near one of these two.
            likely = sieve.candidate(*_undersmooth(sieve, *_top_weighted(weighed[-1])))
            sums = sketch.summed([[*lines, link, *likely], list(dict.fromkeys(spanning))])
            gram = sums.gram()
        else:
            every = [*(part for part in every if part is not outcome), outcome]
            gram = known = sum_gram(space, every, "Choosing a basis", known)
        weighed, enough = weigh(gram, sieve, nobs)
        if enough:
            break

    fits: dict[tuple[Terms, ...], float] = defaultdict(float)
    factor = 0.0
    for ((fineness, levels), share), weights in zip(details, weighed, strict=True):
        coarse, own = replace(sieve, splines=sieve.splines[:levels]), coarsened(groups, fineness)
        best = _top_weighted(weights)
        a, b = _undersmooth(coarse, *best)
        additive = [*lines, *directions.parts[:1], link, *sieve.splines[:a]]
        plain = [*additive, roles.found]
        factor += share * dispersion(space, gram, [*plain, with_propensity], background, outcome)
        needs = group_shares(gram, plain, own, outcome, nobs, continuous)
        if own and propensity.sole is not None:
            needs[roles.leading.index(propensity.sole)] = 1
        # One row can change what the search finds, so it enters only if all the rest misses it.
        rest = [*additive, *chain(*compress(own, needs)), *sieve.interactions[:b]]
        needs += found_shares(gram, rest, searched, outcome, nobs)
        own += searched
        for chosen, of_set in nested_sets(needs):
            for candidate, weight in weights.items():
                richer = sieve.candidate(*_undersmooth(coarse, *candidate))
                parts = {*lines, link, *richer, *(part for j in chosen for part in own[j])}
                fits[tuple(part for part in spanning if part in parts)] += share * of_set * weight

    # However few the rows, a third of those that a linear fit leaves are kept for the residuals.
    basis, smoother = averaged_fit(gram, spanning, fits, nobs, distinct - max(residual_df // 3, 2))
    capped = False
    if _at_top(sieve, *best):
        # AIC overfits heteroskedastic or clustered noise. A stricter penalty tells the two apart.
        penalty = STRICT_PENALTY * nobs / space.effective_rows
        penalty *= math.sqrt(nobs / (space.rows.n_groups or nobs))
        capped = _at_top(sieve, *choose(gram, sieve, always, outcome, nobs, penalty))
    if sampled:
        near = np.zeros(len(gram.squares))
        near[basis.columns] = gram.project(basis, [outcome])[0] @ smoother @ basis.lower
        gram = sums.gram(near)
    total = float(gram.residual_products(gram.orthonormal([constant]), [outcome])[0, 0])
    return OutcomeBasis(
        basis, smoother, gram, outcome, capped, sieve, always, factor, total, sampled
    )


def _link_and_modifiers(
    space: Space, roles: Roles, treatment: TreatmentFit, propensity: Propensity, residual_df: int
) -> tuple[Terms, list[list[Terms]]]:
    """Splines that are always fitted, and groups that are if needed."""
    knots = LINK_KNOTS if residual_df > 40 else 3 if residual_df > 12 else 2
    rows = filter(None, (space.link, space.log_mean))
    link = Hinges.joined([space.marginal(row).even_spline(knots) for row in rows])
    groups = modifier_groups(space, roles, treatment) if residual_df > 120 else []
    if propensity.row is None:
        return link, groups
    # A function of V is in part one of the propensity, which needs no confounder. With few
    # treatment values it is a large part. Otherwise it must pass a test, for it costs power.
    spline = space.marginal(propensity.row).even_spline(knots)
    if treatment.continuous:
        return link, [*groups, [spline]]
    return Hinges.joined([link, spline]), groups


def _top_weighted(weights: dict[Candidate, float]) -> Candidate:
    return max(weights, key=lambda candidate: round(weights[candidate], 4))


def _richer_level(sieve: Sieve, b: int) -> int:
    """The levels of interactions after undersmoothing."""
    return b + (2 if b >= sieve.first_kernel else 1)


def _undersmooth(sieve: Sieve, a: int, b: int) -> Candidate:
    """At AIC's choice the bias left is as large as the noise, enough for many false alarms."""
    b = min(_richer_level(sieve, b), len(sieve.interactions))
    rich = min(max(a + 1, MIN_SPLINE_LEVELS), len(sieve.splines))
    while rich > a and width(sieve.candidate(rich, b)) > UNDERSMOOTHING_ALLOWANCE * sieve.room:
        rich -= 1
    return rich, b


def _at_top(sieve: Sieve, a: int, b: int) -> bool:
    """Whether the choice leaves no richer level on an axis that is still not exhaustive."""
    no_more_kernel = sieve.complete and sieve.first_kernel <= b == len(sieve.interactions)
    return no_more_kernel or MIN_SPLINE_LEVELS < a == len(sieve.splines)
