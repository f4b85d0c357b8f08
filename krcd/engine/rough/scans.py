"""Approximate score tests of many terms at once, which shortlist those that `search` tests exactly.

With r_1 and r_2 the standardised residuals of T and of Y, a term f has the robust score statistic

    gain(f) = 2 ((sum r_1 f)^2 + (sum r_2 f)^2) / sum (r_1^2 + r_2^2) f^2,

which is roughly chi-squared on 2 degrees of freedom. It is approximate because f is not first
regressed on the basis. For a step, cumulative sums over the sorted rows give it at every cut point,
as in a CUSUM test. As in MARS, a product is a "parent" term times one more piece.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from krcd import _selection
from krcd._typing import Floats, Ints
from krcd.engine.basis.knots import SAME_VALUE
from krcd.engine.rough.pieces import Piece, Pieces, Term, cut_between
from krcd.engine.rough.sample import SearchSample

# So many covariates are parents. As many enter triples, or more while rows times their cube is low.
MAX_PARENTS, MOST_TRIPLE_WORK = 20, 5e7
STEP_RESIDUAL_SHARE = 0.02  # about what a spline leaves of a step's square, at any cut point
# An oblique step is sought in so many leading coordinates, at angles 15 degrees apart.
MAX_OBLIQUE, ANGLES = 3, 12
MIN_OBLIQUE_GAIN = 20  # with less there, it would not be significant at the best angle
_GRID = np.linspace(-3, 3, 49) + 1e-3  # its coarse cuts, off the round values that rows may have

Scanned = Iterator[tuple[float, Term]]  # pairs of a gain and its term


class Scan:
    """`summands` has each row's score for each of two residuals, and then the scores' variance."""

    def __init__(self, pieces: Pieces, residuals: Floats, data: SearchSample) -> None:
        self.pieces, self.orders, scores = pieces, pieces.orders, residuals * data.root_weights
        self.summands = np.zeros((3, scores.shape[1]))
        self.summands[: len(scores)] = scores
        self.summands[-1] = np.einsum("ij,ij->j", scores, scores) / data.copies

    def best_step(self, parent: Term, row: int, most_share: float) -> Piece:
        summands = self._summands(self._contrast(parent, row))[0] if parent else self.summands
        values, order = self.pieces.z[row], self.orders[row].rows
        return Piece((row,), _best_cut(summands, values, order, most_share)[1])

    def _contrast(self, parent: Term, row: int) -> Floats:
        """Of a factor's columns, the combination whose steps in `row` score most, in any coding."""
        values = self.pieces.product(parent)
        if len(values) == 1:
            return values
        bins, scores = self.orders[row].bins, values[:, None] * self.summands[:2]
        scores -= scores.mean(axis=2, keepdims=True)
        below = np.array([[np.bincount(bins, one).cumsum() for one in own] for own in scores])
        return np.linalg.svd(below.reshape(len(values), -1), full_matrices=False)[0].T[:1] @ values

    def recut(self, pair: Term) -> Term:
        """A product of two steps, each at its best cut given the other."""
        for _ in pair:
            pair = pair[1], self.best_step(pair[1:], pair[0].rows[0], STEP_RESIDUAL_SHARE)
        return pair

    def products(self, parents: list[Term]) -> Scanned:
        """For each covariate, factor and covariate's steps, the two parents that gain most."""
        values = np.concatenate([self.pieces.product(parent) for parent in parents])
        values -= (values @ self.pieces.weights)[:, None]
        summands = self._summands(values)
        del values

        def best(gains: list[float]) -> list[int]:
            return sorted(range(len(gains)), key=lambda j: -round(gains[j], 6))[:2]

        by_line = _gains(summands, self.pieces.linear_values).T.tolist()
        for line, gains in zip(self.pieces.linear, by_line, strict=True):
            yield from ((gains[j], (*parents[j], line)) for j in best(gains))
        for factor in self.pieces.factors:
            gains = _gains(summands, self.pieces.values(factor), pooled=True).sum(axis=1).tolist()
            yield from ((gains[j], (*parents[j], factor)) for j in best(gains))
        for row, order in self.orders.items():
            steps = [_selection.best_edge(own, order.bins, len(order.edges)) for own in summands]
            for j in best([gain for gain, _ in steps]):
                gain, edge = steps[j]
                yield gain, (*parents[j], Piece((row,), float(order.edges[edge])))

    def step_products(self) -> Scanned:
        """The best product of two steps in each pair of coordinates, with or without a parent."""
        for (j, one), (k, other) in combinations(list(self.orders.items())[:MAX_PARENTS], 2):
            gain, a, b = _selection.best_corner(
                self.summands, one.bins, len(one.edges), other.bins, len(other.edges)
            )
            yield gain, (Piece((j,), float(one.edges[a])), Piece((k,), float(other.edges[b])))

    def oblique_step(self) -> Iterator[Term]:
        """A step in a weighted sum of two leading coordinates, if a coarse scan shows one."""
        z, turn = self.pieces.z, math.pi / ANGLES
        pairs = combinations(list(self.orders)[:MAX_OBLIQUE], 2)
        gains = {
            (rows, angle): _selection.slanted_gain(
                self.summands,
                z[rows[0]],
                z[rows[1]],
                math.cos(angle),
                math.sin(angle),
                _GRID,
                STEP_RESIDUAL_SHARE,
            )
            for rows in pairs
            for angle in (turn * j for j in range(ANGLES) if 2 * j % ANGLES)
        }
        if max(gains.values(), default=0) < MIN_OBLIQUE_GAIN:
            return
        rows, start = max(gains, key=gains.__getitem__)
        both = z[list(rows)]

        def placed(angle: float) -> tuple[float, Piece]:
            score = np.dot((math.cos(angle), math.sin(angle)), both)
            gain, cut = _best_cut(self.summands, score, score.argsort(), STEP_RESIDUAL_SHARE)
            return gain, Piece(rows, cut, angle)

        best = placed(start)
        while (turn := turn / 2) > 1 / self.summands.shape[1]:  # until it moves a row or so
            near = (placed(best[1].angle + j * turn) for j in (-1, 1))
            best = max(best, *near, key=lambda pair: pair[0])
        yield (best[1],)

    def triples(self) -> Scanned:
        """Products of three covariates, among those whose squares best predict the noise's."""
        linear, weights = self.pieces.linear_values, self.pieces.weights
        count = max(int((MOST_TRIPLE_WORK / linear.shape[1]) ** (1 / 3)), MAX_PARENTS)
        noise = self.summands[-1] / self.summands[-1].sum()
        spread = np.divide(*(np.einsum("ij,ij,j->i", linear, linear, w) for w in (noise, weights)))
        chosen = np.argsort(-spread.round(6), kind="stable")[:count]
        linear = linear[chosen]
        squares = linear**2
        upper = 2 * np.triu(np.ones((len(linear), len(linear))), 1)
        for first in range(len(chosen) - 2):
            later = slice(first + 1, None)
            summands = self._summands(linear[first : first + 1])[0]
            scores = (summands[:-1, None] * linear[later]) @ linear[later].T
            variances = (summands[-1] * squares[later]) @ squares[later].T
            gains = (upper[later, later] * (scores**2).sum(axis=0) / (variances + 1e-9)).round(6)
            a, b = divmod(int(gains.argmax()), len(gains))
            places = first, first + 1 + a, first + 1 + b
            yield gains[a, b], tuple(self.pieces.linear[chosen[j]] for j in places)

    def _summands(self, parents: Floats) -> Floats:
        """The same for the products with each of `parents`."""
        summands = parents[:, None] * self.summands
        summands[:, -1] *= parents
        return summands


def _best_cut(
    summands: Floats, values: Floats, order: Ints, most_share: float
) -> tuple[float, float]:
    """The most that a step gains, and its cut."""
    gain, place = _selection.best_cut(summands, values, order, SAME_VALUE, most_share)
    return gain, float(cut_between(values[order[place]], values[order[place + 1]]))


def _gains(summands: Floats, children: Floats, pooled: bool = False) -> Floats:
    """Rough score tests of each parent times each child. `pooled` children share a variance."""
    variances = summands[:, -1] @ (children**2).T
    if pooled:
        variances = variances.mean(axis=1, keepdims=True)
    scores = summands[:, 0] @ children.T, summands[:, 1] @ children.T
    return 2 * (scores[0] ** 2 + scores[1] ** 2) / (variances + 1e-9)
