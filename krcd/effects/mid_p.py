"""Mid-P intervals for two risks or rates, and for their difference and ratio.

A mean p with variance v counts as x = n p events in n = p (1 - p) / v rows (Korn and Graubard). Its
limits are quantiles of an even mixture of two beta distributions: that with one more row without
the event, and that with one more event, where the row has the weight of a typical one. For equal
weights these are Beta(x, n - x + 1) and Beta(x + 1, n - x), so the limits are Lancaster's mid-P. A
rate has gamma distributions (Fay and Kim).

With d the distance from each mean to its limit, and r the means' correlation, the limits of a
contrast are those of MOVER (Newcombe; Donner and Zou):

    difference    p1 - p0 -+ sqrt(d1^2 + d0^2 - 2 r d1 d0)
    ratio         the R at which that limit of p1 - R p0 is zero
    odds ratio    the same, for the odds p / (1 - p)

So limits are always possible, and the difference and the ratio have one p-value. With many events
they are Wald's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from krcd._typing import Floats
from krcd.engine.budgets import LARGEST_LOG
from krcd.engine.estimates import Estimates
from krcd.rows.blocks import Block

Contrast = Literal["difference", "ratio", "odds_ratio"]
ARMS = ("reference", "treated")
_LARGEST_Z = 37.0  # a normal tail past this is lost to a float
_TINY = 1e-100
_NO_EVENT_BELOW = 1e-6  # a smaller share of an event is round-off


def event_sizes(block: Block) -> Floats | float:
    """With weights a that sum to 1, sum(a ** 2 * this) is the weight of a typical event."""
    if block.time is not None and block.censoring_weight is not None:
        return block.censoring_weight**2
    return 1.0 if block.offset is None else np.exp(-block.offset)


class Mean(NamedTuple):
    """A risk if it is `bounded`, and else a rate. One more event would add `event_weight` to it."""

    value: float
    variance: float
    event_weight: float
    bounded: bool

    def with_events(self, count: float) -> tuple[float, float]:
        """The mean and its variance, after one more row that has `count` events."""
        p, variance, w, bounded = self
        if not bounded:
            return p + count * w, variance + count * w**2
        mean = (p + count * w) / (1 + w)
        added = w * (mean * (1 - mean) * (1 + w) - p * (1 - p))
        return mean, (variance + max(added, 0)) / (1 + w) ** 2

    def limit(self, z: float) -> float:
        """The mid-P limit at this normal deviate: below the value if it is negative."""
        return _limit(self, z)


@lru_cache(maxsize=4096)  # every table and sentence of a result asks for the same few
def _limit(mean: Mean, z: float) -> float:
    centre, variance = np.maximum([mean.with_events(0), mean.with_events(1)], _TINY).T
    if mean.bounded:
        rest = np.maximum(1 - centre, _TINY)
        rows = np.maximum(centre * rest / variance, 1)
        shapes = (rows * centre, rows * rest)[:: 1 if z < 0 else -1]
    target, side = min(abs(z), _LARGEST_Z), math.copysign(1, z)

    def excess(link: float) -> float:
        """How far the normal deviate of this log odds, or log rate, is past z."""
        if mean.bounded:
            tails = special.betainc(*shapes, special.expit(-side * link))
        else:
            gamma = special.gammainc if z < 0 else special.gammaincc
            tails = gamma(centre**2 / variance, math.exp(min(link, 400)) * centre / variance)
        return min(-float(special.ndtri(min(tails[0] + tails[1], 1.9) / 2)), 40) - target

    start = special.logit(mean.value) if mean.bounded else math.log(max(mean.value, _TINY))
    start, end = float(np.clip(start, -230, 230)), side * LARGEST_LOG
    if excess(start) >= 0:
        return mean.value
    if excess(end) <= 0:
        return float(z > 0)
    link = optimize.brentq(excess, start, end, xtol=1e-13, maxiter=500)
    return float(special.expit(link)) if mean.bounded else math.exp(link)


@dataclass(frozen=True)
class MidP:
    """The limits of `shift` + `unit` * the contrast of two means, in which a ratio is its log."""

    reference: tuple[float, float, float, bool]  # the fields of a `Mean`
    treated: tuple[float, float, float, bool]
    covariance: float
    contrast: Contrast
    unit: float = 1.0
    shift: float = 0.0

    @property
    def estimate(self) -> float:
        """Where a ratio would be zero or infinite, one event is shared out over both arms' rows."""
        means = self._means
        values = np.array([mean.value for mean in means])
        if self.contrast == "difference":
            return self.shift + self.unit * float(values[1] - values[0])
        added = 0.0 if self.is_finite else 1 / sum(1 / mean.event_weight for mean in means)
        logs = np.log(values + added)
        if self.contrast == "odds_ratio":
            logs -= np.log(1 - values + added)
        return self.shift + self.unit * float(logs[1] - logs[0])

    @property
    def is_finite(self) -> bool:
        values = {mean.value for mean in self._means}
        return not values & {"difference": set(), "ratio": {0}, "odds_ratio": {0, 1}}[self.contrast]

    @property
    def std_err(self) -> float:
        """By the delta method, with half an event added to each arm."""
        p, variances = np.array([mean.with_events(0.5) for mean in self._means]).T
        return abs(self.unit) * self._mover_distance(*np.sqrt(variances) / self._slopes(p))

    def moved(self, estimate: float, stretch: float = 1.0) -> MidP:
        """Limits of the same shape about another estimate, `stretch` times as far from it."""
        scaled = replace(self, unit=self.unit * stretch, shift=0.0)
        return replace(scaled, shift=estimate - scaled.estimate)

    def fitted_to(self, estimate: float, std_err: float) -> MidP | None:
        """For a model's estimate and its Wald error. None if the means' own contrast has none."""
        if not self.is_finite:
            return None
        p, variances = np.array([mean[:2] for mean in self._means]).T
        own = abs(self.unit) * self._mover_distance(*np.sqrt(variances) / self._slopes(p))
        return self.moved(estimate, std_err / own) if own > 0 else None

    def limit(self, z: float) -> float:
        """At this normal deviate: below the estimate if it is negative."""
        side = math.copysign(1, z * self.unit)
        reference, treated = self._means
        values = np.array([reference.value, treated.value])
        limits = np.array([reference.limit(-side * abs(z)), treated.limit(side * abs(z))])
        if self.contrast == "difference":
            found = values[1] - values[0] + side * self._mover_distance(*abs(limits - values))
        else:
            if self.contrast == "odds_ratio":
                values, limits = (p / np.maximum(1 - p, _TINY) for p in (values, limits))
            order = slice(None, None, -int(side))
            found = -side * self._lower_log_ratio(*values[order], *limits[order])
        found = self.shift + self.unit * float(found)
        return min(found, self.estimate) if z < 0 else max(found, self.estimate)

    def deviate(self) -> float:
        """The z at which a limit is zero."""
        return _deviate(self)

    @property
    def _means(self) -> tuple[Mean, Mean]:
        return Mean(*self.reference), Mean(*self.treated)

    @property
    def _correlation(self) -> float:
        first, second = (mean.with_events(0.5)[1] for mean in self._means)
        return min(max(self.covariance / math.sqrt(first * second), -1), 1)

    def _slopes(self, p: Floats) -> Floats:
        """Of each mean in its link, which is the identity, the log or the logit."""
        return {"difference": p**0, "ratio": p, "odds_ratio": p * (1 - p)}[self.contrast]

    def _mover_distance(self, first: float, second: float) -> float:
        """sqrt(d1^2 + d0^2 - 2 r d1 d0), in a form that is never the root of a negative."""
        return math.sqrt((first - second) ** 2 + 2 * (1 - self._correlation) * first * second)

    def _lower_log_ratio(
        self, bottom: float, top: float, bottom_high: float, top_low: float
    ) -> float:
        """MOVER's lower limit, from the denominator's upper limit and the numerator's lower."""
        up, down = bottom_high - bottom, top - top_low
        constant, half = top_low * (2 * top - top_low), top * bottom - self._correlation * up * down
        root = half + math.sqrt(
            max(half**2 - constant * bottom_high * (2 * bottom - bottom_high), 0)
        )
        if not (constant > 0 and root > 0):
            return -math.inf
        return math.log(constant) - math.log(root)  # their ratio can underflow


