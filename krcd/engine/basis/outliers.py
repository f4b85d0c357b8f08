"""Columns whose spread is set by a few outliers, such as an unrecoded 999999.

Standardised, the other rows of such a column are all but equal, and no spline can tell them apart.
So the column is split in two: its values held within bounds, and the excess, which enters linearly.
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

# The central 96% of a Gaussian column spans 4.1 standard deviations: ten times this limit.
TAIL, LEAST_SPAN = 0.02, 0.4
MARGIN = 2  # the bounds lie this many times that span beyond it


@dataclass(frozen=True)
class _Split:
    """`columns` count from T, as 0."""

    columns: Ints
    low: Floats
    high: Floats

    def __call__(self, block: Block) -> Block:
        z = np.column_stack([block.t, block.x])
        held = z[:, self.columns].clip(self.low, self.high)
        excess = z[:, self.columns] - held
        z[:, self.columns] = held
        return replace(block, t=z[:, 0], x=np.hstack([z[:, 1:], excess]))


def split_outliers(space: Space, blocks: Blocks) -> tuple[Space, dict[int, tuple[float, float]]]:
    """The space with every such column split, and their bounds by column, counted from T as 0."""
    scaling, count = space.coordinates.scaling, len(space.pilot.keys)
    edge = max(int(TAIL * count), 1)
    if count <= 10 * edge:
        return space, {}
    ends = np.sort(space.pilot.values[: scaling.size], axis=1)[:, [edge, -1 - edge]]
    spans = ends[:, 1] - ends[:, 0]
    ruled = np.flatnonzero((spans > 0) & (spans < LEAST_SPAN))
    ruled = ruled[np.isin(ruled, [TREATMENT, *space.inputs])]
    if not len(ruled):
        return space, {}

    bounds = ends[ruled] + MARGIN * spans[ruled, None] * [-1, 1]
    low, high = np.sort(bounds / scaling.factor[ruled, None] + scaling.shift[ruled, None]).T
    split = _Split(np.append(0, scaling.columns + 1)[ruled], low, high)
    rows = ChangedRows.of(space.rows, split)
    summary = summarize_columns(rows, space.progress)
    held = {int(j): (float(a), float(b)) for j, a, b in zip(split.columns, low, high, strict=True)}
    return Space.of(rows, summary, blocks, space.absorption, space.progress), held
