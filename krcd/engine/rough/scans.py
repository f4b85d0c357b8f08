"""Cheap, rough score tests of many terms at once, which say which to judge exactly."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.engine.rough.extract import Extract
from krcd.engine.rough.pieces import BINS, Order, Piece, Pieces, Term

# So many lines are parents, and so many enter triples; more while rows times their cube is small.
MOST_LINES, MOST_TRIPLE_WORK = 20, 5e7
HIDDEN = 0.02  # about what a spline leaves of a step's square, wherever it is cut
# A slanted step is sought in so many leading coordinates, at angles 15 degrees apart.
MOST_SLANTED, ANGLES = 3, 12
LEAST_SLANTED_GAIN = 20  # there. With less it would not reach its threshold at the best angle
_GRID = np.linspace(-3, 3, 49) + 1e-3  # its coarse cuts, off the round values that rows may have

Scanned = Iterator[tuple[float, Term]]  # each term, after about the chi-squared that it gains


class Scan:
    """`summands` has each row's score for each residual, and then the scores' variance."""

    def __init__(self, pieces: Pieces, residuals: Floats, data: Extract) -> None:
        self.pieces, self.orders, scores = pieces, pieces.orders, residuals * data.root_weights
        self.summands = np.vstack([scores, np.einsum("ij,ij->j", scores, scores) / data.copies])

    def best_step(self, parent: Term, row: int, most_share: float) -> Piece:
        summands = self._summands(self.pieces.product(parent))[:, 0] if parent else self.summands
        return Piece((row,), _best_cut(self.orders[row], summands, most_share)[1])

    def recut(self, corner: Term) -> Term:
        """A product of two steps, each at its best cut given the other."""
        for _ in corner:
            corner = corner[1], self.best_step(corner[1:], corner[0].rows[0], HIDDEN)
        return corner

    def products(self, parents: list[Term]) -> Scanned:
        """For each line, factor and coordinate's steps, the two parents that gain most by it."""
        values = np.vstack([self.pieces.product(parent) for parent in parents])
        summands = self._summands(values - (values @ self.pieces.weights)[:, None])

        def best(gains: Floats) -> Ints:
            return np.argsort(-gains.round(6), kind="stable")[:2]

        for line, gains in zip(
            self.pieces.lines, _gains(summands, self.pieces.line_values).T, strict=True
        ):
            yield from ((gains[j], (*parents[j], line)) for j in best(gains))
        for factor in self.pieces.factors:
            gains = _gains(summands, self.pieces.values(factor), pooled=True).sum(axis=1)
            yield from ((gains[j], (*parents[j], factor)) for j in best(gains))
        for row, order in self.orders.items():
            sums = np.zeros((*summands.shape[:2], len(order.edges) + 1))
            flat = summands.reshape(-1, summands.shape[-1])
            _core.add_by_group(flat, order.bins, sums.reshape(len(flat), -1))
            running = sums.cumsum(axis=-1)
            table = _step_gains(running[..., :-1], running[..., -1:], 1).round(6)
            for j in best(table.max(axis=1)):
                step = Piece((row,), float(order.edges[table[j].argmax()]))
                yield table[j].max(), (*parents[j], step)

    def corners(self) -> Scanned:
        """The best product of two steps in each pair of coordinates, which no line may hint at."""
        pairs = list(combinations(list(self.orders)[:MOST_LINES], 2))
        sums = np.zeros((len(pairs), len(self.summands), BINS * BINS))
        for (one, other), own in zip(pairs, sums, strict=True):
            _core.add_by_group(
                self.summands, BINS * self.orders[one].bins + self.orders[other].bins, own
            )
        both = sums.reshape(*sums.shape[:2], BINS, BINS).cumsum(2).cumsum(3).swapaxes(0, 1)
        first, second, total = both[..., -1:], both[..., -1:, :], both[..., -1:, -1:]
        a, b = first[-1] / total[-1], second[-1] / total[-1]
        scores = (both - b * first - a * second + a * b * total)[:-1]
        # A centred step's square is a line in it, so the variance comes from the same sums.
        variances = (1 - 2 * a) * ((1 - 2 * b) * both[-1] + b**2 * first[-1])
        variances += a**2 * ((1 - 2 * b) * second[-1] + b**2 * total[-1])
        gains = (2 * (scores**2).sum(axis=0) / (np.abs(variances) + 1e-6)).round(6)
        for pair, table in zip(pairs, gains, strict=True):
            edges = [self.orders[row].edges for row in pair]
            table = table[: len(edges[0]), : len(edges[1])]
            best = zip(pair, edges, np.unravel_index(table.argmax(), table.shape), strict=True)
            yield table.max(), tuple(Piece((row,), float(own[j])) for row, own, j in best)

    def slanted(self) -> Iterator[Term]:
        """A step in a weighted sum of two leading coordinates, if a coarse scan shows one."""
        pairs, turn = list(combinations(list(self.orders)[:MOST_SLANTED], 2)), np.pi / ANGLES
        tried = [Piece(p, 0, turn * j) for p in pairs for j in range(ANGLES) if 2 * j % ANGLES]
        sums = np.zeros((len(tried), len(self.summands), len(_GRID) + 1))
        for piece, own in zip(tried, sums, strict=True):
            places = (piece.step.score(self.pieces.z) - _GRID[0]) / (_GRID[1] - _GRID[0]) + 1
            _core.add_by_group(self.summands, places.clip(0, len(_GRID)).astype(np.int64), own)
        running = sums.cumsum(axis=2).swapaxes(0, 1)
        gains = _step_gains(running[..., :-1], running[..., -1:], HIDDEN).max(axis=1).round(6)
        if not tried or gains.max() < LEAST_SLANTED_GAIN:
            return

        def placed(piece: Piece) -> tuple[float, Piece]:
            gain, cut = _best_cut(Order.of(piece.step.score(self.pieces.z)), self.summands, HIDDEN)
            return gain, piece._replace(cut=cut)

        best = placed(tried[gains.argmax()])
        while (turn := turn / 2) > 1 / self.summands.shape[1]:  # until it moves a row or so
            near = (best[1]._replace(angle=best[1].angle + j * turn) for j in (-1, 1))
            best = max(best, *map(placed, near), key=lambda pair: pair[0])
        yield (best[1],)

    def triples(self) -> Scanned:
        """Three lines can act together where no two do. The residuals then spread with each."""
        lines = self.pieces.line_values
        count = max(int((MOST_TRIPLE_WORK / lines.shape[1]) ** (1 / 3)), MOST_LINES)
        squares = lines**2
        spread = (
            squares @ self.summands[-1] / (squares @ self.pieces.weights) / self.summands[-1].sum()
        )
        chosen = np.argsort(-spread.round(6), kind="stable")[:count]
        lines, squares = lines[chosen], squares[chosen]
        for first in range(len(chosen) - 2):
            later = slice(first + 1, None)
            summands = self._summands(lines[first : first + 1])
            scores = (summands[:-1] * lines[later]) @ lines[later].T
            variances = (summands[-1] * squares[later]) @ squares[later].T
            gains = np.triu(2 * (scores**2).sum(axis=0) / (variances + 1e-9), 1).round(6)
            places = np.add(np.unravel_index(gains.argmax(), gains.shape), first + 1)
            yield gains.max(), tuple(self.pieces.lines[chosen[j]] for j in (first, *places))

    def _summands(self, parents: Floats) -> Floats:
        """The same for the products with each of `parents`."""
        summands = self.summands[:, None] * parents
        summands[-1] *= parents
        return summands


def _best_cut(order: Order, summands: Floats, most_share: float) -> tuple[float, float]:
    """The most that a step gains, and its cut."""
    running = summands.take(order.rows, axis=1).cumsum(axis=1)
    gains = _step_gains(running.take(order.rises, axis=1), running[:, -1:], most_share).round(6)
    return float(gains.max()), float(order.cuts[gains.argmax()])


def _gains(summands: Floats, children: Floats, pooled: bool = False) -> Floats:
    """Rough score tests of each parent times each child. `pooled` children share a variance."""
    variances = summands[-1] @ (children**2).T
    if pooled:
        variances = variances.mean(axis=1, keepdims=True)
    return 2 * ((summands[:-1] @ children.T) ** 2).sum(axis=0) / (variances + 1e-9)


def _step_gains(below: Floats, total: Floats, most_share: float) -> Floats:
    """The same for a parent times each step, from the summands' sums below its cut.

    A step's variance is taken for at most `most_share` of its parent's.
    """
    whole = total[-1] + 1e-9
    share = below[-1] / whole
    variances = np.minimum(share * (1 - share), most_share) * whole
    return 2 * ((below[:-1] - share * total[:-1]) ** 2).sum(axis=0) / (variances + 1e-6)
