"""A part of a large study, for choices that gain nothing from all of its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.pilot import keys_of
from krcd.engine.basis.space import Coordinates, Space
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.changed import ChangedRows

ENOUGH_ROWS = 60_000  # 200 for each function of the treatment's widest basis
# Levels of a fixed effect with fewer rows than this are kept or left whole.
SMALL_LEVEL = 200
_GOLDEN = (5**0.5 - 1) / 2


def thinned(space: Space) -> Space:
    """About `ENOUGH_ROWS`, picked by their values. `space` itself if it has not twice as many."""
    share, absorption = ENOUGH_ROWS / space.effective_rows, space.absorption
    # With few distinct rows, picking by value would leave whole kinds of row out.
    if share > 0.5 or len(space.pilot.keys) < space.pilot.limit:
        return space
    ranks = space.ranks | {space.coordinates.outcome: len(space.ranks)}
    draw: Callable[[Block], Floats] = partial(_by_value, space.coordinates, ranks)
    by_level = absorption is not None and space.rows.nobs < SMALL_LEVEL * absorption.parameters
    if absorption is not None and by_level:
        draw = partial(_by_level, absorption.largest)
    long = rows_per_block(space.coordinates.size)
    rows = ChangedRows(space.rows, partial(_below, draw, share), 0, space.rows.n_groups, long)
    count = rows.total(len, block_rows=long, label="Thinning", progress=space.progress)
    if not count or count < ENOUGH_ROWS / 2:
        return space
    rows, share = replace(rows, nobs=count), count / space.rows.nobs
    if absorption is not None:
        equations = None
        if absorption.equations is not None:
            work = absorption.within.normal_equations
            equations = rows.total(work, block_rows=long, label="Thinning", progress=space.progress)
        parameters = round(absorption.parameters * (share if by_level else 1))
        absorption = replace(absorption, equations=equations, parameters=parameters)
    summary = replace(space.summary, effective_rows=space.summary.effective_rows * share)
    return replace(space, rows=rows, summary=summary, absorption=absorption)


def _below(draw: Callable[[Block], Floats], share: float, block: Block) -> Block:
    return block[np.flatnonzero(draw(block) < share)]


def _by_value(coordinates: Coordinates, ranks: dict[int, int], block: Block) -> Floats:
    return 2 * keys_of(ranks, coordinates(block))


def _by_level(factor: int, block: Block) -> Floats:
    assert block.effects is not None
    return np.mod(block.effects[:, factor] * _GOLDEN, 1, dtype=np.float64)
