"""Tests that a and b are independent given Z. Each gives NaN if there is no variation.

The partial correlation r, given k columns, has t = r sqrt((n - k - 2) / (1 - r^2)).

The kernel conditional independence test (KCI) has the statistic trace(A B), where A and B are the
Gaussian kernel matrices of a and of b, each made a residual by kernel ridge regression on Z. It is
referred to the gamma distribution with the same mean and variance under independence.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist, squareform

from krcd._typing import Floats
from krcd.engine.least_squares import centre, length, residual, span, vanishes

Spectrum = tuple[Floats, Floats]

_RIDGE_GRID = np.logspace(-4, 2, 13)  # the marginal likelihood chooses among these, and the widths
_WIDTHS = (1.0, 2.0, 4.0)  # in units of the root median squared distance


def partial_correlation_test(a: Floats, b: Floats, given: Floats) -> float:
    """The p-value of the t test of `a` in the linear regression of `b` on `a` and `given`."""
    a, b, basis = centre(a), centre(b), span(centre(given))[0]
    own_a, own_b = residual(basis, a), residual(basis, b)
    df = len(a) - basis.shape[1] - 2
    if df < 1 or vanishes(own_a, a) or vanishes(own_b, b):
        return float("nan")
    correlation = own_a @ own_b / (length(own_a) * length(own_b))
    return float(special.betainc(df / 2, 0.5, max(0.0, 1 - correlation**2)))


def kernel_test(a: Floats, b: Floats, given: Floats) -> float:
    """The p-value of the kernel conditional independence test, by its gamma approximation.

    The Gaussian kernel features of `a` and of `b` are each regressed on `given`, with the bandwidth
    and ridge of highest marginal likelihood, and the residuals are tested for covariance.
    """
    if np.isnan(partial_correlation_test(a, b, given)):
        return float("nan")
    a, b, given = (_standardised(values) for values in (a[:, None], b[:, None], given))
    spectra = [np.linalg.eigh(_centred(_gaussian(given, width))) for width in _WIDTHS]
    products = np.multiply(_residual_kernel(a, spectra), _residual_kernel(b, spectra))
    mean, variance = np.trace(products), 2 * (products**2).sum()
    return float(special.gammaincc(mean**2 / variance, max(products.sum(), 0) * mean / variance))


def _standardised(values: Floats) -> Floats:
    values = centre(values)
    sizes = length(values)
    return values / np.where(sizes > 0, sizes, 1)


def _gaussian(values: Floats, width: float) -> Floats:
    squared = pdist(values, "sqeuclidean")
    typical = np.median(squared[squared > 0]) if squared.any() else 1.0
    return np.exp(-squareform(squared) / (2 * width**2 * typical))


def _centred(kernel: Floats) -> Floats:
    means = kernel.mean(0)
    return kernel - means - means[:, None] + means.mean()


def _residual_kernel(values: Floats, spectra: Sequence[Spectrum]) -> Floats:
    # Taking out the conditional mean first changes no conditional independence, and leaves
    # features that a small sample can regress well. Without it, curvature causes false alarms.
    errors = _residual_maker(values @ values.T, spectra) @ values
    kernel = _centred(_gaussian(errors, 1.0))
    maker = _residual_maker(kernel, spectra)
    return maker @ kernel @ maker


def _residual_maker(targets: Floats, spectra: Sequence[Spectrum]) -> Floats:
    """I - H for the likeliest kernel ridge regression of features whose Gram is `targets`."""
    best, maker = np.inf, np.eye(len(targets))
    for values, vectors in spectra:
        energy = np.maximum(np.einsum("ij,ij->j", vectors, targets @ vectors), 0)
        left = _RIDGE_GRID[:, None] / (_RIDGE_GRID[:, None] + np.maximum(values, 0))
        deviance = (len(targets) - 1) * np.log(left @ energy) - np.log(left).sum(1)
        if deviance.min() < best:
            best, maker = deviance.min(), (vectors * left[deviance.argmin()]) @ vectors.T
    return maker
