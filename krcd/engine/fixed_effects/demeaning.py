"""The within transformation for several fixed effects, by Frisch, Waugh and Lovell's theorem.

Let M subtract the weighted mean in each level of one factor, which can be done block by block since
no block cuts through its levels. Let D be the indicators of the other, "crossed" factors, and W the
weights. The residual of a function f on all the fixed effects is

    M (f - D a),    where    (D'WM D) a = D'WM f.

Both sides of those sparse normal equations add up over blocks, and conjugate gradients with a
diagonal preconditioner solves them. Where no factor can be demeaned, all are crossed, and M = I.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.errors import DataError
from krcd.rows.blocks import Block
from krcd.rows.group_sums import GroupSums

# The squared residual at which the solver stops, as a share of the function's squared length. It
# is far below the share at which a function counts as collinear.
SOLVER_TOLERANCE = 1e-24
MOST_ITERATIONS = 20_000  # only factors that few rows link come near it
FUNCTIONS_AT_ONCE = 32  # bounds the solver's memory, which is several vectors of levels for each


@dataclass(frozen=True)
class Within:
    """`demeaned` and `crossed` are columns of a block's effects, with these counts of `levels`."""

    demeaned: int | None
    crossed: tuple[int, ...]
    levels: tuple[int, ...]
    mean_weight: float

    @property
    def size(self) -> int:
        """The crossed levels, numbered on from one factor to the next."""
        return sum(self.levels)

    def remove(self, values: Floats, block: Block, coefficients: Floats | None = None) -> None:
        """Subtract the crossed levels' `coefficients`, a row for each of `values`, and demean."""
        if coefficients is not None:
            for codes in self._codes(block):
                values -= coefficients.take(codes, axis=1)
        if self.demeaned is not None:
            _core.demean_runs(values, self._bounds(block), self._weights(block))

    def level_sums(self, values: Floats, block: Block) -> GroupSums | None:
        """The weighted sums of demeaned `values` by crossed level."""
        if self.crossed and block.weights is not None:
            values = values * self._weights(block)
        parts = [GroupSums.of(values, codes) for codes in self._codes(block)]
        return sum(parts[1:], parts[0]) if parts else None

    def normal_equations(self, block: Block) -> sparse.csr_matrix:
        """The block's part in the Gram matrix of the crossed levels' demeaned indicators."""
        weights, n = self._weights(block), len(block)
        places = np.tile(np.arange(n), len(self.crossed)), np.concatenate(self._codes(block))
        roots = np.tile(np.sqrt(weights), len(self.crossed))
        dummies = sparse.csr_matrix((roots, places), shape=(n, self.size))
        gram = dummies.T @ dummies
        if self.demeaned is not None:
            bounds = self._bounds(block)
            totals = np.repeat(np.add.reduceat(weights, bounds[:-1]), np.diff(bounds))
            means = sparse.csr_matrix((np.sqrt(weights / totals), np.arange(n), bounds)) @ dummies
            gram = gram - means.T @ means
        return gram.tocsr()

    def _codes(self, block: Block) -> list[Ints]:
        assert block.effects is not None
        starts = np.cumsum([0, *self.levels])
        return [block.effects[:, j] + first for j, first in zip(self.crossed, starts, strict=False)]

    def _bounds(self, block: Block) -> Ints:
        assert block.effects is not None
        changes = np.flatnonzero(np.diff(block.effects[:, self.demeaned])) + 1
        return np.concatenate([[0], changes, [len(block)]]).astype(np.int64, copy=False)

    def _weights(self, block: Block) -> Floats:
        return np.ones(len(block)) if block.weights is None else block.weights / self.mean_weight


def level_coefficients(equations: sparse.csr_matrix, sums: Floats, squares: Floats) -> Floats:
    """Solve for each row of `sums`, that of a function whose squared length is in `squares`."""
    solved = np.empty_like(sums)
    for start in range(0, len(sums), FUNCTIONS_AT_ONCE):
        some = slice(start, start + FUNCTIONS_AT_ONCE)
        solved[some] = _conjugate_gradients(
            equations, sums[some].T, SOLVER_TOLERANCE * squares[some]
        ).T
    return solved


def _conjugate_gradients(matrix: sparse.csr_matrix, right: Floats, tolerance: Floats) -> Floats:
    """SciPy's takes one right side at a time. The matrix is singular, but the system consistent."""
    diagonal = matrix.diagonal()[:, None]
    # A level that the demeaned factor has absorbed is left with round-off.
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 1e-8)
    solution, residual = np.zeros(right.shape), np.array(right, order="C")
    direction = inverse * residual
    size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(MOST_ITERATIONS):
        unconverged = size > tolerance
        if not unconverged.any():
            return solution
        product = matrix @ direction
        curvature = np.einsum("ij,ij->j", direction, product)
        step = np.divide(
            size, curvature, out=np.zeros_like(size), where=unconverged & (curvature > 0)
        )
        solution += step * direction
        residual -= step * product
        scaled = inverse * residual
        size, before = np.einsum("ij,ij->j", residual, scaled) * (step > 0), size
        direction = scaled + direction * (size / np.where(unconverged, before, 1))
    raise DataError(
        f"The fixed effects were not found in {MOST_ITERATIONS:,} iterations: too few rows link "
        "the levels of one factor to those of another. Absorb fewer factors after |."
    )
