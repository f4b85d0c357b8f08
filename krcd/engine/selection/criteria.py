"""Model selection and model averaging over a sieve, by a generalised information criterion.

    IC(a, b) = n log RSS(a, b) + penalty * rank(a, b),

which is AIC at a penalty of 2. Selection takes the first candidate, in the order of (a, b), that
ties with the least IC. Averaging weights each candidate's fit in proportion to

    max(1 - (IC - least IC) / window, 0)^3.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.sieve import Sieve
from krcd.engine.basis.terms import Terms
from krcd.engine.gram import Gram, Orthonormal

# A candidate must win by this much, so that round-off never decides between equal spans.
TIE_TOLERANCE = 1e-3
# An averaged fit drops a function if the others leave less than this share of its square. One row
# can decide that, so it must be well below the share at which the smoother shrinks a function away.
# At a tenth of this, round-off can reach a z-score's sixth decimal.
MIN_AVERAGED_SHARE = 1e-7

Candidate = tuple[int, int]


def criteria(
    gram: Gram, sieve: Sieve, always: Sequence[Terms], target: Terms, nobs: int, penalty: float
) -> dict[Candidate, float]:
    """nobs log RSS + penalty * rank for each (a, b), with `always` in every candidate."""
    return criteria_in_turn(gram, sieve, always, [target], nobs, penalty)[0]


def criteria_in_turn(
    gram: Gram,
    sieve: Sieve,
    always: Sequence[Terms],
    targets: Sequence[Terms],
    nobs: int,
    penalty: float,
) -> list[dict[Candidate, float]]:
    """The same for one or two `targets`. The second is fitted on the first too."""
    widths = list(accumulate(map(len, sieve.interactions)))
    spares = (sieve.room - used for used in accumulate(map(len, sieve.splines), initial=0))
    reach = [bisect_right(widths, spare) for spare in spares if spare >= 0]
    if not reach:
        return [{(0, 0): 0.0} for _ in targets]
    rss, ranks = gram.branching_fits(
        always, sieve.splines[: len(reach) - 1], sieve.interactions[: reach[0]], reach, targets
    )
    candidates = [(a, b) for a, most in enumerate(reach) for b in range(most + 1)]
    tables = (nobs * np.log(rss) + penalty * ranks).tolist()
    return [{(a, b): table[a][b] for a, b in candidates} for table in tables]


def choose(
    gram: Gram, sieve: Sieve, always: Sequence[Terms], target: Terms, nobs: int, penalty: float
) -> Candidate:
    return simplest_best(criteria(gram, sieve, always, target, nobs, penalty))


def simplest_best(found: dict[Candidate, float]) -> Candidate:
    """The simplest candidate with the least criterion."""
    best = min(found.values())
    return next(
        candidate for candidate, criterion in found.items() if criterion < best + TIE_TOLERANCE
    )


def smooth_weights(found: dict[Candidate, float], window: float) -> dict[Candidate, float]:
    """Like Akaike's weights, but zero from `window` behind the best.

    One row can swing a choice, but moves these only a little.
    """
    best = min(found.values())
    weights = {c: (1 - (x - best) / window) ** 3 for c, x in found.items() if x < best + window}
    return {candidate: weight / sum(weights.values()) for candidate, weight in weights.items()}


def weights_up_to(
    found: dict[Candidate, float], levels: int, window: float
) -> dict[Candidate, float]:
    """The same among the candidates with at most so many levels of splines."""
    return smooth_weights({c: x for c, x in found.items() if c[0] <= levels}, window)


def averaged_fit(
    gram: Gram,
    spanning: Sequence[Terms],
    fits: Mapping[tuple[Terms, ...], float],
    nobs: int,
    most: int | None = None,
) -> tuple[Orthonormal, Floats]:
    """A basis for what `fits` use of `spanning`, and the weighted mean of their smoothers on it."""
    used = {part for parts in fits for part in parts}
    parts = [part for part in dict.fromkeys(spanning) if part in used]
    basis = gram.orthonormal(parts, most, kernel_share=MIN_AVERAGED_SHARE)
    return basis, gram.smoother(basis, fits, nobs)
