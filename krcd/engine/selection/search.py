"""A forward search for what a smooth basis misses: steps, and products of them, lines and factors.

It reads the residuals of T and of Y on the covariates alone, so it cannot chase a confounder. A
term is a product of up to three pieces. Cumulative sums propose terms cheaply, and each is then
judged exactly, given the smooth basis and the terms before it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import special

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.engine.basis.extract import Extract
from krcd.engine.basis.knots import SAME_VALUE, crowded_at_ends
from krcd.engine.basis.space import Step
from krcd.engine.gram import ADDS_TO_SPAN

# For each kind of term, the chance that one is admitted where the smooth basis is right.
LEVEL = 0.005
CUTS = 150  # a coordinate's cut points are as many chances as about this many independent tests
BINS = 16  # of the scan. A term that comes near admission then gets its exact cut points
NEAR = 4.0  # how near, in log p: a line in a step's place still gets two thirds of its gain
SHORTLIST = 8  # products judged exactly in a round, and as many more as terms have been found
MOST_ROUNDS, MOST_PIECES = 8, 3
# So many lines are parents, and so many enter triples; more while rows times their cube is small.
MOST_LINES, MOST_TRIPLE_WORK = 20, 5e7
HIDDEN = 0.02  # about what a spline leaves of a step's square, wherever it is cut
HIDDEN_CORNERS = 2  # judged exactly, however weak they look
LEAST_GAIN = 10  # in the scan. Less is too far from any term's threshold to be worth judging
# A slanted step is sought in so many leading coordinates, at angles 15 degrees apart.
MOST_SLANTED, ANGLES = 3, 12
_GRID = np.linspace(-3, 3, 49) + 1e-3  # its coarse cuts, off the round values that rows may have
_EDGES = crowded_at_ends(np.arange(1, BINS) / BINS)


class Piece(NamedTuple):
    """A coordinate, the several columns of a factor, or a step above `cut`.

    A step in two coordinates is in their weighted sum, which points along `angle`.
    """

    rows: tuple[int, ...]
    cut: float = -math.inf
    angle: float = 0.0

    @property
    def is_step(self) -> bool:
        return self.cut > -math.inf

    @property
    def step(self) -> Step:
        return Step(
            self.rows, (math.cos(self.angle), math.sin(self.angle))[: len(self.rows)], self.cut
        )


Term = tuple[Piece, ...]


class _Order(NamedTuple):
    """A coordinate's rows in rising order, the places where its value rises, and the cuts there."""

    rows: Ints
    rises: Ints
    cuts: Floats
    bins: Ints
    edges: Floats

    @classmethod
    def of(cls, values: Floats) -> _Order:
        rows = values.argsort()
        ordered = values[rows]
        rises = np.flatnonzero(ordered[1:] - ordered[:-1] > SAME_VALUE)
        # Off centre, since a value that the extract lacks could lie at the very middle.
        cuts = 0.501 * ordered[rises] + 0.499 * ordered[rises + 1]
        places = rises.searchsorted(_EDGES * len(rows))
        edges = cuts if len(cuts) < BINS else cuts[np.unique(places.clip(max=len(cuts) - 1))]
        return cls(rows, rises, cuts, edges.searchsorted(values), edges)

    def best_cut(self, summands: Floats, most_share: float) -> tuple[float, float]:
        """The most that a step gains, and its cut."""
        running = summands.take(self.rows, axis=1).cumsum(axis=1)
        gains = _step_gains(running.take(self.rises, axis=1), running[:, -1:], most_share).round(6)
        return float(gains.max()), float(self.cuts[gains.argmax()])


