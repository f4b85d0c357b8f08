"""The outcome on which the test, the effect and the bounds run: a value, a risk or a rate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krcd.data.study import Study
from krcd.effects.censoring import uncensored
from krcd.engine.notes import naming
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows


def on_own_scale(study: Study, horizon: float | None, progress: bool | None) -> Study:
    """A censored time becomes the event by `horizon`, and a count with an offset its rate."""
    written, labels = study.as_written, study.labels
    if labels.time is not None:
        assert horizon is not None
        with naming(replace(labels, outcome=labels.time)):
            study = uncensored(study, horizon, progress)
    elif labels.offset is not None:
        weighted = {} if isinstance(study.rows, MemoryRows) else {"weighted": True}
        study = replace(study, rows=map_rows(study.rows, _as_rate, **weighted))
    else:
        return study
    controls = (
        replace(control, study=on_own_scale(control.study, horizon, progress))
        for control in study.negative_controls
    )
    return replace(
        study,
        as_written=written and on_own_scale(written, horizon, progress),
        negative_controls=tuple(controls),
    )


def _as_rate(block: Block) -> Block:
    assert block.offset is not None
    exposure = np.exp(block.offset)
    weights = exposure if block.weights is None else exposure * block.weights
    return replace(block, y=block.y / exposure, weights=weights)
