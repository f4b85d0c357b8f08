"""A likelihood's design matrix, and a subsample on which to start its fit.

The linear predictor is b' L f(row). f are the basis functions, and the lower triangular L is the
inverse Cholesky factor of their mean cross-products, so that Newton's method is well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.algebra import inverse_root
from krcd.engine.basis.column_summary import ColumnSummary
from krcd.engine.basis.pilot import keys_of
from krcd.engine.basis.space import TREATMENT, Coordinates, oriented, ranks_by
from krcd.engine.basis.terms import Products, Terms, evaluate_compactly
from krcd.engine.gram import Orthonormal
from krcd.rows.blocks import Block, Rows, rows_per_block, stacked
from krcd.rows.memory import MemoryRows

# Enough for the curvature of a few hundred functions to a few percent.
SAMPLE_ROWS = 40_000


@dataclass(frozen=True)
class Predictors:
    """`lower @ self(block)` have a mean square of 1, and are as a rule uncorrelated.

    A constant comes first and the treatment last, where they are present. The functions of one of
    `groups` share a penalty.
    """

    coordinates: Coordinates
    parts: tuple[Terms, ...]
    lower: Floats
    groups: Ints

    @classmethod
    def linear(cls, summary: ColumnSummary) -> Predictors:
        """The formula as written."""
        coordinates = oriented(summary)
        order = np.roll(np.arange(coordinates.outcome), -1)
        signs = np.sign(coordinates.scaling.factor[order])
        among = np.eye(len(order) + 1)
        among[1:, 1:] = summary.correlation[np.ix_(order, order)] * signs * signs[:, None]
        parts = (Products.linear([coordinates.constant, *order]),)
        return cls(coordinates, parts, inverse_root(among), np.ones(len(among), dtype=np.int64))

    @classmethod
    def on(cls, coordinates: Coordinates, basis: Orthonormal, nobs: int) -> Predictors:
        """Each part of `basis` is a group."""
        groups = np.repeat(np.arange(len(basis.parts)), list(map(len, basis.parts)))
        return cls(coordinates, basis.parts, basis.lower * np.sqrt(nobs), groups)

    def __len__(self) -> int:
        return len(self.lower)

    def __call__(self, block: Block) -> Floats:
        return evaluate_compactly(self.parts, self.coordinates.compactly(block))

    @property
    def block_rows(self) -> int:
        return rows_per_block(len(self) + self.coordinates.size + 4)

    @property
    def compact_block_rows(self) -> int:
        """For work that never makes sparse functions dense."""
        return self.coordinates.compact_block_rows(len(self), self.block_rows)

    @property
    def per_treatment(self) -> float:
        """The last function's slope in the treatment, in that one's own units."""
        return float(self.lower[-1, -1] * self.coordinates.scaling.factor[TREATMENT])

    def combined(self, coefficients: Floats, data: Block) -> Floats:
        """The linear predictor at every row of `data`, for each row of `coefficients`."""
        parts = MemoryRows(data).total(
            lambda block: [coefficients @ self(block)],
            block_rows=self.compact_block_rows,
            label="",
            progress=False,
        )
        return np.concatenate(parts, axis=-1)


def needs_sample(nobs: int) -> bool:
    """Whether so many rows are sampled. Fewer are brought into memory whole."""
    return nobs > 3 * SAMPLE_ROWS


def sample_of(rows: Rows, summary: ColumnSummary, progress: bool | None) -> Block | None:
    """All the rows if they are few, and else about `SAMPLE_ROWS`, picked by their values.

    None where rows repeat so much that picking by value would leave whole kinds of them out.
    """
    if not needs_sample(rows.nobs):
        return rows.data if isinstance(rows, MemoryRows) else rows.head(rows.nobs)
    coordinates = oriented(summary)
    ranks = ranks_by(summary.correlation[-1], range(coordinates.outcome + 1))
    picked = rows.total(
        partial(_picked, coordinates, ranks, SAMPLE_ROWS / rows.nobs),
        block_rows=rows_per_block(coordinates.size),
        label="Sampling",
        progress=progress,
    )
    if len(np.unique(np.concatenate([keys for keys, _ in picked]))) < SAMPLE_ROWS / 2:
        return None
    return stacked([block for _, block in picked])


def _picked(
    coordinates: Coordinates, ranks: dict[int, int], share: float, block: Block
) -> list[tuple[Floats, Block]]:
    keys = keys_of(ranks, coordinates.compactly(block))
    rows = np.flatnonzero(2 * keys < share)
    return [(keys[rows], block[rows])]
