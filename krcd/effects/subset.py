"""A study on some of its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Flags, Floats, Ints
from krcd.data.study import Study
from krcd.errors import DataError
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.changed import ChangedRows
from krcd.rows.memory import MemoryRows

Choice = Callable[[Block], Flags]


def on_rows(study: Study, chosen: Choice, progress: bool | None) -> Study:
    """Those that are `chosen`, with the clusters numbered anew so that none is empty."""
    rows = study.rows
    ways = rows.n_groups or 0, study.n_second_groups or 0
    counts = rows.total(
        partial(_count, chosen, ways),
        block_rows=rows_per_block(4),
        label="Choosing rows",
        progress=progress,
    )
    (nobs,), *sizes = np.split(counts, [1, 1 + ways[0]])
    n_groups, n_second_groups = (int(np.count_nonzero(way)) or None for way in sizes)
    if not nobs or 1 in (n_groups, n_second_groups):
        raise DataError("Too few rows or clusters have a value.")
    if nobs == rows.nobs:
        return study
    change = partial(_keeping, chosen, [(way > 0).cumsum() - 1 for way in sizes])
    kept: Rows = ChangedRows(rows, change, int(nobs), n_groups)
    if isinstance(rows, MemoryRows):
        kept = MemoryRows(change(rows.data), n_groups)
    return replace(study, rows=kept, n_second_groups=n_second_groups)


def _count(chosen: Choice, ways: tuple[int, int], block: Block) -> Floats:
    """The rows chosen, and then those in each cluster."""
    kept, clusters = chosen(block), zip((block.groups, block.second_groups), ways, strict=True)
    sizes = [np.bincount(codes, kept, count) for codes, count in clusters if codes is not None]
    return np.concatenate([[kept.sum()], *sizes])


def _keeping(chosen: Choice, codes: list[Ints], block: Block) -> Block:
    """Release 0.3.0 pickled the arms of a Dask frame with this function's path, so it stays."""
    block = block[np.flatnonzero(chosen(block))]
    groups, second_groups = (
        None if own is None else new[own]
        for own, new in zip((block.groups, block.second_groups), codes, strict=True)
    )
    return replace(block, groups=groups, second_groups=second_groups)
