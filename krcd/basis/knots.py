"""Knots for natural cubic splines, placed by the distribution of a coordinate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from krcd._typing import Floats, Ints
from krcd.basis.terms import Hinges

# Standardised values closer than this differ by round-off alone.
SAME_VALUE = 1e-7


@dataclass(frozen=True)
class Marginal:
    """The distinct values of one coordinate, and the share of rows at each."""

    row: int
    values: Floats
    shares: Floats

    @classmethod
    def of(cls, row: int, values: Floats, counts: Ints) -> Marginal:
        order = np.argsort(values)
        ordered = values[order]
        fresh = np.empty(len(ordered), dtype=bool)
        fresh[0], fresh[1:] = True, ordered[1:] - ordered[:-1] > SAME_VALUE
        starts = np.flatnonzero(fresh)
        totals = np.add.reduceat(counts[order], starts)
        return cls(row, ordered[starts], totals / totals.sum())

    def quantiles(self, levels: Floats) -> Floats:
        """Quantiles with ties discounted, so that a spike does not take every knot."""
        mass = np.sqrt(self.shares)
        cumulative = np.cumsum(mass)
        return np.interp(levels * cumulative[-1], cumulative - mass / 2, self.values)

    def spline(self, levels: Floats) -> list[Hinges]:
        """The nonlinear part of a spline with knots at `levels`, as rungs that each halve the gaps.

        A coordinate with few values has a knot at each, and so gets fewer rungs.
        """
        few = len(self.values) <= len(levels)
        knots = self.values if few else self.quantiles(levels)
        knots = knots[np.append(True, np.diff(knots) > SAME_VALUE)]
        return [Hinges(np.full(len(rung), self.row), knots[rung]) for rung in _halving(len(knots))]

    def bends(self, n_knots: int, tail: float = 0.02) -> Hinges:
        """The nonlinear part of a spline with knots at evenly spaced quantiles."""
        return Hinges.joined(self.spline(_even_levels(n_knots, tail)))


@cache
def _even_levels(n_knots: int, tail: float) -> Floats:
    return np.linspace(tail, 1 - tail, n_knots)


@cache
def _halving(n_knots: int) -> tuple[Ints, ...]:
    """Triples of knots by repeated bisection. Left ones are mirrored, to be zero on most rows."""
    rungs, spans = [], [(0, n_knots - 1)]
    while spans := [(low, high) for low, high in spans if high - low > 1]:
        triples = [(low, (low + high) // 2, high) for low, high in spans]
        rungs.append(np.array([t if 2 * t[1] >= n_knots - 1 else t[::-1] for t in triples]))
        spans = [half for low, mid, high in triples for half in ((low, mid), (mid, high))]
    return tuple(rungs)
