"""Censored times as pseudo-outcomes, by augmented inverse probability of censoring weighting.

A row's follow-up ends at the time U. With G(u) its chance of being uncensored before u,

    Y(s) = [the event, at U <= s] / G(U) + sum over steps of M * P(the event by s | at risk then).

M is the step's increment of the censoring martingale, over G: the weight 1 / G that the row brings
into the step, less what it carries out or ends with. A competing event ends follow-up without
censoring it. G is truncated at `LEAST_UNCENSORED`.

Both G and P come from Cox models, fitted in each arm. The mean of Y(s) given T and X is the
cumulative incidence if G is right. If only P is right, it is so up to the error of taking time in a
few steps (double robustness; Rubin and van der Laan 2007). With no covariates, an arm's mean is
Aalen and Johansen's estimate, or Kaplan and Meier's. The restricted mean time lost to the event is
the area under Y(s).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Flags, Floats, Ints
from krcd.data.study import Study
from krcd.effects.horizon import arm_sizes, check_horizon, in_arm
from krcd.engine.basis.column_summary import ColumnSummary, summarize_columns
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.gram import sum_gram
from krcd.engine.likelihood.cox import Cox
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import SAMPLE_ROWS, Predictors, needs_sample, sample_of
from krcd.engine.prepare import column_blocks
from krcd.rows.blocks import Block, Rows, stacked
from krcd.rows.changed import ChangedRows
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows

CENSORED, EVENT, COMPETING = range(3)  # as in `Block.cause`
# One row stands for at most a hundred who were censored.
LEAST_UNCENSORED = 0.01
# Steps to the horizon, with equal numbers of events. Any number is unbiased where G is right.
STEPS = 8
# The models need only be near the truth, so each covariate gets a modest spline.
COX_KNOTS, MAX_COX_SPLINES = 4, 30


class _Baseline(NamedTuple):
    """The hazard at each time that has an exit by one cause, and the weight of those exits."""

    times: Floats
    hazards: Floats
    exits: Floats

    def before(self, time: Floats) -> Floats:
        """The cumulative hazard just before each time."""
        return np.append(0, self.hazards.cumsum())[np.searchsorted(self.times, time)]


class _StepHazards(NamedTuple):
    """The baseline hazards that a row meets in a step, and the mean time of the events there."""

    event: Floats
    competing: Floats
    time: Floats

    def chances(self, relative: Floats) -> tuple[Floats, Floats]:
        """Of the event, and of no exit by any cause."""
        own = self.event[:, None] * relative[EVENT]
        if not self.competing.any():
            leaves = -np.expm1(-own)
            return leaves, 1 - leaves
        total = own + self.competing[:, None] * relative[COMPETING] + 1e-300
        leaves = -np.expm1(-total)
        return leaves * own / total, 1 - leaves


class _Step(NamedTuple):
    """From one start to each of `ends`. The last end is the start of the next step."""

    ends: Floats
    lasts: Floats  # the latest event by each end, so that Y(s) moves only at an event
    censoring: Floats  # its cumulative hazard before each of `ends`, and of `lasts`
    whole: _StepHazards
    after_censoring: _StepHazards  # of a row that is censored within the step


class _PseudoOutcomes(NamedTuple):
    """A row for each end of a step, and a column for each row of data."""

    risk: Floats  # Y(s)
    weight: Floats  # 1 / G, or zero once censored
    lost: Floats  # the area under Y(s) to the horizon, once the last step is taken


@dataclass(frozen=True)
class _Arm:
    """One arm's models, by cause of exit. `edges` end its steps."""

    coefficients: Floats
    baselines: tuple[_Baseline, ...]
    edges: Floats

    def steps(self, times: Floats) -> list[_Step]:
        """Those that reach each of `times` and of the edges."""
        starts, times = [-np.inf, *self.edges[:-1]], np.union1d(times, self.edges)
        return [
            self._step(start, times[(times > start) & (times <= edge)])
            for start, edge in zip(starts, self.edges, strict=True)
        ]

    def _step(self, start: float, ends: Floats) -> _Step:
        censoring = self.baselines[CENSORED]
        events = np.append(-np.inf, self.baselines[EVENT].times)
        lasts = events[np.searchsorted(events, ends, "right") - 1]
        opening, closing = censoring.before(np.array(start)), censoring.before(lasts)

        def sums(cause: int) -> Floats:
            """Over the exits in the step: plain, and by the share of censoring before them."""
            own = self.baselines[cause]
            times, hazards, exits = (part[own.times > start] for part in own)
            plain = np.array([hazards, exits, exits * times])
            both = np.array([plain, plain * (censoring.before(times) - opening)])
            totals = np.pad(both.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
            totals = totals[..., np.searchsorted(times, lasts, "right")]
            totals[1] /= np.maximum(closing - opening, 1e-300)
            return totals

        whole, after = (
            _StepHazards(own[0], other[0], own[2] / np.maximum(own[1], 1e-300))
            for own, other in zip(sums(EVENT), sums(COMPETING), strict=True)
        )
        return _Step(ends, lasts, np.array([censoring.before(ends), closing]), whole, after)

    def follow(
        self, steps: list[_Step], block: Block, relative: Floats
    ) -> Iterator[_PseudoOutcomes]:
        """`relative` are the rows' hazards by cause, over the baseline's."""
        time, cause, horizon = block.time, _causes(block), self.edges[-1]
        assert time is not None

        def inverse(hazard: Floats) -> Floats:
            return np.exp(np.minimum(hazard * relative[CENSORED], -np.log(LEAST_UNCENSORED)))

        at_exit = (cause != CENSORED) * inverse(self.baselines[CENSORED].before(time))
        at_event = at_exit * (cause == EVENT)
        # `alive` is the censored weight of which the model expects no exit yet.
        imputed, imputed_lost, alive, brought = np.zeros((4, len(block)))
        brought += 1

        def weight_at(ends: Floats, hazards: Floats) -> Floats:
            # An event comes before a censoring at the same time.
            followed = (time > ends[:, None]) | ((time == ends[:, None]) & (cause == CENSORED))
            return np.where(followed, inverse(hazards[:, None]), at_exit)

        for step in steps:
            weight = carried = weight_at(step.ends, step.censoring[0])
            if (step.lasts < step.ends).any():
                carried = weight_at(step.lasts, step.censoring[1])
            censored, over = brought - carried, time <= step.ends[:, None]
            (early, stays), (late, remains) = (
                exposure.chances(relative) for exposure in (step.whole, step.after_censoring)
            )
            early, late, seen = alive * early, censored * late, at_event * over
            imputed_lost = imputed_lost + early[-1] * (horizon - step.whole.time[-1])
            imputed_lost += late[-1] * (horizon - step.after_censoring.time[-1])
            risk = imputed + early + late
            yield _PseudoOutcomes(risk + seen, weight, imputed_lost + seen[-1] * (horizon - time))
            imputed, brought = risk[-1], carried[-1]
            alive = alive * stays[-1] + censored[-1] * remains[-1]


@dataclass(frozen=True)
class Risks:
    """What turns follow-up into Y(s). `arms` lie on either side of `split`, or one has all rows."""

    predictors: Predictors
    arms: tuple[_Arm, ...]
    steps: tuple[list[_Step], ...]  # of each arm, to its edges alone
    split: float
    horizon: float
    time_is_lost: bool  # some event comes before the horizon

    def __call__(self, block: Block) -> Block:
        found, size = np.empty((6, len(block))), self.predictors.block_rows
        for start in range(0, len(block), size):
            part = block[start : start + size]
            for arm, steps, rows in zip(self.arms, self.steps, self._rows(part), strict=False):
                own = part[rows]
                relative = np.exp(np.clip(arm.coefficients @ self.predictors(own), -30, 30))
                *_, last = arm.follow(steps, own, relative)
                found[:3, start + rows] = last.risk[-1], last.weight[-1], last.lost
                found[3:, start + rows] = relative
        return replace(
            block,
            y=found[0],
            cause=_causes(block),
            censoring_weight=found[1],
            restricted_time=1 - found[2] / self.horizon,
            relative_hazards=found[3:].T,
        )

    def _rows(self, block: Block) -> list[Ints]:
        return [np.flatnonzero(in_arm(self.split, k, block)) for k in range(len(self.arms))]

    @property
    def event_times(self) -> Floats:
        return np.unique(np.concatenate([arm.baselines[EVENT].times for arm in self.arms]))

    def by(self, times: Floats) -> RisksBy:
        return RisksBy(self, times, tuple(arm.steps(times) for arm in self.arms))


class RisksBy(NamedTuple):
    """Y(s) and the censoring weight at each of `times`, on rows that `risks` has been through."""

    risks: Risks
    times: Floats
    steps: tuple[list[_Step], ...]

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        assert block.relative_hazards is not None
        risk, weight = np.empty((2, len(self.times), len(block)))
        each = zip(self.risks.arms, self.steps, self.risks._rows(block), strict=True)
        for arm, steps, rows in each:
            relative = np.ascontiguousarray(block.relative_hazards[rows].T)
            found = list(arm.follow(steps, block[rows], relative))
            asked = np.isin(np.concatenate([step.ends for step in steps]), self.times)
            risk[:, rows] = np.vstack([own.risk for own in found])[asked]
            weight[:, rows] = np.vstack([own.weight for own in found])[asked]
        return risk, weight


def uncensored(study: Study, horizon: float, progress: bool | None) -> Study:
    """The study whose outcome is the event by `horizon`. `Block.cause` keeps what was seen."""
    rows = map_rows(study.rows, _swapped)
    summary = summarize_columns(rows, progress)
    split, sizes = arm_sizes(study.rows, progress)
    check_horizon(sizes, horizon, study.labels)
    # With its own baselines in each arm, no hazard need be proportional between them.
    samples = [
        _swapped(_sample(rows, split, arm, size.rows, summary, progress))
        for arm, size in enumerate(sizes)
    ]
    space = Space.of(
        MemoryRows(_swapped(stacked(samples))),
        summary,
        column_blocks(study.labels, summary),
        None,
        False,
    )
    predictors = _additive(space, [TREATMENT] * (len(sizes) == 1))
    arms = tuple(_fitted_arm(predictors, sample, horizon) for sample in samples)
    steps = tuple(arm.steps(arm.edges) for arm in arms)
    lost = min(size.first_event for size in sizes) < horizon
    risks = Risks(predictors, arms, steps, split, horizon, lost)
    return replace(study, rows=map_rows(study.rows, risks), risks=risks)


def _swapped(block: Block) -> Block:
    """The time and the event change places, for a summary that needs an outcome that varies."""
    assert block.time is not None
    return replace(block, y=block.time, time=block.y)


def _causes(block: Block) -> Floats:
    return block.y if block.cause is None else block.cause


def _sample(
    rows: Rows, split: float, arm: int, count: int, summary: ColumnSummary, progress: bool | None
) -> Block:
    """Each arm has its own, so that a small one is whole."""
    own = ChangedRows(rows, partial(_of_arm, split, arm), count, rows.n_groups)
    sample = sample_of(own, summary, progress) if needs_sample(count) else None
    if sample is not None:
        return sample
    return stacked(own.total(_listed, block_rows=SAMPLE_ROWS, label="Sampling", progress=progress))


def _of_arm(split: float, arm: int, block: Block) -> Block:
    return block[np.flatnonzero(in_arm(split, arm, block))]


def _listed(block: Block) -> list[Block]:
    return [block]


def _additive(space: Space, dose: list[int]) -> Predictors:
    constant = Products.linear([space.coordinates.constant])
    curved = space.curved([*dose, *space.inputs])[:MAX_COX_SPLINES]
    parts: list[Terms] = [constant, Products.linear([*space.covariates, *dose])]
    parts.append(Hinges.joined([space.marginal(row).even_spline(COX_KNOTS) for row in curved]))
    basis = sum_gram(space, parts, "Modelling the censoring").orthonormal(parts)
    return Predictors.on(space.coordinates, basis, space.rows.nobs)


def _until(cause: int, horizon: float, block: Block) -> tuple[Floats, Flags]:
    """The times and the exits of one cause's model. An event precedes a censoring at its time."""
    time, causes = block.time, _causes(block)
    assert time is not None
    if cause != CENSORED:
        return time, (causes == cause) & (time <= horizon)
    exits = (causes == CENSORED) & (time < horizon)
    return np.where(causes == CENSORED, time, np.nextafter(time, -1)), exits


def _fitted_arm(predictors: Predictors, data: Block, horizon: float) -> _Arm:
    coefficients, baselines = np.zeros((3, predictors.lower.shape[1])), []
    rows, weights = MemoryRows(data), np.ones(len(data)) if data.weights is None else data.weights
    for cause in (CENSORED, EVENT, COMPETING):
        follow_up = partial(_until, cause, horizon)
        if follow_up(data)[1].any():
            start, model = flat_start(predictors, 0, free=()), partial(Cox, predictors, follow_up)
            fit = maximise(model, predictors, start, rows, None)
            coefficients[cause] = fit.coefficients @ predictors.lower
        relative = np.exp(np.clip(predictors.combined(coefficients[cause], data), -30, 30))
        baselines.append(_product_limit(*follow_up(data), weights, relative))
    assert data.time is not None
    events, edges = data.time[(_causes(data) == EVENT) & (data.time < horizon)], [horizon]
    if len(events) and len(baselines[CENSORED].times):
        edges += np.quantile(events, np.arange(1, STEPS) / STEPS, method="lower").tolist()
    return _Arm(coefficients, tuple(baselines), np.unique(edges))


def _product_limit(time: Floats, exit: Flags, weights: Floats, relative: Floats) -> _Baseline:
    """Kalbfleisch and Prentice's baseline, in which tied rows share their mean relative hazard."""
    times, places = np.unique(time[exit], return_inverse=True)
    exits, leaving = (
        np.bincount(places, w[exit], len(times)) for w in (weights, weights * relative)
    )
    last = np.searchsorted(times, time, "right")
    at_risk = np.bincount(last, weights * relative, len(times) + 1)[::-1].cumsum()[::-1][1:]
    hazards = -np.log1p(-np.minimum(leaving / at_risk, 1 - 1e-12)) * exits / leaving
    return _Baseline(times, hazards, exits.astype(np.float64))
