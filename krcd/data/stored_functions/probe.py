"""A few thousand rows from all over a study, for checks that need no more."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from krcd._typing import Ints
from krcd.rows.blocks import Block, Rows
from krcd.rows.dask import DaskRows, sum_partitions
from krcd.rows.memory import MemoryRows

_ROWS = 2000  # enough to meet a level that one row in a hundred has
_PARTITIONS = 8  # each is read once more


def probe_rows(rows: Rows) -> Block:
    """All the rows of a small study, and otherwise some at random."""
    if isinstance(rows, MemoryRows):
        return _take(rows.data, _ROWS)
    assert isinstance(rows, DaskRows)
    # A small frame is read whole, and then gives the very rows that it gives in memory.
    count = len(rows.counts)
    small = rows.nobs <= _ROWS
    chosen = np.unique(np.linspace(0, count - 1, count if small else _PARTITIONS).round())
    total = sum(rows.counts[int(i)] for i in chosen)
    task = partial(_from_partition, rows.to_block, min(1.0, _ROWS / total))
    partitions = [rows.partitions[int(i)] for i in chosen]
    blocks = sum_partitions(task, partitions, label="", progress=False)
    parts = (np.concatenate([getattr(block, name) for block in blocks]) for name in "ytx")
    return _take(Block(*parts), _ROWS)


def _from_partition(
    to_block: Callable[[Any], Block | None], share: float, part: Any
) -> list[Block]:
    block = to_block(part)
    if block is None:
        return []
    rows = np.sort(_positions(len(block), int(np.ceil(share * len(block)))))
    return [Block(block.y[rows], block.t[rows], block.x[rows])]


def _take(block: Block, count: int) -> Block:
    if len(block) <= count:
        return Block(block.y, block.t, np.asfortranarray(block.x))
    rows = _positions(len(block), count)
    return Block(block.y[rows], block.t[rows], np.asfortranarray(block.x[rows]))


def _positions(length: int, count: int) -> Ints:
    # Not evenly spaced: that could meet the same period of every unit of a panel.
    return np.random.default_rng(0).choice(length, min(count, length), replace=False)
