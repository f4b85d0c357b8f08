"""A treatment with three or more levels, as a study for each against the reference."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.errors import DataError
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.changed import ChangedRows
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows


def against_reference(study: Study, level: int) -> Study:
    """On the rows of those two arms. The formula as written is the joint model, on all rows."""
    pair = _two_arms(study, level)
    controls = (
        replace(control, study=against_reference(control.study, level))
        if control.kind == "outcome"
        else control
        for control in study.negative_controls
    )
    written, levels = study.as_written or study, study.labels.treatment_levels
    others = [k for k in range(1, len(levels)) if k != level]
    names = tuple(f"{study.labels.treatment}[{levels[k]}]" for k in others)
    terms = written.labels.column_terms
    joint = replace(
        written,
        rows=map_rows(written.rows, partial(_with_other_arms, level, np.array(others))),
        labels=replace(
            written.labels,
            covariates=written.labels.covariates + names,
            column_terms=terms and terms + names,
            treatment_levels=pair.labels.treatment_levels,
        ),
        negative_controls=(),
    )
    return replace(pair, negative_controls=tuple(controls), as_written=joint)


def _two_arms(study: Study, level: int) -> Study:
    rows, levels = study.rows, study.labels.treatment_levels
    ways = rows.n_groups or 0, study.n_second_groups or 0
    counts = rows.total(
        partial(_count, level, ways), block_rows=rows_per_block(4), label="", progress=False
    )
    (nobs,), *met = np.split(counts, [1, 1 + ways[0]])
    n_groups, n_second_groups = (int(np.count_nonzero(way)) or None for way in met)
    if 1 in (n_groups, n_second_groups):
        raise DataError(
            f"The rows with {levels[level]} or {levels[0]} for {study.labels.treatment} all lie in "
            "one cluster. Pass a finer grouping."
        )
    change = partial(_keeping, level, [(way > 0).cumsum() - 1 for way in met])
    if isinstance(rows, MemoryRows):
        rows = MemoryRows(change(rows.data), n_groups)
    else:
        rows = ChangedRows(rows, change, int(nobs), n_groups)
    labels = replace(study.labels, treatment_levels=(levels[0], levels[level]))
    return replace(study, rows=rows, labels=labels, n_second_groups=n_second_groups)


def _count(level: int, ways: tuple[int, int], block: Block) -> Floats:
    """The pair's rows, and then its rows in each cluster."""
    kept = (block.t == 0) | (block.t == level)
    clusters = zip((block.groups, block.second_groups), ways, strict=True)
    sizes = [np.bincount(codes, kept, count) for codes, count in clusters if codes is not None]
    return np.concatenate([[kept.sum()], *sizes])


def _keeping(level: int, codes: list[Ints], block: Block) -> Block:
    block = block[np.flatnonzero((block.t == 0) | (block.t == level))]
    groups, second_groups = (
        None if own is None else new[own]
        for own, new in zip((block.groups, block.second_groups), codes, strict=True)
    )
    return replace(block, t=block.t / level, groups=groups, second_groups=second_groups)


def _with_other_arms(level: int, others: Ints, block: Block) -> Block:
    x = np.hstack([block.x, block.t[:, None] == others])
    return replace(block, t=1.0 * (block.t == level), x=x)
