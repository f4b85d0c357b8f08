"""Rows whose blocks are changed on their way into each pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from krcd.rows.blocks import Block, Rows, Sums


@dataclass(frozen=True)
class ChangedRows:
    """`change` is picklable, and leaves `nobs` rows in all."""

    rows: Rows
    change: Callable[[Block], Block]
    nobs: int
    n_groups: int | None
    least_block: int = 0  # for a change that keeps few rows, and would leave blocks too short

    @classmethod
    def of(cls, rows: Rows, change: Callable[[Block], Block]) -> ChangedRows:
        """For a change that keeps every row."""
        return cls(rows, change, rows.nobs, rows.n_groups)

    @property
    def weighted(self) -> bool:
        return self.rows.weighted

    def head(self, count: int) -> Block:
        read, enough = count, count + self.rows.nobs - self.nobs
        while len(block := self.change(self.rows.head(read))) < count and read < enough:
            read = min(4 * read, enough)
        return block[:count]

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        changed = partial(_after, self.change, work)
        return self.rows.total(
            changed, block_rows=max(block_rows, self.least_block), label=label, progress=progress
        )


def _after(change: Callable[[Block], Block], work: Callable[[Block], Any], block: Block) -> Any:
    block = change(block)
    return work(block) if len(block) else None
