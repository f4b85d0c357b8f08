"""Cox's partial likelihood, with Efron's ties, delayed entry and strata. It needs rows in memory.

Row i has the weight w, the linear predictor e and the relative hazard r = w exp(e). The risk set
R of a time s holds the rows of one stratum with entry < s <= exit, and D those d of them whose
event is at s. The log likelihood is the sum, over strata and event times, of

    sum_D w e  -  mean_D(w) sum_{k=0}^{d-1} log(sum_R r - (k / d) sum_D r).

A row's score is its score residual, so a sandwich of them is Lin and Wei's robust variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from krcd._typing import Flags, Floats, Ints
from krcd.engine.algebra import mirrored
from krcd.engine.basis.features import add_gram
from krcd.engine.likelihood.newton import LikelihoodSums
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows
from krcd.rows.times import TIMEFIX, with_ties

# Log hazards are held within this of their mean, so that no risk set's sum is lost.
LARGEST_LOG_HAZARD = 100
# Terms share a running sum only if their logarithms are this close. Otherwise the round-off that
# a huge hazard leaves behind, once it is subtracted again, would swamp the rows that remain.
MAGNITUDE_BAND = 12

# A block's exit times and events, and then optionally its entry times and its strata's codes.
FollowUp = Callable[[Block], tuple[Any, ...]]


def recorded_follow_up(block: Block) -> tuple[Any, ...]:
    """That of a study's own event. Times that differ by round-off are tied, as in R's coxph."""
    exits = block.time if block.exit is None else block.exit
    assert exits is not None
    time, entry = with_ties(exits, block.entry, TIMEFIX)
    return time, (block.y if block.cause is None else block.cause) == 1, entry, block.hazard_strata


class _Hazards(NamedTuple):
    log_likelihood: float
    by_row: Floats  # r
    totals: Floats  # the denominator of each event
    bands: list[tuple[Floats, Flags]] | None  # see `RiskSets.bands`


class RiskSets:
    """One for each stratum and event time, numbered by stratum and then from the latest time.

    Row i is at risk in the sets from `first[i]` up to, but not including, `past[i]`.
    """

    def __init__(
        self, time: Floats, event: Flags, entry: Floats | None = None, strata: Ints | None = None
    ) -> None:
        distinct = np.unique(time[event])
        origin = 0 if strata is None else strata.astype(np.int64) * (len(distinct) + 1)

        def key(times: Floats) -> Ints:
            return origin + len(distinct) - _positions(distinct, times, "right")

        exits = key(time)
        keys, self.tied = np.unique(exits[event], return_counts=True)
        self.event, self.times = event, distinct[::-1][keys % (len(distinct) + 1)]
        self.first = exits if strata is None else _positions(keys, exits, "left")
        starts = np.full(len(time), origin + len(distinct)) if entry is None else key(entry)
        self.past = starts if strata is None else _positions(keys, starts, "left")
        self.shrinks = bool((self.past < len(keys)).any())
        self.of_event = np.repeat(np.arange(len(keys)), self.tied)
        earlier = (self.tied.cumsum() - self.tied)[self.of_event]
        self.removed = (np.arange(len(earlier)) - earlier) / self.tied[self.of_event]  # k / d

    def __len__(self) -> int:
        return len(self.tied)

    def over_events(self, values: Floats) -> Floats:
        """The sum over the rows that have each set's event."""
        return self._by_set(self.first[self.event], values[self.event])

    def bands(self, sizes: Floats) -> list[tuple[Floats, Flags]] | None:
        """For each band of magnitude, 1 on its rows and whether each set holds any of them.

        None where one running sum serves all the rows.
        """
        masks = _magnitude_bands(sizes) if self.shrinks else []
        return [(mask, self._running(mask) > 0) for mask in masks] if len(masks) > 1 else None

    def at_risk(self, values: Floats, bands: list[tuple[Floats, Flags]] | None) -> Floats:
        """For each event, the sum over its risk set less Efron's share of those tied with it."""
        if bands is None:
            sums = self._running(values)
        else:
            sums = np.sum([self._running(values * mask) * held for mask, held in bands], axis=0)
        return sums[self.of_event] - self.removed * self.over_events(values)[self.of_event]

    def while_at_risk(self, steps: Floats, sizes: Floats) -> Floats:
        """For each row, the sum of `steps` over the events for which it was at risk.

        `sizes` are the positive magnitudes of the steps.
        """
        total = np.zeros(len(self.first))
        for mask in _magnitude_bands(sizes) if self.shrinks else [np.ones(1)]:
            from_on = np.append(self._by_set(self.of_event, steps * mask)[::-1].cumsum()[::-1], 0)
            total += (
                from_on[self.first] - from_on[self.past] if self.shrinks else from_on[self.first]
            )
        shares = self._by_set(self.of_event, steps * self.removed)
        total[self.event] -= shares[self.first[self.event]]
        return total

    def expected_events(self, weights: Floats | None = None) -> Floats:
        """Each row's share of its stratum's Nelson-Aalen cumulative hazard, with Efron's ties."""
        weights = np.ones(len(self.first)) if weights is None else weights
        means = (self.over_events(weights) / self.tied)[self.of_event]
        steps = means / self.at_risk(weights, self.bands(weights))
        return self.while_at_risk(steps, steps)

    def _running(self, values: Floats) -> Floats:
        changes = self._by_set(self.first, values)
        return (changes - self._by_set(self.past, values) if self.shrinks else changes).cumsum()

    def _by_set(self, sets: Ints, values: Floats) -> Floats:
        return np.asarray(np.bincount(sets, values, len(self) + 1)[:-1], np.float64)


