"""A subsample of a large study, on which its bases are chosen.

A row is in the subsample if u < n / N, where N is the effective sample size, n is `ENOUGH_ROWS`,
and u is a pseudo-uniform hash of the row's standardised values (`pilot.keys_of`). So row order,
units and partitions do not change it, and equal rows are in or out together. Where the levels of a
fixed effect are small, u is a hash of the level's code, and whole levels are sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Flags, Floats, Ints
from krcd.engine.basis.pilot import keys_of
from krcd.engine.fixed_effects.levels import Absorption
from krcd.rows.blocks import Block, Rows, stacked
from krcd.rows.changed import ChangedRows
from krcd.rows.memory import MemoryRows

ENOUGH_ROWS = 60_000  # 200 for each function of the treatment's widest basis
# Levels of a fixed effect with fewer rows than this are kept or left whole.
SMALL_LEVEL = 200
# A part of up to 32 MB is fetched from a Dask frame. A wider one is picked anew in each pass.
MAX_FETCHED_VALUES = 4_000_000
BUCKETS = 4096  # their counts give the mean number of copies of a row to within 2%
_GOLDEN = (5**0.5 - 1) / 2


class Subsample(NamedTuple):
    rows: Rows
    by_level: bool  # whether whole levels of a fixed effect were picked
    copies: float  # how many rows of the study equal a typical row, itself included


@dataclass(frozen=True)
class Selected:
    """The rows sampled so far.

    Their copy in `blocks` is dropped past `most` rows, which one very common row could bring.
    """

    count: int
    blocks: list[Block]
    flags: list[Flags]  # in their place, for rows that are in memory already
    most: float
    buckets: Ints  # a histogram of all the rows' hashes, whose dispersion counts equal rows

    def __add__(self, other: Selected) -> Selected:
        count = self.count + other.count
        blocks = self.blocks + other.blocks if count <= self.most else []
        return Selected(
            count, blocks, self.flags + other.flags, self.most, self.buckets + other.buckets
        )


@dataclass(frozen=True)
class Subsampler:
    """Picks `share` of the rows, by the coordinates in `ranks` or by their level of `factor`."""

    coordinates: Callable[[Block], Floats]
    ranks: dict[int, int]
    factor: int | None
    share: float
    most: float = 0  # rows to copy
    in_memory: bool = False

    @classmethod
    def of(
        cls,
        rows: Rows,
        effective_rows: float,
        coordinates: Callable[[Block], Floats],
        size: int,
        ranks: dict[int, int],
        absorption: Absorption | None,
    ) -> Subsampler | None:
        """None for a study that has not twice `ENOUGH_ROWS`. There are `size` coordinates."""
        share = ENOUGH_ROWS / effective_rows
        if share > 0.5:
            return None
        if absorption is None:
            held = isinstance(rows, MemoryRows)
            return cls(
                coordinates, ranks, None, share, 0 if held else MAX_FETCHED_VALUES / size, held
            )
        small = rows.nobs < SMALL_LEVEL * absorption.parameters
        return cls(coordinates, ranks, absorption.largest if small else None, share)

    def tally(self, block: Block, z: Floats) -> Selected:
        hashes = self._hashes(block, z)
        kept = np.flatnonzero(flags := hashes < self.share)
        buckets = np.bincount((hashes * BUCKETS).astype(np.int64) % BUCKETS, minlength=BUCKETS)
        blocks = [block[kept]] if 0 < len(kept) <= self.most else []
        return Selected(len(kept), blocks, [flags] * self.in_memory, self.most, buckets)

    def part(self, rows: Rows, selected: Selected, block_rows: int) -> Subsample | None:
        if selected.count < ENOUGH_ROWS / 2:
            return None
        own: Rows = ChangedRows(rows, self, selected.count, rows.n_groups, block_rows)
        if self.in_memory:
            places = np.flatnonzero(np.concatenate(selected.flags)).astype(np.float64)
            listed = MemoryRows(Block(places, places, np.empty((len(places), 0))))
            own = ChangedRows(
                listed, partial(_at, rows.head(rows.nobs)), len(places), rows.n_groups
            )
        elif selected.count <= self.most:
            own = MemoryRows(stacked(selected.blocks), rows.n_groups)
        return Subsample(
            own, self.factor is not None, selected.buckets.var() / selected.buckets.mean()
        )

    def __call__(self, block: Block) -> Block:
        return block[np.flatnonzero(self._hashes(block, self.coordinates(block)) < self.share)]

    def _hashes(self, block: Block, z: Floats) -> Floats:
        if self.factor is None or block.effects is None:
            return 2 * keys_of(self.ranks, z)
        return np.mod(block.effects[:, self.factor] * _GOLDEN, 1, dtype=np.float64)


def _at(data: Block, places: Block) -> Block:
    return data[places.y.astype(np.int64)]
