"""Winsorising of columns whose variance comes from a few outliers, such as an unrecoded 999999.

Standardised, the other rows of such a column are all but equal, and no spline can tell them apart.
Let a and b be the 2% and 98% quantiles of x. If 0 < b - a < 0.4 sd(x), then x is split as

    x = w + (x - w),    w = clip(x, a - 2 (b - a), b + 2 (b - a)).

The winsorised w takes the place of x, and the excess x - w is one more covariate. No row is lost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.basis.factors import Blocks
from krcd.engine.basis.space import TREATMENT, Space
from krcd.rows.blocks import Block
from krcd.rows.changed import ChangedRows
from krcd.rows.sparse import SparseColumns, concatenated

# The central 96% of a Gaussian column spans 4.1 standard deviations: ten times this limit.
TAIL, LEAST_SPAN = 0.02, 0.4
FENCE = 2  # the bounds lie this many times that span beyond it


@dataclass(frozen=True)
class _Split:
    """`columns` count from T, as 0."""

    columns: Ints
    low: Floats
    high: Floats

    def __call__(self, block: Block) -> Block:
        if isinstance(block.x, SparseColumns):
            return self._of_sparse(block)
        z = np.column_stack([block.t, block.x])
        winsorised = z[:, self.columns].clip(self.low, self.high)
        excess = z[:, self.columns] - winsorised
        z[:, self.columns] = winsorised
        return replace(block, t=z[:, 0], x=np.hstack([z[:, 1:], excess]))

    def _of_sparse(self, block: Block) -> Block:
        """The few columns are split in a dense block, and take their places again."""
        own, width = self.columns[self.columns > 0] - 1, block.x.shape[1]
        places = np.arange(len(self.columns)) + (self.columns[0] > 0)
        few = replace(self, columns=places)(replace(block, x=np.asarray(block.x[:, own])))
        order = np.append(np.arange(width), width + len(own) + np.arange(len(self.columns)))
        order[own] = width + np.arange(len(own))
        return replace(few, x=concatenated([block.x, few.x], axis=1)[:, order])


def split_outliers(space: Space, blocks: Blocks) -> tuple[Space, dict[int, tuple[float, float]]]:
    """The space with every such column split, and their bounds by column, counted from T as 0."""
    scaling, count = space.coordinates.scaling, len(space.pilot.keys)
    edge = max(int(TAIL * count), 1)
    if count <= 10 * edge:
        return space, {}
    ends = np.sort(space.pilot.values[: scaling.size], axis=1)[:, [edge, -1 - edge]]
    spans = ends[:, 1] - ends[:, 0]
    affected = np.flatnonzero((spans > 0) & (spans < LEAST_SPAN))
    affected = affected[np.isin(affected, [TREATMENT, *space.inputs])]
    affected = affected[~np.isin(np.append(-1, scaling.columns)[affected], list(blocks.products))]
    if not len(affected):
        return space, {}

    bounds = ends[affected] + FENCE * spans[affected, None] * [-1, 1]
    low, high = np.sort(bounds / scaling.factor[affected, None] + scaling.shift[affected, None]).T
    split = _Split(np.append(0, scaling.columns + 1)[affected], low, high)
    rows = ChangedRows.of(space.rows, split)
    summary = summarize_columns(rows, space.progress)
    by_column = {
        int(j): (float(a), float(b)) for j, a, b in zip(split.columns, low, high, strict=True)
    }
    # A product keeps the outliers of its parts, and so enters only linearly.
    blocks = Blocks(blocks.factors, (*blocks.crossed, *blocks.products))
    return Space.of(rows, summary, blocks, space.absorption, space.progress), by_column