class Search:
    """`basis` is orthonormal on the extract, and `targets` are T and Y there, both `net`."""

    def __init__(
        self,
        data: Extract,
        basis: Floats,
        targets: Floats,
        inputs: Sequence[int],
        factors: Sequence[tuple[int, ...]],
    ) -> None:
        self.data, self.bases, self.left = data, [basis], targets.copy()
        self.lines, self.factors = [Piece((j,)) for j in inputs], [Piece(f) for f in factors]
        self.weights = data.root_weights**2 / (data.root_weights @ data.root_weights)
        self.wholes = np.einsum("ij,ij->i", targets, targets)
        self.found: list[Term] = []
        self._centred: dict[Piece, Floats] = {}
        orders = {j: _Order.of(data.z[j]) for j in inputs}
        self.orders = {j: order for j, order in orders.items() if len(order.cuts) > 1}
        self._update(basis)

    def run(self, room: float) -> list[Term]:
        """The terms found, each with its lower-order products, in at most `room` columns."""
        for round_ in range(MOST_ROUNDS):
            before = len(self.found)
            proposed = list(dict.fromkeys(self._proposals(triples=round_ < 2)))
            for evidence, term in self._ranked(proposed):
                least = -NEAR if len(term) > 1 else 0
                if evidence > least and len(self.found) > before:
                    evidence = self._ranked([term])[0][0]
                if evidence <= least:
                    continue
                term = self._refined(term)
                family = [t for t in _family(term) if t not in self.found]
                if sum(map(_width, [*self.found, *family])) <= room and self._holds(term):
                    self.found += family
                    self._admit(family)
            if len(self.found) == before:
                break
        return self.found

    def _values(self, piece: Piece) -> Floats:
        """Centred, and a factor's made uncorrelated, so that no coding matters."""
        if piece in self._centred:
            return self._centred[piece]
        z = self.data.z
        values = piece.step(z)[None] if piece.is_step else z[list(piece.rows)]
        values -= (values @ self.weights)[:, None]
        if len(values) > 1:
            values = _whitener(values * np.sqrt(self.weights), np.ones(len(values))) @ values
        if not piece.is_step:
            self._centred[piece] = values
        return values

    def _product(self, term: Term) -> Floats:
        return reduce(np.multiply, map(self._values, term))

    def _new_parts(self, terms: Sequence[Term]) -> list[Floats]:
        """For each term, an orthonormal basis of what it adds."""
        products = [self._product(term) for term in terms]
        values = np.vstack(products)
        squares = values**2 @ self.weights * self.data.copies.sum()
        values = self.data.net(values)
        for basis in self.bases:
            values -= (values @ basis.T) @ basis
        ends = np.cumsum([len(own) for own in products])[:-1]
        pairs = zip(np.split(values, ends), np.split(squares, ends), strict=True)
        return [_whitener(own, whole) @ own for own, whole in pairs]

    def _admit(self, terms: Sequence[Term]) -> None:
        for term in terms:
            self.bases.append(self._new_parts([term])[0])
            self._update(self.bases[-1])
        self.bases[1:] = [np.vstack(self.bases[1:])]

    def _update(self, added: Floats) -> None:
        """`residuals` are T's, and Y's given that, with variance 1, unless they are round-off."""
        self.left -= (self.left @ added.T) @ added
        spare = max(self.data.nobs - sum(map(len, self.bases)), 1)
        self.residuals = math.sqrt(spare) * _whitener(self.left, self.wholes) @ self.left
        scores = self.residuals * self.data.root_weights
        self.summands = np.vstack(
            [scores, np.einsum("ij,ij->j", scores, scores) / self.data.copies]
        )

    def _chances(self, term: Term) -> float:
        """The log of how many terms of its kind there are, over `LEVEL`."""
        count = len(self.lines) ** len(term) / math.factorial(len(term)) / LEVEL
        fresh = (piece for piece in term if piece.is_step and (piece,) not in self.found)
        cuts = (min(len(self.orders[row].cuts), CUTS) for piece in fresh for row in piece.rows)
        return math.log(count * math.prod(cuts))

    def _ranked(self, terms: Sequence[Term]) -> list[tuple[float, Term]]:
        """By their evidence under constant noise. Over 0, it is more than chance would give."""
        found = []
        for term, new in zip(terms, self._new_parts(terms) if terms else (), strict=True):
            gain = float(((self.residuals @ new.T) ** 2).sum())
            found.append((round(_surprise(gain, len(new)) - self._chances(term), 5), term))
        return sorted(found, key=lambda pair: -pair[0])

    def _holds(self, term: Term) -> bool:
        """Whether the evidence is over 0 under uneven noise too, by rows or by clusters."""
        new, data, gain = self._new_parts([term])[0], self.data, 0.0
        if not len(new):
            return False

        def squares(values: Floats) -> float:
            if data.groups is None:
                return float((values**2 / data.copies).sum())
            sums = np.zeros((len(values), data.groups.max() + 1))
            _core.add_by_group(values, data.groups, sums)
            return float((sums**2).sum())

        df = max(len(new) ** 2 / squares((new**2).sum(axis=0)[None]) - 1, 1e-9)
        for residual in self.residuals:
            slopes = new @ residual
            variance = max(squares(new * (residual - slopes @ new)) / len(new), 1)
            gain += df * math.log1p(slopes @ slopes / variance / df)  # from Student's to normal
        return _surprise(gain, len(new)) > self._chances(term)

    def _refined(self, term: Term) -> Term:
        """Try each piece in turn as a line, as a known step, and as a step at its best cut."""
        steps = [earlier[0] for earlier in self.found if len(earlier) == 1]
        for place in [*range(len(term))] * min(len(term), 2):
            rows, others = term[place].rows, (*term[:place], *term[place + 1 :])
            if len(rows) == 1 and rows[0] in self.orders:
                pieces = [Piece(rows), *(step for step in steps if step.rows == rows)]
                pieces += [self._best_step(others, rows[0], share) for share in (HIDDEN, 1)]
                tried = [(*term[:place], piece, *term[place + 1 :]) for piece in pieces]
                term = self._ranked(list(dict.fromkeys([term, *tried])))[0][1]
        simpler = combinations(term, len(term) - 1)
        return self._ranked([*simpler, term])[0][1] if len(term) > 1 else term

    def _recut(self, corner: Term) -> Term:
        for _ in corner:
            corner = corner[1], self._best_step(corner[1:], corner[0].rows[0], HIDDEN)
        return corner

    def _best_step(self, parent: Term, row: int, most_share: float) -> Piece:
        summands = self._summands(self._product(parent))[:, 0] if parent else self.summands
        return Piece((row,), self.orders[row].best_cut(summands, most_share)[1])

    def _summands(self, parents: Floats) -> Floats:
        """Each target's score for each parent, and then the scores' variance."""
        summands = self.summands[:, None] * parents
        summands[-1] *= parents
        return summands

    def _proposals(self, triples: bool) -> Iterator[Term]:
        if not len(self.residuals):
            return
        yield from ((self._best_step((), row, HIDDEN),) for row in self.orders)
        narrow = [t for t in self.found if _width(t) == 1 and len(t) < MOST_PIECES]
        parents = list(dict.fromkeys([*((line,) for line in self.lines[:MOST_LINES]), *narrow]))
        lines = np.vstack([self._values(line) for line in self.lines])
        yield from self._slanted()
        corners = sorted(self._corners(), key=lambda pair: -pair[0])
        # The kernel's functions hide a corner from the scan, as splines would hide a step.
        yield from (self._recut(term) for _, term in corners[:HIDDEN_CORNERS])
        scanned = [
            *self._scan(parents, lines),
            *corners,
            *(self._triples(lines) if triples else ()),
        ]
        evidence = {
            tuple(sorted(term)): round(_surprise(gain, _width(term)) - self._chances(term), 5)
            for gain, term in scanned
            if gain > LEAST_GAIN
        }
        fresh = [term for term in evidence if term not in self.found]
        yield from sorted(fresh, key=lambda term: -evidence[term])[: SHORTLIST + len(narrow)]

    def _scan(self, parents: list[Term], lines: Floats) -> Iterator[tuple[float, Term]]:
        """For each line, factor and coordinate's steps, the two parents that gain most by it."""
        values = np.vstack([self._product(parent) for parent in parents])
        summands = self._summands(values - (values @ self.weights)[:, None])

        def best(gains: Floats) -> Ints:
            return np.argsort(-gains.round(6), kind="stable")[:2]

        for line, gains in zip(self.lines, _gains(summands, lines).T, strict=True):
            yield from ((gains[j], (*parents[j], line)) for j in best(gains))
        for factor in self.factors:
            gains = _gains(summands, self._values(factor), pooled=True).sum(axis=1)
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

    def _corners(self) -> Iterator[tuple[float, Term]]:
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

    def _slanted(self) -> Iterator[Term]:
        """A step in a weighted sum of two leading coordinates, if a coarse scan shows one."""
        pairs, turn = list(combinations(list(self.orders)[:MOST_SLANTED], 2)), np.pi / ANGLES
        tried = [Piece(p, 0, turn * j) for p in pairs for j in range(ANGLES) if 2 * j % ANGLES]
        sums = np.zeros((len(tried), len(self.summands), len(_GRID) + 1))
        for piece, own in zip(tried, sums, strict=True):
            places = (piece.step.score(self.data.z) - _GRID[0]) / (_GRID[1] - _GRID[0]) + 1
            _core.add_by_group(self.summands, places.clip(0, len(_GRID)).astype(np.int64), own)
        running = sums.cumsum(axis=2).swapaxes(0, 1)
        gains = _step_gains(running[..., :-1], running[..., -1:], HIDDEN).max(axis=1).round(6)
        if not tried or gains.max() < 2 * LEAST_GAIN:
            return

        def placed(piece: Piece) -> tuple[float, Piece]:
            gain, cut = _Order.of(piece.step.score(self.data.z)).best_cut(self.summands, HIDDEN)
            return gain, piece._replace(cut=cut)

        best = placed(tried[gains.argmax()])
        while (turn := turn / 2) > 1 / self.summands.shape[1]:  # until it moves a row or so
            near = (best[1]._replace(angle=best[1].angle + j * turn) for j in (-1, 1))
            best = max(best, *map(placed, near), key=lambda pair: pair[0])
        yield (best[1],)

    def _triples(self, lines: Floats) -> Iterator[tuple[float, Term]]:
        """Three lines can act together where no two do. The residuals then spread with each."""
        count = max(int((MOST_TRIPLE_WORK / lines.shape[1]) ** (1 / 3)), MOST_LINES)
        squares = lines**2
        spread = squares @ self.summands[-1] / (squares @ self.weights) / self.summands[-1].sum()
        chosen = np.argsort(-spread.round(6), kind="stable")[:count]
        lines, squares = lines[chosen], squares[chosen]
        for first in range(len(chosen) - 2):
            later = slice(first + 1, None)
            summands = self._summands(lines[first : first + 1])
            scores = (summands[:-1] * lines[later]) @ lines[later].T
            variances = (summands[-1] * squares[later]) @ squares[later].T
            gains = np.triu(2 * (scores**2).sum(axis=0) / (variances + 1e-9), 1).round(6)
            places = np.add(np.unravel_index(gains.argmax(), gains.shape), first + 1)
            yield gains.max(), tuple(self.lines[chosen[j]] for j in (first, *places))


