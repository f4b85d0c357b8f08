"""P-values that allow for several correlated statistics, from the joint normal law of their scores.

A standard normal vector is a direction times an independent radius, whose square is chi-square.
Each probability here is exact in the radius, and averaged over a fixed, even set of directions.

For the largest |z| among rows with unit loadings a_j, and a direction u,

    P(max |z_j| > c) = the mean over u of P(radius > c / max_j |a_j'u|).

This is the spherical-radial method. Far in the tail it gives way to Hotelling's tube bound.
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
        for start in range(0, len(rows), ROWS_AT_ONCE):
            cosines = rows[start : start + ROWS_AT_ONCE] @ directions
            nearest = np.maximum(nearest, np.abs(cosines, out=cosines).max(axis=0))
        # Each direction is shared between the cosines on either side, so that nothing jumps.
        place = np.maximum(nearest * len(COSINES) - 1, 0)
        below = np.minimum(place.astype(np.int64), len(COSINES) - 2)
        shares = np.bincount(below, below + 1 - place, len(COSINES))
        shares += np.bincount(below + 1, place - below, len(COSINES))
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
    projections = (rows @ _directions(dimension) for rows in loadings)
    cosines = np.sqrt([np.einsum("ij,ij->j", own, own) for own in projections]) + 1e-100

    def radii(levels: Floats | float) -> Floats:
        """Along each direction, where each test's p-value falls to its level."""
        return np.sqrt(special.chdtri(df, levels)) / cosines

    # The mean reaches the level after the first test does, and by the time one test suffices.
    alone = radii(level)
    low, high = alone.min(axis=0), radii(level * weights[:, None]).min(axis=0)
    tried = np.array([low, (low + high) / 2, high])
    tests = zip(df[:, 0].tolist(), level * weights, cosines, strict=True)
    excess = np.log(sum(weight / _tail(k, tried * own) for k, weight, own in tests))
    # Its logarithm is nearly straight between one radius and the next.
    passed = np.clip(-excess[:-1] / np.maximum(excess[1:] - excess[:-1], 1e-100), 0, 1)
    reached = low + (high - low) * passed.mean(axis=0)
    # The tests' own chances are known to be `level`, so a ratio to them cancels most of the error.
    factor = _tail(dimension, reached).mean() / (weights @ _tail(dimension, alone).mean(axis=1))
    return min(mean * max(float(factor), 1), 1.0)


def _tail(df: int, radius: Floats) -> Floats:
    """The chi distribution's, from a table: SciPy's would slow a small fit."""
    logs, slopes = _log_tails(df)
    place = radius * (1 / RADIUS_STEP)
    place[place > len(slopes) - 1] = len(slopes) - 1
    below = place.astype(np.int64)
    place -= below
    place *= slopes.take(below)
    place += logs.take(below)
    return np.exp(place, out=place)


@cache
def _log_tails(df: int) -> tuple[Floats, Floats]:
    """At each step of the radius, and their rises to the next."""
    logs = np.log(special.chdtrc(df, np.arange(0, LARGEST_RADIUS, RADIUS_STEP) ** 2))
    return logs, np.diff(logs)
