"""The design effect of clusters on a regression of the treatment, after Rao and Scott.

With u_ij = w_i x_ij (T_i - mean T) the score of covariate j, and U_gj its centred sum in cluster g,

    deff = the mean over j of (sum_g U_gj^2) / (sum_i u_ij^2),

and at least 1. With two-way clusters it is the larger of the two. Under clustering a function fits
deff times as much noise, so AIC's penalty is multiplied by it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products
from krcd.engine.gram import sum_gram
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums

MAX_COVARIATES = 10  # the most relevant. Each costs a sum for every cluster


class Clustering(NamedTuple):
    design_effect: float = 1.0
    units: int | None = None  # the clusters, if the treatment is the same throughout each


class _Sums(NamedTuple):
    squares: Floats
    clusters: GroupSums
    second_clusters: GroupSums | None


def clusters_of(block: Block) -> Ints:
    """Failing others, the first fixed effect, so that `cov_type` has no say in the basis."""
    if block.groups is not None:
        return block.groups
    assert block.effects is not None
    return np.ascontiguousarray(block.effects[:, 0])


def treatment_clustering(space: Space, active: Sequence[int]) -> Clustering:
    """Rao and Scott's mean design effect, for the products of T with the leading covariates."""
    if not (space.rows.n_groups or space.absorption) or not active:
        return Clustering()
    treatment, constant = (Products.linear([j]) for j in (TREATMENT, space.coordinates.constant))
    leading = list(active[:MAX_COVARIATES])
    targets = [treatment, *[Products.linear(leading)] * bool(space.absorption)]
    gram = sum_gram(space, [constant, *targets], "Centring the treatment")
    centred = Residuals.of(space, gram, gram.orthonormal([constant]), targets, leverage=False)
    sums = space.rows.total(
        partial(_block_sums, centred, leading),
        block_rows=rows_per_block(centred.width + 2 * MAX_COVARIATES),
        label="Comparing clusters",
        progress=space.progress,
    )
    found = Clustering()
    for way in filter(None, (sums.clusters, sums.second_clusters)):
        table = way.table()
        weight, total, squares = table[:3]
        products = table[3:] - table[3:].sum(axis=1, keepdims=True) * (weight / weight.sum())
        varies = sums.squares > 1e-12 * squares.sum()
        effects = (products[varies] ** 2).sum(axis=1) / sums.squares[varies]
        found = Clustering(
            max(found.design_effect, float(effects.mean()) if varies.any() else 1),
            len(weight) if (total**2 / weight).sum() > (1 - 1e-9) * squares.sum() else found.units,
        )
    return found


def _block_sums(centred: Residuals, covariates: list[int], block: Block) -> _Sums:
    fit = centred(block)
    root = np.ones(len(block)) if fit.root_weights is None else fit.root_weights
    # Under fixed effects the covariates are net of them too.
    t, x = (
        fit.residuals[0],
        fit.residuals[1:] / root if len(fit.residuals) > 1 else fit.z[covariates],
    )
    values = np.vstack([root**2, t * root, t**2, x * (t * root)])
    second = block.second_groups
    return _Sums(
        np.einsum("ij,ij->i", values[3:], values[3:]),
        GroupSums.of(values, clusters_of(block)),
        None if second is None else GroupSums.of(values, second),
    )
