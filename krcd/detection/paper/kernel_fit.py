"""The paper's Algorithm 1: kernel least squares (KLS) against its higher-order form (HKLS).

Z = (T, X) has N rows, and K is the P by N matrix of `kernels`. In the code:

    Algorithm 1                                          Code
    1. Psi   = diag(|Z_i|^2)                             psi
    2. KLS   = A Y,  A = (K K' + ridge I)^-1 K           plain, _Fits.plain_step
    3. HKLS  = B Y,  B = (K Psi K' + ridge I)^-1 K Psi   weighted, _Fits.weighted_step
    4. delta = HKLS - KLS = V0 Y,  V0 = B - A            difference, influence
    5. s^2   = |Y - K' KLS|^2 / N                        _Fits.rss / nobs
    6. z_p   = delta_p / sqrt(s^2 (V0 V0')[p, p])        v0_squares, ZScores.zvalues
    7. Reject if any z_p is significant at alpha / P     ZScores.bonferroni

With another `cov_type`, step 6 has the sandwich variance V0 diag(e^2) V0' of the KLS residuals e.
`joint_test` tests the whole of delta at once. Sampling weights scale K and Y by their roots.

K K' + ridge I is nearly singular, and is never inverted. The fits are made on features F that span
K, made nearly orthonormal by the QR factor of a few rows (preconditioning), and `to_coefficients`
maps them back. Y joins F as one more feature, which makes it a residual from that pilot fit. Both
fits are then small steps from the pilot's, so their difference does not cancel. All that is needed
is F F', F Psi F' and F (Psi - mean Psi)^2 F', which the Cython core sums in one pass. A sandwich
takes a second.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from krcd import _core
from krcd._typing import Floats
from krcd.detection.paper.joint_test import JointContrast
from krcd.detection.paper.kernels import KernelBasis, r_factor
from krcd.detection.z_scores import COINCIDENT, ZScores
from krcd.engine.algebra import (
    definite_inverse,
    inverse_root,
    mirrored,
    triangular_inverse,
)
from krcd.engine.basis.column_summary import ColumnSummary, Scaling, exact_outcome
from krcd.engine.covariance import Sampling, Sandwich, SandwichSums, one_way
from krcd.errors import DataError, warn
from krcd.findings import named, option
from krcd.options import Options
from krcd.rows.blocks import Block, Rows, rows_per_block

# Precondition again while a Gram matrix is worse conditioned than this.
WELL_CONDITIONED = 1e7
# Round-off in the features grows by their condition number on its way to the z-scores.
WARN_CONDITION, MAX_CONDITION = 1e11, 1e14
# The one-pass variance is a difference. Below this share of its terms, sum it directly.
CANCELLATION = 1e-7
RSS_ROUND_OFF = 1e-14  # of Y's sum of squares: about 50 times a float's precision
STRONG_PENALTY = 10  # on nearly orthonormal features, a root this large swamps their Gram matrix
MOST_ATTEMPTS = 4  # at preconditioning, each of which is a pass over the rows
LEAST_DF = 1.5  # a ridge makes them fractional, so this asks for two residual degrees of freedom


@dataclass(frozen=True)
class _Features:
    """Maps a block to lower @ (F, Y), each row scaled by the root of its weight, and to psi."""

    scaling: Scaling
    basis: KernelBasis
    mean_weight: float
    lower: Floats

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        z = self.scaling(block)
        features, psi = np.empty((self.basis.size + 1, len(block))), np.empty(len(block))
        _core.squared_norms(z, psi)
        self.basis.write(z, features[:-1])
        features[-1] = block.y
        if block.weights is not None:
            features *= np.sqrt(block.weights / self.mean_weight)
        _core.transform(self.lower, features)
        return features, psi


def fit_kernel(
    rows: Rows,
    summary: ColumnSummary,
    basis: KernelBasis,
    sample: tuple[Floats, Floats],
    options: Options,
    sampling: Sampling,
    progress: bool | None,
) -> ZScores:
    """Compare KLS with HKLS on `basis`. `sample` is (Z, Y) at some rows, the landmarks included."""
    k = basis.size
    scaling = summary.scaling(options.standardize)
    offsets = (summary.mean[:-1] - scaling.shift) * scaling.factor
    mean_psi = float(offsets @ offsets + ((summary.sd[:-1] * scaling.factor) ** 2).sum())
    to_landmarks = triangular_inverse(basis.root).T
    penalty_root = math.sqrt(options.ridge) * to_landmarks
    # Weighting by psi in effect divides the ridge by psi, so that fit is the worse conditioned.
    weighted_penalty_root = penalty_root / math.sqrt(max(mean_psi, 1))
    upper = _pilot_factor(basis, sample, rows.nobs, weighted_penalty_root, summary.sd[-1])
    block_rows = rows_per_block(2 * basis.width)
    paper, robust = options.method == "paper", options.cov_type != "nonrobust"

    for _ in range(MOST_ATTEMPTS):
        features = _Features(scaling, basis, summary.mean_weight, _lower_inverse(upper))
        work = partial(_block_products, features, mean_psi, paper or not robust)
        grams = rows.total(work, block_rows=block_rows, label="Fitting", progress=progress)
        if not np.isfinite(grams).all():
            raise DataError(
                f"The kernel overflows on these columns. Pass {option('standardize', True)}."
            )
        grams = np.array([mirrored(gram) for gram in grams])
        better = _further_preconditioner(grams[0], weighted_penalty_root @ features.lower[:, :k].T)
        if better is None:
            break
        used, upper = upper, better @ upper
    else:
        upper = used
    _check_conditioning(upper[:k, :k], features.lower[:k, :k])

    fits = _Fits(grams, penalty_root @ features.lower[:, :k].T, upper[k, k])
    if rows.nobs - fits.df_model < LEAST_DF:
        raise DataError(
            f"There are too few rows: {rows.nobs}, for a basis of rank {k}. "
            f"Lower {named('n_basis')}, raise ridge, or add rows."
        )
    if fits.rss < RSS_ROUND_OFF * rows.nobs * summary.sd[-1] ** 2:
        raise exact_outcome()

    to_coefficients = to_landmarks @ features.lower[:k, :k].T @ fits.rotation
    weighted, plain = to_coefficients @ fits.weighted_inverse, to_coefficients @ fits.plain_inverse
    at_landmarks = basis.at_landmarks
    sandwich = Sandwich(sampling, fits.df_model)
    joint = JointContrast.of(grams, mean_psi, sampling) if paper else None
    terms = () if robust else fits.v0_terms(weighted, mean_psi)
    kls_squares, *parts = at_landmarks(np.array([plain @ fits.gram @ plain.T, *terms]))
    variance, scores, joint_scores = None, SandwichSums(), SandwichSums()
    v0_squares = _unless_cancelled(*parts) if parts else None
    if v0_squares is None:
        products, scores, joint_scores = rows.total(
            partial(_block_influence, features, fits.row_maps(weighted, plain), sandwich, joint),
            block_rows=block_rows,
            label="Standard errors",
            progress=progress,
        )
        v0_squares = at_landmarks(mirrored(products))
        if robust:
            variance = at_landmarks(sandwich.covariance(scores))
        if variance is not None and scores.second_clusters is not None:
            larger = np.maximum(*map(at_landmarks, one_way(sandwich, scores)))
            variance = np.where(variance > 0, variance, larger)

    normal = paper and options.cov_type != "cluster"
    start = fits.rotation.T @ upper[:k, k]
    table = ZScores.of(
        kls=basis.landmarks @ (to_coefficients @ (start + fits.plain_step)),
        difference=basis.landmarks @ (to_coefficients @ (fits.weighted_step - fits.plain_step)),
        variance=v0_squares * (fits.rss / rows.nobs) if variance is None else variance,
        testable=v0_squares > COINCIDENT**2 * kls_squares,
        df=math.inf if normal else sandwich.df_resid(scores),
        rank=k,
    )
    return replace(table, joint=joint.test(joint_scores)) if joint else table


def _unless_cancelled(squares: Floats, cross: Floats) -> Floats | None:
    """Their sum, or None if cancellation leaves it too few digits."""
    v0_squares = squares + cross
    return v0_squares if (v0_squares >= CANCELLATION * squares).all() else None


class _Fits:
    """Both ridge fits, as steps from the pilot's, on axes that make a large penalty diagonal."""

    def __init__(self, grams: Floats, penalty_root: Floats, y_scale: float) -> None:
        root, pilot_penalty = penalty_root[:, :-1], penalty_root[:, -1] * y_scale
        self.rotation = np.eye(len(root))
        if np.abs(root).max() > STRONG_PENALTY:
            # A large penalty is harmless to Cholesky only when it is diagonal.
            left, values, right = np.linalg.svd(root)
            self.rotation, root, pilot_penalty = right.T, np.diag(values), left.T @ pilot_penalty
        self.penalty = root.T @ root
        self.grams = self.rotation.T @ grams[:, :-1, :-1] @ self.rotation
        plain_y, weighted_y = grams[:2, -1, :-1] @ self.rotation * y_scale
        self.gram, self.y_scale = self.grams[0], y_scale
        try:
            self.plain_root = inverse_root(self.gram + self.penalty)
            self.weighted_inverse = definite_inverse(self.grams[1] + self.penalty)
        except np.linalg.LinAlgError:
            raise DataError(_ill_conditioned()) from None
        self.plain_inverse = self.plain_root.T @ self.plain_root
        self.plain_step = step = self.plain_inverse @ (plain_y + pilot_penalty @ root)
        self.weighted_step = self.weighted_inverse @ (weighted_y + pilot_penalty @ root)
        self.rss = float(grams[0, -1, -1] * y_scale**2 + step @ (self.gram @ step - 2 * plain_y))
        self.df_model = float(np.vdot(self.plain_inverse, self.gram))

    def v0_terms(self, weighted: Floats, centre: float) -> tuple[Floats, Floats]:
        """The squared terms and the cross term of V0 V0', whose diagonals are what count.

        V0 = `weighted` F (Psi - centre) + `rest` F, where `weighted` is HKLS's inverse matrix.
        """
        first = self.grams[1] - centre * self.gram
        rest = weighted @ ((centre - 1) * self.penalty - first) @ self.plain_inverse
        squares = weighted @ self.grams[2] @ weighted.T + rest @ self.gram @ rest.T
        return squares, 2 * weighted @ first @ rest.T

    def row_maps(self, weighted: Floats, plain: Floats) -> _RowMaps:
        back = self.rotation.T
        residual = np.append(-self.plain_step @ back, self.y_scale)
        return _RowMaps(weighted @ back, plain @ back, self.plain_root @ back, residual)


