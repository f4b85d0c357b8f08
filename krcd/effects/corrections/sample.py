"""The part of a study on which a control can correct it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Flags, Ints
from krcd.data.study import Study
from krcd.errors import DataError
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.changed import ChangedRows
from krcd.rows.memory import MemoryRows


class _Counts(NamedTuple):
    rows: int
    groups: Ints | None  # the rows in each
    second_groups: Ints | None


@dataclass(frozen=True)
class _Selection:
    proxies: list[int]
    covariates: list[int] | None  # None for all, which then need no copy
    codes: dict[str, Ints]  # the clusters' new codes, which leave none empty

    def __call__(self, block: Block) -> Block:
        assert block.proxies is not None
        complete = _complete(block, self.proxies)
        x = block.x if self.covariates is None else block.x[:, self.covariates]
        block = replace(block, x=x, proxies=block.proxies[:, self.proxies])
        block = block if complete.all() else block[complete]
        recoded: dict = {way: codes[getattr(block, way)] for way, codes in self.codes.items()}
        return replace(block, **recoded)


def with_controls(study: Study, controls: Sequence[int], progress: bool | None) -> Study:
    """The rows that have all these controls, without the covariates that read them."""
    rows, labels, ways = study.rows, study.labels, (study.rows.n_groups, study.n_second_groups)
    counts = rows.total(
        partial(_count, list(controls), ways),
        block_rows=rows_per_block(len(controls)),
        label="Finding the control's rows",
        progress=progress,
    )
    used = {
        way: sizes > 0 for way, sizes in counts._asdict().items() if isinstance(sizes, np.ndarray)
    }
    clusters = {way: int(flags.sum()) for way, flags in used.items()}
    if not counts.rows or min(clusters.values(), default=2) < 2:
        raise DataError("Too few rows or clusters have a value.")
    reading = {j for control in controls for j in study.negative_controls[control].columns}
    kept = [j for j in range(len(labels.covariates)) if j not in reading]
    codes = {way: np.cumsum(flags) - 1 for way, flags in used.items()}
    select = _Selection(list(controls), kept if reading else None, codes)
    chosen: Rows = ChangedRows(rows, select, counts.rows, clusters.get("groups"))
    if isinstance(rows, MemoryRows):
        chosen = MemoryRows(select(rows.data), chosen.n_groups)
    labels = replace(
        labels,
        covariates=tuple(labels.covariates[j] for j in kept),
        column_terms=tuple(t for j, t in enumerate(labels.column_terms) if j not in reading),
    )
    return replace(study, rows=chosen, labels=labels, n_second_groups=clusters.get("second_groups"))


def _complete(block: Block, controls: list[int]) -> Flags:
    if block.proxies is None:
        raise DataError("These rows were prepared by an earlier krcd. Run the test from the data.")
    return np.asarray(~np.isnan(block.proxies[:, controls]).any(axis=1))


def _count(controls: list[int], ways: tuple[int | None, int | None], block: Block) -> _Counts:
    complete = _complete(block, controls)
    sizes = (
        None if codes is None else np.bincount(codes[complete], minlength=count or 0)
        for codes, count in zip((block.groups, block.second_groups), ways, strict=True)
    )
    return _Counts(int(complete.sum()), *sizes)
