"""What kind of outcome a study has, and its rows and events in each arm."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Labels
from krcd.effects.effect import Partialled
from krcd.effects.mid_p import TwoMeans
from krcd.effects.partialling import Scale
from krcd.engine.basis.space import Space
from krcd.rows.blocks import Block, rows_per_block

_SUMS = (
    *("rows", "weight", "total", "events", "time", "sampled", "with_event"),
    *("odd", "competing_events"),
)
RARE_BELOW = 0.15  # VanderWeele and Ding's
SPARSE_BELOW = 10  # events in an arm: the usual rule for a Wald interval


class EventScale(NamedTuple):
    """An outcome's mean is `origin` + `step` times a rate, or times a risk if it is `bounded`."""

    origin: float
    step: float
    bounded: bool
    events: float  # or the rows without one, if those are fewer

    def largest(self, treatment: Scale) -> float:
        """Of the effect of one unit of the treatment."""
        pair = treatment.values
        return self.step / (pair[1] - pair[0]) if pair and self.bounded else math.inf

    def sides(self, fit: Partialled) -> TwoMeans:
        """The two means of which least squares takes the difference."""
        assert fit.sides is not None
        sizes, levels, event_weights = fit.sides
        unit = self.step * float(sizes.mean())
        like = fit.estimates.only("effect").scaled(np.array([1 / unit]))
        values = (levels - self.origin) / self.step
        return replace(TwoMeans.independent(values, event_weights, self.bounded, like), unit=unit)

    def limited(self, fit: Partialled, treatment: Scale, mid_p: bool) -> Partialled:
        """Least squares with limits that are possible. Classical errors keep their t interval."""
        means = self.sides(fit) if mid_p and not fit.classical else None
        return replace(fit, means=means, largest=self.largest(treatment))


@dataclass(frozen=True)
class Outcome:
    """`kind` is "continuous", "binary", "case_control", "count", "rate" or "censored".

    `sums` have a value for each of two arms, the reference first, or one for all the rows: the
    `rows`; the `weight` and the weighted `total` of the outcome as it is analysed; the `events`
    and the person-`time` that were observed; and the sampling weight of all rows (`sampled`) and
    of those `with_event`. A censored outcome has its `crude_risk`, and any `competing_events`.
    """

    kind: str
    sums: dict[str, Floats]
    values: tuple[float, float] | None = None  # of a binary outcome

    @property
    def has_events(self) -> bool:
        return self.kind != "continuous"

    @property
    def mean(self) -> float:
        """As it is analysed, but a risk for a binary outcome."""
        return self.as_risk(float(self.sums["total"].sum() / self.sums["weight"].sum()))

    @property
    def is_rare(self) -> bool:
        """Whether odds and hazards are near to risks, as sampling on cases presumes."""
        share = self.sums["with_event"].sum() / self.sums["sampled"].sum()
        return self.kind == "case_control" or bool(share < RARE_BELOW)

    @property
    def min_events(self) -> float:
        """In any arm; of a censored outcome, by the horizon."""
        events, sums = self.sums["events"], self.sums
        if self.kind == "censored":
            events = np.minimum(events, sums["rows"] * sums["total"] / sums["weight"])
        return max(float(events.min()), 0)

    @property
    def min_nonevents(self) -> float:
        """The same for the rows without the event, where there is at most one."""
        if self.values is None and self.kind != "censored":
            return math.inf
        risks = [self.as_risk(level) for level in self.sums["total"] / self.sums["weight"]]
        return max(float((self.sums["rows"] * np.subtract(1, risks)).min()), 0)

    @property
    def is_sparse(self) -> bool:
        return self.has_events and min(self.min_events, self.min_nonevents) < SPARSE_BELOW

    @property
    def competing(self) -> bool:
        return "competing_events" in self.sums

    @property
    def scale(self) -> EventScale | None:
        if not self.has_events:
            return None
        bounded = self.values is not None or self.kind == "censored"
        events, rows = float(self.sums["events"].sum()), float(self.sums["rows"].sum())
        if self.kind == "censored":
            events = min(events, rows * self.mean)
        events = max(min(events, rows - events) if bounded else events, 1)
        return EventScale(self.values[0] if self.values else 0, self.event_step, bounded, events)

    @property
    def weight_unit(self) -> float:
        return float(self.sums["sampled"].sum() / self.sums["rows"].sum())

    @property
    def event_step(self) -> float:
        return 1.0 if self.values is None else self.values[1] - self.values[0]

    def as_risk(self, level: float) -> float:
        return (level - (self.values[0] if self.values else 0)) / self.event_step

    def counts(self, bounded: bool) -> TwoMeans | None:
        """The two arms' observed events: as risks if `bounded`, and else as they are."""
        events, rows = self.sums["events"], self.sums["rows"]
        if len(rows) < 2:
            return None
        return TwoMeans.independent(events / rows, 1 / rows, bounded)


def describe_outcome(space: Space, labels: Labels, treatment: Scale, outcome: Scale) -> Outcome:
    plain = labels.time is None and labels.offset is None and labels.family != "poisson"
    values = outcome.values if plain else None
    # The pilot's most common outcome need only rule a count out, to spare the pass.
    common = space.marginal(space.coordinates.outcome).shares.max()
    if plain and not (values or treatment.values or common > 0.2):
        return Outcome("continuous", {})
    split, above = (pair and sum(pair) / 2 for pair in (treatment.values, values))
    table = space.rows.total(
        partial(_block_sums, split, above),
        block_rows=rows_per_block(2 * len(_SUMS)),
        label="Counting events",
        progress=space.progress,
    )
    sums = dict(zip(_SUMS, table, strict=True))
    if not sums["competing_events"].any():
        del sums["competing_events"]
    counts = not sums.pop("odd").any() and sums["with_event"].sum() < sums["sampled"].sum() / 2
    kinds = {
        "censored": labels.time is not None,
        "rate": labels.offset is not None,
        "case_control": labels.case_control,
        "binary": values is not None,
        "count": labels.family == "poisson" or (counts and labels.family is None),
        "continuous": True,
    }
    return Outcome(next(kind for kind, holds in kinds.items() if holds), sums, values)


def _block_sums(split: float | None, above: float | None, block: Block) -> Floats:
    ones = np.ones(len(block))
    weights = sampled = ones if block.weights is None else block.weights
    events, time = block.y if above is None else 1.0 * (block.y > above), 0 * ones
    competing = 0 * ones
    if block.time is not None and block.cause is not None:
        events, competing, time = 1.0 * (block.cause == 1), 1.0 * (block.cause == 2), block.time
    elif block.offset is not None:
        time = np.exp(block.offset)
        events, sampled = np.rint(block.y * time), weights / time
    odd = (events < 0) | (events != np.floor(events))
    each = [ones, weights, weights * block.y, events, time, sampled, sampled * (events > 0), odd]
    arms = [ones] if split is None else [block.t < split, block.t > split]
    return np.array([*each, competing]) @ np.array(arms, dtype=np.float64).T