class _RowMaps(NamedTuple):
    """Matrices that turn a block's features into what the sandwich needs."""

    weighted: Floats
    plain: Floats
    leverage: Floats
    residual: Floats


class _InfluenceSums(NamedTuple):
    products: Floats
    scores: SandwichSums
    joint_scores: SandwichSums


def _block_products(features: _Features, centre: float, with_squares: bool, block: Block) -> Floats:
    values, psi = features(block)
    grams = np.zeros((2 + with_squares, len(values), len(values)))
    _core.add_kernel_products(values, psi, centre, np.empty((len(values) + 1, len(psi))), grams)
    return grams


def _block_influence(
    features: _Features,
    maps: _RowMaps,
    sandwich: Sandwich,
    joint: JointContrast | None,
    block: Block,
) -> _InfluenceSums:
    values, psi = features(block)
    basis, stacked = values[:-1], np.empty_like(values)
    _core.influence(maps.weighted, maps.plain, basis, psi, stacked[:-1])
    _core.multiply(maps.residual[None], values, stacked[-1:])
    influence, residual = stacked[:-1], stacked[-1]
    products = np.zeros((len(influence), len(influence)))
    _core.add_gram(influence, None, products)
    if sandwich.sampling.cov_type == "nonrobust":
        return _InfluenceSums(products, SandwichSums(), SandwichSums())
    if sandwich.sampling.cov_type in ("HC2", "HC3"):
        basis = np.empty_like(basis)
        _core.multiply(maps.leverage, values[:-1], basis)
    influence *= residual * sandwich.inflation(basis, block, None)
    joint_scores = joint.block_sums(values, psi, block) if joint else SandwichSums()
    return _InfluenceSums(products, sandwich.block_sums(influence, block), joint_scores)


