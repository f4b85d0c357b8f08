"""P-values that allow for several correlated statistics, from the joint normal law of their scores.

A standard normal vector is a direction times an independent radius, whose square is chi-square.
Each probability here is exact in the radius, and averaged over a fixed, even set of directions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.engine.algebra import inverse_root

DIRECTIONS = 2048  # a p-value near 0.05 is then right to about 2% of itself
# Few directions matter to a small p-value. Between these two, their mean gives way to a bound.
NEAR_TAIL, FAR_TAIL = 1e-2, 1e-4
COSINES = np.linspace(0, 1, 51)[1:]
RADIUS_STEP, LARGEST_RADIUS = 0.02, 12  # tails are right to 1 part in 10,000, down to 1e-24
ROWS_AT_ONCE = 256  # bounds the memory that a long table takes
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])


@cache
def _directions(dimension: int) -> Floats:
    """Unit columns, from Richtmyer's sequence: multiples of the roots of primes, modulo 1."""
    cube = np.outer(np.sqrt(_PRIMES[:dimension]), np.arange(1, DIRECTIONS + 1)) % 1
    points = special.ndtri(cube)
    for _ in range(3):  # uncorrelated coordinates take out most of the error
        points = inverse_root(points @ points.T) @ points
        points /= np.linalg.norm(points, axis=0)
    return points


@dataclass(frozen=True)
class LargestZ:
    """The null law of the largest |z| among rows, each correlated with its neighbours."""

    dimension: int
    shares: Floats  # of the directions, by their cosine with the nearest row, at `COSINES`
    length: float  # the sum of the angles between neighbours

    @classmethod
    def of(cls, loadings: Floats) -> LargestZ:
        """The rows' covariance is loadings @ loadings.T."""
        rows = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        directions, nearest = _directions(rows.shape[1]), np.zeros(DIRECTIONS)
        for some in np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE)):
            nearest = np.maximum(nearest, np.abs(some @ directions).max(axis=0))
        # Each direction is shared between the cosines on either side, so that nothing jumps.
        place = np.interp(nearest, COSINES, np.arange(len(COSINES)))
        shares = sum(
            np.bincount(side(place).astype(np.int64), share, len(COSINES))
            for side, share in ((np.floor, 1 - place % 1), (np.ceil, place % 1))
        )
        angles = np.arccos(np.minimum(np.abs((rows[1:] * rows[:-1]).sum(axis=1)), 1))
        return cls(rows.shape[1], np.divide(shares, DIRECTIONS), float(angles.sum()))

    def tail(self, size: Floats, df: float, rows: int) -> Floats:
        """The chance that the largest of `rows` values of |t| on `df` exceeds each `size`."""
        alone = 2 * special.stdtr(df, -size)
        # Either the first row is past the limit, or the table crosses it on the way (Hotelling).
        crossings = self.length / np.pi * (1 + size**2 / df) ** ((1 - df) / 2)
        bound = np.minimum(alone + crossings, rows * alone)
        radii = -special.ndtri(alone / 2)[:, None] / COSINES
        mean = _tail(self.dimension, radii) @ self.shares
        trust = np.interp(np.log(bound + 1e-300), np.log([FAR_TAIL, NEAR_TAIL]), [0, 1])
        return np.clip(mean**trust * bound ** (1 - trust), alone, bound)


def combined_pvalue(pvalues: Floats, weights: Floats, loadings: Sequence[Floats]) -> float:
    """The chance of so small a weighted harmonic mean of the p-values of chi-square tests.

    Each test sums the squares of its `loadings`, orthonormal rows, times one standard normal
    vector. The mean itself is the answer if the tests coincide, and tends to it in the far tail.
    Otherwise it is too small by a factor, which the far tail borrows from where it can be measured.
    """
    weights = weights / weights.sum()
    mean = float(1 / (weights @ (1 / np.maximum(pvalues, 1e-305))))
    level = float(np.clip(mean, np.sqrt(NEAR_TAIL * FAR_TAIL), 1 - 1e-9))
    dimension, df = loadings[0].shape[1], np.array([[len(rows)] for rows in loadings])
    cosines = np.array([np.linalg.norm(rows @ _directions(dimension), axis=0) for rows in loadings])

    def radii(levels: Floats | float) -> Floats:
        """Along each direction, where each test's p-value falls to its level."""
        return np.sqrt(special.chdtri(df, levels)) / (cosines + 1e-100)

    # The mean reaches the level after the first test does, and by the time one test suffices.
    alone = radii(level)
    low, high = alone.min(axis=0), radii(level * weights[:, None]).min(axis=0)
    tried = low + (high - low) * np.linspace(0, 1, 3)[:, None]
    tails = np.array([_tail(k, tried * c) for k, c in zip(df[:, 0], cosines, strict=True)])
    excess = np.log(level * np.tensordot(weights, 1 / tails, 1))
    # Its logarithm is nearly straight between one radius and the next.
    passed = np.clip(-excess[:-1] / np.maximum(np.diff(excess, axis=0), 1e-100), 0, 1)
    reached = low + (high - low) * passed.mean(axis=0)
    # The tests' own chances are known to be `level`, so a ratio to them cancels most of the error.
    factor = _tail(dimension, reached).mean() / (weights @ _tail(dimension, alone).mean(axis=1))
    return min(mean * max(float(factor), 1), 1.0)


def _tail(df: int, radius: Floats) -> Floats:
    """The chi distribution's, from a table: SciPy's would slow a small fit."""
    logs = _log_tails(df)
    place = np.minimum(radius / RADIUS_STEP, len(logs) - 2)
    below = place.astype(np.int64)
    return np.exp(logs[below] + (place - below) * np.diff(logs)[below])


@cache
def _log_tails(df: int) -> Floats:
    return np.log(special.chdtrc(df, np.arange(0, LARGEST_RADIUS, RADIUS_STEP) ** 2))
