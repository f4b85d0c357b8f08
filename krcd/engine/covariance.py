"""The meat of a sandwich covariance: the variance of a sum of scores, under each sampling design.

With s_i a row's scores and S_g their sum in cluster g, the meat is

    independent rows    sum of s_i s_i'                         HC0 to HC3 (MacKinnon and White)
    clusters            sum of S_g S_g'                         CR1, or CR2 (Bell and McCaffrey)
    two-way clusters    V(first) + V(second) - V(their cells)   Cameron, Gelbach and Miller
    strata              as clusters, with S_g centred in its stratum: a survey's linearisation

For n rows, k coefficients and G clusters, HC1 multiplies it by n / (n - k), and CR1 by
G / (G - 1) * (n - 1) / (n - k). A stratum's own G gives its factor G / (G - 1).

HC2 divides each residual by sqrt(1 - h), for its leverage h, and HC3 by 1 - h. Exact CR2 is in
`cluster_leverage.py`. Where that needs too much memory, it is approximated by HC2's factor for each
row and, with few one-way clusters, the same for each cluster's mean. "nonrobust" gets HC0 here, and
callers put their classical covariance in its place.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.engine.algebra import mirrored
from krcd.engine.basis.features import squared_norms
from krcd.engine.cluster_leverage import MIN_ONE_MINUS_H, ClusterRows, fits_in_memory
from krcd.engine.residuals import BlockFit
from krcd.rows.blocks import Block
from krcd.rows.group_sums import GroupSums

# With more clusters than this, none but a dominant one has leverage worth correcting.
MAX_MEAN_CORRECTED_CLUSTERS = 500
# Two-way clusters can cross in as many cells as there are rows. With more scores than this, each
# row is taken for a cell, which overstates the variance if a cell's rows are positively correlated.
MAX_SCORES_BY_CELL = 8


@dataclass(frozen=True)
class Sampling:
    """What a covariance must know of the rows. `absorbed` counts the fixed effects' parameters."""

    cov_type: str
    nobs: int
    n_groups: int | None = None
    n_second_groups: int | None = None
    stratum_clusters: Ints | None = None
    design_effect: float = 1.0  # Kish's, of the weights
    absorbed: int = 0
    unnested: int = 0  # of those, the ones that cut across the clusters
    level_weights: Floats | None = None  # of a single absorbed factor, for its leverage

    @property
    def fewest_groups(self) -> int | None:
        return min(filter(None, (self.n_groups, self.n_second_groups)), default=None)


class SandwichSums(NamedTuple):
    rows: Floats | None = None  # sum of s_i s_i', in its lower half
    clusters: GroupSums | None = None
    second_clusters: GroupSums | None = None
    cells: GroupSums | None = None
    strata: GroupSums | None = None
    cluster_means: GroupSums | None = None
    cluster_rows: ClusterRows | None = None
    second_cluster_rows: ClusterRows | None = None


