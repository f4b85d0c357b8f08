"""A Gram matrix with more functions than an earlier one, whose products are not summed again."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import mirrored
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.terms import Terms, evaluate, width
from krcd.engine.gram import Gram, sum_gram
from krcd.rows.blocks import Block, rows_per_block


class _Sums(NamedTuple):
    with_known: Floats
    among: Floats


def widened_gram(space: Space, known: Gram | None, parts: Sequence[Terms], label: str) -> Gram:
    """One pass over the rows, on all of which `known` was summed."""
    if known is None or space.absorption is not None:
        return sum_gram(space, parts, label)
    every = list(dict.fromkeys([*known.parts, *parts]))
    size, total = width(known.parts), width(every)
    sums = space.rows.total(
        partial(_block_sums, space.coordinates, every, size),
        block_rows=rows_per_block(total),
        label=label,
        progress=space.progress,
    )
    lower = np.empty((total, total))
    lower[:size, :size] = known.between(known.parts, known.parts)
    lower[size:, :size], lower[size:, size:] = sums
    matrix = mirrored(lower)
    return Gram(every, matrix, matrix.diagonal(), None)


def _block_sums(coordinates: Coordinates, parts: list[Terms], size: int, block: Block) -> _Sums:
    features, root_weights = evaluate(parts, coordinates(block)), coordinates.root_weights(block)
    if root_weights is not None:
        features *= root_weights
    known, new = features[:size], features[size:]
    among = np.zeros((len(new), len(new)))
    _core.add_gram(new, None, among)
    return _Sums(new @ known.T, among)
