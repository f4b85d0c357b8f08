"""Prepare a study for its fixed effects: drop singletons, count parameters, and order the rows.

A singleton is a row that is alone in a level, and so is fitted exactly. They are dropped again and
again until none is left. With L_j levels left in factor j, the effects use

    sum_j (L_j - 1)

degrees of freedom. A cluster-robust variance counts only the factors not nested in the clusters.
Rows in memory are sorted by the factor with the most levels, so that each block can demean it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from krcd._typing import Flags, Floats
from krcd.engine.fixed_effects.demeaning import Within
from krcd.errors import DataError
from krcd.rows.blocks import Block, Rows
from krcd.rows.changed import ChangedRows
from krcd.rows.memory import MemoryRows, SortedRows

BLOCK_ROWS = 100_000  # long, since each block returns a table of every level
# A block holds whole levels of the demeaned factor, so its levels may not be much larger than one.
LARGEST_DEMEANED = 5000


@dataclass(frozen=True)
class Absorption:
    """`parameters` are counted as fixest counts them: each factor's levels but one."""

    within: Within
    equations: sparse.csr_matrix | None
    parameters: int
    unnested: int  # those of the factors that cut across the clusters
    singletons: int
    n_second_groups: int | None
    largest: int  # the factor with the most levels
    level_weights: Floats  # of the first factor, where weights have mean 1


class _Counts(NamedTuple):
    """By level of each factor in turn: rows, weight, and two moments of each cluster code."""

    levels: Floats
    clusters: Floats  # rows by cluster, one way after the other


def absorb_effects(
    rows: Rows, levels: tuple[int, ...], n_second_groups: int | None, progress: bool | None
) -> tuple[Rows, Absorption]:
    """The rows that are not alone in a level, in the order that `Absorption.within` expects."""
    ways = tuple(filter(None, (rows.n_groups, n_second_groups)))
    kept, alone = rows, np.zeros(sum(levels), dtype=bool)
    while True:
        work = partial(_count, levels, ways)
        counts = kept.total(work, block_rows=BLOCK_ROWS, label="Counting levels", progress=progress)
        if counts is None:
            raise DataError(
                "Every row is alone in a level of the fixed effects, which then fit it exactly. "
                "After |, name a factor whose levels have several rows."
            )
        if not (counts.levels[0] == 1).any():
            break
        alone = alone | (counts.levels[0] == 1)
        kept = ChangedRows(rows, partial(_without, levels, alone), 0, None)

    factors = np.split(counts.levels, np.cumsum(levels)[:-1], axis=1)
    nobs, mean_weight = int(factors[0][0].sum()), factors[0][1].sum() / factors[0][0].sum()
    used = [int(np.count_nonzero(way)) for way in np.split(counts.clusters, ways[:1])]
    n_groups = used[0] if ways else None
    if ways and min(used[: len(ways)]) < 2:
        raise DataError(
            "Once rows that are alone in a fixed effect are set aside, one cluster is left. "
            "Pass a finer grouping."
        )
    demeaned: int | None = int(np.argmax(levels))
    if isinstance(rows, MemoryRows) and factors[demeaned or 0][0].max() <= LARGEST_DEMEANED:
        kept = _sorted(_without(levels, alone, rows.data), n_groups, demeaned or 0)
    else:
        kept, demeaned = ChangedRows(rows, partial(_without, levels, alone), nobs, n_groups), None

    crossed = tuple(j for j in range(len(levels)) if j != demeaned)
    within = Within(demeaned, crossed, tuple(levels[j] for j in crossed), mean_weight)
    equations = None
    if crossed:
        equations = kept.total(
            within.normal_equations,
            block_rows=BLOCK_ROWS,
            label="Linking levels",
            progress=progress,
        )
    parameters = [int(np.count_nonzero(factor[0])) - 1 for factor in factors]
    return kept, Absorption(
        within=within,
        equations=equations,
        parameters=sum(parameters),
        unnested=sum(
            p for p, factor in zip(parameters, factors, strict=True) if not _nested(factor)
        ),
        singletons=rows.nobs - nobs,
        n_second_groups=used[1] if n_second_groups else None,
        largest=int(np.argmax(levels)),
        level_weights=factors[0][1] / mean_weight,
    )


def _count(levels: tuple[int, ...], ways: tuple[int, ...], block: Block) -> _Counts:
    assert block.effects is not None
    clusters = [codes for codes in (block.groups, block.second_groups) if codes is not None]
    values = [None, block.weights, *(1.0 * c**power for c in clusters for power in (1, 2))]
    tables = [
        [np.bincount(codes, value, count) for value in values]
        for codes, count in zip(np.ascontiguousarray(block.effects.T), levels, strict=True)
    ]
    sizes = [np.bincount(c, minlength=count) for c, count in zip(clusters, ways, strict=True)]
    return _Counts(np.hstack(tables).astype(np.float64), np.concatenate([[], *sizes]))


def _nested(factor: Floats) -> bool:
    """Whether, for one of the clusterings, the code never varies within a level."""
    count, _, *moments = factor
    pairs = zip(moments[::2], moments[1::2], strict=True)
    return any(np.allclose(first**2, count * second, rtol=1e-14) for first, second in pairs)


def _without(levels: tuple[int, ...], alone: Flags, block: Block) -> Block:
    assert block.effects is not None
    if not alone.any():
        return block
    return block[~alone[block.effects + np.cumsum([0, *levels[:-1]])].any(axis=1)]


def _sorted(data: Block, n_groups: int | None, factor: int) -> SortedRows:
    assert data.effects is not None
    codes = data.effects[:, factor]
    if (codes[1:] < codes[:-1]).any():
        data = data[np.argsort(codes, kind="stable")]
    return SortedRows(data, n_groups, factor)