def _positions(ordered: Any, values: Any, side: Any) -> Ints:
    """`searchsorted`, which is several times as fast on sorted values."""
    order, found = np.argsort(values), np.empty(len(values), np.int64)
    found[order] = np.searchsorted(ordered, values[order], side)
    return found


def _magnitude_bands(sizes: Floats) -> list[Floats]:
    if not len(sizes) or sizes.max() < np.exp(MAGNITUDE_BAND) * sizes.min():
        return [np.ones(1)]
    bands = (np.log(sizes.max() / sizes) / MAGNITUDE_BAND).astype(np.int64)
    return [1.0 * (bands == band) for band in np.flatnonzero(np.bincount(bands))]


class Cox:
    """The likelihood of `rows`, whose times and events `follow_up` reads."""

    def __init__(self, predictors: Predictors, follow_up: FollowUp, rows: Rows) -> None:
        self._predictors, self._rows, self._data = predictors, rows, rows.head(rows.nobs)
        self._sets = sets = RiskSets(*follow_up(self._data))
        weights = self._data.weights
        self._weights = np.ones(1) if weights is None else weights / weights.mean()
        self._observed = self._weights * sets.event
        self._event_weights = (sets.over_events(self._observed) / sets.tied)[sets.of_event]
        # Each row joins the running sums at its first set, and leaves them past its last.
        joining = np.flatnonzero(sets.first < sets.past)
        leaving = joining[sets.past[joining] < len(sets)]
        places = np.concatenate([sets.first[joining], sets.past[leaving]])
        order = np.argsort(places)
        self._moves, self._joins = np.concatenate([joining, leaving])[order], order < len(joining)
        self._ends = np.bincount(places, minlength=len(sets)).cumsum()

    @property
    def times(self) -> Floats:
        """Those with an event, in order, in a model without strata."""
        return self._sets.times[::-1]

    def at(self, coefficients: Floats, curvature: bool) -> LikelihoodSums:
        predictors = self._predictors
        hazards = self._hazards(predictors.combined(coefficients, self._data))
        steps = self._event_weights / hazards.totals
        expected = hazards.by_row * self._sets.while_at_risk(steps, steps)
        if curvature:
            return LikelihoodSums(hazards.log_likelihood, *self._derivatives(hazards, expected))
        residuals = replace(self._data, y=self._observed - expected)
        gradient = MemoryRows(residuals).total(
            lambda block: predictors(block) @ block.y,
            block_rows=predictors.block_rows,
            label="",
            progress=False,
        )
        return LikelihoodSums(hazards.log_likelihood, gradient, None)

    def scores(
        self, coefficients: Floats, direction: Floats
    ) -> tuple[Rows, Callable[[Block], Floats]]:
        predictor, along = self._predictors.combined(
            np.array([coefficients, direction]), self._data
        )
        sets, hazards = self._sets, self._hazards(predictor)
        means = sets.at_risk(hazards.by_row * along, hazards.bands) / hazards.totals
        steps = self._event_weights / hazards.totals
        tied_means = np.append(np.bincount(sets.of_event, means) / sets.tied, 0)
        scores = self._observed * (along - tied_means[sets.first])
        scores += hazards.by_row * sets.while_at_risk(steps * means, steps)
        scores -= hazards.by_row * along * sets.while_at_risk(steps, steps)
        return MemoryRows(replace(self._data, y=scores), self._rows.n_groups), attrgetter("y")

    def baseline(self, coefficients: Floats) -> Floats:
        """The cumulative hazard at each of `times`, where the linear predictor is zero."""
        hazards = self._hazards(self._predictors.combined(coefficients, self._data))
        return np.bincount(self._sets.of_event, self._event_weights / hazards.totals)[::-1].cumsum()

    def _hazards(self, predictor: Floats) -> _Hazards:
        """`predictor` is overwritten."""
        predictor.clip(-LARGEST_LOG_HAZARD, LARGEST_LOG_HAZARD, out=predictor)
        of_events = self._observed @ predictor
        by_row = np.exp(predictor, out=predictor)
        by_row *= self._weights
        bands = self._sets.bands(by_row)
        totals = self._sets.at_risk(by_row, bands)
        log_likelihood = float(of_events - self._event_weights @ np.log(totals))
        return _Hazards(log_likelihood, by_row, totals, bands)

    def _derivatives(self, hazards: _Hazards, expected: Floats) -> tuple[Floats, Floats]:
        """The gradient and the information, from running sums of r x over each R and D.

        The information is sum_i expected_i x x', less each event's weight times m m', where m is
        (sum_R r x - (k / d) sum_D r x) over the event's denominator.
        """
        sets, step = self._sets, self._predictors.block_rows
        size, shares = self._predictors.lower.shape[1], self._event_weights / hazards.totals**2
        plain, crossed, tied = (
            np.bincount(sets.of_event, shares * sets.removed**k) for k in range(3)
        )
        gradient, (information, of_means) = np.zeros(size), np.zeros((2, size, size))
        bands: list[Any] = [None] if hazards.bands is None else hazards.bands
        carried, of_events = np.zeros((len(bands), size)), np.zeros(size)
        for start in range(0, len(self._moves), step):
            rows, joins = self._moves[start : start + step], self._joins[start : start + step]
            features, own = self._predictors(self._data[rows]), expected[rows] * joins
            gradient += features @ (self._observed[rows] * joins - own)
            add_gram(features.copy(), np.sqrt(np.maximum(own, 0)), information)
            features *= np.where(joins, 1, -1) * hazards.by_row[rows]
            # The sets whose last move is in this block. Any later moves are carried to the next.
            done = slice(*np.searchsorted(self._ends, [start, start + len(rows)], "right"))
            ends = self._ends[done] - start
            at_risk = np.zeros((size, len(ends)))
            for band, before in zip(bands, carried, strict=True):
                moved = features if band is None else features * band[0][rows]
                running = _segment_sums(moved, ends, before).cumsum(axis=1)
                at_risk += running[:, :-1] if band is None else running[:, :-1] * band[1][done]
                before[:] = running[:, -1]
            if len(sets) < len(sets.removed):
                sums = _segment_sums(features * (sets.event[rows] & joins), ends, of_events)
                events, of_events = sums[:, :-1], sums[:, -1]
                both = (at_risk * crossed[done]) @ events.T
                information += both + both.T - (events * tied[done]) @ events.T
            add_gram(at_risk, np.sqrt(plain[done]), of_means)
        return gradient, mirrored(information - of_means)


def _segment_sums(values: Floats, ends: Ints, carried: Floats) -> Floats:
    """Sums of the columns up to each of `ends`, and of the rest. The first adds `carried`."""
    starts = np.append(0, ends)
    inside = starts[starts < values.shape[1]]
    sums = np.zeros((len(values), len(starts)))
    sums[:, : len(inside)] = np.add.reduceat(values, inside, axis=1)
    sums[:, 0] += carried
    return sums