def _gains(summands: Floats, children: Floats, pooled: bool = False) -> Floats:
    """Rough score tests of each parent times each child. `pooled` children share a variance."""
    variances = summands[-1] @ (children**2).T
    if pooled:
        variances = variances.mean(axis=1, keepdims=True)
    return 2 * ((summands[:-1] @ children.T) ** 2).sum(axis=0) / (variances + 1e-9)


def _step_gains(below: Floats, total: Floats, most_share: float) -> Floats:
    """The same for a parent times each step, from the summands' sums below its cut."""
    whole = total[-1] + 1e-9
    share = below[-1] / whole
    variances = np.minimum(share * (1 - share), most_share) * whole
    return 2 * ((below[:-1] - share * total[:-1]) ** 2).sum(axis=0) / (variances + 1e-6)


def _whitener(values: Floats, wholes: Floats) -> Floats:
    """Makes `values` orthonormal, in order, but for any that keep too little of their `wholes`."""
    gram = values @ values.T
    if len(gram) == 1:
        return gram**-0.5 if gram[0, 0] > ADDS_TO_SPAN * wholes[0] else gram[:0]
    sizes = np.sqrt(wholes) + 1e-100
    kept, lower = _core.orthonormalizer(gram / sizes / sizes[:, None], ADDS_TO_SPAN)
    whitener = np.zeros((len(kept), len(values)))
    whitener[:, kept] = lower / sizes[kept]
    return whitener


def _surprise(gain: float, width: int) -> float:
    """-log p of a chi-squared with two degrees of freedom for each column, however small p is."""
    if width <= 1 or gain <= 0:
        return gain / 2
    k = np.arange(width)
    return gain / 2 - float(np.logaddexp.reduce(k * math.log(gain / 2) - special.gammaln(k + 1)))


def _width(term: Term) -> int:
    return math.prod(len(piece.rows) for piece in term if not piece.is_step)


def _family(term: Term) -> list[Term]:
    """With its lower-order products a term spans the same, however its pieces are centred."""
    parts = (part for size in range(len(term)) for part in combinations(sorted(term), size + 1))
    return list(dict.fromkeys(part for part in parts if len(part) > 1 or part[0].is_step))


def columns_of(terms: Sequence[Term], step_rows: dict[Piece, int], constant: int) -> Ints:
    """The coordinates whose product is each of the terms' columns."""
    columns = list[tuple[int, ...]]()
    for term in terms:
        rows = [(step_rows[piece],) if piece.is_step else piece.rows for piece in term]
        columns += product(*rows, *[(constant,)] * (MOST_PIECES - len(term)))
    return np.array(columns, dtype=np.int64).reshape(-1, MOST_PIECES)