@dataclass(frozen=True)
class Sandwich:
    """A covariance estimator for a fit with `df_model` degrees of freedom.

    With `corrected`, clustered residuals are inflated for leverage: by CR2 itself where
    `is_exact`, and otherwise for the leverage of their row and of their cluster's mean.
    Without it they get CR1.
    """

    sampling: Sampling
    df_model: float
    corrected: bool = False

    @property
    def rows_left(self) -> float:
        """The classical residual degrees of freedom."""
        return self.sampling.nobs - self.sampling.absorbed - self.df_model

    def df_resid(self, sums: SandwichSums) -> float:
        """Denominator degrees of freedom for a t or F reference."""
        clusters = self.sampling.fewest_groups
        if sums.strata is None:
            return self.rows_left if clusters is None else min(clusters - 1, self.rows_left)
        strata = sums.strata.table().shape[1]
        return max(min((clusters or self.sampling.nobs) - strata, self.rows_left), 1)

    def is_exact(self, width: int) -> bool:
        """Whether a basis of that width gets exact CR2. Surveys keep their linearisation."""
        sampling = self.sampling
        count = max(sampling.n_groups or 0, sampling.n_second_groups or 0)
        wanted = self.corrected and sampling.cov_type == "cluster" and count > 0
        return (
            wanted
            and sampling.stratum_clusters is None
            and fits_in_memory(sampling.nobs, count, width)
        )

    def fitted_sums(
        self, scores: Floats, instruments: Floats, fit: BlockFit, block: Block
    ) -> SandwichSums:
        """A block's sums for the scores s + q e, in which e is corrected for leverage.

        s is `scores`, e is the fit's last residual, and q is `instruments`, as in the moment
        condition E[q e] = 0. Where q has fewer rows than s, it is zero for the later scores.
        """
        error, basis, root = fit.residuals[-1], fit.basis, fit.root_weights
        padded = np.vstack([instruments, np.zeros_like(scores[len(instruments) :])])
        inflation = self.inflation(basis if fit.lower is None else None, block, root)
        sums = self.block_sums(scores + padded * (error * inflation), block)
        if not (len(basis) and self.is_exact(len(basis))):
            means = self.cluster_means(np.vstack([padded, error]), basis, block, root)
            return sums._replace(cluster_means=means)
        basis = basis if fit.lower is None else fit.lower @ basis
        basis = basis * min(self.df_model / len(basis), 1) ** 0.5
        if root is not None:
            error = error / np.sqrt(self.weighted_hc2_factor(1 - (basis**2).sum(axis=0), root))
        rows, sampling = np.vstack([instruments, error, basis]).T, self.sampling

        def way(
            codes: Ints | None, count: int | None
        ) -> tuple[GroupSums | None, ClusterRows | None]:
            if codes is None or count is None:
                return None, None
            return GroupSums.of(scores, codes), ClusterRows(
                ((codes, rows),), count, len(instruments)
            )

        first, first_rows = way(block.groups, sampling.n_groups)
        second, second_rows = way(block.second_groups, sampling.n_second_groups)
        return SandwichSums(
            sums.rows, first, second, sums.cells, None, None, first_rows, second_rows
        )

    def weighted_hc2_factor(self, one_minus_h: Floats, root_weights: Floats) -> Floats:
        """The further factor, beside 1 - h, by which a weighted fit shrinks a squared residual.

        HC2 assumes that weights are inverse variances. A row with a large sampling weight is no
        more precise than the rest, and its residual is shrunk more than 1 - h allows for.
        """
        design_effect, one_minus_h = (
            self.sampling.design_effect,
            np.maximum(one_minus_h, MIN_ONE_MINUS_H),
        )
        return one_minus_h + (1 - one_minus_h) * design_effect / np.maximum(
            root_weights**2, design_effect
        )

    def inflation(
        self, basis: Floats | None, block: Block, root_weights: Floats | None
    ) -> Floats | float:
        """Each residual's factor for leverage: 1 / sqrt(1 - h), or 1 / (1 - h) for HC3.

        `basis` is orthonormal, if given.
        """
        sampling = self.sampling
        clustered = sampling.cov_type == "cluster"
        if sampling.cov_type not in ("HC2", "HC3") and not (self.corrected and clustered):
            return 1.0
        leverage = np.full(len(block), self.df_model / (sampling.nobs - sampling.absorbed))
        if basis is not None:
            squared_norms(basis, leverage)
            # An average of fits within the basis has less leverage than the whole basis.
            leverage *= min(self.df_model / len(basis), 1) if self.corrected and len(basis) else 1
        if not clustered and sampling.level_weights is not None and block.effects is not None:
            weights = 1 if root_weights is None else root_weights**2
            leverage += weights / sampling.level_weights[block.effects[:, 0]]
        one_minus_h = np.maximum(1 - leverage, MIN_ONE_MINUS_H)
        if sampling.cov_type == "HC3":
            return 1 / one_minus_h
        if self.corrected and basis is not None and root_weights is not None:
            one_minus_h *= self.weighted_hc2_factor(one_minus_h, root_weights)
        return 1 / np.sqrt(one_minus_h)

    def block_sums(self, scores: Floats, block: Block) -> SandwichSums:
        """Sum a block's scores, a row for each statistic. They are overwritten."""
        sampling, sums = self.sampling, SandwichSums()
        if block.strata is not None and sampling.stratum_clusters is not None:
            drawn = sampling.stratum_clusters[block.strata]
            scores *= np.sqrt(drawn / np.maximum(drawn - 1, 1))
            # A stratum's only cluster is measured from the grand mean, which for scores is zero.
            centring = scores * ((drawn > 1) / np.sqrt(drawn))
            sums = sums._replace(strata=GroupSums.of(centring, block.strata))
        if block.groups is not None:
            sums = sums._replace(clusters=GroupSums.of(scores, block.groups))
            if block.second_groups is None:
                return sums
            sums = sums._replace(second_clusters=GroupSums.of(scores, block.second_groups))
            if len(scores) <= MAX_SCORES_BY_CELL:
                cells = (block.groups << 32) + block.second_groups
                return sums._replace(cells=GroupSums.of(scores, cells))
        products = np.zeros((len(scores), len(scores)))
        _core.add_gram(scores, None, products)
        return sums._replace(rows=products)

    def cluster_means(
        self, stacked: Floats, basis: Floats, block: Block, root_weights: Floats | None
    ) -> GroupSums | None:
        """The clusters' totals that `_mean_correction` needs. `stacked` is q, and then e."""
        one_way = block.second_groups is None and block.strata is None
        few = (self.sampling.n_groups or 0) <= MAX_MEAN_CORRECTED_CLUSTERS
        if block.groups is None or not (self.corrected and one_way and few and len(basis)):
            return None
        unit = np.ones(len(block)) if root_weights is None else root_weights
        return GroupSums.of(np.vstack([stacked, unit, basis]) * unit, block.groups)

    def covariance(self, sums: SandwichSums, lower: Floats | None = None) -> Floats:
        """The meat. `lower` makes the basis in `sums.cluster_means` orthonormal."""
        sampling = self.sampling
        by_row = 0 if sums.rows is None else mirrored(sums.rows)
        if sampling.cov_type != "cluster":
            is_hc1 = sampling.cov_type == "HC1"
            return np.multiply(by_row, sampling.nobs / self.rows_left if is_hc1 else 1)
        covariance = by_row
        if sums.clusters is not None:
            scores = sums.clusters.table()
            if sums.cluster_means is not None:
                correction = _mean_correction(sums.cluster_means.table(), len(scores), lower)
                scores = scores + correction
            covariance = scores @ scores.T
        if sums.second_clusters is not None:  # Cameron, Gelbach and Miller
            covariance = (
                covariance
                + _outer_products(sums.second_clusters)
                - by_row
                - _outer_products(sums.cells)
            )
        left = sampling.nobs - self.df_model - sampling.unnested
        factor = 1 + sampling.unnested / left
        count = sampling.fewest_groups
        if sums.strata is None and count and not (self.corrected and sums.second_clusters is None):
            factor = (
                count / (count - 1) * (factor if self.corrected else (sampling.nobs - 1) / left)
            )
        return np.multiply(covariance - _outer_products(sums.strata), factor)


