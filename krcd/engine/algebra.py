"""Small dense algebra, straight on LAPACK: SciPy's checked wrappers cost more than the work."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from krcd._typing import Floats


def mirrored(lower: Floats) -> Floats:
    """The symmetric matrix whose lower half the core has summed; its upper half is zero."""
    full = lower + lower.T
    full.flat[:: len(full) + 1] = lower.diagonal()
    return full


def triangular_inverse(upper: Floats) -> Floats:
    """The inverse of an upper triangular matrix."""
    inverse, singular_at = lapack.dtrtri(upper)
    if singular_at:
        raise np.linalg.LinAlgError("singular triangular matrix")
    return inverse


def inverse_root(matrix: Floats) -> Floats:
    """The lower triangular L with L @ matrix @ L.T = I, for a positive definite matrix."""
    upper, failed_at = lapack.dpotrf(matrix)
    if failed_at:
        raise np.linalg.LinAlgError("matrix is not positive definite")
    return triangular_inverse(upper).T


def definite_inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix that is well conditioned up to diagonal scaling."""
    root = inverse_root(matrix)
    return root.T @ root


def quadratic_diagonal(outer: Floats, inner: Floats) -> Floats:
    """diag(outer @ inner @ outer.T), without the rest of the product."""
    return np.einsum("ij,ij->i", outer @ inner, outer)
