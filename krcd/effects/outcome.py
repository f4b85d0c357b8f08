"""What kind of outcome a study has, and its rows and events in each arm."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Labels
from krcd.effects.effect import Partialled
from krcd.effects.partialling import Scale
from krcd.engine.basis.space import Space
from krcd.rows.blocks import Block, rows_per_block

_SUMS = ("rows", "weight", "total", "events", "time", "sampled", "with_event", "odd")
RARE_BELOW = 0.15  # VanderWeele and Ding's
# With no event in an arm this many make a Wald test the score test, at the 5% level.
UNSEEN_EVENTS = 1.96**2
# They fade over this many events, by when a count is near enough to normal.
FADING_EVENTS = 25


@dataclass(frozen=True)
class Outcome:
    """`kind` is "continuous", "binary", "case_control", "count", "rate" or "censored".

    `sums` have a value for each of two arms, the reference first, or one for all the rows: the
    `rows`; the `weight` and the weighted `total` of the outcome as it is analysed; the `events`
    and the person-`time` that were observed; and the sampling weight of all rows (`sampled`) and
    of those `with_event`.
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
    def limits(self) -> tuple[float, float]:
        """Of a mean, taken `as_risk`."""
        highest = 1 if self.kind in ("binary", "censored") else math.inf
        return 0 if self.has_events else -math.inf, highest

    @property
    def weight_unit(self) -> float:
        return float(self.sums["sampled"].sum() / self.sums["rows"].sum())

    @property
    def event_step(self) -> float:
        return 1.0 if self.values is None else self.values[1] - self.values[0]

    def as_risk(self, level: float) -> float:
        return (level - (self.values[0] if self.values else 0)) / self.event_step

    def unseen_variance(self, fit: Partialled) -> float:
        """A robust variance counts the events seen, so an arm with too few looks too precise."""
        one = (fit.event_size * self.event_step) ** 2
        if not self.has_events or fit.classical or not one:
            return 0.0
        return UNSEEN_EVENTS * one * math.exp(-fit.estimates.covariance[0, 0] / one / FADING_EVENTS)

    def with_unseen_events(self, fit: Partialled) -> Partialled:
        covariance = fit.estimates.covariance.copy()
        covariance[0, 0] += self.unseen_variance(fit)
        return replace(fit, estimates=replace(fit.estimates, covariance=covariance))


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
    if block.time is not None and block.cause is not None:
        events, time = 1.0 * (block.cause == 1), block.time
    elif block.offset is not None:
        time = np.exp(block.offset)
        events, sampled = np.rint(block.y * time), weights / time
    odd = (events < 0) | (events != np.floor(events))
    each = [ones, weights, weights * block.y, events, time, sampled, sampled * (events > 0), odd]
    arms = [ones] if split is None else [block.t < split, block.t > split]
    return np.array(each) @ np.array(arms, dtype=np.float64).T
