"""Rows held in memory, summed on threads."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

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
        return len(self.data)

    @property
    def weighted(self) -> bool:
        return self.data.weights is not None

    def head(self, count: int) -> Block:
        return self.data[:count]

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        if self.nobs <= block_rows:
            return work(self.data)
        total: Any = None
        with (
            single_threaded_blas() as threads,
            progress_bar(self.nobs, label, unit="rows", show=progress) as advance,
            closing(ordered_map(work, self.data.split(block_rows), threads)) as parts,
        ):
            for start, part in zip(range(0, self.nobs, block_rows), parts, strict=True):
                total = add(total, part)
                advance(min(block_rows, self.nobs - start))
        return total
