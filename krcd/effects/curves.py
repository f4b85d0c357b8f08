"""Each arm's adjusted risk over time: the estimator of `arm_means`, on the event by each time.

That estimator is a weighted sum of the outcomes, sum(a Y), so the curve is sum(a Y(s)) with the
same weights, and ends at the arm's adjusted risk. Some weights are negative, so it is then made
monotone: the mean of its running maximum from the left and its running minimum from the right. Its
variance at each time is the sandwich's, with the outcome's fit made anew for that time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.censoring import Risks, RisksBy
from krcd.effects.mid_p import TwoMeans, possible_means
from krcd.engine.basis.space import Space
from krcd.engine.covariance import Sandwich, SandwichSums
from krcd.rows.blocks import Block, rows_per_block

# A curve steps at each event time if there are at most so many. In a study of more than
# `MANY_ROWS`, where each time costs much and the curve is smooth, the limit is the second.
MOST_TIMES, MANY_ROWS = (100, 25), 50_000


@dataclass(frozen=True)
class Curves:
    """Arrays have a row for each arm, the reference first, and a column for each of `times`."""

    times: Floats
    risks: Floats
    variances: Floats
    event_weights: Floats
    at_risk: Floats
    df: float
    stepped: bool  # every event's time is among `times`

    @classmethod
    def pooled(cls, parts: Sequence[Curves], df: float) -> Curves:
        """Rubin's rules, at the times of the first."""
        times, each = parts[0].times, []
        for part in parts:
            own = np.array([part.risks, part.variances, part.event_weights, part.at_risk])
            each.append(own[..., np.searchsorted(part.times, times, "right") - 1])
        risks, within, event_weights, at_risk = np.mean(each, axis=0)
        between = np.var([own[0] for own in each], axis=0, ddof=1) * (1 + 1 / len(parts))
        return cls(times, risks, within + between, event_weights, at_risk, df, parts[0].stepped)


class RowWeights(NamedTuple):
    """What `arm_means` gives a block's rows. `plain` and `augmented` have a row for each arm."""

    sampling: Floats
    population: Floats  # g
    plain: Floats  # the inverse weights
    augmented: Floats  # with what the outcome's fit adds to them
    features: Floats
    differences: Floats  # what the last features gain from the reference to the other arm
    treated: Floats


class _Totals(NamedTuple):
    population: float
    plain_weights: Floats
    plain: Floats
    augmented: Floats
    event_weights: Floats
    features: Floats
    at_risk: Floats


def fit_curves(
    risks: Risks,
    space: Space,
    weigh: Callable[[Block], RowWeights],
    to_coefficients: Floats,
    sandwich: Sandwich,
    at_horizon: TwoMeans,
) -> Curves:
    """`to_coefficients` turns the features' products with an outcome into that outcome's fit."""
    times, stepped = _times(risks, space.rows.nobs)
    outcomes = risks.by(times)
    total = partial(
        space.rows.total,
        block_rows=rows_per_block(len(to_coefficients) + 8 * len(times)),
        label="Following the arms",
        progress=space.progress,
    )
    sums = total(partial(_totals, weigh, outcomes))
    means, coefficients = sums.augmented / sums.population, sums.features @ to_coefficients
    scores = total(partial(_scores, weigh, outcomes, means, coefficients, sandwich))
    # The variance of two-way clusters is a difference, which can be negative.
    ways = scores, scores._replace(second_clusters=None)
    variances = np.max([sandwich.covariance(way).diagonal() for way in ways], axis=0).reshape(2, -1)
    # The table's variance is corrected for each row's leverage. The curve takes the same factor.
    final, own = at_horizon.estimates.covariance.diagonal(), variances[:, -1]
    factor = np.divide(final, own, out=np.full(2, sums.population**-2), where=final * own > 0)
    variances = variances * factor[:, None]
    event_weights = sums.event_weights / sums.population**2
    means = possible_means(means, sums.plain / sums.plain_weights[:, None], event_weights, True)
    rising = np.maximum.accumulate(means, 1) + np.minimum.accumulate(means[:, ::-1], 1)[:, ::-1]
    last = at_horizon.estimates.values
    means = np.minimum(rising / 2, last[:, None]) * np.maximum.accumulate(means > 0, 1)
    means[:, -1] = last
    variances *= (means > 0) & (means < 1)
    df = at_horizon.estimates.df
    return Curves(times, means, variances, event_weights, sums.at_risk, df, stepped)


def _times(risks: Risks, nobs: int) -> tuple[Floats, bool]:
    """Round times, and those of the events. The latter are thinned if there are many."""
    events, many = risks.event_times, nobs > MANY_ROWS
    decade = 10.0 ** math.floor(math.log10(risks.horizon / 6))
    step = next(digit * decade for digit in (0.5, 1, 2, 5) if 30 * digit * decade >= risks.horizon)
    grid = np.array([float(f"{k * step:.6g}") for k in range(31)])
    stepped = len(events) <= MOST_TIMES[many]
    if not stepped:
        events = events[:0] if many else events[:: len(events) // MOST_TIMES[0] + 1]
    return np.unique([*grid[grid < risks.horizon], *events, risks.horizon]), stepped


def _totals(weigh: Callable[[Block], RowWeights], outcomes: RisksBy, block: Block) -> _Totals:
    assert block.time is not None
    row, (risk, uncensored) = weigh(block), outcomes(block)
    plain, augmented = row.sampling * row.plain, row.sampling * row.augmented
    followed = (np.sort(block.time[row.treated == arm]) for arm in (0, 1))
    return _Totals(
        float(row.sampling @ row.population),
        plain.sum(axis=1),
        plain @ risk.T,
        augmented @ risk.T,
        augmented**2 @ (uncensored**2).T,
        risk @ (row.sampling * row.features).T,
        np.array([len(own) - np.searchsorted(own, outcomes.times) for own in followed]),
    )


def _scores(
    weigh: Callable[[Block], RowWeights],
    outcomes: RisksBy,
    means: Floats,
    coefficients: Floats,
    sandwich: Sandwich,
    block: Block,
) -> SandwichSums:
    row, (risk, _) = weigh(block), outcomes(block)
    fitted = coefficients @ row.features
    effects = coefficients[:, -len(row.differences) :] @ row.differences
    errors, scores = risk - fitted, np.empty((2, *risk.shape))
    for arm, own in enumerate(scores):
        expected = fitted + (arm - row.treated) * effects - means[arm, :, None]
        own[:] = row.sampling * (row.augmented[arm] * errors + row.population * expected)
    return sandwich.block_sums(scores.reshape(-1, len(block)), block)
