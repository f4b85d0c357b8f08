"""Cholesky factors, inverses and eigenvalues of small dense matrices.

These call LAPACK directly, since SciPy's checked wrappers cost more than the work.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from krcd import _core, _selection
from krcd._typing import Floats, Ints


def mirrored(lower: Floats) -> Floats:
    """The symmetric matrix whose lower half the core has summed."""
    return _selection.mirrored(lower)


def triangular_inverse(upper: Floats) -> Floats:
    """The inverse of an upper triangular matrix."""
    inverse, singular_at = lapack.dtrtri(upper)
    if singular_at:
        raise np.linalg.LinAlgError("singular triangular matrix")
    return inverse


def inverse_root(matrix: Floats) -> Floats:
    """The lower triangular L with L @ matrix @ L.T = I, for a positive definite matrix."""
    root = np.array(matrix, dtype=np.float64, order="C")
    if not _selection.invert_root(root, 0):
        raise np.linalg.LinAlgError("matrix is not positive definite")
    return root


def independent_root(gram: Floats, among: Ints, tolerance: float) -> tuple[Ints, Floats]:
    """The core's `orthonormalizer` for the functions `among`; faster where it keeps them all."""
    lower = _selection.submatrix(gram, among, among)
    if _selection.invert_root(lower, tolerance):
        return among, lower
    kept, lower = _core.orthonormalizer(_selection.submatrix(gram, among, among), tolerance)
    return among[kept], lower


def definite_inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix that is well conditioned up to diagonal scaling."""
    return triangular_square(inverse_root(matrix))


def triangular_square(lower: Floats) -> Floats:
    """lower.T @ lower, for a lower triangular matrix."""
    return mirrored(lapack.dlauum(lower.T)[0].T) if len(lower) else lower


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """A symmetric matrix's rising eigenvalues, and its axes as columns."""
    values, axes, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return values, axes


def least_norm(gram: Floats, right: Floats, cutoff: float) -> Floats:
    """Solve, but for the eigenvalues of `gram` that are under `cutoff` times its largest."""
    values, axes = eigen(gram)
    low = values.searchsorted(cutoff * values[-1], "right")
    return axes[:, low:] / values[low:] @ (axes[:, low:].T @ right)


def quadratic_diagonal(outer: Floats, inner: Floats) -> Floats:
    """diag(outer @ inner @ outer.T), without the rest of the product."""
    return np.einsum("ij,ij->i", outer @ inner, outer)
