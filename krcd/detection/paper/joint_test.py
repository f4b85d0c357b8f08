"""The paper's contrast tested as a whole, in Hausman's form: delta' Var(delta)^+ delta.

In the notation of `kernel_fit`, delta = V0 Y. Without the ridge, the rows of V0 span the residuals
of K Psi on K. Let W be an orthonormal basis of those q residuals, and e the residual of Y on K.
Then the quadratic form is the score statistic for adding K Psi to the regression,

    S = (W e)' Var(W e)^-1 (W e),

which needs no N by N matrix. Var(W e) is |e|^2 / n times I under constant noise, and otherwise the
sandwich of e. With n the residual degrees of freedom, or the clusters less one,

    F = (S / q) (n - q) / (n - S)

is referred to F(q, n - q). That is the classical F test under constant noise, and Hotelling's for
clusters. A survey's variance is centred already, and gets Korn and Graubard's adjusted Wald test.

The ridge is left out because its bias in delta, however small, would count as a real direction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd import _core
from krcd._typing import Floats
from krcd.detection.z_scores import COINCIDENT, JointTest
from krcd.engine.algebra import eigen, independent_root
from krcd.engine.covariance import Sampling, Sandwich, SandwichSums, one_way
from krcd.engine.gram import INDEPENDENT, ROUND_OFF
from krcd.rows.blocks import Block


@dataclass(frozen=True)
class JointContrast:
    """`to_basis`, `to_tested` and `to_residual` map a block to orthonormal K, to W and to e."""

    to_basis: Floats  # from (F, Y)
    to_tested: Floats  # from F, and then F (Psi - centre)
    to_residual: Floats  # from (F, Y)
    centre: float
    scores: Floats  # W e
    rss: float
    sandwich: Sandwich

    @classmethod
    def of(cls, grams: Floats, centre: float, sampling: Sampling) -> JointContrast:
        """`grams` are those of (F, Y), weighted by 1, by Psi and by (Psi - centre)^2."""
        plain, k = grams[0], len(grams[0]) - 1
        cross = grams[1] - centre * plain
        gram = np.empty((2 * k, 2 * k))
        gram[:k, :k], gram[k:, k:] = plain[:k, :k], grams[2, :k, :k]
        gram[k:, :k] = gram[:k, k:] = cross[:k, :k]
        squares = gram.diagonal() + 1e-300
        # Where Psi is constant, F (Psi - centre) is round-off, and must not be scaled up to count.
        squares[k:] += (COINCIDENT * centre) ** 2 * squares[:k]
        scale = squares**-0.5
        gram *= scale * scale[:, None]
        kept, lower = independent_root(gram, np.arange(2 * k), ROUND_OFF)
        maps = np.zeros((len(kept), 2 * k))
        maps[:, kept] = lower * scale[kept]
        rank = int(kept.searchsorted(k))
        projections = maps @ np.concatenate([plain[k, :k], cross[k, :k]])
        fitted = projections[:rank]
        to_basis = np.zeros((rank, k + 1))
        to_basis[:, :k] = maps[:rank, :k]
        to_residual = -fitted @ to_basis
        to_residual[k] = 1
        rss = float(plain[k, k] - fitted @ fitted)
        rss *= rss > ROUND_OFF * plain[k, k]
        sandwich = Sandwich(sampling, rank)
        return cls(to_basis, maps[rank:], to_residual, centre, projections[rank:], rss, sandwich)

    def block_sums(self, values: Floats, psi: Floats, block: Block) -> SandwichSums:
        """For the sandwich, from a block's (F, Y)."""
        if not len(self.scores):
            return SandwichSums()
        k, basis = len(values) - 1, None
        on_features, on_products = self.to_tested[:, :k], self.to_tested[:, k:].copy()
        tested = np.empty((len(self.scores), len(psi)))
        _core.influence(
            on_products, self.centre * on_products - on_features, values[:k], psi, tested
        )
        if self.sandwich.sampling.cov_type in ("HC2", "HC3"):
            basis = np.empty((len(self.to_basis), len(psi)))
            _core.multiply(self.to_basis, values, basis)
        residual = np.empty((1, len(psi)))
        _core.multiply(self.to_residual[None], values, residual)
        tested *= residual[0] * self.sandwich.inflation(basis, block, None)
        return self.sandwich.block_sums(tested, block)

    def test(self, sums: SandwichSums) -> JointTest:
        """`sums` are the total of `block_sums`, and empty under constant noise."""
        sandwich, q = self.sandwich, len(self.scores)
        n = sandwich.df_resid(sums)
        if not q or not self.rss or n <= q:
            return JointTest.impossible(q)
        if sandwich.sampling.cov_type == "nonrobust":
            score = float(self.scores @ self.scores) * n / self.rss
        else:
            covariances = [sandwich.covariance(sums)]
            if sums.second_clusters is not None:
                # The two-way covariance is a difference, and is often nearly singular or worse.
                covariances += one_way(sandwich, sums)
            forms = [_quadratic_form(self.scores, covariance) for covariance in covariances]
            if np.isinf(score := min(forms)):
                return JointTest.impossible(q)
        if sums.strata is not None:
            df_resid, statistic = n - q + 1, score / q * (n - q + 1) / n
        else:
            df_resid, statistic = n - q, score / q * (n - q) / max(n - score, ROUND_OFF * n)
        return JointTest(statistic, q, df_resid, float(special.fdtrc(q, df_resid, statistic)))


def _quadratic_form(scores: Floats, covariance: Floats) -> float:
    """With the pseudo-inverse, or infinite if that is no covariance."""
    variances, axes = eigen(covariance)
    if variances[-1] <= 0 or variances[0] < -INDEPENDENT * variances[-1]:
        return np.inf
    varies = variances > ROUND_OFF * variances[-1]
    return float(((scores @ axes[:, varies]) ** 2 / variances[varies]).sum())
