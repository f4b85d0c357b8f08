"""Censored times as uncensored outcomes: the event by a horizon, and the time lived until then.

Each is weighted by the inverse of G, the chance of being uncensored, and augmented by what a Cox
model expects of the row (Rubin and van der Laan 2007). Its mean given T and X is right if either
model is, and with no censoring before the horizon it is the outcome itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krcd._typing import Flags, Floats
from krcd.data.study import Labels, Study
from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.basis.factors import Blocks
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.gram import sum_gram
from krcd.engine.likelihood.cox import Cox, FollowUp
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors, sample_of
from krcd.errors import OptionError
from krcd.findings import option
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows

# One row stands for at most a hundred who were censored.
LEAST_UNCENSORED = 0.01
# Stretches of time in which the model's expectation is held constant. Any number is unbiased.
STRETCHES = 8
# Both models need only be near the truth, so each covariate gets a modest spline.
KNOTS, MOST_SPLINES = 4, 30


@dataclass(frozen=True)
class _Hazard:
    """A Cox model: its coefficients, and its baseline's cumulative hazard from each time on."""

    coefficients: Floats
    times: Floats
    baseline: Floats

    def before(self, time: Floats | float) -> Floats:
        return np.append(0, self.baseline)[np.searchsorted(self.times, time)]

    def by(self, time: Floats | float) -> Floats:
        return np.append(0, self.baseline)[np.searchsorted(self.times, time, "right")]


@dataclass(frozen=True)
class _Uncensoring:
    """`models` has the event's and the censoring's, for all rows or for each side of `split`."""

    predictors: Predictors
    models: tuple[tuple[_Hazard, _Hazard], ...]
    split: float
    horizon: float

    def __call__(self, block: Block) -> Block:
        outcomes = np.empty((3, len(block)))
        for start in range(0, len(block), self.predictors.block_rows):
            part = block[start : start + self.predictors.block_rows]
            for arm, models in enumerate(self.models):
                rows = np.flatnonzero((part.t > self.split) == arm)
                if len(rows):
                    outcomes[:, start + rows] = self._outcomes(part[rows], *models)
        y, weight, lived = outcomes
        cause = block.y if block.cause is None else block.cause
        return replace(block, y=y, cause=cause, censoring_weight=weight, restricted_time=lived)

    def _outcomes(self, block: Block, event: _Hazard, censoring: _Hazard) -> Floats:
        """The event by the horizon, the censoring weight, and the share of that time lived."""
        assert block.time is not None
        features, horizon = self.predictors(block), self.horizon
        of_event, of_censoring = np.exp(
            np.clip([event.coefficients @ features, censoring.coefficients @ features], -30, 30)
        )
        time, died = np.minimum(block.time, horizon), (block.y > 0) & (block.time <= horizon)
        edges = np.linspace(0, horizon, STRETCHES + 1)
        middles, length = (edges[:-1] + edges[1:]) / 2, horizon / STRETCHES

        def inverse(hazard: Floats) -> Floats:
            return np.exp(np.minimum(hazard * of_censoring, -np.log(LEAST_UNCENSORED)))

        # What is expected of a row that is alive in the middle of each stretch.
        marks = event.by(np.append(middles, horizon))
        survives = np.exp(-np.diff(marks)[:, None] * of_event)
        expected = np.empty((STRETCHES, 2, len(block)))
        alive, left = survives[-1], length * (1 + survives[-1]) / 4
        for k in reversed(range(STRETCHES)):
            expected[k] = 1 - alive, middles[k] + left
            alive, left = (
                alive * survives[k - 1],
                length / 2 + (length / 2 + left) * survives[k - 1],
            )
        stretch = np.searchsorted(edges[1:-1], time)
        passed = inverse(censoring.by(edges[1:-1])[:, None]) * (edges[1:-1, None] < time)
        outcomes = expected[0] + np.einsum("kjn,kn->jn", np.diff(expected, axis=0), passed)
        weight = (died | (block.time >= horizon)) * inverse(censoring.before(time))
        outcomes += weight * ([died, time] - expected[stretch, :, np.arange(len(block))].T)
        return np.array([outcomes[0], weight, outcomes[1] / horizon])


