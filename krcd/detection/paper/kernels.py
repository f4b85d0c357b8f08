"""The kernel basis K[p, i] = k(c_p, Z_i) at P landmarks c, in a factored form of full rank.

    linear, polynomial   k(a, b) = (a'b + coef0)^degree
    gaussian             k(a, b) = exp(-|a - b|^2 / (2 bandwidth^2))
    laplacian            k(a, b) = exp(-sum |a - b| / bandwidth)

K is often singular: a quadratic kernel in d columns has rank d (d + 1) / 2, whatever P is. So

    K = landmarks @ root @ F,

where `landmarks` has orthonormal columns and `root` is upper triangular and invertible. The
features F are a polynomial kernel's monomials, or otherwise the kernel at the distinct landmarks.
The default bandwidth is the median distance between rows (the median heuristic).
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack, solve_triangular

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.errors import DataError, OptionError
from krcd.findings import named, option
from krcd.options import KernelFunction, Options

# Past this many monomials a polynomial kernel is evaluated as it stands.
MAX_MONOMIALS = 3000
# A monomial is dependent when the others leave less than this share of its length.
DEPENDENT_BELOW = 1e-12
BANDWIDTH_ROWS = 1000  # their half a million distances give a steady median

Writer = Callable[[Floats, Floats], None]


@dataclass(frozen=True)
class KernelBasis:
    """`write(z, out)` fills F, using up to `width` rows of working memory."""

    write: Writer
    landmarks: Floats
    root: Floats
    width: int
    bandwidth: float | None = None

    @property
    def size(self) -> int:
        return len(self.root)

    def at_landmarks(self, inner: Floats) -> Floats:
        """diag(landmarks @ inner @ landmarks.T), for one matrix or a stack of them."""
        return np.einsum("...ij,ij->...j", inner @ self.landmarks.T, self.landmarks.T)


def r_factor(packed: Floats) -> Floats:
    """The R of LAPACK's QR factorisation of a tall matrix. np.triu takes as long as a small QR."""
    order = np.arange(packed.shape[1])
    return np.where(order[:, None] <= order, packed[: len(order)], 0.0)


def kernel_basis(options: Options, centres: Floats, sample: Floats) -> KernelBasis:
    """The basis at `centres`; `sample` sets a default bandwidth. Both have a column per row."""
    kernel = options.kernel
    if callable(kernel):
        return _at_distinct(centres, partial(_write_callable, kernel))
    if kernel in ("linear", "polynomial"):
        return _polynomial(centres, options.degree or 1, options.coef0 or 0.0)
    gaussian = kernel == "gaussian"
    bandwidth = options.bandwidth or _median_distance(sample, gaussian)
    rate = 0.5 / bandwidth**2 if gaussian else 1 / bandwidth
    return _at_distinct(centres, partial(_write_sections, rate, gaussian), bandwidth)


def _median_distance(sample: Floats, euclidean: bool) -> float:
    from scipy.spatial.distance import pdist

    distances = pdist(sample.T[:BANDWIDTH_ROWS], "euclidean" if euclidean else "cityblock")
    if not distances.any():
        raise DataError(
            f"The first rows are all alike, so they set no scale. Pass {named('bandwidth')}."
        )
    return float(np.median(distances[distances > 0]))


def _at_distinct(
    centres: Floats, write: Callable[[Floats, Floats, Floats], None], bandwidth: float | None = None
) -> KernelBasis:
    distinct, which, counts = np.unique(centres.T, axis=0, return_inverse=True, return_counts=True)
    landmarks = (which.reshape(-1, 1) == np.arange(len(distinct))) / np.sqrt(counts)
    writer = partial(write, np.ascontiguousarray(distinct))
    return KernelBasis(writer, landmarks, np.diag(np.sqrt(counts)), len(distinct), bandwidth)


def _write_sections(rate: float, squared: bool, centres: Floats, z: Floats, out: Floats) -> None:
    _core.sections(z, centres, rate, squared, out)


def _write_power(degree: int, coef0: float, centres: Floats, z: Floats, out: Floats) -> None:
    _core.multiply(centres, z, out)
    out += coef0
    with np.errstate(over="ignore"):
        out **= degree


