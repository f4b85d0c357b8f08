"""Oster's (2019) delta: selection on the unobserved, as a multiple of that on the covariates.

It is a ratio of two cubics in the bias. When the coefficient moves little, it is about

    delta = long (r_long - r_short) / ((short - long) (r_max - r_long)),

for the coefficients and R-squareds of the regressions without (short) and with (long) covariates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from krcd.effects.partial_r2 import CovariateMoments

R_MAX_FACTOR = 1.3


class Oster(NamedTuple):
    delta: float  # takes the estimate to zero
    sign_change: float  # the least |delta| that gives it the other sign (Masten and Poirier)
    r_max: float


def oster_from(moments: CovariateMoments, r_max: float | None) -> Oster | None:
    """None if the covariates explain nothing, and so give no selection to compare with."""
    before, after = moments.treatment_and_outcome()
    (vt, vy), tau = before.diagonal(), after[0, 0]
    if vt - tau <= 1e-12 * vt:
        return None
    short, long = before[0, 1] / vt, after[0, 1] / tau
    r_short, r_long = short**2 * vt / vy, 1 - (after[1, 1] - long**2 * tau) / vy
    r_max = min(1, R_MAX_FACTOR * r_long) if r_max is None else r_max
    if r_max <= r_long:
        return Oster(np.nan, np.nan, r_long)
    return oster(short, long, r_short, r_long, r_max, vy, vt, tau)


def oster(
    short: float,
    long: float,
    r_short: float,
    r_long: float,
    r_max: float,
    vy: float,
    vt: float,
    tau: float,
) -> Oster:
    """From the regressions without and with the covariates. `tau` is T's variance given them."""
    # In standard deviations, so that the roots are found whatever the units.
    short, long, tau = short * np.sqrt(vt / vy), long * np.sqrt(vt / vy), tau / vt
    moved, gained, left = short - long, r_long - r_short, r_max - r_long
    cubic = tau * (1 - tau)
    # Polynomials in the bias: the estimate less its target.
    top = Polynomial([0, tau * (gained + moved**2), 2 * tau * moved, cubic])
    bottom = Polynomial([left * moved, left * (1 - tau), tau * moved, cubic])
    turns = (top.deriv() * bottom - top * bottom.deriv()).trim(1e-14 * cubic**2)
    roots = np.concatenate([turns.roots(), top.roots()])
    real = roots[np.abs(roots.imag) < 1e-9].real
    biases = np.append(real[(real - long) * long > 0], long)
    with np.errstate(divide="ignore", invalid="ignore"):
        deltas = top(biases) / bottom(biases)
    # Delta tends to 1 as the target runs off to infinity.
    return Oster(float(deltas[-1]), float(np.nanmin(np.append(np.abs(deltas), 1))), float(r_max))