@lru_cache(maxsize=1024)
def _deviate(interval: MidP) -> float:
    side = -math.copysign(1, interval.estimate)

    def past_zero(z: float) -> float:
        return min(side * interval.limit(side * z), 1e300)

    if past_zero(1e-9) >= 0:
        return 0.0
    if past_zero(_LARGEST_Z) <= 0:
        return max(_LARGEST_Z, abs(interval.estimate) / interval.std_err)
    return float(optimize.brentq(past_zero, 1e-9, _LARGEST_Z, xtol=1e-10, maxiter=500))


@dataclass(frozen=True)
class TwoMeans:
    """The risks or rates of `ARMS`, whose difference times `unit` is an effect."""

    estimates: Estimates
    event_weights: Floats
    bounded: bool
    unit: float = 1.0

    @classmethod
    def independent(
        cls, values: Floats, event_weights: Floats, bounded: bool, like: Estimates | None = None
    ) -> TwoMeans:
        """With binomial or Poisson variances, scaled to give the difference that of `like`."""
        values = possible_means(values, values, event_weights, bounded)
        variances, df = event_weights * values * (1 - bounded * values), math.inf
        if like is not None:
            shares = variances if variances.any() else event_weights
            variances, df = max(like.covariance[0, 0], 0) * shares / shares.sum(), like.df
        return cls(Estimates(ARMS, values, np.diag(variances), df), event_weights, bounded)

    def interval(self, contrast: Contrast = "difference") -> MidP:
        found = self.estimates
        reference, treated = (
            (found[arm], found.std_err(arm) ** 2, float(weight), self.bounded)
            for arm, weight in zip(ARMS, self.event_weights, strict=True)
        )
        unit = self.unit if contrast == "difference" else 1.0
        return MidP(reference, treated, float(found.covariance[0, 1]), contrast, unit)

    @classmethod
    def pooled(cls, parts: Sequence[TwoMeans]) -> TwoMeans:
        """Rubin's rules, once each difference is in the same unit."""
        unit, each = float(np.mean([part.unit for part in parts])), []
        # The difference comes first, for its degrees of freedom.
        forth, back = np.array([[-1, 1], [0.5, 0.5]]), np.array([[-0.5, 1], [0.5, 1]])
        for part in parts:
            each.append(_mapped(part.estimates, forth * [[part.unit / unit], [1]]))
        found, bounded = _mapped(Estimates.pooled(each), back), parts[0].bounded
        weights = np.mean([part.event_weights for part in parts], axis=0)
        values = possible_means(found.values, found.values, weights, bounded)
        return cls(replace(found, values=values), weights, bounded, unit)


def _mapped(found: Estimates, matrix: Floats) -> Estimates:
    covariance = matrix @ found.covariance @ matrix.T
    return replace(found, values=matrix @ found.values, covariance=covariance)


def possible_means(fitted: Floats, plain: Floats, event_weights: Floats, bounded: bool) -> Floats:
    """A linear fit can correct a `plain` weighted mean to below zero, or a risk to above one.

    So it may take a mean no nearer to those than half an event, and none from exactly there.
    """

    def floored(fitted: Floats, plain: Floats) -> Floats:
        least = np.minimum(plain, np.minimum(event_weights, 1 if bounded else np.inf) / 2)
        return np.where(plain > _NO_EVENT_BELOW * event_weights, np.maximum(fitted, least), 0)

    if not bounded:
        return floored(fitted, plain)
    low = np.where(abs(plain - 0.5) < 0.5 - _NO_EVENT_BELOW, fitted, plain) < 0.5
    return np.where(low, floored(fitted, plain), 1 - floored(1 - fitted, 1 - plain))
