"""Which covariates matter, so that a limited basis is spent on them.

With three covariates or fewer there is nothing to choose. With more, each is tested in an additive
fit of T and of Y. The strongest enter interactions one by one, and the rest through linear indices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.algebra import definite_inverse
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Products, Terms
from krcd.inference.gram import INDEPENDENT, Gram, sum_gram

ALWAYS_LEADING = 3
MOST_LEADING = 4
MOST_COLUMNS = 800


@dataclass(frozen=True)
class Roles:
    """Rows of the coordinates, the most relevant first. Other covariates enter linearly."""

    active: tuple[int, ...]  # get splines and products
    leading: tuple[int, ...]  # also get Gaussian sections; linear indices are among them


def screen(space: Space) -> tuple[Space, Roles]:
    """Give the covariates their roles. The space gains the indices."""
    covariates = list(space.covariates)
    if len(covariates) <= ALWAYS_LEADING:
        return space, Roles(tuple(covariates), tuple(covariates))

    inputs = [TREATMENT, *covariates]
    room = min(space.rows.nobs / 3, MOST_COLUMNS)
    curved = [row for row in inputs if len(space.marginal(row).values) > 2]
    terms: dict[int, list[Terms]] = {row: [Products.linear([row])] for row in inputs}
    for row in curved:
        if len(inputs) + 3 * len(curved) < room:
            terms[row].append(space.marginal(row).bends(5))
        elif len(inputs) + len(curved) < 2 * room:
            terms[row].append(Products.pairs([(row, row)]))
    constant = Products.linear([space.coordinates.constant])
    outcome = Products.linear([space.coordinates.outcome])
    every = [constant, outcome, *(part for parts in terms.values() for part in parts)]
    gram = sum_gram(space, every, "Screening covariates")

    groups = [terms[row] for row in covariates]
    nobs = space.survey.effective_rows
    for_t = _relevance(gram, [constant], groups, terms[TREATMENT][0], nobs)
    for_y = _relevance(gram, [constant, *terms[TREATMENT]], groups, outcome, nobs)
    threshold = -special.ndtri(0.01 / max(1, len(covariates) / 3))
    matters = np.maximum(for_t, for_y) > threshold
    # Misfit in a covariate can pass for confounding only where that covariate also moves T.
    order = np.argsort(
        -(2 * np.maximum(for_t, 0) + np.maximum(for_y, 0) + 100 * matters), kind="stable"
    )
    ranked = [covariates[j] for j in order]
    active = ranked[: max(int(matters.sum()), ALWAYS_LEADING)]
    leading = active if len(active) <= MOST_LEADING else active[:ALWAYS_LEADING]

    indices = []
    if len(active) > len(leading):
        rest = active[len(leading) :]
        for coefficients in _indices(space, rest):
            space, row = space.derive([Products.linear(rest)], coefficients)
            indices.append(row)
    return space, Roles(
        active=(*leading, *indices, *active[len(leading) :]),
        leading=(*leading, *indices),
    )


def _relevance(
    gram: Gram, always: list[Terms], groups: list[list[Terms]], target: Terms, nobs: float
) -> Floats:
    """For each group, the Wald test of leaving it out, as a normal deviate (Wilson-Hilferty)."""
    parts = [*always, *(part for group in groups for part in group), target]
    scaled = gram.correlations(parts)
    inverse = definite_inverse(scaled[:-1, :-1] + INDEPENDENT * np.eye(len(scaled) - 1))
    coefficients = inverse @ scaled[:-1, -1]
    left = max(1 - coefficients @ scaled[:-1, -1], INDEPENDENT)
    noise = left / max(nobs - len(inverse), nobs / 10)
    deviates = np.empty(len(groups))
    stop = sum(map(len, always))
    for j, group in enumerate(groups):
        df = sum(map(len, group))
        own, stop = slice(stop, stop + df), stop + df
        wald = coefficients[own] @ np.linalg.solve(inverse[own, own], coefficients[own]) / noise
        deviates[j] = (np.cbrt(wald / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
    return deviates


def _indices(space: Space, rest: list[int]) -> list[Floats]:
    """What the covariates `rest` add to the linear predictors of T and of Y, made uncorrelated."""
    correlation = space.survey.correlation
    among = correlation[np.ix_(rest, rest)]
    for_t = np.linalg.solve(correlation[1:-1, 1:-1], correlation[1:-1, 0])
    for_y = np.linalg.solve(correlation[:-1, :-1], correlation[:-1, -1])
    signs = np.sign(space.coordinates.scaling.factor[rest])
    found: list[Floats] = []
    for index in (for_t[np.array(rest) - 1], for_y[rest]):
        for earlier in found:
            index = index - earlier * (earlier @ among @ index)
        variance = index @ among @ index
        if variance > INDEPENDENT:
            found.append(index / np.sqrt(variance))
    return [index * signs for index in found]
