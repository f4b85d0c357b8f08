"""Which covariates matter, so that a limited basis is spent on them.

With three covariates or fewer there is nothing to choose. With more, each is tested in an additive
fit of T and of Y, and each pair on that fit's residuals. The strongest enter interactions one by
one, and the rest through linear indices.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.engine.algebra import definite_inverse, inverse_root
from krcd.engine.basis.factors import uncorrelated
from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products, Terms, width
from krcd.engine.gram import INDEPENDENT, Gram, sum_gram
from krcd.engine.selection.pairs import PairEvidence, screen_pairs

# The kernel's functions of one degree multiply with its coordinates, so it can take only a few.
# Two indices would save nothing on two covariates, and would turn with every row.
ALWAYS_LEADING, MOST_LEADING = 3, 5
MOST_COLUMNS = 800  # as in the outcome's widest basis
# A strong linear effect is a weak hint of interactions that the screen cannot see.
LINEAR_HINT = 0.1


def screen(space: Space) -> tuple[Space, Roles]:
    """Give the covariates their roles. The space gains the indices."""
    covariates = list(space.inputs)
    if len(covariates) <= ALWAYS_LEADING:
        return space, Roles(tuple(covariates), tuple(covariates))

    (for_t, for_y, curving), pairs = _evidence(space)
    for_t = np.maximum(for_t, pairs.of_treatment.max(axis=1))
    curving = np.maximum(curving, pairs.of_outcome.max(axis=1))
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
        pairs=pairs.past(threshold),
    )


def _evidence(space: Space) -> tuple[list[Floats], PairEvidence]:
    """How clearly each covariate moves T, moves Y, and moves Y other than in a straight line."""
    inputs = [TREATMENT, *space.inputs]
    room = min(space.nobs / 3, MOST_COLUMNS) - len(inputs)
    curved = space.curved(inputs)
    curves: dict[int, Terms] = {row: Products.pairs([]) for row in inputs}
    for row in curved:
        if 3 * len(curved) + len(inputs) < room:
            curves[row] = space.marginal(row).even_spline(5)
        elif len(curved) < room + space.nobs / 3:
            curves[row] = Products.pairs([(row, row)])
    crossing = len(inputs) + width(curves.values()) < room
    crossed = {row: Products.pairs([(TREATMENT, row)] * crossing) for row in space.inputs}
    lines = {row: Products.linear([row]) for row in inputs}
    constant = Products.linear([space.coordinates.constant])
    outcome = Products.linear([space.coordinates.outcome])
    every = [constant, outcome, *lines.values(), *curves.values(), *crossed.values()]
    gram = sum_gram(space, every, "Screening covariates")

    relevance = partial(_relevance, gram, nobs=space.effective_rows)
    additive: list[list[Terms]] = [[lines[row], curves[row]] for row in space.inputs]
    nonlinear: list[list[Terms]] = [[curves[row], crossed[row]] for row in space.inputs]
    basis = gram.orthonormal([constant, *(part for parts in additive for part in parts)])
    return [
        relevance([constant], additive, lines[TREATMENT]),
        relevance([constant, lines[TREATMENT], curves[TREATMENT]], additive, outcome),
        relevance([constant, *lines.values(), curves[TREATMENT]], nonlinear, outcome),
    ], screen_pairs(space, gram, basis, lines[TREATMENT], outcome)


def _relevance(
    gram: Gram, always: list[Terms], groups: list[list[Terms]], target: Terms, nobs: float
) -> Floats:
    """For each group, the Wald test of leaving it out, as a normal deviate of at least 0."""
    parts = [*always, *(part for group in groups for part in group), target]
    scaled = gram.correlations(parts)
    inverse = definite_inverse(scaled[:-1, :-1] + INDEPENDENT * np.eye(len(scaled) - 1))
    coefficients = inverse @ scaled[:-1, -1]
    left = max(scaled[-1, -1] - float(coefficients @ scaled[:-1, -1]), INDEPENDENT)
    noise = left / max(nobs - len(inverse), nobs / 10)
    deviates = np.zeros(len(groups))
    stop = width(always)
    for j, group in enumerate(groups):
        df = width(group)
        if not df:
            continue
        own, stop = slice(stop, stop + df), stop + df
        whitened = inverse_root(inverse[own, own]) @ coefficients[own]
        mean_square = float(whitened @ whitened) / noise / df
        deviates[j] = (mean_square ** (1 / 3) - 1 + 2 / (9 * df)) / (2 / (9 * df)) ** 0.5
    return np.maximum(deviates, 0)


def _indices(space: Space, rest: list[int]) -> list[Floats]:
    """What the inputs `rest` add to the linear predictors of T and of Y, made uncorrelated."""
    correlation, others = space.correlation, [row for row in space.inputs if row not in rest]

    def coefficients(given: list[int], target: int) -> Floats:
        rows = [*rest, *given]
        among = correlation[np.ix_(rows, rows)] + INDEPENDENT * np.eye(len(rows))
        return (definite_inverse(among) @ correlation[rows, target])[: len(rest)]

    for_t = coefficients(others, TREATMENT)
    for_y = coefficients([*others, TREATMENT], space.coordinates.outcome)
    return uncorrelated(np.array([for_t, for_y]), correlation[np.ix_(rest, rest)])
