"""Choose a candidate from a ladder by an information criterion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from krcd.basis.ladder import Ladder
from krcd.basis.terms import Terms, width
from krcd.inference.gram import Gram


def choose(
    gram: Gram,
    ladder: Ladder,
    always: Sequence[Terms],
    target: Terms,
    nobs: int,
    penalty: float,
    room: float,
) -> tuple[int, int]:
    """The (a, b) that minimises nobs log RSS + penalty * rank, with `always` in every candidate."""
    best, choice = np.inf, (0, 0)
    for a in range(len(ladder.splines) + 1):
        spare = room - width(ladder.splines[:a])
        if spare < 0:
            break
        rungs = [
            r
            for b, r in enumerate(ladder.interactions, 1)
            if width(ladder.interactions[:b]) <= spare
        ]
        fixed = [*always, *ladder.splines[:a]]
        left, ranks = gram.nested_fits([*fixed, *rungs], target)
        left, ranks = left[len(fixed) - 1 :], ranks[len(fixed) - 1 :]
        criterion = nobs * np.log(left) + penalty * ranks
        b = int(np.argmin(criterion))
        if criterion[b] < best - 1e-3:
            best, choice = criterion[b], (a, b)
    return choice
