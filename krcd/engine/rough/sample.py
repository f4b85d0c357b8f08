"""The rows that the forward search works on, held in memory so that it needs no further passes.

These are all the rows of a small study, and otherwise a bottom-k sample of distinct rows, as in
`basis.pilot`. A function f of them enters least squares as

    W^(1/2) M f,

where M is the within transformation of any fixed effects on these rows, and W holds each row's
sampling weight times the number of its copies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from krcd._typing import Floats, Ints
from krcd.engine.basis.features import selected, side_by_side, with_rows
from krcd.engine.basis.pilot import draw_pilot, keys_of
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.subsample import SMALL_LEVEL
from krcd.engine.fixed_effects.demeaning import Within, level_coefficients
from krcd.engine.selection.design_effect import clusters_of
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums

_KEY_RANGE = 2**30  # keys become whole numbers up to this, whose sums are exact in any order
_WITHIN_LEVEL = 1e-7  # shrinks the keys of a level's rows, so that no other level falls among them
# Fixed effects always bring clusters. On fewer than this no step could show, so rows are counted.
MIN_CLUSTERS = 20


@dataclass(frozen=True)
class SearchSample:
    """Rows as their coordinates `z`. A column stands for `copies` equal rows."""

    z: Floats
    root_weights: Floats
    copies: Floats
    groups: Ints | None
    effects: tuple[Within, Block, sparse.csr_matrix | None] | None
    nobs: float  # the rows, less those that the fixed effects use up

    def demean_and_weight(self, values: Floats) -> Floats:
        """Take the fixed effects out of functions of the rows, and weight them, in place."""
        if self.effects is not None:
            within, block, equations = self.effects
            squares = values**2 @ self.root_weights**2
            within.remove(values, block)
            if sums := within.level_sums(values, block):
                levels = level_coefficients(equations, sums.filled(within.size), squares)
                within.remove(values, block, levels)
        values *= self.root_weights
        return values


def draw_sample(space: Space, limit: int) -> SearchSample:
    """Every row, or `limit` distinct ones picked by their values. Small levels are kept whole."""
    space = space if space.absorption else space.thinned()
    rows, size, progress = space.rows, space.coordinates.size, space.progress
    if rows.nobs <= limit:
        work = partial(_listed, space.coordinates)
        table = side_by_side(rows.total(work, block_rows=limit, label="Reading", progress=progress))
        copies = np.ones(rows.nobs)
    else:
        table, copies = _drawn(space, limit)
    clustered = rows.n_groups is not None or space.absorption is not None
    if space.absorption:
        order = table[size + 1 + clustered + space.absorption.largest].argsort(kind="stable")
        table, copies = table.take(order, axis=1), copies[order]
    weights = table[size] * copies
    if len(copies) == limit:  # of rows left out, some are unlike any that are here
        copies = np.ones(limit)
    weights *= copies.sum() / weights.sum()
    codes = [np.unique(labels, return_inverse=True)[1] for labels in table[size + 1 :]]
    groups, effects, nobs = codes.pop(0) if clustered else None, None, copies.sum()
    if space.absorption:
        levels, largest = [int(own.max()) + 1 for own in codes], space.absorption.largest
        crossed = tuple(j for j in range(len(codes)) if j != largest)
        within = Within(largest, crossed, tuple(levels[j] for j in crossed), 1.0)
        block = Block(weights, weights, table[:0].T, weights, effects=np.column_stack(codes))
        effects = within, block, within.normal_equations(block) if crossed else None
        nobs -= sum(levels) - len(levels)
        if groups is not None and groups.max() + 1 < MIN_CLUSTERS:
            groups = None
    return SearchSample(
        selected(table, slice(size)), np.sqrt(weights), copies, groups, effects, float(nobs)
    )


def _drawn(space: Space, limit: int) -> tuple[Floats, Floats]:
    rows, coordinates, absorption = space.rows, space.coordinates, space.absorption
    ranks = space.ranks | {coordinates.outcome: len(space.ranks)}
    long, level_keys = rows_per_block(coordinates.size), list[Floats]()
    if absorption or rows.n_groups:
        # Codes follow the order of the rows, so a level is known by the sum of its rows' keys.
        work = partial(_key_sums, coordinates, ranks)
        sums = rows.total(work, block_rows=long, label="Marking levels", progress=space.progress)
        level_keys = [
            np.bincount(own.parts[0][0], own.table()[0]) % _KEY_RANGE / _KEY_RANGE
            for own in map(GroupSums.merged, sums.each)
        ]
    ranks |= {coordinates.size + j: len(ranks) + j for j in range(len(level_keys) + 1)}
    level = None
    if absorption and rows.nobs < SMALL_LEVEL * absorption.parameters:
        level = coordinates.size + 2 + absorption.largest
    values, keys = partial(_table, coordinates, level_keys), partial(_keys, ranks, level)
    pilot = draw_pilot(rows, values, keys, limit, max(long, limit), space.progress)
    return pilot.values, pilot.counts.astype(np.float64)


def _codes(block: Block) -> list[Ints]:
    if block.effects is None:
        return [] if block.groups is None else [block.groups]
    return [clusters_of(block), *np.ascontiguousarray(block.effects.T)]


def _table(coordinates: Coordinates, level_keys: Sequence[Floats], block: Block) -> Floats:
    """The coordinates, the weights, and then the clusters and fixed effects, as `level_keys`."""
    root, codes = coordinates.root_weights(block), _codes(block)
    labels = (
        [own_keys[own] for own_keys, own in zip(level_keys, codes, strict=True)]
        if level_keys
        else codes
    )
    return with_rows(
        coordinates.compactly(block), [np.ones(len(block)) if root is None else root**2, *labels]
    )


def _listed(coordinates: Coordinates, block: Block) -> list[Floats]:
    return [_table(coordinates, (), block)]


@dataclass(frozen=True)
class _KeySums:
    each: list[GroupSums]

    def __add__(self, other: _KeySums) -> _KeySums:
        return _KeySums([a + b for a, b in zip(self.each, other.each, strict=True)])


def _key_sums(coordinates: Coordinates, ranks: dict[int, int], block: Block) -> _KeySums:
    keys = np.floor(2 * _KEY_RANGE * keys_of(ranks, coordinates.compactly(block)))[None]
    return _KeySums([GroupSums.of(keys, codes) for codes in _codes(block)])


def _keys(ranks: dict[int, int], level: int | None, table: Floats) -> Floats:
    keys = keys_of(ranks, table)
    return keys if level is None else table[level] + _WITHIN_LEVEL * keys
