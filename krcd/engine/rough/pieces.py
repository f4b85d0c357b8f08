"""The terms of the forward search. Each is a product of up to three centred pieces, which are

    a covariate x_j,    a factor's indicators,    a step 1(x_j > c),
    or an oblique step 1(x_j cos(angle) + x_k sin(angle) > c).

These are the terms of MARS, with steps for its hinges. A term enters with all its lower-order
products (the hierarchy principle), so that the span does not depend on the centring.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Bins, Floats, Ints
from krcd.engine.basis.knots import SAME_VALUE, crowded_at_ends
from krcd.engine.basis.space import Step
from krcd.engine.gram import ADDS_TO_SPAN
from krcd.engine.rough.sample import SearchSample

MOST_PIECES = 3
BINS = 16  # of a coordinate, for a scan. A nearly significant term gets exact cut points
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


class Order(NamedTuple):
    """A coordinate's rows in rising order, how many `cuts` part its values, and coarser `bins`."""

    rows: Ints
    cuts: int
    bins: Bins
    edges: Floats

    @classmethod
    def of(cls, values: Floats) -> Order:
        rows = values.argsort()
        ordered = values[rows]
        rises = ends = (ordered[1:] - ordered[:-1] > SAME_VALUE).nonzero()[0]
        if len(rises) >= BINS:
            places = np.minimum(rises.searchsorted(_EDGES * len(rows)), len(rises) - 1)
            ends = rises[sorted(set(places.tolist()))]
        edges = cut_between(ordered[ends], ordered[ends + 1])
        bins = np.empty(len(rows), dtype=np.uint8)
        bins[rows] = edges.searchsorted(ordered)
        return cls(rows, len(rises), bins, edges)


def cut_between(below: Floats, above: Floats) -> Floats:
    """Off centre, since a value that the sample lacks could lie at the very middle."""
    return 0.501 * below + 0.499 * above


class Pieces:
    """A sample's `linear` pieces and `factors`, and the `orders` of those that can have steps."""

    def __init__(
        self, data: SearchSample, inputs: Sequence[int], factors: Sequence[tuple[int, ...]]
    ) -> None:
        self.z, self.weights = (
            data.z,
            data.root_weights**2 / (data.root_weights @ data.root_weights),
        )
        self.linear, self.factors = [Piece((j,)) for j in inputs], [Piece(f) for f in factors]
        orders = {j: Order.of(data.z[j]) for j in inputs}
        self.orders = {j: order for j, order in orders.items() if order.cuts > 1}
        self.linear_values = data.z[list(inputs)]
        self.linear_values -= (self.linear_values @ self.weights)[:, None]
        self._centred = dict(zip(self.linear, self.linear_values[:, None], strict=True))

    def values(self, piece: Piece) -> Floats:
        """Centred, and a factor's made uncorrelated, so that no coding matters."""
        if piece in self._centred:
            return self._centred[piece]
        if piece.is_step:
            one = len(piece.rows) == 1
            above = 1.0 * (self.z[piece.rows[0]] > piece.cut) if one else piece.step(self.z)
            above -= above @ self.weights
            return above[None]
        values = self.z[list(piece.rows)]
        values -= (values @ self.weights)[:, None]
        if len(values) > 1:
            values = whitener(values * np.sqrt(self.weights), np.ones(len(values))) @ values
        self._centred[piece] = values
        return values

    def product(self, term: Term) -> Floats:
        return reduce(np.multiply, map(self.values, term))


def whitener(values: Floats, total_squares: Floats) -> Floats:
    """Makes `values` orthonormal, in order, and drops any left with too little of its square."""
    gram = values @ values.T
    if len(gram) == 1:
        return gram**-0.5 if gram[0, 0] > ADDS_TO_SPAN * total_squares[0] else gram[:0]
    sizes = np.sqrt(total_squares) + 1e-100
    kept, lower = _core.orthonormalizer(gram / sizes / sizes[:, None], ADDS_TO_SPAN)
    found = np.zeros((len(kept), len(values)))
    found[:, kept] = lower / sizes[kept]
    return found


def width_of(term: Term) -> int:
    return math.prod(len(piece.rows) for piece in term if not piece.is_step)


def with_lower_orders(term: Term) -> list[Term]:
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
