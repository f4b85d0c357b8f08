"""The score of V's density, -f'/f, estimated on the pilot sample."""

from __future__ import annotations

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.knots import Marginal
from krcd.engine.basis.terms import Hinges, evaluate

# Half the step of a central difference, in standard deviations.
STEP = 1e-3


def density_score(v: Marginal, curves: Hinges) -> tuple[Floats, float]:
    """The score's coefficients on (1, V, curves), and its mean square: the Fisher information.

    Integrating by parts turns the regression of the score on a basis into one of the basis' slopes.
    """
    alone = Hinges(np.zeros_like(curves.sources), curves.knots)

    def basis(values: Floats) -> Floats:
        return np.vstack([np.ones(len(values)), values, evaluate([alone], values[None])])

    at = basis(v.values)
    slopes = (basis(v.values + STEP) - basis(v.values - STEP)) @ v.shares / (2 * STEP)
    coefficients = np.asarray(np.linalg.lstsq((at * v.shares) @ at.T, slopes, 1e-12)[0], np.float64)
    return coefficients, float(coefficients @ slopes)
