"""Sandwich covariances of many estimators at once, where all rest on one fit of the treatment.

Each has the score (slope * v + rest) * error, for a column v that all share, such as the
treatment's residual. CR2 is a symmetric form in two columns, so v takes the place of the one
residual in `Sandwich.fitted_sums`, and each cluster's leverage is found once for all the errors.
The smaller term rest * error is corrected for its row's leverage alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.engine.covariance import Sandwich, SandwichSums, apply_cr2, one_way
from krcd.engine.residuals import BlockFit
from krcd.rows.blocks import Block
from krcd.rows.group_sums import GroupSums


class ProductSums(NamedTuple):
    sandwich: SandwichSums
    powers: Floats  # by estimator: the sums of its multiplier's squares and fourth powers
    cluster_squares: GroupSums | None


class Variance(NamedTuple):
    covariance: Floats
    df: float
    units: float  # the rows or clusters that hold the multiplier's variation, in effect
    one_way: bool  # the two-way variance was negative, so the larger one-way variance stands in


def product_sums(
    sandwich: Sandwich,
    fit: BlockFit,
    block: Block,
    v: Floats,
    errors: Floats,
    slopes: Floats,
    rest: Floats | None,
    firsts: Sequence[int],
) -> ProductSums:
    """A row of `errors` and `rest` for each score. `firsts` are each estimator's first."""
    # The first score is v * v, which only gives CR2 its degrees of freedom.
    instruments = np.vstack([v, slopes[:, None] * errors])
    plain, multipliers = np.zeros_like(instruments), slopes[firsts, None] * v
    if rest is not None:
        basis = fit.basis if fit.lower is None else None
        plain[1:] = rest * errors * sandwich.inflation(basis, block, fit.root_weights)
        multipliers += rest[firsts]
    squares = multipliers**2
    return ProductSums(
        sandwich.fitted_sums(plain, instruments, fit._replace(residuals=v[None]), block),
        np.array([squares.sum(axis=1), np.einsum("ij,ij->i", squares, squares)]),
        None if block.groups is None else GroupSums.of(squares, block.groups),
    )


def variances(
    sandwich: Sandwich,
    sums: ProductSums,
    lower: Floats | None,
    sizes: Sequence[int],
    further_df: Sequence[int],
) -> list[Variance]:
    """Of each estimator, which has so many scores, and coefficients beside those of the basis."""
    totals, most_df = apply_cr2(sums.sandwich, sum(sizes) + 1)
    spread, squares = sums.powers
    if sums.cluster_squares is not None:
        squares = (sums.cluster_squares.table() ** 2).sum(axis=1)

    @cache
    def under(further: int) -> tuple[Floats, list[Floats], float]:
        own = replace(sandwich, df_model=sandwich.df_model + further)
        return own.covariance(totals, lower), one_way(own, totals), own.df_resid(totals)

    found, ends = [], 1 + np.cumsum(sizes)
    for k, (end, size, further) in enumerate(zip(ends, sizes, further_df, strict=True)):
        whole, ways, df = under(further)
        own = np.s_[end - size : end, end - size : end]
        covariance, df = whole[own], min(df, most_df)
        negative = len(ways) > 1 and bool(covariance[0, 0] <= 0)
        if len(ways) > 1 and np.linalg.eigvalsh(covariance)[0] <= 0:
            larger = max((way[own] for way in ways), key=lambda way: way[0, 0])
            first = 1 if negative or not larger[0, 0] else covariance[0, 0] / larger[0, 0]
            scale = np.sqrt(np.r_[first, np.ones(size - 1)])
            covariance = larger * scale * scale[:, None]
        units = spread[k] ** 2 / squares[k] if squares[k] else df + 1
        if sandwich.corrected and sandwich.sampling.cov_type != "nonrobust" and not totals.strata:
            df = min(df, max(units - 1, 1))  # Satterthwaite, as in `infer`
        found.append(Variance(covariance.copy(), float(df), float(units), negative))
    return found
