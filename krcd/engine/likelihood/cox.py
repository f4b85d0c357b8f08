"""Cox's partial likelihood, with Efron's ties. It needs the rows in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from krcd._typing import Flags, Floats
from krcd.engine.likelihood.newton import LikelihoodSums
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows

# Log hazards are held within this of their mean, so that no risk set's sum is lost.
LARGEST_LOG_HAZARD = 100

FollowUp = Callable[[Block], tuple[Floats, Flags]]


class _Risks(NamedTuple):
    log_likelihood: float
    by_row: Floats  # weight times relative hazard
    totals: Floats  # of the risk set, for each event


class Cox:
    """`follow_up` gives each row's time, and whether it ended in the event.

    Times with an event are numbered from the latest, so that risk sets grow with the number.
    """

    def __init__(self, predictors: Predictors, follow_up: FollowUp, rows: Rows) -> None:
        self._predictors, self._rows, self._data = predictors, rows, rows.head(rows.nobs)
        time, self._event = follow_up(self._data)
        weights = self._data.weights
        self._weights = np.ones(1) if weights is None else weights / weights.mean()
        self._order = np.argsort(-time)
        latest_first = -time[self._order]
        times, self._tied = np.unique(latest_first[self._event[self._order]], return_counts=True)
        self.times, self._ends = -times[::-1], np.searchsorted(latest_first, times, "right")
        # The first risk set that each row is in; one past the last for a row that is in none.
        self._entry = np.empty(len(time), dtype=np.int32)
        self._entry[self._order] = np.searchsorted(times, latest_first)
        self._of_event = np.repeat(np.arange(len(times), dtype=np.int32), self._tied)
        earlier = (self._tied.cumsum() - self._tied)[self._of_event]
        self._gone = (np.arange(len(earlier)) - earlier) / self._tied[self._of_event]
        events = self._by_time(self._weights * self._event)
        self._event_weights = (events / self._tied)[self._of_event]

    def at(self, coefficients: Floats, curvature: bool) -> LikelihoodSums:
        predictors = self._predictors
        risks = self._risks(predictors.combined(coefficients, self._data))
        expected = risks.by_row * self._accumulated(self._event_weights / risks.totals)
        if curvature:
            return LikelihoodSums(risks.log_likelihood, *self._derivatives(risks, expected))
        residuals = replace(self._data, y=self._weights * self._event - expected)
        gradient = MemoryRows(residuals).total(
            lambda block: predictors(block) @ block.y,
            block_rows=predictors.block_rows,
            label="",
            progress=False,
        )
        return LikelihoodSums(risks.log_likelihood, gradient, None)

    def scores(
        self, coefficients: Floats, direction: Floats
    ) -> tuple[Rows, Callable[[Block], Floats]]:
        predictor, along = self._predictors.combined(
            np.array([coefficients, direction]), self._data
        )
        risks = self._risks(predictor)
        means = self._at_risk(risks.by_row * along) / risks.totals
        hazards = self._event_weights / risks.totals
        tied_means = np.append(np.bincount(self._of_event, means) / self._tied, 0)
        scores = self._weights * self._event * (along - tied_means[self._entry])
        scores += risks.by_row * self._accumulated(hazards * means)
        scores -= risks.by_row * along * self._accumulated(hazards)
        return MemoryRows(replace(self._data, y=scores), self._rows.n_groups), attrgetter("y")

    def baseline(self, coefficients: Floats) -> Floats:
        """The cumulative hazard at each of `times`, where the linear predictor is zero."""
        risks = self._risks(self._predictors.combined(coefficients, self._data))
        hazards = self._event_weights / risks.totals
        return np.bincount(self._of_event, hazards)[::-1].cumsum()

    def _risks(self, predictor: Floats) -> _Risks:
        """`predictor` is overwritten."""
        predictor.clip(-LARGEST_LOG_HAZARD, LARGEST_LOG_HAZARD, out=predictor)
        height = (self._weights * self._event) @ predictor
        by_row = np.exp(predictor, out=predictor)
        by_row *= self._weights
        totals = self._at_risk(by_row)
        return _Risks(float(height - self._event_weights @ np.log(totals)), by_row, totals)

    def _by_time(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._entry, values, len(self._tied) + 1)[:-1], np.float64)

    def _at_risk(self, values: Floats) -> Floats:
        """The sum over each event's risk set, less Efron's share of those tied with it."""
        tied = self._by_time(values * self._event)[self._of_event]
        return self._by_time(values).cumsum()[self._of_event] - self._gone * tied

    def _accumulated(self, steps: Floats) -> Floats:
        """For each row, the sum of `steps` over the events for which it was at risk."""
        count = len(self._tied) + 1
        total = np.bincount(self._of_event, steps, count)[::-1].cumsum()[::-1][self._entry]
        total -= self._event * np.bincount(self._of_event, steps * self._gone, count)[self._entry]
        return total

    def _derivatives(self, risks: _Risks, expected: Floats) -> tuple[Floats, Floats]:
        """Streams the rows from the latest, with running sums over the risk set and its events."""
        size, shares = self._predictors.lower.shape[1], self._event_weights / risks.totals**2
        plain, crossed, tied = (
            np.bincount(self._of_event, shares * self._gone**k) for k in range(3)
        )
        gradient, information = np.zeros(size), np.zeros((size, size))
        at_risk, of_events, before = np.zeros((3, size, 1))
        observed = self._weights * self._event
        for start in range(0, len(self._order), self._predictors.block_rows):
            rows = self._order[start : start + self._predictors.block_rows]
            features = self._predictors(self._data[rows])
            gradient += features @ (observed[rows] - expected[rows])
            information += (features * expected[rows]) @ features.T
            features *= risks.by_row[rows]
            times = slice(*np.searchsorted(self._ends, [start, start + len(rows)], "right"))
            ends = self._ends[times] - start - 1
            running = at_risk + features.cumsum(axis=1)
            sets, at_risk = running[:, ends], running[:, -1:]
            information -= (sets * plain[times]) @ sets.T
            if len(self._tied) < len(self._gone):
                running = of_events + (features * self._event[rows]).cumsum(axis=1)
                marks = np.hstack([before, running[:, ends]])
                own, of_events, before = np.diff(marks), running[:, -1:], marks[:, -1:]
                both = (sets * crossed[times]) @ own.T
                information += both + both.T - (own * tied[times]) @ own.T
        return gradient, information