def apply_cr2(sums: SandwichSums, size: int) -> tuple[SandwichSums, float]:
    """Add each cluster's CR2 term to its `size` scores; and give CR2's degrees of freedom."""
    df = np.inf
    if sums.cluster_rows and sums.clusters:
        scores, df = sums.cluster_rows.corrected(size)
        sums = sums._replace(clusters=sums.clusters + scores)
    if sums.second_cluster_rows and sums.second_clusters:
        scores, own = sums.second_cluster_rows.corrected(size)
        sums, df = sums._replace(second_clusters=sums.second_clusters + scores), min(df, own)
    return sums, max(df, 1)


def valid_covariance(
    sandwich: Sandwich, sums: SandwichSums, inverse: Floats, lower: Floats | None = None
) -> tuple[Floats, bool]:
    """The sandwich, `inverse` @ meat @ `inverse`.T; and whether its first variance was negative.

    A two-way covariance is a difference. If it is not positive definite, use the larger one-way
    covariance's correlations, and its first variance too if the two-way one is negative.
    """
    covariance = inverse @ sandwich.covariance(sums, lower) @ inverse.T
    if sums.second_clusters is None or _is_definite(covariance):
        return covariance, False
    variance, negative = covariance[0, 0], bool(covariance[0, 0] <= 0)
    ways = (inverse @ way @ inverse.T for way in one_way(sandwich, sums))
    covariance = max(ways, key=lambda way: way[0, 0])
    scale = np.ones(len(covariance))
    scale[0] = 1 if negative else np.sqrt(variance / covariance[0, 0])
    return covariance * scale * scale[:, None], negative


def _is_definite(covariance: Floats) -> bool:
    sizes = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
    return bool(np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[0] > 0)


def one_way(sandwich: Sandwich, sums: SandwichSums) -> list[Floats]:
    """Each way's own covariance, for where the two-way one, a difference, is no covariance."""
    ways = filter(None, (sums.clusters, sums.second_clusters))
    return [sandwich.covariance(SandwichSums(clusters=way)) for way in ways]


def _outer_products(sums: GroupSums | None) -> Floats | int:
    if sums is None:
        return 0
    table = sums.table()
    return table @ table.T


def _mean_correction(table: Floats, size: int, lower: Floats | None) -> Floats:
    """What each cluster's score lost because the fit absorbed a part of the cluster's mean."""
    influence, residual, weight, basis = np.split(table, [size, size + 1, size + 2])
    leverage = ((basis if lower is None else lower @ basis) ** 2).sum(axis=0) / weight
    # Added to the rows' own correction, so tiny clusters err on the safe side, as HC3 does.
    gain = 1 / np.sqrt(np.maximum(1 - leverage, MIN_ONE_MINUS_H)) - 1
    return influence * (residual / weight * gain)
