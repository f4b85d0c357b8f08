"""Rows held in memory, summed on threads."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from krcd.progress import progress_bar
from krcd.rows.blocks import Block, Sums, add
from krcd.rows.threads import ordered_map, single_threaded_blas


@dataclass(frozen=True)
class MemoryRows:
    """`Rows` over arrays. Blocks are views, so a pass copies nothing of size N."""

    data: Block
    n_groups: int | None = None

    @property
    def nobs(self) -> int:
        return len(self.data.y)

    @property
    def weighted(self) -> bool:
        return self.data.weights is not None

    def head(self, count: int) -> Block:
        return self.data if count >= self.nobs else self.data[:count]

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        if self.nobs <= block_rows:
            return work(self.data)
        total: Any = None
        cuts = self._cuts(block_rows)
        blocks = (self.data[start:stop] for start, stop in pairwise(cuts))
        with (
            single_threaded_blas() as threads,
            progress_bar(self.nobs, label, unit="rows", show=progress) as advance,
            closing(ordered_map(work, blocks, threads)) as parts,
        ):
            for (start, stop), part in zip(pairwise(cuts), parts, strict=True):
                total = add(total, part)
                advance(stop - start)
        return total

    def _cuts(self, block_rows: int) -> list[int]:
        return [*range(0, self.nobs, block_rows), self.nobs]


@dataclass(frozen=True)
class SortedRows(MemoryRows):
    """Rows in order of one `factor` of the fixed effects. No block cuts through a level of it."""

    factor: int = 0

    def _cuts(self, block_rows: int) -> list[int]:
        assert self.data.effects is not None
        codes = np.ascontiguousarray(self.data.effects[:, self.factor])
        return [*np.unique(np.searchsorted(codes, codes[::block_rows])).tolist(), self.nobs]
