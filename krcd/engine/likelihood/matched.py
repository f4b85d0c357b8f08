"""Conditional logistic regression: the exact likelihood of matched sets. It needs rows in memory.

With linear predictors e, a set that has m cases adds to the log likelihood

    sum_cases e  -  log B(n, m),

where B(i, j) sums exp(sum e) over every choice of j among its first i members. It comes from the
recursion B(i, j) = B(i - 1, j) + exp(e_i) B(i - 1, j - 1), which is kept in logarithms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.likelihood.newton import LikelihoodSums
from krcd.engine.likelihood.predictors import Predictors
from krcd.errors import LimitError
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows

# Rows times cases in one set: the size of its recursion, which takes seconds at this limit.
LARGEST_SET = 1_000_000
_NUMBERS_AT_ONCE = 2_000_000  # 16 MB


class ConditionalLogistic:
    """The sets are the first fixed effect, and a case is an outcome `above` a value."""

    def __init__(self, predictors: Predictors, above: float, rows: Rows) -> None:
        self._predictors, self._rows, self._data = predictors, rows, rows.head(rows.nobs)
        assert self._data.effects is not None
        self._case, sets = self._data.y > above, self._data.effects[:, 0]
        sizes, cases = np.bincount(sets), np.bincount(sets, self._case).astype(np.int64)
        if (sizes * cases).max() > LARGEST_SET:
            raise LimitError(
                f"A matched set has {sizes[np.argmax(sizes * cases)]:,} rows, too many for the "
                "conditional likelihood. Write sets so large before the |, as C(name)."
            )
        order, starts = np.argsort(sets, kind="stable"), sizes.cumsum() - sizes
        self._batches: list[tuple[Ints, int]] = []
        for size, count in np.unique(np.c_[sizes, cases][(cases > 0) & (cases < sizes)], axis=0):
            members = order[starts[(sizes == size) & (cases == count)] + np.arange(size)[:, None]]
            numbers = members.size * (len(predictors) + count)
            parts = min(numbers // _NUMBERS_AT_ONCE + 1, members.shape[1])
            self._batches += [(part, count) for part in np.array_split(members, parts, axis=1)]

    def at(self, coefficients: Floats, curvature: bool) -> LikelihoodSums:
        size = len(coefficients)
        total, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, features, own, taken, states in self._recursions(coefficients):
            total += own
            gradient += np.tensordot(self._case[rows] - (taken * states).sum(axis=2), features, 2)
            # The variance of the cases' total is the sum of what each choice adds to it.
            means = np.zeros((rows.shape[1], taken.shape[2] + 1, size))
            for row, chance, state in zip(features, taken, states, strict=True):
                gaps = row[:, None] + means[:, :-1] - means[:, 1:]
                weighted = gaps * (state * chance * (1 - chance))[..., None]
                information += np.tensordot(weighted, gaps, ([0, 1], [0, 1]))
                means[:, 1:] += chance[..., None] * gaps
        return LikelihoodSums(total, gradient, information)

    def scores(
        self, coefficients: Floats, direction: Floats
    ) -> tuple[Rows, Callable[[Block], Floats]]:
        scores = np.zeros(len(self._data))
        for rows, features, _, taken, states in self._recursions(coefficients):
            residuals = self._case[rows] - (taken * states).sum(axis=2)
            members = residuals * (features @ direction)
            # A set is one unit, unless it lies in several clusters. Each then has its own members.
            whole = np.ones(rows.shape[1], bool)
            for codes in (self._data.groups, self._data.second_groups, self._data.strata):
                whole &= codes is None or (codes[rows] == codes[rows[0]]).all(axis=0)
            scores[rows[:, ~whole]] = members[:, ~whole]
            scores[rows[0, whole]] = members[:, whole].sum(axis=0)
        return MemoryRows(replace(self._data, y=scores), self._rows.n_groups), attrgetter("y")

    def _recursions(
        self, coefficients: Floats
    ) -> Iterator[tuple[Ints, Floats, float, Floats, Floats]]:
        """For sets of one shape: their rows, features and log likelihood, and two tables.

        Both are members by sets by j from 1. `states` is the chance that j cases are among the
        members so far, and `taken` the chance that the member is then one of them.
        """
        for rows, count in self._batches:
            features = self._predictors(self._data[rows.ravel()]).T.reshape(*rows.shape, -1)
            features = features - features.mean(axis=0)
            predictor = features @ coefficients
            log_b = np.full((rows.shape[1], count + 1), -1e200)
            log_b[:, 0], (taken, states) = 0, np.zeros((2, *rows.shape, count))
            for member, own in enumerate(predictor):
                with_it = own[:, None] + log_b[:, :-1]
                log_b[:, 1:] = np.logaddexp(log_b[:, 1:], with_it)
                taken[member] = np.exp(with_it - log_b[:, 1:])
            states[-1, :, -1] = 1
            for member in range(len(rows) - 1, 0, -1):
                moved = states[member] * taken[member]
                states[member - 1] = states[member] - moved
                states[member - 1, :, :-1] += moved[:, 1:]
            log_likelihood = predictor[self._case[rows]].sum() - log_b[:, -1].sum()
            yield rows, features, float(log_likelihood), taken, states
