"""Odds, rate and hazard ratios of controls, each from a likelihood with only a few predictors.

    link(control) = a + b T + c e + d1 s + d2 s^2

Here e is the shared fit of the treatment, so b is near zero under no confounding if either e or the
rest is right. And s is the control's prognostic score (Hansen 2008): its least squares fit on the
shared basis, with each row left out of its own. That makes b conditional on the covariates, as the
study's own ratio is, at a small part of the cost of a likelihood on the whole basis.

Where follow-up depends on T and X together, e is not the chance of treatment among those at risk.
So a control with its own follow-up also gets the fits of its expected events E and of T E, whose
ratio is that chance; and log(1 + s / E), which is its prognostic score as a relative hazard.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.controls.kinds import ControlOutcome
from krcd.effects.controls.shared_fit import BlockColumns, T
from krcd.effects.corrections.calibration import FARTHEST_LOG_RATIO
from krcd.effects.measures.ratios import Model, Ratio, fit_ratio
from krcd.effects.negative_controls import control_values
from krcd.effects.outcome import Outcome
from krcd.effects.propensity import Propensity
from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.likelihood.newton import FREE
from krcd.engine.likelihood.predictors import Predictors
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows

# With fewer events in an arm a likelihood can adjust for little, and weighted counts serve.
FEWEST_EVENTS = 5
MOST_PREDICTORS = 10
LARGEST_LEVERAGE = 0.9
LEAST_SHARE = 0.2  # a linear fit of what must be positive is held above this share of its mean
FARTHEST_SCORE = 4  # in standard deviations: one row far out would decide the square's coefficient


class Fitted(NamedTuple):
    of_treatment: list[Floats]
    score: Floats
    further: list[Floats]


@dataclass(frozen=True)
class Scores:
    """The task of a pass. It returns the rows, with T's two fits and the `columns`' as x."""

    columns: Sequence[int]
    units: Floats
    effects: Floats
    rank: float  # of the basis
    nobs: int
    propensity: Propensity | None

    def __call__(self, given: BlockColumns) -> list[Block]:
        block, fit, residuals = given
        columns, leverage = list(self.columns), np.full(len(block), self.rank / self.nobs)
        if fit.lower is None:
            leverage = np.einsum("ij,ij->j", fit.basis, fit.basis)
        # Where the predictors span the basis, a row that was left out would betray its outcome.
        leverage *= max(1 - MOST_PREDICTORS / self.rank, 0)
        root = 1 if fit.root_weights is None else fit.root_weights
        v = residuals[T] / root
        e = block.t - v if self.propensity is None else self.propensity(fit.z)
        left_out = residuals[columns] / (root * (1 - np.minimum(leverage, LARGEST_LEVERAGE)))
        scores = fit.targets[columns] * self.units[columns, None] - left_out
        scores -= np.outer(self.effects[columns], v)
        return [replace(block, x=np.vstack([block.t - v, e, scores]).T, instruments=None)]

    def predictors(self, data: Block, column: int, exposure: int | None) -> Fitted:
        """From the rows that were returned. `exposure` is the column of E, if there is one."""

        def fitted(column: int) -> Floats:
            return data.x[:, 2 + list(self.columns).index(column)]

        score = fitted(column) - self.effects[column] * data.x[:, 0]
        score = _unless_flat(score - score.mean(), self.units[[column]])
        of_treatment = _unless_flat(data.x[:, 1], data.t - data.t.mean())
        if exposure is None:
            return Fitted([of_treatment], score, [])
        expected = np.maximum(fitted(exposure), LEAST_SHARE * fitted(exposure).mean())
        relative = np.log(np.maximum(1 + score / expected, LEAST_SHARE))
        exposures = [_unless_flat(fitted(own), fitted(own)) for own in (exposure, exposure + 1)]
        return Fitted([of_treatment, *exposures], score, [relative])


def _unless_flat(values: Floats, beside: Floats) -> Floats:
    """With no covariates a fit is constant, and its round-off must not pass for a predictor."""
    return values * (np.ptp(values) > 1e-9 * np.abs(beside).max())


def likelihood_ratio(
    sample: PreparedStudy,
    data: Block,
    fitted: Fitted,
    control: ControlOutcome,
    step: float,
    fewest: float,
) -> Ratio:
    """`data` are the rows of `Scores`, and `step` is a typical rise in the treatment.

    `fewest` counts the events of the arm that has fewer. With few, the ratio gets a weak prior.
    """
    labels, sampling = sample.study.labels, sample.prepared.sampling
    matched, score = bool(labels.absorbed), fitted.score / (fitted.score.std() or 1)
    curve = []
    if not matched:  # where a set's own mean is in the score, and cancels only from a line
        score = score.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
        curve = [score**2]
    always = [
        *fitted.of_treatment[: 1 if fewest < FEWEST_EVENTS else None],
        *[data.y] * labels.case_control,
    ]
    x = [*always, *fitted.further, score, *curve]
    block, outcome = _as_outcome(replace(data, x=np.array(x).T), control, fewest)
    rows = MemoryRows(block, sampling.n_groups)
    own_errors = sampling.cov_type == "nonrobust" or labels.default_groups
    own_errors |= sampling.cov_type == "HC2" and not labels.weights
    model = Model(
        _predictors(rows, len(always)), rows, None, sampling, True, matched, own_errors, step, False
    )
    found = fit_ratio(control.measure, model, outcome, separated=fewest < FEWEST_EVENTS)
    if not abs(found.estimates["effect"]) * step < FARTHEST_LOG_RATIO:
        raise DataError("Its likelihood has no maximum.")
    return found


def _predictors(rows: MemoryRows, always: int) -> Predictors:
    """The first covariates, so many, have no penalty. The data choose one for each of the rest."""
    summary = summarize_columns(rows, False)
    found, free = Predictors.linear(summary), np.count_nonzero(summary.columns < always)
    # `fit_ratio` looks for the treatment's fit just before the treatment.
    order = np.r_[0, 1 + free : len(found) - 1, 1 : 1 + free, len(found) - 1]
    groups = np.where(order <= free, FREE, order)
    return replace(found, lower=found.lower[order], groups=groups)


def _as_outcome(data: Block, control: ControlOutcome, fewest: float) -> tuple[Block, Outcome]:
    values, parts = control_values(data), control.control
    y, weights = values[:, control.place], data.weights
    y = y / control.step if control.kind == "count" else y
    sampled = np.ones(len(y)) if weights is None else weights
    time, entry, offset = (
        None if column is None else values[:, column]
        for column in (parts.time, parts.entry, parts.offset)
    )
    if control.kind == "rate" and data.offset is not None:  # whose person-time is in the weights
        offset, sampled = data.offset, sampled / np.exp(data.offset)
    if offset is not None:
        y, weights = y / np.exp(offset), sampled * np.exp(offset)
    design = {
        name: getattr(data, name) for name in ("groups", "second_groups", "strata", "effects")
    }
    block = Block(y, data.t, data.x, weights, time=time, entry=entry, offset=offset, **design)
    if time is not None:
        block = replace(block, cause=y, hazard_strata=data.hazard_strata)
    weights = sampled if weights is None else weights
    sums = {"rows": len(y), "sampled": sampled.sum(), "weight": weights.sum(), "total": weights @ y}
    sums["events"] = fewest
    pair = (control.low, control.high) if control.kind == "binary" else None
    return block, Outcome(control.kind, {name: np.array([sums[name]]) for name in sums}, pair)
