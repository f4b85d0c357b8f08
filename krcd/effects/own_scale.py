"""The outcome on which the test, the effect and the bounds run: a value, a risk or a rate.

    a censored time          Y(horizon), the pseudo-outcome of `censoring.py`
    a count with an offset   count / exp(offset), with its weight multiplied by exp(offset)

The weighted mean of the second is events over person-time. Where a person has several rows, a
censored time becomes such a count, by `time_scales.py`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from krcd.data.study import Study
from krcd.effects.censoring import uncensored
from krcd.effects.time_scales import since_entry, split_by_period
from krcd.engine.notes import naming
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows


def on_own_scale(study: Study, horizon: float | None, progress: bool | None) -> Study:
    """A censored time becomes the event by `horizon`, and a count with an offset its rate."""
    if study.labels.several_rows and study.labels.time is not None:
        return study.changed(split_by_period).changed(_as_rates)
    if study.labels.time is not None:
        assert horizon is not None
        return study.changed(partial(_as_risk, horizon, progress))
    return study if study.labels.offset is None else study.changed(_as_rates)


def _as_risk(horizon: float, progress: bool | None, study: Study) -> Study:
    study = since_entry(study, horizon)
    with naming(replace(study.labels, outcome=str(study.labels.time))):
        return uncensored(study, horizon, progress)


def _as_rates(study: Study) -> Study:
    weighted = {} if isinstance(study.rows, MemoryRows) else {"weighted": True}
    return replace(study, rows=map_rows(study.rows, _as_rate, **weighted))


def _as_rate(block: Block) -> Block:
    assert block.offset is not None
    exposure = np.exp(block.offset)
    weights = exposure if block.weights is None else exposure * block.weights
    return replace(block, y=block.y / exposure, weights=weights)
