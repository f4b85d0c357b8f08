"""Variable screening: which covariates get the splines and products of a basis of limited size.

With three covariates or fewer there is nothing to choose. With p of them, additive regressions give
each three Wald tests, as normal deviates: z_T for its terms in the fit of T, z_Y for those in the
fit of Y, and z_C for its curve and its product with T in the fit of Y. Each product x_j x_k gets
a robust score test on the residuals r of those fits,

    z_jk = |sum r x_j x_k| / sqrt(sum (r x_j x_k)^2),

with Bonferroni's correction for the p - 1 partners, which can raise z_T or z_C. A covariate is
active if a deviate is significant at 0.03 / p, and the active are ranked by

    (1 + z_T) (1 + z_C + z_Y / 10).

Up to five of them all enter the Gaussian kernel. Of more, the first three do, and the rest through
their parts in the linear predictors of T and of Y.

Of very many covariates, only those with the largest (1 + |z_T|) (1 + |z_Y|) in linear fits are
screened so. The others stay in every fit, as linear terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.engine.algebra import definite_inverse, inverse_root
from krcd.engine.basis.factors import uncorrelated
from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products, Terms, width
from krcd.engine.budgets import MAX_INPUTS, MAX_OUTCOME_BASIS, MAX_RARE_INPUTS, RARE_SHARE
from krcd.engine.gram import INDEPENDENT, Gram, Orthonormal, sum_gram
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block

# The kernel's functions of one degree multiply with its coordinates, so it can take only a few.
# Two indices would save nothing on two covariates, and would turn with every row.
ALWAYS_LEADING, MOST_LEADING = 3, 5
MOST_PAIRS = 40  # each may bring two columns: its product, and that times T
# A strong linear effect is a weak hint of interactions that the screen cannot see.
LINEAR_HINT = 0.1


@dataclass(frozen=True)
class PairEvidence:
    """Normal deviates of at least 0, allowing for the number of partners that each input has."""

    inputs: tuple[int, ...]
    of_treatment: Floats
    of_outcome: Floats  # in its level, or in the treatment's effect on it

    def past(self, threshold: float) -> tuple[tuple[int, int], ...]:
        """The clearest pairs first."""
        deviates = np.triu(np.maximum(self.of_treatment, self.of_outcome)).round(6)
        order = np.argsort(-deviates, axis=None, kind="stable")[:MOST_PAIRS]
        places = zip(*np.unravel_index(order, deviates.shape), strict=True)
        found = ((self.inputs[j], self.inputs[k]) for j, k in places if deviates[j, k] > threshold)
        return tuple((min(pair), max(pair)) for pair in found)


def screen(space: Space) -> tuple[Space, Roles]:
    """Give the covariates their roles. The space gains the indices."""
    space = _with_fewer_inputs(space)
    covariates = list(space.inputs)
    if len(covariates) <= ALWAYS_LEADING:
        return space, Roles(tuple(covariates), tuple(covariates))

    (on_treatment, on_outcome, nonlinear_on_outcome), pairs = _evidence(space)
    on_treatment = np.maximum(on_treatment, pairs.of_treatment.max(axis=1))
    nonlinear_on_outcome = np.maximum(nonlinear_on_outcome, pairs.of_outcome.max(axis=1))
    threshold = -special.ndtri(0.01 / max(1, len(covariates) / 3))
    matters = np.maximum(on_treatment, np.maximum(on_outcome, nonlinear_on_outcome)) > threshold
    # Misfit can pass for confounding only in a covariate that both moves T and curves Y.
    priority = (1 + on_treatment) * (1 + nonlinear_on_outcome + LINEAR_HINT * on_outcome)
    ranked = [covariates[j] for j in np.lexsort((-np.round(priority, 6), ~matters))]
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


def _with_fewer_inputs(space: Space) -> Space:
    alone = [row for row in space.inputs if row not in space.scores]
    if len(alone) <= MAX_RARE_INPUTS:
        return space
    rare = {row for row in alone if space.marginal(row).shares.max() >= 1 - RARE_SHARE}
    if len(rare) <= MAX_RARE_INPUTS and len(alone) <= MAX_INPUTS:
        return space
    size = space.coordinates.constant
    inverse = definite_inverse(space.correlation[:size, :size] + INDEPENDENT * np.eye(size))
    sizes = np.sqrt(inverse.diagonal())
    partial_correlations = inverse[[TREATMENT, -1]] / sizes / sizes[[TREATMENT, -1], None]
    priority = (1 + np.abs(partial_correlations) * space.effective_rows**0.5).prod(axis=0).round(6)
    ranked = sorted(alone, key=lambda row: -priority[row])
    surplus = {*[row for row in ranked if row in rare][MAX_RARE_INPUTS:]}
    surplus.update([row for row in ranked if row not in surplus][MAX_INPUTS:])
    inputs = tuple(row for row in space.inputs if row not in surplus)
    return replace(space, inputs=inputs, linear_only=frozenset(surplus))


def _evidence(space: Space) -> tuple[list[Floats], PairEvidence]:
    """How clearly each covariate moves T, moves Y, and moves Y other than in a straight line."""
    inputs = [TREATMENT, *space.inputs]
    room = min(space.nobs / 3, MAX_OUTCOME_BASIS) - len(inputs)
    curved = space.curved(inputs)
    curves: dict[int, Terms] = {row: Products.pairs([]) for row in inputs}
    for row in curved:
        if 3 * len(curved) + len(inputs) < room:
            curves[row] = space.marginal(row).even_spline(5)
        elif len(curved) < room + space.nobs / 3:
            curves[row] = Products.pairs([(row, row)])
    crossing = len(inputs) + width(curves.values()) < room
    crossed = {row: Products.pairs([(TREATMENT, row)] * crossing) for row in space.inputs}
    linear = {row: Products.linear([row]) for row in inputs}
    constant = Products.linear([space.coordinates.constant])
    outcome = Products.linear([space.coordinates.outcome])
    every = [constant, outcome, *linear.values(), *curves.values(), *crossed.values()]
    gram = sum_gram(space, every, "Screening covariates")

    relevance = partial(_relevance, gram, nobs=space.effective_rows)
    additive: list[list[Terms]] = [[linear[row], curves[row]] for row in space.inputs]
    nonlinear: list[list[Terms]] = [[curves[row], crossed[row]] for row in space.inputs]
    basis = gram.orthonormal([constant, *(part for parts in additive for part in parts)])
    return [
        relevance([constant], additive, linear[TREATMENT]),
        relevance([constant, linear[TREATMENT], curves[TREATMENT]], additive, outcome),
        relevance([constant, *linear.values(), curves[TREATMENT]], nonlinear, outcome),
    ], _screen_pairs(space, gram, basis, linear[TREATMENT], outcome)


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
    deviates = np.zeros(len(groups))  # by Wilson and Hilferty's cube root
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


def _screen_pairs(
    space: Space, gram: Gram, additive: Orthonormal, treatment: Terms, outcome: Terms
) -> PairEvidence:
    """A robust score test of each product of two inputs, on the residuals of `additive`."""
    left = gram.residual_products(additive, [treatment, outcome])
    slope = left[0, 1] / max(left[0, 0], 1e-12)
    residuals = Residuals.of(space, gram, additive, [treatment, outcome], leverage=False)
    # The residuals on fixed effects are those of all the rows, so they cannot be thinned.
    rows = space.rows if space.absorption else space.thinned().rows
    scores, variances = rows.total(
        partial(_pair_scores, residuals, list(space.inputs), slope),
        block_rows=rows_per_block(residuals.width + 3 * len(space.inputs)),
        label="Screening pairs",
        progress=space.progress,
    )
    size = np.abs(scores) / np.sqrt(variances + 1e-12)
    partners = len(space.inputs) - 1
    deviates = -special.ndtri_exp(
        np.minimum(special.log_ndtr(-size) + np.log(partners), -np.log(2))
    )
    deviates *= 1 - np.eye(len(space.inputs))
    return PairEvidence(space.inputs, deviates[0], deviates[1:].max(axis=0))


def _pair_scores(residuals: Residuals, inputs: list[int], slope: float, block: Block) -> Floats:
    fit = residuals(block)
    v, error = fit.residuals[0], fit.residuals[1] - slope * fit.residuals[0]
    root = 1 if fit.root_weights is None else fit.root_weights
    x, sums = fit.z[inputs], np.empty((2, 3, len(inputs), len(inputs)))
    for j, target in enumerate((v * root, error * root, v * error)):
        sums[0, j] = (x * target) @ x.T
        squares = x * x * target
        sums[1, j] = squares @ squares.T
    return sums


def _indices(space: Space, rest: list[int]) -> list[Floats]:
    """What the inputs `rest` add to the linear predictors of T and of Y, made uncorrelated."""
    correlation, others = space.correlation, [row for row in space.inputs if row not in rest]

    def coefficients(given: list[int], target: int) -> Floats:
        rows = [*rest, *given]
        among = correlation[np.ix_(rows, rows)] + INDEPENDENT * np.eye(len(rows))
        return (definite_inverse(among) @ correlation[rows, target])[: len(rest)]

    on_treatment = coefficients(others, TREATMENT)
    on_outcome = coefficients([*others, TREATMENT], space.coordinates.outcome)
    return uncorrelated(np.array([on_treatment, on_outcome]), correlation[np.ix_(rest, rest)])
