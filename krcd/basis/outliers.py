"""Columns whose spread is set by a few outliers, such as an unrecoded 999999.

Standardised, the other rows of such a column are all but equal, and no spline can tell them apart.
So the column is split in two: its values held within bounds, and the excess, which enters linearly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krcd._typing import Floats, Ints
from krcd.basis.column_summary import summarize_columns
from krcd.basis.space import Space
from krcd.rows.blocks import Block, Rows, Sums

TAIL = 0.02
# The central 96% of a Gaussian column spans 4.1 standard deviations.
RULED_BELOW = 0.4
# The bounds lie this many times that span beyond it.
MARGIN = 2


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


@dataclass(frozen=True)
class _SplitRows:
    rows: Rows
    split: _Split
    nobs: int
    n_groups: int | None
    weighted: bool

    def head(self, count: int) -> Block:
        return self.split(self.rows.head(count))

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        on_split = partial(_after, self.split, work)
        return self.rows.total(on_split, block_rows=block_rows, label=label, progress=progress)


def _after(split: _Split, work: Callable[[Block], Sums], block: Block) -> Sums:
    return work(split(block))


def split_outliers(space: Space) -> tuple[Space, list[int]]:
    """The space with every such column split, and those columns, counted from T as 0."""
    scaling, count = space.coordinates.scaling, len(space.pilot.keys)
    edge = max(int(TAIL * count), 1)
    if count <= 10 * edge:
        return space, []
    ends = np.sort(space.pilot.values[: scaling.size], axis=1)[:, [edge, -1 - edge]]
    spans = ends[:, 1] - ends[:, 0]
    ruled = np.flatnonzero((spans > 0) & (spans < RULED_BELOW))
    if not len(ruled):
        return space, []

    bounds = ends[ruled] + MARGIN * spans[ruled, None] * [-1, 1]
    low, high = np.sort(bounds / scaling.factor[ruled, None] + scaling.shift[ruled, None]).T
    split = _Split(np.append(0, scaling.columns + 1)[ruled], low, high)
    rows = _SplitRows(space.rows, split, space.rows.nobs, space.rows.n_groups, space.rows.weighted)
    summary = summarize_columns(rows, space.progress)
    return Space.of(rows, summary, space.pilot.limit, space.progress), split.columns.tolist()
