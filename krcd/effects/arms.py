"""A treatment with three or more levels, as a study for each against the reference."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Flags, Ints
from krcd.data.study import Study
from krcd.effects.subset import on_rows
from krcd.errors import DataError
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.sparse import concatenated


def against_reference(study: Study, level: int) -> Study:
    """On the rows of those two arms. The formula as written is the joint model, on all rows."""
    pair = _two_arms(study, level)
    written, levels = study.as_written or study, study.labels.treatment_levels
    others = [k for k in range(1, len(levels)) if k != level]
    names = tuple(f"{study.labels.treatment}[{levels[k]}]" for k in others)
    terms = written.labels.column_terms
    joint = replace(
        written,
        rows=map_rows(written.rows, partial(with_other_arms, level, np.array(others))),
        labels=replace(
            written.labels,
            covariates=written.labels.covariates + names,
            column_terms=terms and terms + names,
            endogenous=written.labels.endogenous + names,
            treatment_levels=pair.labels.treatment_levels,
        ),
    )
    return pair.with_written(joint)


def _two_arms(study: Study, level: int) -> Study:
    levels = study.labels.treatment_levels
    try:
        pair = on_rows(study, partial(in_pair, level), False)
    except DataError:
        raise DataError(
            f"The rows with {levels[level]} or {levels[0]} for {study.labels.treatment} all lie in "
            "one cluster. Pass a finer grouping."
        ) from None
    labels = replace(study.labels, treatment_levels=(levels[0], levels[level]))
    return replace(pair, rows=map_rows(pair.rows, as_indicator), labels=labels)


def in_pair(level: int, block: Block) -> Flags:
    return np.isin(block.t, (0, level))


def as_indicator(block: Block) -> Block:
    return replace(block, t=np.sign(block.t))


def with_other_arms(level: int, others: Ints, block: Block) -> Block:
    x = concatenated([block.x, block.t[:, None] == others], axis=1)
    return replace(block, t=1.0 * (block.t == level), x=x)
