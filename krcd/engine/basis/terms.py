"""Families of basis functions. Each writes a row per function, from a matrix z of coordinates.

Products        z_j z_k ..., which includes linear terms and squares
Hinges          the natural cubic spline on knots a < b < c that is 0 below a, and has slope 1
                above c. With the knots in falling order, its mirror image
Eigenfunctions  the product over j of He_(d_j)(sqrt(1 + 4 r) z_j) exp(-r z_j^2), where He_d is
                the Hermite polynomial of degree d: Hermite functions
Bumps           exp(-(s(z_j) - centre)^2 / (2 h^2)), where s is the normal score: Gaussian
                radial basis functions
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.engine.basis.features import SparseFeatures

_ORIGIN = np.zeros((1, 1))


class Terms(Protocol):
    def __len__(self) -> int: ...

    def write(self, z: Floats, out: Floats) -> None: ...

    def take(self, positions: Ints) -> Terms: ...


@dataclass(frozen=True, eq=False)
class Products:
    """Products of coordinates; of one coordinate each for linear terms."""

    factors: Ints

    @classmethod
    def linear(cls, rows: Iterable[int]) -> Products:
        return cls(np.array(list(rows), dtype=np.int64).reshape(-1, 1))

    @classmethod
    def pairs(cls, pairs: Iterable[tuple[int, int]]) -> Products:
        return cls(np.array(list(pairs), dtype=np.int64).reshape(-1, 2))

    @classmethod
    def triples(cls, row: int, pairs: Iterable[tuple[int, int]]) -> Products:
        return cls(np.array([(row, *pair) for pair in pairs], dtype=np.int64).reshape(-1, 3))

    def __len__(self) -> int:
        return len(self.factors)

    def write(self, z: Floats, out: Floats) -> None:
        _core.monomials(*_dense_rows(z, self.factors), out)

    def take(self, positions: Ints) -> Products:
        return Products(self.factors[positions])


@dataclass(frozen=True, eq=False)
class Hinges:
    """Natural cubic splines of one interior knot each, optionally times another coordinate."""

    sources: Ints
    knots: Floats
    times: int | None = None

    @classmethod
    def joined(cls, parts: Sequence[Hinges]) -> Hinges:
        sources = np.concatenate([np.empty(0, dtype=np.int64), *(part.sources for part in parts)])
        return cls(sources, np.concatenate([np.empty((0, 3)), *(part.knots for part in parts)]))

    def __len__(self) -> int:
        return len(self.sources)

    def write(self, z: Floats, out: Floats) -> None:
        _core.hinges(*_dense_rows(z, self.sources), self.knots, out)
        if self.times is not None:
            out *= z[self.times]

    def take(self, positions: Ints | slice) -> Hinges:
        return Hinges(self.sources[positions], self.knots[positions], self.times)


@dataclass(frozen=True, eq=False)
class Eigenfunctions:
    """Those of a Gaussian kernel in the coordinates `rows`, which are Hermite functions.

    They span what the functions k(., centre) do, but need no centres, which one row could move.
    """

    rows: Ints
    degrees: Ints  # functions by coordinates
    rate: float

    def __len__(self) -> int:
        return len(self.degrees)

    def write(self, z: Floats, out: Floats) -> None:
        values = z.take(self.rows, 0)
        table = np.empty((max(self.degrees.max(), 1) + 1, *values.shape))
        _core.sections(values.reshape(1, -1), _ORIGIN, self.rate, True, table[0].reshape(1, -1))
        values *= (1 + 4 * self.rate) ** 0.5  # orthogonal for Gaussian coordinates
        np.multiply(values, table[0], out=table[1])
        for degree in range(2, len(table)):
            np.multiply(values, table[degree - 1], out=table[degree])
            table[degree] -= (degree - 1) * table[degree - 2]
        factors = self.degrees * len(values) + np.arange(len(values))
        _core.monomials(table.reshape(-1, z.shape[1]), factors, out)

    def take(self, positions: Ints) -> Eigenfunctions:
        return Eigenfunctions(self.rows, self.degrees[positions], self.rate)


@dataclass(frozen=True, eq=False)
class Bumps:
    """Gaussian bumps in the normal score of one coordinate, which is `scores` at `values`."""

    row: int
    values: Floats
    scores: Floats
    centres: Floats
    bandwidth: float

    def __len__(self) -> int:
        return len(self.centres)

    def write(self, z: Floats, out: Floats) -> None:
        score = np.interp(z[self.row], self.values, self.scores)
        _core.sections(score[None], self.centres[:, None], 0.5 / self.bandwidth**2, True, out)

    def take(self, positions: Ints) -> Bumps:
        return replace(self, centres=self.centres[positions])


def _dense_rows(z: Floats, rows: Ints) -> tuple[Floats, Ints]:
    """An array that holds those rows of z, and their places in it."""
    if not isinstance(z, SparseFeatures):
        return z, rows
    needed, places = np.unique(rows, return_inverse=True)
    return z[needed], places.reshape(rows.shape)


def width(parts: Iterable[Terms]) -> int:
    return sum(map(len, parts))


def evaluate(parts: Sequence[Terms], z: Floats) -> Floats:
    """Every function of `parts` at the columns of z."""
    out = np.empty((width(parts), z.shape[1]))
    start = 0
    for part in _with_levels_joined(parts):
        stop = start + len(part)
        if stop > start:
            part.write(z, out[start:stop])
        start = stop
    return out


def evaluate_compactly(parts: Sequence[Terms], z: Floats) -> Floats:
    """`evaluate`, but where z is `SparseFeatures`, its sparse rows stay so as linear terms."""
    if not isinstance(z, SparseFeatures):
        return evaluate(parts, z)
    places = [np.empty(0, np.int64)]
    for part in parts:
        linear = isinstance(part, Products) and part.factors.shape[1] == 1
        places.append(z.places[part.factors[:, 0]] if linear else np.zeros(len(part), np.int64))
    every = np.concatenate(places)
    dense = np.flatnonzero(every >= 0)
    if len(dense) == len(every):
        return evaluate(parts, z)
    every[dense] = np.arange(len(dense))
    return replace(z, places=every, others=evaluate(subset(parts, dense), z))


def _with_levels_joined(parts: Sequence[Terms]) -> list[Terms]:
    """Adjacent levels of one kernel become one part, and so share their table of polynomials."""
    joined: list[Terms] = []
    for part in parts:
        if (
            isinstance(part, Eigenfunctions)
            and joined
            and isinstance(last := joined[-1], Eigenfunctions)
            and last.rows is part.rows
            and last.rate == part.rate
        ):
            degrees = np.concatenate([last.degrees, part.degrees])
            joined[-1] = Eigenfunctions(last.rows, degrees, last.rate)
        else:
            joined.append(part)
    return joined


def subset(parts: Sequence[Terms], positions: Ints) -> tuple[Terms, ...]:
    """The functions at the rising `positions`, counted across `parts`."""
    if len(positions) == width(parts):
        return tuple(filter(len, parts))
    chosen: list[Terms] = []
    listed, start, low = positions.tolist(), 0, 0
    for part in parts:
        size = len(part)
        high = bisect_left(listed, start + size, low)
        if high > low:
            chosen.append(part if high - low == size else part.take(positions[low:high] - start))
        start, low = start + size, high
    return tuple(chosen)
