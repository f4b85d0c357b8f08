"""Sums by cluster or level that add up over blocks, however many clusters there are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints


@dataclass(frozen=True)
class GroupSums:
    """Sums by cluster, for the clusters met so far. Parts are merged once they pile up."""

    parts: tuple[tuple[Ints, Floats], ...]

    @classmethod
    def of(cls, values: Floats, groups: Ints) -> GroupSums:
        codes, positions = np.unique(groups, return_inverse=True)
        sums = np.zeros((len(values), len(codes)))
        _core.add_by_group(values, positions.astype(np.int64, copy=False), sums)
        return cls(((codes, sums),))

    def __add__(self, other: GroupSums) -> GroupSums:
        joined = GroupSums(self.parts + other.parts)
        sizes = [len(codes) for codes, _ in joined.parts]
        return joined.merged() if sum(sizes) >= 2 * sizes[0] else joined

    def merged(self) -> GroupSums:
        if len(self.parts) == 1:
            return self
        codes = np.unique(np.concatenate([codes for codes, _ in self.parts]))
        sums = np.zeros((len(self.parts[0][1]), len(codes)))
        for groups, values in self.parts:
            _core.add_by_group(values, np.searchsorted(codes, groups).astype(np.int64), sums)
        return GroupSums(((codes, sums),))

    def table(self) -> Floats:
        """A column per cluster."""
        return self.merged().parts[0][1]

    def filled(self, count: int) -> Floats:
        """A column for each code below `count`, with zeros for those that were not met."""
        codes, sums = self.merged().parts[0]
        table = np.zeros((len(sums), count))
        table[:, codes] = sums
        return table