def _pilot_factor(
    basis: KernelBasis, sample: tuple[Floats, Floats], nobs: int, penalty_root: Floats, y_sd: float
) -> Floats:
    """The R factor of (F, Y) on the sample, scaled up to all rows, stacked on the penalty."""
    z, y = sample
    k, m = basis.size, len(y)
    growth = math.sqrt(nobs / m)
    values, stacked = np.empty((k, m)), np.zeros((k + 1, m + 2 * k))
    basis.write(z, values)
    stacked[:k, :m], stacked[k, :m] = values, y
    stacked[:k, m : m + k] = penalty_root.T / growth
    # Keeps the factor invertible with no ridge; the conditioning is judged afterwards.
    floor = 1e-16 * np.abs(values, out=values).max(axis=1) + 1e-150
    stacked[:k, m + k :].flat[:: k + 1] = floor / growth
    packed = lapack.dgeqrf(stacked.T, lwork=64 * (k + 1), overwrite_a=True)[0]
    upper = r_factor(packed) * growth
    upper[k, k] = y_sd * math.sqrt(nobs)
    return upper


def _lower_inverse(upper: Floats) -> Floats:
    return np.ascontiguousarray(triangular_inverse(upper).T)


def _further_preconditioner(gram: Floats, penalty_root: Floats) -> Floats | None:
    """A further triangular factor if the sample misjudged the rows, as it may in a sorted file."""
    full = gram + penalty_root.T @ penalty_root
    scale = np.sqrt(full.diagonal()) + 1e-150
    shifted = full / scale / scale[:, None]
    shifted.flat[:: len(full) + 1] += 1e-14 * len(full)
    upper = lapack.dpotrf(shifted)[0]
    inverse = triangular_inverse(upper)
    if np.vdot(inverse, inverse) < WELL_CONDITIONED:
        return None
    return upper * scale


def _ill_conditioned(effect: str = "would be round-off") -> str:
    return (
        f"The kernel basis is so ill-conditioned that the z-scores {effect}. "
        f"Pass {option('standardize', True)}, a larger ridge or a smaller {named('n_basis')}."
    )


def _check_conditioning(upper: Floats, lower: Floats) -> None:
    scaled = lower * np.sqrt((upper * upper).sum(axis=0))
    condition = math.sqrt(np.vdot(scaled, scaled))
    if not condition < MAX_CONDITION:
        raise DataError(_ill_conditioned())
    if condition > WARN_CONDITION:
        warn(_ill_conditioned("may be right to only two or three digits"))
