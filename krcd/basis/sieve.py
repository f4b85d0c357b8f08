"""Candidate bases: a grid of ever finer additive splines by ever richer interactions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from krcd import _core
from krcd.basis.knots import surface_quantiles
from krcd.basis.space import Space
from krcd.basis.terms import Hinges, Products, Sections, Terms, width

SECTION_COUNTS = (15, 40, 80, 160, 320, 640)
# Wide sections are soon linearly dependent, so the higher levels decay faster by these factors.
NARROWING = (1, 1, 1, 1, 2.5, 6)
# Hinges of one coordinate up to each level: splines of 5, 9, 17 and 33 knots.
HINGE_COUNTS = (3, 7, 15, 31)
# Centres stay within this many standard deviations, where there are rows around them.
CENTRE_RANGE = 3
# The share of the sieve that one level of splines or products may take. The leading coordinates
# get their splines regardless.
LEVEL_SHARE = 0.15


@dataclass(frozen=True)
class Sieve:
    """Each level adds to those below on its axis. Candidate (a, b) has a and b levels of each."""

    splines: tuple[Terms, ...]
    interactions: tuple[Terms, ...]
    first_sections: int  # the lowest b with Gaussian sections
    room: float  # the most functions that a candidate may have
    complete: bool  # False if higher levels were held back to save work

    def candidate(self, a: int, b: int) -> list[Terms]:
        return [*self.splines[:a], *self.interactions[:b]]


def build_sieve(
    space: Space,
    *,
    hub: int | None,
    active: Sequence[int],
    leading: Sequence[int],
    room: float,
    most_knots: int,
    most_sections: int,
) -> Sieve:
    """`hub` is crossed with the others first. Only it and `leading` enter Gaussian sections."""
    centre = [] if hub is None else [hub]
    budget = int(LEVEL_SHARE * room)
    rows = [*centre, *leading]
    splines = _spline_levels(space, [*centre, *active], len(rows), budget, most_knots)
    pairs = ((earlier, row) for rank, row in enumerate(active) for earlier in active[:rank])
    products = [
        Products.pairs((row, other) for row in centre for other in active[: max(2 * budget, 10)]),
        Products.pairs(islice(pairs, max(budget, 6))),
    ]
    interactions: list[Terms] = [level for level in products if len(level)]
    first_sections = len(interactions) + 1
    left = int(room - width(splines[:3]) - width(interactions))
    complete = True
    if len(rows) > 1 and left >= 5:
        stops = sorted({min(count, left) for count in SECTION_COUNTS})
        complete = stops[-1] <= most_sections
        interactions += _section_levels(space, rows, [s for s in stops if s <= most_sections])
    return Sieve(tuple(splines), tuple(interactions), first_sections, room, complete)


def _spline_levels(
    space: Space, rows: list[int], n_leading: int, budget: int, most_knots: int
) -> list[Terms]:
    """Squares, then finer and finer splines, for as many of `rows` as each level has room for."""
    curved = [row for row in rows if len(space.marginal(row).values) > 2]
    least = sum(row in curved for row in rows[:n_leading])
    quantiles = surface_quantiles(most_knots, space.rows.nobs)
    splines = [space.marginal(row).spline(quantiles) for row in curved[: max(budget // 3, least)]]
    levels: list[Terms] = [Products.pairs((row, row) for row in curved[: max(2 * budget, least)])]
    for low, high in zip((0, *HINGE_COUNTS), HINGE_COUNTS, strict=False):
        served = splines[: max(budget // (high - low), least)]
        levels.append(Hinges.joined([spline.take(slice(low, high)) for spline in served]))
    return [level for level in levels if len(level)]


def _section_levels(space: Space, rows: list[int], stops: list[int]) -> list[Terms]:
    points = space.pilot.values[rows].clip(-CENTRE_RANGE, CENTRE_RANGE)
    centres = np.ascontiguousarray(points.T[_core.farthest_points(points, stops[-1])])
    levels = [centres[low:high] for low, high in zip((0, *stops), stops, strict=False)]
    indices = np.array(rows, dtype=np.int64)
    rates = [narrowing / (2 * len(rows)) for narrowing in NARROWING]
    return [
        Sections(indices, *level) for level in zip(levels, rates, strict=False) if len(level[0])
    ]
