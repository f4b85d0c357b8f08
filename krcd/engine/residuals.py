"""Least squares residuals and the means to their leverages, for one block of rows at a time.

For targets Y, such as the treatment and the outcome, a basis B and sampling weights W,

    e = W^(1/2) (Y - B c),    c = (B'WB)^-1 B'WY,

where c comes from a Gram matrix that is already summed. With fixed effects, Y and B are first
demeaned. If Q is W^(1/2) B made orthonormal, row i has the leverage h_i = |Q_i|^2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import triangular_square
from krcd.engine.basis.features import SparseFeatures
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.terms import Terms, evaluate, evaluate_compactly
from krcd.engine.gram import Gram, Orthonormal
from krcd.rows.blocks import Block

# With this many rows for each function, every row is given the mean leverage P / N, since the rows'
# own leverages cost as much as the Gram matrix did.
ROWS_FOR_MEAN_LEVERAGE = 300


class BlockFit(NamedTuple):
    """`residuals` and `basis` are scaled by `root_weights`; `z` and `targets` are not."""

    z: Floats
    targets: Floats
    residuals: Floats
    root_weights: Floats | None
    basis: Floats
    lower: Floats | None  # makes `basis` orthonormal, if it is not yet


@dataclass(frozen=True)
class Residuals:
    coordinates: Coordinates
    basis: Orthonormal
    targets: tuple[Terms, ...]
    coefficients: Floats  # targets by the basis' own functions
    level_effects: Floats | None  # of the targets, and then of the basis
    orthonormal: bool  # whether each block's basis is made so, for the rows' own leverages

    @classmethod
    def of(
        cls,
        space: Space,
        gram: Gram,
        basis: Orthonormal,
        targets: Sequence[Terms],
        *,
        fitted: Floats | None = None,
        leverage: bool | None = None,
    ) -> Residuals:
        """`fitted` replaces least squares. By default `leverage` is found where it matters."""
        fitted = gram.project(basis, targets) if fitted is None else fitted
        coefficients, effects = fitted @ basis.lower, gram.level_effects
        if effects is not None:
            of_basis = effects[basis.columns]
            effects = np.vstack(
                [effects[gram.columns(targets)] - coefficients @ of_basis, of_basis]
            )
        if leverage is None:
            leverage = space.effective_rows < ROWS_FOR_MEAN_LEVERAGE * len(basis)
        if effects is not None and not leverage:
            effects = effects[: len(fitted)].copy()
        return cls(space.coordinates, basis, tuple(targets), coefficients, effects, leverage)

    @property
    def width(self) -> int:
        return len(self.basis) + 3 * len(self.coefficients) + self.coordinates.size

    @cached_property
    def _inverse_gram(self) -> Floats:
        return triangular_square(self.basis.lower)

    def _of_sparse(
        self, z: Floats, targets: Floats, basis: SparseFeatures, root_weights: Floats | None
    ) -> BlockFit:
        residuals = targets - self.coefficients @ basis
        if root_weights is not None:
            residuals *= root_weights
        basis, lower = replace(basis, scale=root_weights), self.basis.lower
        if self.orthonormal:
            basis = replace(basis, lower=lower, inverse_gram=self._inverse_gram)
        left = None if self.orthonormal else lower
        return BlockFit(z, targets, residuals, root_weights, cast(Floats, basis), left)

    def __call__(self, block: Block) -> BlockFit:
        z, root_weights = self.coordinates.compactly(block), self.coordinates.root_weights(block)
        basis = (evaluate if self.coordinates.within else evaluate_compactly)(self.basis.parts, z)
        targets = evaluate(self.targets, z)
        if isinstance(basis, SparseFeatures):
            return self._of_sparse(z, targets, basis, root_weights)
        residuals = np.zeros_like(targets)
        if len(basis):
            _core.multiply(self.coefficients, basis, residuals)
        np.subtract(targets, residuals, out=residuals)
        within, effects = self.coordinates.within, self.level_effects
        if within is not None and effects is not None:
            within.remove(residuals, block, effects[: len(residuals)])
            if self.orthonormal:
                within.remove(basis, block, effects[len(residuals) :])
            else:  # only clusters' means would use it, and the effects take most of those
                basis = basis[:0]
        if root_weights is not None:
            residuals *= root_weights
            basis *= root_weights
        if self.orthonormal:
            _core.transform(self.basis.lower, basis)
        lower = None if self.orthonormal else self.basis.lower
        return BlockFit(z, targets, residuals, root_weights, basis, lower)
