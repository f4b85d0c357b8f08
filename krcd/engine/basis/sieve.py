"""The sieve: a grid of nested bases for a series regression, among which a criterion chooses.

    candidate (a, b) = S_1 + ... + S_a + I_1 + ... + I_b.

The additive levels S are squares, and then natural cubic splines of 5, 9, 17 and 33 knots. The
interaction levels I are products with T, if it is a regressor, then products of two covariates, and
then ever more eigenfunctions of a Gaussian kernel in the leading coordinates. `room` is the most
functions that a candidate may have. The linear terms are in every fit, and are not listed here.
"""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate, chain, islice, pairwise
from operator import le

import numpy as np

from krcd._typing import Ints
from krcd.engine.basis.knots import surface_quantiles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Eigenfunctions, Hinges, Products, Terms, width

# The most eigenfunctions of a Gaussian kernel up to each level, about doubling.
KERNEL_COUNTS = (15, 35, 70, 130, 260, 520)
HIGHEST_DEGREE = 20  # three continuous coordinates reach 520 functions before it
# Hinges of one coordinate up to each level: splines of 5, 9, 17 and 33 knots.
HINGE_COUNTS = (3, 7, 15, 31)
# The share of the sieve that one level of splines or products may take. The leading coordinates
# get their splines regardless.
LEVEL_SHARE = 0.15


@dataclass(frozen=True)
class Roles:
    """Rows of the coordinates, the most relevant first. Other covariates enter linearly."""

    active: tuple[int, ...]  # get splines and products
    leading: tuple[int, ...]  # also enter the Gaussian kernel; linear indices are among them
    pairs: tuple[tuple[int, int], ...] = ()  # seen to interact, so their products come first
    # The steps and products that the forward search of `engine.rough` found. Every fit has them.
    found: Products = field(default_factory=lambda: Products.linear([]))


@dataclass(frozen=True)
class Sieve:
    """Each level adds to those below on its axis. Candidate (a, b) has a and b levels of each."""

    splines: tuple[Terms, ...]
    interactions: tuple[Terms, ...]
    first_kernel: int  # the lowest b with the kernel's eigenfunctions
    room: float  # the most functions that a candidate may have
    held_back: tuple[Terms, ...]  # higher levels of interactions, left out to save work

    @property
    def complete(self) -> bool:
        return not self.held_back

    def completed(self) -> Sieve:
        return replace(self, interactions=(*self.interactions, *self.held_back), held_back=())

    def candidate(self, a: int, b: int) -> list[Terms]:
        return [*self.splines[:a], *self.interactions[:b]]


def build_sieve(
    space: Space,
    roles: Roles,
    *,
    room: float,
    most_knots: int,
    most_kernel: int,
    with_treatment: bool = False,
) -> Sieve:
    """`with_treatment`, T is crossed with the others first, and joins the leading in the kernel."""
    treatment = [TREATMENT] if with_treatment else []
    budget = int(LEVEL_SHARE * room)
    active, rows = roles.active, [*treatment, *roles.leading]
    splines = _spline_levels(space, [*treatment, *active], len(rows), budget, most_knots)
    ranked = ((earlier, row) for rank, row in enumerate(active) for earlier in active[:rank])
    pairs = chain(roles.pairs, (p for p in ranked if (min(p), max(p)) not in roles.pairs))
    products = [
        Products.pairs((t, other) for t in treatment for other in active[: max(2 * budget, 10)]),
        Products.pairs(islice(pairs, max(budget, 6))),
    ]
    interactions: list[Terms] = [level for level in products if len(level)]
    first_kernel = len(interactions) + 1
    left = int(room - width(splines[:3]) - width(interactions))
    levels = _kernel_levels(space, rows, left) if len(rows) > 1 and left >= 5 else []
    taken = bisect_right(list(accumulate(map(len, levels))), most_kernel)
    interactions += levels[:taken]
    return Sieve(tuple(splines), tuple(interactions), first_kernel, room, tuple(levels[taken:]))


def _spline_levels(
    space: Space, rows: list[int], n_leading: int, budget: int, most_knots: int
) -> list[Terms]:
    """Squares, then finer and finer splines, for as many of `rows` as each level has room for."""
    curved = space.curved(rows)
    least = sum(row in curved for row in rows[:n_leading])
    quantiles = surface_quantiles(most_knots, space.nobs)
    splines = [space.marginal(row).spline(quantiles) for row in curved[: max(budget // 3, least)]]
    levels: list[Terms] = [Products.pairs((row, row) for row in curved[: max(2 * budget, least)])]
    for low, high in zip((0, *HINGE_COUNTS), HINGE_COUNTS, strict=False):
        with_spline = splines[: max(budget // (high - low), least)]
        levels.append(Hinges.joined([spline.take(slice(low, high)) for spline in with_spline]))
    return [level for level in levels if len(level)]


def _kernel_levels(space: Space, rows: list[int], room: int) -> list[Terms]:
    highest = tuple(min(len(space.marginal(row).values) - 1, HIGHEST_DEGREE) for row in rows)
    degrees, ends = _degrees(highest)
    stops = {ends[bisect_right(ends, min(count, room)) - 1] for count in KERNEL_COUNTS}
    shared = np.array(rows, np.int64)
    return [
        Eigenfunctions(shared, degrees[low:high], 1 / (2 * len(rows)))
        for low, high in pairwise((0, *sorted(stops)))
    ]


@lru_cache(maxsize=256)
def _degrees(highest: tuple[int, ...]) -> tuple[Ints, tuple[int, ...]]:
    """Degrees by their total, then by how many coordinates they involve; and where those change.

    A level ends only there, so that it treats the coordinates alike.
    """
    found, newest = list[tuple[int, ...]](), {(0,) * len(highest)}
    while newest and len(found) < KERNEL_COUNTS[-1]:
        found += sorted(newest, key=lambda degrees: (-degrees.count(0), degrees))
        raised = ((*d[:j], d[j] + 1, *d[j + 1 :]) for d in newest for j in range(len(highest)))
        newest = {d for d in raised if all(map(le, d, highest)) and sum(d) <= HIGHEST_DEGREE}
    degrees = np.array(found, dtype=np.int64)
    kinds = degrees.sum(axis=1) * len(highest) + np.count_nonzero(degrees, axis=1)
    return degrees, (*(np.flatnonzero(np.diff(kinds)) + 1).tolist(), len(degrees))
