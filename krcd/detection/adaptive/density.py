"""The score of V's density, -f'/f, estimated on the pilot sample."""

from __future__ import annotations

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.knots import Marginal
from krcd.engine.basis.terms import Hinges, evaluate

# Half the step of a central difference, in standard deviations.
STEP = 1e-3
# The density is smoothed by a Gaussian kernel, this times N ** -0.2 wide: less than Silverman's
# rule. Unsmoothed, the score follows chance bunching near the knots, which one row can shift.
BANDWIDTH = 0.7
NODES, NODE_SHARES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite


def density_score(v: Marginal, curves: Hinges, nobs: int) -> tuple[Floats, float]:
    """The score's coefficients on (1, V, curves), and its mean square: the Fisher information.

    Integrating by parts turns the regression of the score on a basis into one of the basis' slopes.
    """
    alone = Hinges(np.zeros_like(curves.sources), curves.knots)

    def basis(values: Floats) -> Floats:
        return np.vstack([np.ones(len(values)), values, evaluate([alone], values[None])])

    values = np.add.outer(v.values, BANDWIDTH * nobs**-0.2 * NODES).ravel()
    at, shares = basis(values), np.outer(v.shares, NODE_SHARES).ravel()
    slopes = (basis(values + STEP) - basis(values - STEP)) @ shares / (2 * STEP)
    coefficients = np.asarray(np.linalg.lstsq((at * shares) @ at.T, slopes, 1e-12)[0], np.float64)
    return coefficients, float(coefficients @ slopes)
