"""Anderson and Rubin's confidence set, which holds its level however weak the instruments are.

If b is the effect, the instruments do not predict Y - b T. The set holds each b at which their Wald
statistic, g' S^-1 g, is below a critical value c. Here g is linear in b and S is quadratic, so the
set's ends solve det(c S - g g') = 0, a quadratic eigenvalue problem.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import linalg

from krcd._typing import Floats
from krcd.detection.hausman.linear_study import LinearStudy
from krcd.engine.least_squares import length, residual

Intervals = tuple[tuple[float, float], ...]


def confidence_set(
    model: LinearStudy, excluded: Floats, start: float, critical: float
) -> Intervals | None:
    """`start` is any b near the set. None if S is no covariance, as a two-way one may not be."""
    controls, count = model.controls, excluded.shape[1]
    y, t = residual(controls, np.c_[model.y - start * model.t, model.t]).T
    unit = float(length(y) / length(t))  # so that b = start + unit * u is well scaled
    y, t = y / length(y), t / length(t)

    def at(u: float) -> tuple[Floats, Floats]:
        moments = excluded.T @ (y - u * t)
        errors = y - u * t - excluded @ moments
        spread = model.regressions.spread(excluded, controls, errors, valid=False).covariance
        return spread, critical * spread - np.outer(moments, moments)

    nobs = model.regressions.sampling.nobs
    # Three values fix a quadratic.
    below, constant, above = (nobs * np.array(at(u)) for u in (-1, 0, 1))
    linear, square = (above - below) / 2, (above + below) / 2 - constant
    zero, one = np.zeros((count, count)), np.eye(count)
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant[1], -linear[1]]]),
        np.block([[one, zero], [zero, square[1]]]),
    )
    ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)
    pieces = list(pairwise([-np.inf, *ends, np.inf]))
    far = 2 * np.abs(ends).max(initial=1)
    inside = []
    for low, high in pieces:
        u = (max(low, -far) + min(high, far)) / 2
        spread, margin = np.linalg.eigvalsh(constant + u * linear + u**2 * square)[:, 0]
        if spread <= 0:
            return None
        if margin >= 0:
            inside.append((float(start + unit * low), float(start + unit * high)))
    return tuple(inside)
