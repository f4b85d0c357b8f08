"""Anderson and Rubin's confidence set, which holds its level however weak the instruments are."""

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
    """The effects b at which the Wald statistic of the instruments on Y - b T is below `critical`.

    That statistic is g' S^-1 g, with g linear in b and S quadratic. So the set's ends solve
    det(critical S - g g') = 0, a quadratic eigenvalue problem. None if S is no covariance.
    """
    controls, count = model.controls, excluded.shape[1]
    y, t = residual(controls, np.c_[model.y - start * model.t, model.t]).T
    unit = float(length(y) / length(t))  # so that b = start + unit * u is well scaled
    y, t = y / length(y), t / length(t)

    def at(u: float) -> tuple[Floats, Floats]:
        moments = excluded.T @ (y - u * t)
        spread = model.regressions.covariance(excluded, controls, y - u * t - excluded @ moments)
        return spread, critical * spread - np.outer(moments, moments)

    # Three values fix a quadratic.
    below, constant, above = (len(y) * np.array(at(u)) for u in (-1, 0, 1))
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
        spread, slack = np.linalg.eigvalsh(constant + u * linear + u**2 * square)[:, 0]
        if spread <= 0:
            return None
        if slack >= 0:
            inside.append((float(start + unit * low), float(start + unit * high)))
    return tuple(inside)
