"""A censored outcome on each of its time scales.

Cox's model takes the times as they were recorded. Risks are on the time since entry. Where a person
has several rows, the checks are on rates instead: each row is split where a period of follow-up
ends (a Lexis expansion), and E[events | T, X, period] is the rate times the person-time.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from krcd._typing import Flags, Floats, Ints
from krcd.data.follow_up import PERIOD
from krcd.data.study import Study, needs_memory
from krcd.engine.likelihood.predictors import needs_sample
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows
from krcd.rows.times import rounded, with_ties

# A time this close to the horizon is at it. Single precision keeps no more.
AT_HORIZON = float(np.finfo(np.float32).eps)
# Of a time since entry, so that ties are the same however the rows are partitioned.
DIGITS = 10
# Of the step function that stands for the crude hazard.
EVENTS_PER_STEP, MAX_STEPS = 8, 50


def in_memory(study: Study) -> Study | None:
    """None for a Dask frame that is too large to collect."""
    rows = study.rows
    if isinstance(rows, MemoryRows):
        return study
    if needs_sample(rows.nobs):
        return None
    return replace(study, rows=MemoryRows(rows.head(rows.nobs), rows.n_groups))


def since_entry(study: Study, horizon: float | None = None) -> Study:
    """`Block.time` becomes the time since entry, and `Block.exit` keeps what it was."""
    rows = map_rows(study.rows, partial(_since_entry, horizon))
    return replace(
        study, rows=rows, labels=replace(study.labels, time=study.labels.risk_time, entry=None)
    )


def _since_entry(horizon: float | None, block: Block) -> Block:
    assert block.time is not None
    time = block.time if block.entry is None else with_ties(block.time - block.entry)[0]
    time = rounded(time, DIGITS)
    if horizon is not None and (near := abs(time - horizon) <= AT_HORIZON * horizon).any():
        time = np.where(near, horizon, time)
    return replace(block, time=time, exit=block.time)


def split_by_period(study: Study) -> Study:
    """A study of events in person-time. Only a row's last piece has its `exit` and its `cause`."""
    labels, held = study.labels, in_memory(study)
    if held is None:
        raise needs_memory("A study with several rows for a person")
    block, cuts = held.rows.head(held.rows.nobs), np.array(labels.period_cuts)
    assert block.time is not None
    time, entry = with_ties(block.time, block.entry)  # across a Dask frame's partitions too
    block = replace(block, time=time, entry=entry)
    assert block.entry is not None and block.time is not None and block.cause is not None
    first, last = np.searchsorted(cuts, block.entry, "right"), np.searchsorted(cuts, block.time)
    counts = last - first + 1
    rows = np.repeat(np.arange(len(block)), counts)
    periods = np.arange(len(rows)) - (counts.cumsum() - counts - first)[rows]
    edges, final = np.concatenate([[-np.inf], cuts, [np.inf]]), periods == last[rows]
    starts = np.maximum(block.entry[rows], edges[periods])
    stops = np.minimum(block.time[rows], edges[periods + 1])
    pieces = block[rows]
    x = np.asfortranarray(pieces.x)
    x[:, [term == PERIOD for term in labels.column_terms]] = periods[:, None]
    pieces = replace(
        pieces,
        y=pieces.y * final,
        x=x,
        time=None,
        offset=np.log(_person_time(starts, stops, pieces.y * final > 0, periods)),
        exit=np.where(final, stops, np.nan),
        cause=block.cause[rows] * final,
    )
    offset = f"log({labels.time} - {labels.entry})"
    return replace(
        study,
        rows=MemoryRows(pieces, study.rows.n_groups),
        labels=replace(labels, time=None, offset=offset, family="poisson"),
    )


def _person_time(starts: Floats, stops: Floats, event: Flags, periods: Ints) -> Floats:
    """Weighted by the crude hazard at each moment, and scaled to each period's own total.

    An arm that is followed late in a period would otherwise be credited with a falling hazard.
    """
    times = stops[event]
    count = int(np.clip(len(times) // EVENTS_PER_STEP, 1, MAX_STEPS))
    inner = np.quantile(times, np.arange(1, count) / count, method="inverted_cdf")
    knots = np.unique([starts.min(), *inner[inner < times.max()], stops.max()])
    followed = np.diff([(np.minimum(stops, at) - np.minimum(starts, at)).sum() for at in knots])
    events = np.bincount(np.searchsorted(knots, times) - 1)
    cumulative = np.append(0, np.cumsum(events / followed * np.diff(knots)))
    expected = np.interp(stops, knots, cumulative) - np.interp(starts, knots, cumulative)
    expected = np.maximum(expected, 1e-12 * cumulative[-1])  # a sliver may round to nothing
    totals = (np.bincount(periods, own)[periods] for own in (stops - starts, expected))
    return np.asarray(expected * np.divide(*totals))


def as_recorded(study: Study) -> Study | None:
    """For Cox's model, from a study on any scale: its rows in memory, and only its own columns.

    The outcome is the event over the whole follow-up. None if the rows are too many to collect.
    """
    if (held := in_memory(study)) is None:
        return None
    block, labels = held.rows.head(held.rows.nobs), study.labels
    if block.offset is not None and block.exit is not None and block.weights is not None:
        weights = block.weights / np.exp(block.offset) if labels.weights else None
        block = replace(block, weights=weights, offset=None)[np.flatnonzero(~np.isnan(block.exit))]
    y = block.y if block.cause is None else 1.0 * (block.cause == 1)
    block = replace(block, y=y, time=block.time if block.exit is None else block.exit, exit=None)
    block = replace(block, controls=None, censoring_weight=None, restricted_time=None)
    own = replace(study, rows=MemoryRows(block, study.rows.n_groups), written=None)
    return own.without_follow_up_columns()
