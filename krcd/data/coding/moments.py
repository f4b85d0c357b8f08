"""Means and sums of squares that add up over blocks without losing digits."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats


@dataclass(frozen=True)
class Moments:
    """Of one column, which comes first, and of others beside it."""

    count: int
    means: Floats
    squares: Floats  # about the means
    products: Floats  # with the first column, about the means

    @classmethod
    def of(cls, first: Floats, others: Iterable[Floats] = ()) -> Moments:
        def about_mean(column: Floats) -> tuple[float, Floats]:
            # From the first value, so that a constant has no spread at all.
            mean = column[0] + (column - column[0]).mean()
            return mean, column - mean

        with np.errstate(over="ignore", invalid="ignore"):
            mean, centred = about_mean(first)
            found = [(mean, centred @ centred, centred @ centred)]
            found += [(mean, gap @ gap, gap @ centred) for mean, gap in map(about_mean, others)]
        return cls(len(first), *np.array(found).T)

    def __add__(self, other: Moments) -> Moments:
        count, gaps = self.count + other.count, other.means - self.means
        between = gaps * self.count * other.count / count
        return Moments(
            count,
            self.means + gaps * other.count / count,
            self.squares + other.squares + between * gaps,
            self.products + other.products + between * gaps[0],
        )

    def copies(self) -> list[int]:
        """Which of the others are the first column, but for their units."""
        with np.errstate(all="ignore"):
            shared = self.products[1:] / self.squares[1:] * (self.products[1:] / self.squares[0])
        return np.flatnonzero(shared > 1 - 1e-8).tolist()
