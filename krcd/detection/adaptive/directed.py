"""The directed test: robust score tests of whether functions of V explain the outcome's residual.

V = T - E[T | X] is the treatment's residual. A shape is one alternative: q functions of V, such as
a spline. With R their residuals on the outcome's basis, the scores are U = R'Y, and

    F = U' C^-1 U / q

is referred to F(q, df). C is the sandwich covariance of U, raised in any direction where it is
below s^2 R'R, its value under constant noise, and then multiplied by an overdispersion factor.

The shapes' p-values are combined by their weighted harmonic mean, sum(w) / sum(w / p). Its null
distribution is that for normal scores with the correlations of R'R (`joint_law.py`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.detection.adaptive.directions import Shape
from krcd.detection.joint_law import combined_pvalue
from krcd.engine.algebra import eigen, inverse_root, quadratic_diagonal

# A direction is collinear with the basis if its residual has under this share of its squares.
MIN_RESIDUAL_SHARE = 1e-7


class Scores(NamedTuple):
    """Sums for functions D of V, whose residuals on the outcome's basis are R."""

    raw: Floats  # D'D
    gram: Floats  # R'R
    with_residual: Floats  # the scores, U = R'Y
    covariance: Floats  # of U
    noise: float  # the residual variance
    dispersion: float  # multiplies every variance


@dataclass(frozen=True)
class ShapeTest:
    """An F test of one shape. `axes` make its functions orthonormal, with uncorrelated scores."""

    name: str
    weight: float
    axes: Floats
    scores: Floats
    variances: Floats
    df_resid: float

    @property
    def df(self) -> int:
        return len(self.scores)

    @property
    def statistic(self) -> float:
        return float(self.scores @ (self.scores / self.variances)) / self.df

    @property
    def pvalue(self) -> float:
        return float(special.fdtrc(self.df, self.df_resid, self.statistic))


@dataclass(frozen=True)
class DirectedTest:
    """`pvalue` is the null chance of so small a harmonic mean of the shapes' p-values."""

    shapes: tuple[ShapeTest, ...]
    pvalue: float

    @property
    def df(self) -> int:
        """Directions in the most flexible shape."""
        return self.shapes[0].df if self.shapes else 0

    @property
    def statistic(self) -> float:
        """The chi-square on `df` with the same p-value."""
        return float(special.chdtri(self.df, self.pvalue)) if self.shapes else 0.0


def directed_test(shapes: Sequence[Shape], sums: Scores, df_resid: float) -> DirectedTest:
    tests = tuple(filter(None, (_test_shape(shape, sums, df_resid) for shape in shapes)))
    if not tests:
        return DirectedTest((), 1.0)
    # Scores that are independent under constant noise. They come from the shapes as defined, since
    # eigenvectors have arbitrary signs.
    rows = np.vstack([shape.coefficients for shape in reversed(shapes)])
    ridge = np.diag(1e-3 * MIN_RESIDUAL_SHARE * quadratic_diagonal(rows, sums.raw) + 1e-300)
    independent = inverse_root(rows @ sums.gram @ rows.T + ridge) @ rows
    loadings = [test.axes @ sums.gram @ independent.T for test in tests]
    pvalues, weights = np.array([(test.pvalue, test.weight) for test in tests]).T
    return DirectedTest(tests, combined_pvalue(pvalues, weights, loadings))


def _test_shape(shape: Shape, sums: Scores, df_resid: float) -> ShapeTest | None:
    lengths = np.sqrt(quadratic_diagonal(shape.coefficients, sums.raw))
    axes = shape.coefficients / np.maximum(lengths, 1e-150)[:, None]
    residual_shares, rotation = eigen(axes @ sums.gram @ axes.T)
    kept = residual_shares > MIN_RESIDUAL_SHARE
    if not kept.any():
        return None
    axes = (rotation[:, kept] / np.sqrt(residual_shares[kept])).T @ axes
    variances, rotation = eigen(axes @ sums.covariance @ axes.T)
    # A sandwich that comes out small by chance is a source of false alarms, so none is taken
    # below what constant noise would give.
    variances = np.maximum(variances, sums.noise) * sums.dispersion
    axes = rotation.T @ axes
    scores = axes @ sums.with_residual
    return ShapeTest(shape.name, shape.weight, axes, scores, variances, df_resid)
