"""The adaptive method's last two passes: the weighted fit, then residuals and their covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.algebra import mirrored
from krcd.basis.column_summary import Scaling
from krcd.basis.space import Coordinates, Space
from krcd.basis.terms import Terms, evaluate, width
from krcd.inference.gram import Orthonormal
from krcd.inference.sandwich import Sandwich, SandwichSums
from krcd.rows.blocks import Block, rows_per_block


def psi_gram(space: Space, basis: Orthonormal, scaling: Scaling) -> Floats:
    """Q Psi Q' for the orthonormal basis Q, where psi is the squared norm of `scaling`'s Z."""
    lower_half = space.rows.total(
        partial(_block_psi_gram, space.coordinates, basis.parts, scaling),
        block_rows=rows_per_block(len(basis)),
        label="Weighted fit",
        progress=space.progress,
    )
    gram = mirrored(lower_half)
    _core.transform(basis.lower, gram)
    gram = np.ascontiguousarray(gram.T)
    _core.transform(basis.lower, gram)
    return gram


def _psi(scaling: Scaling, block: Block) -> Floats:
    psi = np.empty(len(block))
    _core.squared_norms(scaling(block), psi)
    return psi


def _block_psi_gram(
    coordinates: Coordinates, parts: tuple[Terms, ...], scaling: Scaling, block: Block
) -> Floats:
    features = evaluate(parts, coordinates(block))
    scale, root_weights = np.sqrt(_psi(scaling, block)), coordinates.root_weights(block)
    gram = np.zeros((len(features), len(features)))
    _core.add_gram(features, scale if root_weights is None else scale * root_weights, gram)
    return gram


class ResidualSums(NamedTuple):
    sandwich: SandwichSums
    bins: Floats  # by bin of V: rows, weight, V, squared residual, the directions, the residual
    fourth_powers: float  # of the residual


@dataclass(frozen=True)
class ResidualPass:
    """Sums the statistics (landmark differences, then directions) with the residual of Y.

    `targets` are the directions and Y, and `fitted` their coefficients on the basis.
    """

    coordinates: Coordinates
    basis: Orthonormal
    targets: tuple[Terms, ...]
    fitted: Floats
    scaling: Scaling
    weighted: Floats
    plain: Floats
    sandwich: Sandwich
    binned_row: int
    edges: Floats

    def run(self, space: Space) -> ResidualSums:
        return space.rows.total(
            self,
            block_rows=rows_per_block(len(self.basis) + len(self.plain) + width(self.targets)),
            label="Testing",
            progress=space.progress,
        )

    def __call__(self, block: Block) -> ResidualSums:
        z, root_weights = self.coordinates(block), self.coordinates.root_weights(block)
        basis, targets = evaluate(self.basis.parts, z), evaluate(self.targets, z)
        if root_weights is not None:
            basis *= root_weights
            targets *= root_weights
        _core.transform(self.basis.lower, basis)
        stacked = np.empty((len(self.plain) + len(targets), len(block)))
        differences, residuals = stacked[: len(self.plain)], stacked[len(self.plain) :]
        _core.influence(self.weighted, self.plain, basis, _psi(self.scaling, block), differences)
        _core.multiply(self.fitted, basis, residuals)
        np.subtract(targets, residuals, out=residuals)
        bins = self._binned(z[self.binned_row], residuals, root_weights)
        squares = residuals[-1] ** 2
        sandwich = self.sandwich.block_sums(stacked, basis, block.groups, root_weights)
        return ResidualSums(sandwich, bins, float(squares @ squares))

    def _binned(self, v: Floats, residuals: Floats, root_weights: Floats | None) -> Floats:
        values = np.empty((4 + len(residuals), len(v)))
        values[:2], values[2], values[4:] = 1, v, residuals
        if root_weights is not None:
            values[1:3] *= root_weights**2
            values[4:] *= root_weights
        np.square(values[-1], out=values[3])
        sums = np.zeros((len(values), len(self.edges) + 1))
        _core.add_by_group(
            values, np.searchsorted(self.edges, v).astype(np.int64, copy=False), sums
        )
        return sums
