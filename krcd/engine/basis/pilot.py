"""The pilot sample: up to k distinct rows, chosen by their values and not by their order.

This is a bottom-k sample. A row with standardised values z gets the key

    key(z) = the distance of 0.3 + a'z from the nearest integer,

for fixed multipliers a between 500 and 1,500, and the sample is the k smallest distinct keys. A key
looks random but is continuous in z, so a change of units moves it only by round-off. Two blocks'
samples merge into that of their union. Knots and quantiles are taken from it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.basis.features import SparseFeatures, side_by_side
from krcd.rows.blocks import Block, Rows

# A study with no more distinct rows than the pilot holds has knots that one row hardly moves.
MIN_PILOT_ROWS, MAX_PILOT_ROWS, MAX_PILOT_VALUES = 4000, 20_000, 400_000
# Adding this rounds to 2**-32. A derived coordinate's last bits depend on the row's position.
_ROUNDER = 1.5 * 2.0**20


def pilot_rows(n_columns: int) -> int:
    return min(max(MAX_PILOT_VALUES // n_columns, MIN_PILOT_ROWS), MAX_PILOT_ROWS)


@dataclass(frozen=True)
class Pilot:
    """Distinct rows in order of key. `values` has a column per row."""

    keys: Floats
    values: Floats
    counts: Ints  # how often each row occurs in the whole study
    limit: int

    def __add__(self, other: Pilot) -> Pilot:
        if len(self.keys) == self.limit:
            count = int(np.searchsorted(other.keys, self.keys[-1], side="right"))
        else:
            count = len(other.keys)
        keys = np.concatenate([self.keys, other.keys[:count]])
        first, counts = _smallest(keys, np.r_[self.counts, other.counts[:count]], self.limit)
        values = side_by_side([self.values, other.values.take(np.arange(count), axis=1)])
        return Pilot(keys[first], values.take(first, axis=1), counts, self.limit)


def draw_pilot(
    rows: Rows,
    coordinates: Callable[[Block], Floats],
    keys: Callable[[Floats], Floats],
    limit: int,
    block_rows: int,
    progress: bool | None,
) -> Pilot:
    """Sample `coordinates`, by the `keys` that they give."""
    return rows.total(
        partial(_block_pilot, coordinates, keys, limit),
        block_rows=block_rows,
        label="Placing knots",
        progress=progress,
    )


def keys_of(ranks: Mapping[int, int], z: Floats) -> Floats:
    """A key from 0 to 0.5 for each column of z, from the rows that `ranks` lists."""
    # Summed a coordinate at a time: BLAS would round equal rows differently by position.
    phase = np.full(z.shape[1], 0.3)
    if isinstance(z, SparseFeatures):  # the loop over sparse rows rounds every column alike
        sparse = {j: rank for j, rank in ranks.items() if z.places[j] < 0}
        phase += _multiplier(np.array([*sparse.values()])) @ z.selected([*sparse])
        ranks = {j: rank for j, rank in ranks.items() if j not in sparse}
    for j, rank in ranks.items():
        phase += (z[j] + _ROUNDER - _ROUNDER) * _multiplier(rank)
    return np.abs(phase - np.rint(phase))


def _multiplier(rank: Any) -> Any:
    return 1000 + 500 * np.sin(rank + 1)


def _block_pilot(
    coordinates: Callable[[Block], Floats],
    keys: Callable[[Floats], Floats],
    limit: int,
    block: Block,
) -> Pilot:
    z = coordinates(block)
    return pilot_among(z, keys(z), limit)


def pilot_among(z: Floats, keys: Floats, limit: int) -> Pilot:
    rows = np.arange(len(keys))
    if len(keys) > 2 * limit:
        rows = np.flatnonzero(keys <= np.unique(keys)[:limit][-1])
    first, counts = _smallest(keys[rows], np.ones(len(rows), dtype=np.int64), limit)
    return Pilot(keys[rows[first]], z.take(rows[first], axis=1), counts, limit)


def _smallest(keys: Floats, counts: Ints, limit: int) -> tuple[Ints, Ints]:
    """A position of each of the `limit` smallest distinct keys, and its total count."""
    order = np.argsort(keys)
    ordered = keys[order]
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    return order[starts[:limit]], np.add.reduceat(counts[order], starts)[:limit]
