"""Which covariates matter, so that a limited basis is spent on them.

With three covariates or fewer there is nothing to choose. With more, each is tested in an additive
fit of T and of Y. The strongest enter interactions one by one, and the rest through linear indices.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.algebra import definite_inverse
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Products, Terms, width
from krcd.inference.gram import INDEPENDENT, Gram, sum_gram

ALWAYS_LEADING = 3
MOST_LEADING = 4
MOST_COLUMNS = 800
# A strong linear effect is a weak hint of interactions that the screen cannot see.
LINEAR_HINT = 0.1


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

    for_t, for_y, curving = _evidence(space)
    threshold = -special.ndtri(0.01 / max(1, len(covariates) / 3))
    matters = np.maximum(for_t, np.maximum(for_y, curving)) > threshold
    # Misfit can pass for confounding only in a covariate that both moves T and curves Y.
    risk = (1 + for_t) * (1 + curving + LINEAR_HINT * for_y)
    ranked = [covariates[j] for j in np.lexsort((-np.round(risk, 6), ~matters))]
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


def _evidence(space: Space) -> list[Floats]:
    """How clearly each covariate moves T, moves Y, and moves Y other than in a straight line."""
    inputs = [TREATMENT, *space.covariates]
    room = min(space.rows.nobs / 3, MOST_COLUMNS) - len(inputs)
    curved = [row for row in inputs if len(space.marginal(row).values) > 2]
    curves: dict[int, Terms] = {row: Products.pairs([]) for row in inputs}
    for row in curved:
        if 3 * len(curved) + len(inputs) < room:
            curves[row] = space.marginal(row).even_spline(5)
        elif len(curved) < room + space.rows.nobs / 3:
            curves[row] = Products.pairs([(row, row)])
    crossing = len(inputs) + width(curves.values()) < room
    crossed = {row: Products.pairs([(TREATMENT, row)] * crossing) for row in space.covariates}
    lines = {row: Products.linear([row]) for row in inputs}
    constant = Products.linear([space.coordinates.constant])
    outcome = Products.linear([space.coordinates.outcome])
    every = [constant, outcome, *lines.values(), *curves.values(), *crossed.values()]
    gram = sum_gram(space, every, "Screening covariates")

    relevance = partial(_relevance, gram, nobs=space.summary.effective_rows)
    additive: list[list[Terms]] = [[lines[row], curves[row]] for row in space.covariates]
    nonlinear: list[list[Terms]] = [[curves[row], crossed[row]] for row in space.covariates]
    return [
        relevance([constant], additive, lines[TREATMENT]),
        relevance([constant, lines[TREATMENT], curves[TREATMENT]], additive, outcome),
        relevance([constant, *lines.values(), curves[TREATMENT]], nonlinear, outcome),
    ]


def _relevance(
    gram: Gram, always: list[Terms], groups: list[list[Terms]], target: Terms, nobs: float
) -> Floats:
    """For each group, the Wald test of leaving it out, as a normal deviate of at least 0."""
    parts = [*always, *(part for group in groups for part in group), target]
    scaled = gram.correlations(parts)
    inverse = definite_inverse(scaled[:-1, :-1] + INDEPENDENT * np.eye(len(scaled) - 1))
    coefficients = inverse @ scaled[:-1, -1]
    left = max(1 - float(coefficients @ scaled[:-1, -1]), INDEPENDENT)
    noise = left / max(nobs - len(inverse), nobs / 10)
    deviates = np.zeros(len(groups))
    stop = width(always)
    for j, group in enumerate(groups):
        df = width(group)
        if not df:
            continue
        own, stop = slice(stop, stop + df), stop + df
        wald = coefficients[own] @ np.linalg.solve(inverse[own, own], coefficients[own]) / noise
        deviates[j] = (np.cbrt(wald / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
    return np.maximum(deviates, 0)


def _indices(space: Space, rest: list[int]) -> list[Floats]:
    """What the covariates `rest` add to the linear predictors of T and of Y, made uncorrelated."""
    correlation = space.summary.correlation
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
