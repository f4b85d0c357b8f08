"""What the hazard ratio is fitted on: hazard(s | T, X) = baseline(s) exp(b T + g(X)).

It takes the whole follow-up, on the times as they were recorded, so no horizon enters it. The basis
of the flexible g is chosen on T and on the martingale residuals of a model with no covariate: each
row's event, less its stratum's Nelson-Aalen hazard over the row's time at risk.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krcd.data.follow_up import MAX_STRATA
from krcd.data.study import Study
from krcd.effects.flexible_basis import flexible_basis
from krcd.effects.measures.measure import Measures
from krcd.effects.measures.ratios import Model
from krcd.effects.time_scales import as_recorded
from krcd.engine.basis.column_summary import ColumnSummary
from krcd.engine.likelihood.cox import Cox, RiskSets, recorded_follow_up
from krcd.engine.likelihood.predictors import Predictors, sample_of
from krcd.engine.prepare import PreparedStudy
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows


def hazard_models(study: Study, like: Model, min_rows_left: int) -> list[Model]:
    """The formula's model, and then any flexible one. None at all if the rows cannot be collected.

    `like` is the formula's model of another ratio, whose options these share.
    """
    own, written = as_recorded(study), study.as_written
    if own is None:
        return []
    sample = PreparedStudy(_with_residuals(own), like.sampling.cov_type, like.progress)
    formula = sample
    if written is not None:
        if (written := as_recorded(written)) is None:
            return []
        formula = sample.on(_with_residuals(written))
    rows, summary, sampling, *_ = formula.prepared
    subsample, linear = _subsample(rows, summary, like.progress), Predictors.linear(summary)
    models = [like._replace(predictors=linear, rows=rows, sample=subsample, sampling=sampling)]
    chosen = flexible_basis(sample.screened)
    if chosen is None or own.rows.nobs - len(chosen.basis) < min_rows_left:
        return models
    space = chosen.space
    if space.rows is not rows:
        subsample = _subsample(space.rows, space.summary, like.progress)
    predictors = _within_risk_sets(chosen.predictors(), space.rows)
    flexible = like._replace(predictors=predictors, rows=space.rows, sample=subsample)
    flexible = flexible._replace(sampling=sample.prepared.sampling, flexible=True)
    # Rows of one small stratum share their scores, which a sandwich by rows or people misses. The
    # likelihood's own variance is then a floor.
    stratified = space.rows.head(1).hazard_strata is not None
    return [*models, flexible._replace(own_errors=like.own_errors or stratified)]


def _within_risk_sets(predictors: Predictors, rows: Rows) -> Predictors:
    """With the treatment's function made uncorrelated with the others among the rows at risk.

    Shrinking the others then leaves its coefficient alone. Without entry times or strata, being
    uncorrelated over all the rows is near enough.
    """
    first, lower = rows.head(1), predictors.lower.copy()
    if first.entry is None and first.hazard_strata is None:
        return predictors
    sums = Cox(predictors, recorded_follow_up, rows).at(np.zeros(lower.shape[1]), True)
    assert sums.information is not None
    information = lower @ sums.information @ lower.T
    # A ridge, since small strata may hold few more comparisons than there are functions.
    others = information[:-2, :-2] + (len(lower) - 2) * np.eye(len(lower) - 2)
    lower[-1] -= np.linalg.solve(others, information[:-2, -1]) @ lower[:-2]
    return replace(predictors, lower=lower)


def _subsample(rows: Rows, summary: ColumnSummary, progress: bool | None) -> Block | None:
    """None with many strata, whose risk sets a sample would empty."""
    strata = rows.head(rows.nobs).hazard_strata
    if strata is not None and strata.max() >= MAX_STRATA:
        return None
    return sample_of(rows, summary, progress)


def _with_residuals(study: Study) -> Study:
    block = study.rows.head(study.rows.nobs)
    residuals = block.y - RiskSets(*recorded_follow_up(block)).expected_events(block.weights)
    cause = block.y if block.cause is None else block.cause
    rows = MemoryRows(replace(block, y=residuals, cause=cause), study.rows.n_groups)
    return replace(study, rows=rows)


def is_split(study: Study) -> bool:
    """Whether its rows are the pieces that `split_by_period` made of a person's several rows."""
    return study.labels.several_rows and study.rows.head(1).exit is not None


def for_several_rows(measures: Measures, study: Study) -> Measures:
    """The hazard ratio alone, with the rows and the person-time that were recorded."""
    recorded, sums = as_recorded(study), measures.outcome.sums
    assert recorded is not None
    block = recorded.rows.head(recorded.rows.nobs)
    assert block.entry is not None and block.time is not None
    treated = block.t > block.t.min() if len(sums["rows"]) > 1 else np.zeros(len(block), bool)
    rows = np.bincount(treated).astype(np.float64)
    # Whether the event is rare is a matter of people: the rows that continue no other.
    moments = np.unique(np.concatenate([block.entry, block.time]), return_inverse=True)[1]
    starts, stops = (np.bincount(own, minlength=moments.max() + 1) for own in np.split(moments, 2))
    people = 1 - np.minimum(starts, stops).sum() / len(block)
    with_event = np.minimum(sums["with_event"] / people, sums["sampled"] * rows / sums["rows"])
    years = block.time - block.entry
    weighted = years if block.weights is None else years * block.weights
    counted = {
        name: np.asarray(np.bincount(treated, own), np.float64)
        for name, own in (("time", years), ("weight", weighted))
    }
    counted |= {"rows": rows, "sampled": sums["sampled"] * rows / sums["rows"]}
    overlap = measures.overlap
    if overlap is not None:
        overlap = replace(overlap, effective_rows=overlap.effective_rows * rows / sums["rows"])
    return replace(
        measures,
        outcome=replace(measures.outcome, sums=sums | counted | {"with_event": with_event}),
        rows=tuple(row for row in measures.rows if row.is_ratio),
        overlap=overlap,
    )
