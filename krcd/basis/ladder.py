"""Candidate bases: a grid of ever finer additive splines by ever richer interactions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, islice

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.basis.space import Space
from krcd.basis.terms import Hinges, Products, Sections, Terms, width

SECTION_COUNTS = (15, 40, 80, 160, 320, 640)
# Centres stay within this many standard deviations, where there are rows around them.
CENTRE_RANGE = 3
SPLINE_SHARE = 0.15
PRODUCT_SHARE = 0.15
NARROW = (1, 1, 1, 1, 1, 1)
COSINE = 0.5


@dataclass(frozen=True)
class Ladder:
    """Each rung adds to those below it on its axis. Candidate (a, b) has a and b rungs of each."""

    splines: tuple[Terms, ...]
    interactions: tuple[Terms, ...]
    first_sections: int  # the lowest b with Gaussian sections
    complete: bool  # False if higher rungs were held back to save work

    def candidate(self, a: int, b: int) -> list[Terms]:
        return [*self.splines[:a], *self.interactions[:b]]


def build_ladder(
    space: Space,
    *,
    hub: int | None,
    active: Sequence[int],
    leading: Sequence[int],
    room: float,
    most_knots: int,
    most_sections: int,
) -> Ladder:
    """A ladder of about `room` functions in all. `hub` is crossed with the others first."""
    centre = [] if hub is None else [hub]
    splines = _spline_rungs(space, [*centre, *active], len(centre) + len(leading), room, most_knots)
    budget = max(int(PRODUCT_SHARE * room), 6)
    products = [
        Products.pairs((row, other) for row in centre for other in active[:budget]),
        Products.pairs(islice(_pairs_by_rank(active), budget)),
    ]
    interactions: list[Terms] = [rung for rung in products if len(rung)]
    first_sections = len(interactions) + 1
    rows = [*centre, *leading]
    left = int(room - width(splines[:3]) - width(interactions))
    complete = True
    if len(rows) > 1 and left >= 5:
        stops = sorted({min(count, left) for count in SECTION_COUNTS})
        complete = stops[-1] <= most_sections
        interactions += _section_rungs(space, rows, [s for s in stops if s <= most_sections])
    return Ladder(tuple(splines), tuple(interactions), first_sections, complete)


def _pairs_by_rank(rows: Sequence[int]) -> list[tuple[int, int]]:
    return sorted(combinations(rows[:40], 2), key=lambda pair: rows.index(pair[1]))


def _spline_rungs(
    space: Space, rows: list[int], n_leading: int, room: float, most_knots: int
) -> list[Terms]:
    """Squares, then 5, 9, 17 and 33 knots, for as many of `rows` as each rung has room for."""
    curved = [row for row in rows if len(space.marginal(row).values) > 2]
    least = sum(row in curved for row in rows[:n_leading])
    budget = int(SPLINE_SHARE * room)
    levels = _knot_levels(most_knots, min(0.02, max(10 / space.rows.nobs, 0.001)))
    splines = [space.marginal(row).spline(levels) for row in curved[: max(budget // 3, least)]]
    rungs: list[Terms] = [Products.pairs((row, row) for row in curved[: max(2 * budget, least)])]
    rungs.append(Hinges.joined([hinges for spline in splines for hinges in spline[:2]]))
    for depth in range(2, max(map(len, splines), default=0)):
        count = max(budget // 2**depth, least)
        rungs.append(Hinges.joined([h for spline in splines[:count] for h in spline[depth:][:1]]))
    return [rung for rung in rungs if len(rung)]


@cache
def _knot_levels(n_knots: int, tail: float) -> Floats:
    """Quantile levels that crowd towards both ends, where even ones would leave wide gaps."""
    even = np.linspace(0, 1, n_knots)
    return tail + (1 - 2 * tail) * ((1 - COSINE) * even + COSINE * np.sin(np.pi / 2 * even) ** 2)


def _section_rungs(space: Space, rows: list[int], stops: list[int]) -> list[Terms]:
    points = np.clip(space.pilot.values[rows].T, -CENTRE_RANGE, CENTRE_RANGE, order="C")
    centres = points[_core.farthest_points(points, stops[-1])]
    rungs = np.split(centres, stops[:-1])
    rate = 1 / (2 * len(rows))
    return [
        Sections(np.array(rows), rung, rate * narrow)
        for rung, narrow in zip(rungs, NARROW, strict=False)
        if len(rung)
    ]
