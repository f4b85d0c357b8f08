"""Choose a candidate from a ladder by an information criterion."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from krcd.basis.ladder import Ladder
from krcd.basis.terms import Terms, width
from krcd.inference.gram import Gram

# A candidate must win by this much, so that round-off never decides between equal spans.
MARGIN = 1e-3


def choose(
    gram: Gram, ladder: Ladder, always: Sequence[Terms], target: Terms, nobs: int, penalty: float
) -> tuple[int, int]:
    """The (a, b) that minimises nobs log RSS + penalty * rank, with `always` in every candidate."""
    best, choice = np.inf, (0, 0)
    widths = list(accumulate(map(len, ladder.interactions)))
    for a in range(len(ladder.splines) + 1):
        spare = ladder.room - width(ladder.splines[:a])
        if spare < 0:
            break
        fixed = [*always, *ladder.splines[:a]]
        rungs = ladder.interactions[: sum(size <= spare for size in widths)]
        left, ranks = gram.nested_fits([*fixed, *rungs], target)
        for b, criterion in enumerate((nobs * np.log(left) + penalty * ranks)[len(fixed) - 1 :]):
            if criterion < best - MARGIN:
                best, choice = criterion, (a, b)
    return choice
