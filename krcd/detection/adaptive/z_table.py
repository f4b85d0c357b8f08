"""KRCD's z-scores on the adaptive basis: kernel-weighted means of the outcome's residual along V.

Row j weights the data by psi_j, a Gaussian kernel in V's normal score. It compares the
psi_j-weighted means of the plain fit and of the psi_j-weighted fit. The basis holds a constant, so
the second is the weighted mean of Y. With e the plain fit's residual,

    d_j = sum_i psi_j(V_i) e_i / sum_i psi_j(V_i),    z_j = d_j / se(d_j).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.detection.adaptive.directed import Scores
from krcd.detection.joint_law import LargestZ
from krcd.detection.z_scores import ZScores
from krcd.engine.algebra import eigen, quadratic_diagonal
from krcd.engine.basis.knots import Marginal
from krcd.engine.basis.space import Space
from krcd.engine.basis.terms import Bumps

# In normal scores. The outermost kernels are centred where about one row in 700 lies beyond.
LAST_CENTRE, PSI_BANDWIDTH = 3.0, 0.65
# Each kernel is a mixture of these narrower bumps, so a long table costs no more than a short.
BUMP_CENTRES, BUMP_BANDWIDTH = np.linspace(-2.5, 2.5, 11), 0.5
# A kernel whose residual has under this share of its sum of squares is all but in the basis.
MIN_TESTABLE_SHARE = 1e-4
SCORE_GRID = np.linspace(-3, 3, 25)  # where V's normal score is exact; it is interpolated between


def bumps_along(v: Marginal) -> Bumps:
    ranks = v.shares.cumsum() - v.shares / 2
    values = np.unique(np.interp(special.ndtr(SCORE_GRID), ranks, v.values))
    scores = special.ndtri(np.interp(values, v.values, ranks))
    return Bumps(v.row, values, scores, BUMP_CENTRES, BUMP_BANDWIDTH)


def mixtures(count: int) -> Floats:
    """Each row's psi, as positive coefficients on the bumps."""
    centres = np.linspace(-LAST_CENTRE, LAST_CENTRE, count) if count > 1 else np.zeros(1)
    return np.exp(
        -0.5 * (centres[:, None] - BUMP_CENTRES) ** 2 / (PSI_BANDWIDTH**2 - BUMP_BANDWIDTH**2)
    )


def z_table(
    space: Space, v_per_t: float, count: int, sums: Scores, moments: Floats, df: float, rank: int
) -> ZScores:
    """`sums` are the bumps'. `moments` are their weighted sums with 1, V and Y."""
    psi = mixtures(count)[:: 1 if v_per_t > 0 else -1]
    psi = psi / (psi @ moments[:, 0])[:, None]
    y_mean, y_sd = space.summary.mean[-1], space.summary.sd[-1]
    spread = quadratic_diagonal(psi, sums.gram)
    # As in the directed test, no variance is taken below what constant noise would give.
    variance = np.maximum(quadratic_diagonal(psi, sums.covariance), sums.noise * spread)
    # In matched pairs the fixed effects absorb an even function of V, and leave only round-off.
    whole = np.maximum(quadratic_diagonal(psi, sums.raw), 1e-6 / space.rows.nobs)
    difference = psi @ sums.with_residual
    table = ZScores.of(
        kls=y_mean + y_sd * (psi @ moments[:, 2] - difference),
        difference=y_sd * difference,
        variance=y_sd**2 * variance * sums.dispersion,
        testable=spread > MIN_TESTABLE_SHARE * whole,
        df=df,
        rank=rank,
        positions=psi @ moments[:, 1] / v_per_t,
    )
    if not table.testable:
        return table
    return replace(table, largest=LargestZ.of(psi[table.bse > 0] @ _covariance_root(sums)))


def _covariance_root(sums: Scores) -> Floats:
    """The symmetric root of the sandwich, raised to what constant noise would give."""
    floor = sums.noise * sums.gram
    values, axes = eigen(sums.covariance - floor)
    values, axes = eigen(floor + axes * np.maximum(values, 0) @ axes.T)
    return axes * np.sqrt(np.maximum(values, 0)) @ axes.T
