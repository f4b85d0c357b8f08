"""KRCD's z-scores on the adaptive basis: the weighted fit minus the plain one, at landmark rows."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from krcd._typing import Floats, Ints
from krcd.algebra import definite_inverse, quadratic_diagonal
from krcd.basis.space import Space
from krcd.basis.terms import evaluate
from krcd.inference.contrast import COINCIDENT, Contrast
from krcd.inference.final_passes import psi_gram
from krcd.inference.outcome import OutcomeBasis
from krcd.options import Options

SINGULAR = 1e-12


def landmark_positions(space: Space, count: int) -> Ints:
    """Pilot rows at evenly spaced ranks of psi, from the centre of the data outwards."""
    z = space.pilot.values[: space.coordinates.outcome]
    # Rounded, so that rows at one distance keep the pilot's order whatever the units.
    order = np.argsort(np.round(np.einsum("ij,ij->j", z, z), 7), kind="stable")
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(np.int64)]


class Landmarks:
    """HKLS minus KLS at the landmarks, as (weighted @ Q) * psi - plain @ Q applied to Y."""

    def __init__(self, space: Space, outcome: OutcomeBasis, options: Options, fit: Floats) -> None:
        basis, self._summary, self._fit = outcome.basis, space.summary, fit
        self.weighted = self.plain = np.empty((0, len(basis)))
        if options.kernel is not None:
            return
        points = space.pilot.values.take(landmark_positions(space, options.n_basis), axis=1)
        self._values = values = (basis.lower @ evaluate(basis.parts, points)).T
        # With more landmarks than functions, sum in the smaller space and expand afterwards.
        identity = np.eye(min(values.shape))
        many = len(values) > len(basis)
        rows = identity if many else values
        self._expand: Floats = values if many else identity
        weighted_gram = psi_gram(space, basis, space.summary.scaling(options.standardize))
        self._shrinkage = np.zeros(len(rows))
        if options.ridge:
            penalty = options.ridge * basis.lower @ basis.lower.T
            self.weighted = rows @ definite_inverse(weighted_gram + penalty)
            self.plain = rows @ definite_inverse(np.eye(len(basis)) + penalty)
            self._shrinkage = (self.plain - self.weighted) @ penalty @ fit
        else:
            self.weighted = _divide(rows, weighted_gram)
            self.plain = np.ascontiguousarray(rows)

    def contrast(
        self, scores: Floats, gram: Floats, covariance: Floats, noise: float, df: float
    ) -> Contrast:
        """From the sums of the influence with the residual, with itself, and in the sandwich."""
        expand, y_mean, y_sd = self._expand, self._summary.mean[-1], self._summary.sd[-1]
        leverage = np.einsum("ij,ij->i", self._values, self._values)
        spread = quadratic_diagonal(expand, gram)
        # As in the directed test, no variance is taken below what constant noise would give.
        variance = np.maximum(quadratic_diagonal(expand, covariance), noise * spread)
        return Contrast.of(
            kls=y_mean + y_sd * (expand @ (self.plain @ self._fit)),
            difference=y_sd * (expand @ (scores + self._shrinkage)),
            variance=y_sd**2 * variance,
            testable=spread > COINCIDENT**2 * leverage,
            df=df,
            rank=len(self._fit),
        )


def _divide(rows: Floats, weighted_gram: Floats) -> Floats:
    """rows @ inverse. Rows with psi = 0, such as a cell of unscaled dummies, leave it singular."""
    factor, solution, failed_at = lapack.dposv(weighted_gram, rows.T)
    if failed_at or factor.diagonal().min() ** 2 < SINGULAR * weighted_gram.diagonal().max():
        return np.ascontiguousarray(rows @ np.linalg.pinv(weighted_gram, SINGULAR, hermitian=True))
    return np.ascontiguousarray(solution.T)
