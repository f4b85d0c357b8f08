"""Weights from 0 to 1 in place of yes-or-no choices of a basis, which one row could reverse.

A choice by sample size becomes a linear ramp in N. A choice by a test at level a becomes the weight
clip(1 - log2(p / a), 0, 1). The fits with and without the terms are then averaged.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

Stage = TypeVar("Stage")


def weights_by_rows(
    nobs: int, stages: Sequence[Stage], ramps: Sequence[tuple[int, int]]
) -> list[tuple[Stage, float]]:
    """One stage or two, with weights. Each gives way to the next between a ramp's row counts."""
    place = float(np.interp(nobs, np.ravel(ramps), np.arange(1, 2 * len(ramps) + 1) // 2))
    return [(stage, 1 - abs(place - j)) for j, stage in enumerate(stages) if abs(place - j) < 1]


def inclusion_weight(pvalue: float, level: float) -> float:
    """1 up to `level`, since a group fitted in part leaves some bias; 0 from twice it."""
    return float(max(1 - np.log2(max(pvalue / level, 1)), 0))


def nested_sets(shares: Sequence[float]) -> Iterator[tuple[list[int], float]]:
    """Nested sets of positions, weighted so that those which hold position j sum to shares[j]."""
    last = 0.0
    for cut in sorted({*shares, 1.0} - {0.0}):
        yield [j for j, share in enumerate(shares) if share >= cut], cut - last
        last = cut
