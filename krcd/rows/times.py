"""Follow-up times without the round-off that their storage or a subtraction left in them."""

from __future__ import annotations

import numpy as np

from krcd._typing import Floats

# Of the mean time. A subtraction of two ages or dates leaves far less.
ROUND_OFF = 1e-11
# The same in R's survival package, whose `timefix` Cox's model follows.
TIMEFIX = float(np.finfo(np.float64).eps) ** 0.5


def rounded(times: Floats, digits: int) -> Floats:
    """To that many significant digits."""
    places = digits - 1 - np.floor(np.log10(np.maximum(np.abs(times), 1e-200)))
    # Only a positive power of ten is exact.
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.asarray(np.round(times * up / down) * down / up)


def as_decimals(times: Floats) -> Floats:
    """0.3 for the 0.30000001192 that single precision, Stata's default, makes of it."""
    with np.errstate(over="ignore"):
        rows = np.flatnonzero((times.astype(np.float32) == times) & (times != np.round(times)))
    found = times.copy()
    for digits in (7, 6):
        decimals = rounded(times[rows], digits)
        same = decimals.astype(np.float32) == times[rows]
        found[rows[same]] = decimals[same]
    return found


def with_ties(
    time: Floats, entry: Floats | None = None, tolerance: float = ROUND_OFF
) -> tuple[Floats, Floats | None]:
    """Each run of times that lie within `tolerance` of the next takes the value of its first."""
    pooled = time if entry is None else np.concatenate([time, entry])
    distinct = np.unique(pooled)
    apart = np.append(True, np.diff(distinct) > tolerance * np.abs(distinct).mean())
    if apart.all():
        return time, entry
    rows = np.flatnonzero(np.isin(pooled, distinct[~apart]))
    firsts, pooled = distinct[apart], pooled.copy()
    pooled[rows] = firsts[np.searchsorted(firsts, pooled[rows], "right") - 1]
    time, starts = pooled[: len(time)], pooled[len(time) :]
    # A row stays at risk at its own exit.
    return time, None if entry is None else np.minimum(starts, np.nextafter(time, -np.inf))
