"""Knots for natural (restricted) cubic splines, at quantiles of a coordinate.

Knot j is F^-1(q_j), where F is the coordinate's distribution function on the pilot sample, with
ties discounted. K knots give K - 2 nonlinear functions, each on three of the knots. The triples
come by repeated bisection, so that the first 1, 3, 7, ... functions are nested, ever finer splines.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from krcd import _selection
from krcd._typing import Floats, Ints
from krcd.engine.basis.terms import Hinges

# Standardised values closer than this differ by round-off alone.
SAME_VALUE = 1e-7


@dataclass(frozen=True)
class Marginal:
    """The distinct values of one coordinate, the share of rows at each, and their levels.

    A level is a cumulative probability with ties discounted, so that one common value does not take
    every knot.
    """

    row: int
    values: Floats
    shares: Floats
    levels: Floats

    @classmethod
    def of(cls, row: int, values: Floats, counts: Ints | Floats) -> Marginal:
        weights = counts.astype(np.float64, copy=False)
        distinct = _selection.distinct(values, values.argsort(), weights, SAME_VALUE)
        return cls(row, *map(np.copy, distinct))  # those are views of arrays as long as `values`

    def spline(self, levels: Floats) -> Hinges:
        """The nonlinear part of a spline with knots at the quantiles `levels`.

        The first 2**j - 1 hinges are a spline of their own, on evenly spread knots. A coordinate
        with few values has a knot at each, and so gets fewer hinges.
        """
        knots = self.values
        if len(knots) > len(levels):
            knots = np.interp(levels, self.levels, knots)
            if any(high - low <= SAME_VALUE for low, high in pairwise(knots.tolist())):
                knots = knots[np.append(True, np.diff(knots) > SAME_VALUE)]
        triples = _bisection_triples(len(knots))
        return Hinges(np.array([self.row] * len(triples), dtype=np.int64), knots.take(triples))

    def even_spline(self, n_knots: int, tail: float = 0.02) -> Hinges:
        """The same at evenly spaced quantiles, from `tail` to 1 - `tail`."""
        return self.spline(_even_levels(n_knots, tail))


def surface_quantiles(n_knots: int, nobs: int) -> Floats:
    """Levels for a spline that must fit the tails too: further out, the more rows there are."""
    tail = min(0.02, max(10 / nobs, 0.001))
    return tail + (1 - 2 * tail) * crowded_at_ends(_even_levels(n_knots, 0))


def crowded_at_ends(even: Floats) -> Floats:
    """Move evenly spaced levels towards 0 and 1, where quantiles leave wide gaps."""
    return (even + np.sin(np.pi / 2 * even) ** 2) / 2


@cache
def _even_levels(n_knots: int, tail: float) -> Floats:
    return np.linspace(tail, 1 - tail, n_knots)


@cache
def _bisection_triples(n_knots: int) -> Ints:
    """Triples of knots by repeated bisection. Left ones are mirrored, to be zero on most rows."""
    found, spans = [], [(0, n_knots - 1)]
    while spans := [(low, high) for low, high in spans if high - low > 1]:
        triples = [(low, (low + high) // 2, high) for low, high in spans]
        found += [triple if 2 * triple[1] >= n_knots - 1 else triple[::-1] for triple in triples]
        spans = [half for low, mid, high in triples for half in ((low, mid), (mid, high))]
    return np.array(found, dtype=np.int64).reshape(-1, 3)
