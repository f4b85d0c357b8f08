"""Choose a candidate from a sieve by an information criterion."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from krcd.basis.sieve import Sieve
from krcd.basis.terms import Terms, width
from krcd.inference.gram import Gram

# A candidate must win by this much, so that round-off never decides between equal spans.
MARGIN = 1e-3


def choose(
    gram: Gram, sieve: Sieve, always: Sequence[Terms], target: Terms, nobs: int, penalty: float
) -> tuple[int, int]:
    """The (a, b) that minimises nobs log RSS + penalty * rank, with `always` in every candidate."""
    best, choice = np.inf, (0, 0)
    widths = list(accumulate(map(len, sieve.interactions)))
    for a in range(len(sieve.splines) + 1):
        spare = sieve.room - width(sieve.splines[:a])
        if spare < 0:
            break
        fixed = [*always, *sieve.splines[:a]]
        levels = sieve.interactions[: sum(size <= spare for size in widths)]
        left, ranks = gram.nested_fits([*fixed, *levels], target)
        for b, criterion in enumerate((nobs * np.log(left) + penalty * ranks)[len(fixed) - 1 :]):
            if criterion < best - MARGIN:
                best, choice = criterion, (a, b)
    return choice
