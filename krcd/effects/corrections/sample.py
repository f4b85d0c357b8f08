"""The part of a study on which a control can correct it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Flags
from krcd.data.study import Study
from krcd.effects.subset import on_rows
from krcd.errors import DataError
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows


def with_controls(study: Study, controls: Sequence[int], progress: bool | None) -> Study:
    """The rows that have all these controls, without the covariates that read them."""
    study, labels = on_rows(study, partial(_complete, list(controls)), progress), study.labels
    reading = {j for control in controls for j in study.negative_controls[control].columns}
    kept = [j for j in range(len(labels.covariates)) if j not in reading]
    labels = replace(
        labels,
        covariates=tuple(labels.covariates[j] for j in kept),
        column_terms=tuple(t for j, t in enumerate(labels.column_terms) if j not in reading),
    )
    rows = map_rows(study.rows, partial(_columns, list(controls), kept))
    return replace(study, rows=rows, labels=labels)


def _complete(controls: list[int], block: Block) -> Flags:
    if block.proxies is None:
        raise DataError("These rows were prepared by an earlier krcd. Run the test from the data.")
    return np.asarray(~np.isnan(block.proxies[:, controls]).any(axis=1))


def _columns(controls: list[int], covariates: list[int], block: Block) -> Block:
    assert block.proxies is not None
    x = block.x if len(covariates) == block.x.shape[1] else block.x[:, covariates]
    return replace(block, x=x, proxies=block.proxies[:, controls])