def _write_callable(kernel: KernelFunction, centres: Floats, z: Floats, out: Floats) -> None:
    fix = (
        "kernel(A, B) must take two arrays with a row per observation, and return the "
        "len(A) by len(B) array of finite kernel values."
    )
    try:
        values = np.asarray(kernel(centres.copy(), z.T.copy()), dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The kernel function failed ({error}). {fix}") from error
    if values.shape != out.shape or not np.isfinite(values).all():
        raise OptionError(f"The kernel function returned an unusable result. {fix}")
    out[:] = values


@cache
def _expansion(n_columns: int, degree: int) -> tuple[Ints, Floats]:
    """The monomials of (a.b) ** degree, each as a list of columns, and their coefficients."""
    factors = list(combinations_with_replacement(range(n_columns), degree))
    orderings = [
        math.factorial(degree) / math.prod(map(math.factorial, Counter(term).values()))
        for term in factors
    ]
    return np.array(factors, dtype=np.int64), np.array(orderings)


def _polynomial(centres: Floats, degree: int, coef0: float) -> KernelBasis:
    n_columns = len(centres) + (coef0 > 0)
    if math.comb(n_columns + degree - 1, degree) > MAX_MONOMIALS:
        return _at_distinct(centres, partial(_write_power, degree, coef0))
    factors, coefficients = _expansion(n_columns, degree)
    at_centres = np.empty((len(factors), centres.shape[1]))
    _write_monomials(factors, coef0, None, centres, at_centres)
    at_centres *= coefficients[:, None]
    lengths = np.sqrt(np.einsum("ij,ij->i", at_centres, at_centres))
    if not 0 < lengths.max() < 1e140:
        raise DataError(
            f"The kernel is zero or overflows at its landmarks, the first {named('n_basis')} rows. "
            f"Pass {option('standardize', True)}, or a larger {named('n_basis')}."
        )
    if len(factors) <= centres.shape[1]:
        packed, reflectors, *_ = lapack.dgeqrf(at_centres.T)
        root = r_factor(packed)
        if (np.abs(root.diagonal()) > 1e-6 * lengths).all():
            write = partial(_write_monomials, factors, coef0, None)
            landmarks = lapack.dorgqr(packed, reflectors, overwrite_a=True)[0]
            return KernelBasis(write, landmarks, root, len(factors))
    landmarks, trapezoid, pivots = _rank_revealing_qr(at_centres, lengths)
    root = np.triu(trapezoid[:, pivots])
    write = partial(_write_monomials, factors, coef0, _mixing(root, trapezoid, pivots))
    return KernelBasis(write, landmarks, root, len(factors))


def _rank_revealing_qr(columns: Floats, lengths: Floats) -> tuple[Floats, Floats, list[int]]:
    """Pivoted Gram-Schmidt that judges each column by its own length.

    LAPACK's pivoted QR would take the round-off left of a large dependent column (income squared)
    before a small independent one (age squared).
    """
    left = columns.copy()
    most = min(columns.shape)
    axes, trapezoid = np.zeros((most, columns.shape[1])), np.zeros((most, len(columns)))
    pivots: list[int] = []
    for step in range(most):
        remaining = np.sqrt(np.einsum("ij,ij->i", left, left))
        dependent = remaining <= DEPENDENT_BELOW * lengths
        if dependent.all():
            break
        left[dependent], remaining[dependent] = 0, 0
        pivot = int(np.argmax(remaining))
        axis = left[pivot] - (axes[:step] @ left[pivot]) @ axes[:step]
        axes[step] = axis / np.linalg.norm(axis)
        trapezoid[step] = left @ axes[step]
        left -= np.outer(trapezoid[step], axes[step])
        left[pivot] = 0
        pivots.append(pivot)
    return axes[: len(pivots)].T, trapezoid[: len(pivots)], pivots


def _mixing(root: Floats, trapezoid: Floats, pivots: list[int]) -> Floats:
    """Folds each dependent monomial into the independent ones."""
    mixing = np.ascontiguousarray(solve_triangular(root, trapezoid))
    mixing[:, pivots] = np.eye(len(pivots))
    return mixing


def _write_monomials(
    factors: Ints, coef0: float, mixing: Floats | None, z: Floats, out: Floats
) -> None:
    if coef0 > 0:
        z = np.vstack([z, np.full(z.shape[1], math.sqrt(coef0))])
    if mixing is None:
        _core.monomials(z, factors, out)
        return
    monomials = np.empty((len(factors), z.shape[1]))
    _core.monomials(z, factors, monomials)
    _core.multiply(mixing, monomials, out)
