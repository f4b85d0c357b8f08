"""M-estimation: the sandwich covariance of estimates that solve sum(scores) = 0.

    Var = J^-1 Var(sum of the scores) J^-T,  where J is the Jacobian of that sum.

`covariance.py` gives the middle term under the study's sampling design.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.engine.covariance import Sandwich, SandwichSums, apply_cr2, valid_covariance
from krcd.engine.estimates import Estimates
from krcd.engine.residuals import BlockFit
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.group_sums import GroupSums


class BlockScores(NamedTuple):
    """The estimating equations on a block: a row for each, with the sampling weights in it.

    An estimator that rests on a fit gives that `fit`, whose last residual is e, and `instruments`.
    Its first equations are then instruments * e + scores, and e is corrected for leverage.
    """

    scores: Floats
    fit: BlockFit | None = None
    instruments: Floats | None = None
    sums: Any = None  # whatever else the estimator wants added up in the same pass


class Inference(NamedTuple):
    estimates: Estimates
    sums: Any
    units: float  # the rows or clusters that hold the first instrument's variation, in effect
    one_way: bool  # the two-way variance was negative, so the larger one-way variance stands in


class _Sums(NamedTuple):
    sandwich: SandwichSums
    own: Any
    spread: Floats  # sums of the first instrument's squares and fourth powers
    cluster_spreads: GroupSums | None


def infer(
    values: Mapping[str, float],
    scores: Callable[[Block], BlockScores],
    jacobian: Floats,
    rows: Rows,
    sandwich: Sandwich,
    *,
    width: int,
    progress: bool | None,
    lower: Floats | None = None,
    classical: Floats | None = None,
) -> Inference:
    """One pass. `values` solve the equations, and `jacobian` is their total's slope in those.

    `scores` is picklable, and works on about `width` numbers a row. `lower` is the fit's own.
    `classical` is the first estimates' covariance under constant noise, times the residual degrees
    of freedom. It serves where the covariance asked for is "nonrobust".
    """
    sums = rows.total(
        partial(_block_sums, scores, sandwich),
        block_rows=rows_per_block(width),
        label="Estimating the effect",
        progress=progress,
    )
    totals, most_df = apply_cr2(sums.sandwich, len(values))
    inverse: Any = np.linalg.inv(jacobian)
    covariance, negative = valid_covariance(sandwich, totals, inverse, lower)
    if classical is not None and sandwich.sampling.cov_type == "nonrobust":
        size = len(classical)
        covariance[:size] = covariance[:, :size] = 0
        covariance[:size, :size] = classical / sandwich.rows_left
    spread, squares = sums.spread
    if sums.cluster_spreads is not None:
        squares = (sums.cluster_spreads.table() ** 2).sum()
    df = min(sandwich.df_resid(totals), most_df)
    units = spread**2 / squares if squares else df + 1
    robust = sandwich.sampling.cov_type != "nonrobust"
    if sandwich.corrected and robust and totals.strata is None:
        # A robust variance is a sum over those units, and as noisy as they are few (Satterthwaite).
        df = min(df, max(units - 1, 1))
    estimates = Estimates(tuple(values), np.array([*values.values()]), covariance, float(df))
    return Inference(estimates, sums.own, float(units), negative)


def _block_sums(work: Callable[[Block], BlockScores], sandwich: Sandwich, block: Block) -> _Sums:
    scores, fit, instruments, own = work(block)
    if fit is None or instruments is None:
        return _Sums(sandwich.block_sums(scores, block), own, np.zeros(2), None)
    squares = instruments[0] ** 2
    return _Sums(
        sandwich.fitted_sums(scores, instruments, fit, block),
        own,
        np.array([squares.sum(), squares @ squares]),
        None if block.groups is None else GroupSums.of(squares[None], block.groups),
    )
