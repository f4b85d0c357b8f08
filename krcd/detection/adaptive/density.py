"""The density score of V, psi(v) = -f'(v) / f(v), by score matching on a spline basis.

Integration by parts gives E[psi(V) b(V)] = E[b'(V)] for any basis b. So the least-squares
coefficients of psi on b are E[b b^T]^-1 E[b'], and f itself is never estimated. The means are
taken over the pilot sample.
"""

from __future__ import annotations

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import least_norm, mirrored
from krcd.engine.basis.knots import Marginal
from krcd.engine.basis.terms import Hinges

# Half the step of a central difference, in standard deviations.
DIFFERENCE_STEP = 1e-3
# The density is smoothed by a Gaussian kernel, this times N ** -0.2 wide: less than Silverman's
# rule. Unsmoothed, the score follows chance bunching near the knots, which one row can shift.
DENSITY_BANDWIDTH = 0.7
NODES, NODE_SHARES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite


def density_score(v: Marginal, curves: Hinges, nobs: int) -> tuple[Floats, float]:
    """The score's coefficients on (1, V, curves), and its mean square: the Fisher information."""
    alone = Hinges(np.zeros(len(curves), np.int64), curves.knots)
    values = (v.values + DENSITY_BANDWIDTH * nobs**-0.2 * NODES[:, None]).reshape(1, -1)
    shares = (v.shares * NODE_SHARES[:, None]).ravel()
    basis = np.empty((2 + len(curves), len(shares)))
    rises = np.zeros(len(curves))
    for side in (1, -1):
        alone.write(values + side * DIFFERENCE_STEP, basis[2:])
        rises += side * (basis[2:] @ shares)
    slopes = np.concatenate([(0, 1), rises / (2 * DIFFERENCE_STEP)])
    basis[0], basis[1] = 1, values
    alone.write(values, basis[2:])
    gram = np.zeros((len(basis), len(basis)))
    _core.add_gram(basis, np.sqrt(shares), gram)
    coefficients = least_norm(mirrored(gram), slopes, 1e-12)
    return coefficients, float(coefficients @ slopes)