def uncensored(study: Study, horizon: float, progress: bool | None) -> Study:
    """The study whose outcome is the event by `horizon`. `Block.cause` keeps what was seen."""
    summary = summarize_columns(map_rows(study.rows, _swapped), progress)
    sample = sample_of(map_rows(study.rows, _swapped), summary, progress)
    data = study.rows.head(study.rows.nobs) if sample is None else _swapped(sample)
    values = np.unique(data.t)
    split = float(values.mean()) if len(values) == 2 else np.inf
    # With its own baseline in each arm, censoring need not be proportional between them.
    arms = [data[data.t < split], data[data.t > split]] if len(values) == 2 else [data]
    _check_horizon(arms, horizon, study.labels)
    space = Space.of(MemoryRows(_swapped(data)), summary, Blocks(), None, False)
    predictors = _additive(space, [TREATMENT] * (len(arms) == 1))
    models = tuple(
        (
            _fitted(predictors, partial(_until_event, horizon), arm),
            _fitted(predictors, partial(_until_censoring, horizon), arm),
        )
        for arm in arms
    )
    return replace(
        study, rows=map_rows(study.rows, _Uncensoring(predictors, models, split, horizon))
    )


def _swapped(block: Block) -> Block:
    """The time and the event change places, for a summary that needs an outcome that varies."""
    assert block.time is not None
    return replace(block, y=block.time, time=block.y)


def _check_horizon(arms: list[Block], horizon: float, labels: Labels) -> None:
    given = option("horizon", horizon)
    longest = min(float(np.max(arm.time)) for arm in arms)  # type: ignore[arg-type]
    if longest < horizon:
        raise OptionError(
            f"{given} is past the end of follow-up{' in one arm' * (len(arms) > 1)}, where "
            f"{labels.time!r} is at most {longest:.4g}. Pass an earlier one, in the same units"
            f"{', or merge a small arm with another' * (len(arms) > 1)}."
        )
    if not any(_until_event(horizon, arm)[1].any() for arm in arms):
        raise OptionError(
            f"There is no event by {labels.time} = {horizon:g}. Pass a later {option('horizon')}."
        )


def _additive(space: Space, dose: list[int]) -> Predictors:
    constant = Products.linear([space.coordinates.constant])
    curved = space.curved([*dose, *space.inputs])[:MOST_SPLINES]
    parts: list[Terms] = [constant, Products.linear([*space.covariates, *dose])]
    parts.append(Hinges.joined([space.marginal(row).even_spline(KNOTS) for row in curved]))
    basis = sum_gram(space, parts, "Modelling the censoring").orthonormal(parts)
    return Predictors.on(space.coordinates, basis, space.rows.nobs)


def _until_event(horizon: float, block: Block) -> tuple[Floats, Flags]:
    assert block.time is not None
    return block.time, (block.y > 0) & (block.time <= horizon)


def _until_censoring(horizon: float, block: Block) -> tuple[Floats, Flags]:
    """An event comes before a censoring at the same time."""
    assert block.time is not None
    time = np.where(block.y > 0, np.nextafter(block.time, -1), block.time)
    return time, (block.y == 0) & (block.time < horizon)


def _fitted(predictors: Predictors, follow_up: FollowUp, data: Block) -> _Hazard:
    size, rows = len(predictors), MemoryRows(data)
    if not follow_up(data)[1].any():
        return _Hazard(np.zeros(size), np.empty(0), np.empty(0))
    model = Cox(predictors, follow_up, rows)
    start = flat_start(predictors, 0, free=())
    coefficients = maximise(lambda _: model, predictors, start, rows, None).coefficients
    coefficients = coefficients @ predictors.lower
    return _Hazard(coefficients, model.times, model.baseline(coefficients))
