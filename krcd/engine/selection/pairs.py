"""Pairs of covariates that interact. One that acts only so is invisible to an additive fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.engine.basis.space import Space
from krcd.engine.basis.terms import Terms
from krcd.engine.gram import Gram, Orthonormal
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block

MOST_PAIRS = 40  # each may bring two columns: its product, and that times T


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


def screen_pairs(
    space: Space, gram: Gram, additive: Orthonormal, treatment: Terms, outcome: Terms
) -> PairEvidence:
    """A robust score test of each product of two inputs, on the residuals of `additive`."""
    left = gram.residual_products(additive, [treatment, outcome])
    slope = left[0, 1] / max(left[0, 0], 1e-12)
    residuals = Residuals.of(space, gram, additive, [treatment, outcome], leverage=False)
    # The residuals on fixed effects are those of all the rows, so they cannot be thinned.
    rows = space.rows if space.absorption else space.thinned().rows
    scores, variances = rows.total(
        partial(_block_sums, residuals, list(space.inputs), slope),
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


def _block_sums(residuals: Residuals, inputs: list[int], slope: float, block: Block) -> Floats:
    fit = residuals(block)
    v, error = fit.residuals[0], fit.residuals[1] - slope * fit.residuals[0]
    root = 1 if fit.root_weights is None else fit.root_weights
    x, sums = fit.z[inputs], np.empty((2, 3, len(inputs), len(inputs)))
    for j, target in enumerate((v * root, error * root, v * error)):
        sums[0, j] = (x * target) @ x.T
        squares = x * x * target
        sums[1, j] = squares @ squares.T
    return sums
