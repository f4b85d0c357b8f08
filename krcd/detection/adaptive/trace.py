"""A binned residual plot: the outcome's mean residual along V, and the fitted control function.

A bin's mean is sum(w e) / sum(w), with the standard error sqrt(sum(w^2 e^2)) / sum(w). No row of
the data is kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats
from krcd.detection.adaptive.directed import DirectedTest
from krcd.engine.basis.knots import Marginal, crowded_at_ends

MAX_BINS, ROWS_PER_BIN = 25, 20  # only the plot depends on these
MIN_BIN_ROWS = 5  # a smaller bin would come close to showing a row of the data


@dataclass(frozen=True)
class Trace:
    """Means in bins of V, the part of the treatment that the covariates leave unexplained.

    The trace is the control function: the outcome's mean residual at each V.

    Attributes
    ----------
    v : ndarray
        V, in standard deviations. It rises with the treatment.
    residual, residual_se : ndarray
        The outcome's residual in its own units, and a standard error that takes rows as
        independent.
    fitted, fitted_se : ndarray
        The residual that the fitted trace predicts, and its standard error under the test's own
        covariance. Both are 0 where the test has no direction.
    count : ndarray
        Rows. Bins of fewer than five are left out.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(confounded=True)
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> int(result.trace.count.sum())
    2000
    """

    v: Floats
    residual: Floats
    residual_se: Floats
    fitted: Floats
    fitted_se: Floats
    count: Floats


def bin_edges(v: Marginal, nobs: int) -> Floats:
    """Edges that fall between values of V, so that round-off moves no row across one."""
    count = min(max(nobs // ROWS_PER_BIN, 2), MAX_BINS)
    # Narrower at the ends, where a trace usually shows.
    levels = crowded_at_ends(np.arange(1, count) / count)
    below = np.unique(np.searchsorted(np.cumsum(v.shares), levels - 1e-9))
    below = below[below < len(v.values) - 1]
    return (v.values[below] + v.values[below + 1]) / 2


def binned_trace(bins: Floats, test: DirectedTest, y_sd: float, v_per_t: float) -> Trace:
    """`bins` are the last pass's sums; V rises by `v_per_t` with a unit of the treatment."""
    t_sign = np.sign(v_per_t)
    bins = bins[:, bins[0] >= MIN_BIN_ROWS][:, :: int(t_sign)]
    count, weight, v, squares = bins[:4]
    directions, residual = bins[4:-1] / weight, bins[-1] / weight
    fitted = variance = np.zeros(len(count))
    if test.shapes:
        shape = test.shapes[0]
        along = shape.axes @ directions
        fitted, variance = shape.scores @ along, shape.variances @ along**2
    return Trace(
        v=t_sign * v / weight,
        residual=residual * y_sd,
        residual_se=np.sqrt(squares) / weight * y_sd,
        fitted=fitted * y_sd,
        fitted_se=np.sqrt(variance) * y_sd,
        count=count,
    )
