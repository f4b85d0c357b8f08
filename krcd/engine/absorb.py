"""Take fixed effects out of columns in memory, without a column for each level."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from krcd._typing import Floats, Ints
from krcd.errors import DataError

# Far below the share at which a column counts as collinear, so an absorbed one is known as such.
_TOLERANCE = 1e-13
MAX_ITERATIONS = 20_000
_OUT_OF_ITERATIONS = 7  # LSMR's code


def absorb(values: Floats, effects: Ints, weights: Floats | None = None) -> Floats:
    """The residuals of each column of `values` on the levels of `effects`, rows by factors.

    With `weights`, both `values` and the residuals are scaled by the root of the weights.
    """
    root = np.ones(len(values)) if weights is None else np.sqrt(weights)
    dummies = sparse.hstack([_unit_dummies(codes, root) for codes in effects.T], format="csr")
    residuals = np.empty(values.shape, order="F")
    for index, column in enumerate(values.T):
        size = np.linalg.norm(column) or 1.0
        levels, stop, *_ = lsmr(
            dummies, column / size, atol=_TOLERANCE, btol=0, conlim=0, maxiter=MAX_ITERATIONS
        )
        if stop == _OUT_OF_ITERATIONS:
            raise DataError(
                f"The fixed effects were not found in {MAX_ITERATIONS:,} iterations: too few rows "
                "link the levels of one factor to those of another. Absorb fewer factors after |."
            )
        residuals[:, index] = column - size * (dummies @ levels)
    return residuals


def count_parameters(effects: Ints) -> int:
    """The parameters beyond an intercept, as fixest counts them: each factor's levels but one."""
    return sum(int(np.count_nonzero(np.bincount(codes))) - 1 for codes in effects.T)


def singletons(effects: Ints) -> Ints:
    """The rows that are alone in a level, or become so as others leave. They are fitted exactly."""
    left = np.arange(len(effects))
    while len(left):
        alone = np.any([np.bincount(codes)[codes] == 1 for codes in effects[left].T], axis=0)
        if not alone.any():
            break
        left = left[~alone]
    return np.setdiff1d(np.arange(len(effects)), left, assume_unique=True)


def _unit_dummies(codes: Ints, root: Floats) -> sparse.csr_matrix:
    """One factor's weighted indicators, each of length 1, which preconditions the solver."""
    lengths = np.sqrt(np.bincount(codes, root**2))
    return sparse.csr_matrix((root / lengths[codes], (np.arange(len(codes)), codes)))
