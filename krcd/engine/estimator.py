"""From an estimator's scores and their Jacobian to its `Estimates`, under the study's sampling."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.engine.covariance import Sandwich, SandwichSums, one_way, settled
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
    event_size: float  # how far one more event in a typical such row moves the first estimate


class _Sums(NamedTuple):
    sandwich: SandwichSums
    own: Any
    spread: Floats  # sums of the first instrument's squares and fourth powers; the same by event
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
) -> Inference:
    """One pass. `values` solve the equations, and `jacobian` is their total's slope in those.

    `scores` is picklable, and works on about `width` numbers a row. `lower` is the fit's own.
    """
    sums = rows.total(
        partial(_block_sums, scores, sandwich),
        block_rows=rows_per_block(width),
        label="Estimating the effect",
        progress=progress,
    )
    totals, most_df = settled(sums.sandwich, len(values))
    inverse = np.linalg.inv(jacobian)
    covariance = inverse @ sandwich.covariance(totals, lower) @ inverse.T
    negative = False
    if totals.second_clusters is not None and not _is_definite(covariance):
        # The larger way lends its correlations, and its variance too if there is no other.
        variance, negative = covariance[0, 0], bool(covariance[0, 0] <= 0)
        ways = (inverse @ way @ inverse.T for way in one_way(sandwich, totals))
        covariance = max(ways, key=lambda way: way[0, 0])
        scale = np.ones(len(values))
        scale[0] = 1 if negative else np.sqrt(variance / covariance[0, 0])
        covariance *= scale * scale[:, None]
    spread, squares, by_event, by_event_squared = sums.spread
    if sums.cluster_spreads is not None:
        squares = (sums.cluster_spreads.table() ** 2).sum()
    df = min(sandwich.df_resid(totals), most_df)
    units = spread**2 / squares if squares else df + 1
    robust = sandwich.sampling.cov_type != "nonrobust"
    if sandwich.corrected and robust and totals.strata is None:
        # A robust variance is a sum over those units, and as noisy as they are few (Satterthwaite).
        df = min(df, max(units - 1, 1))
    estimates = Estimates(tuple(values), np.array([*values.values()]), covariance, float(df))
    event_size = abs(inverse[0, 0]) * np.sqrt(by_event_squared / by_event) if by_event else 0
    return Inference(estimates, sums.own, float(units), negative, float(event_size))


def _is_definite(covariance: Floats) -> bool:
    sizes = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
    return bool(np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[0] > 0)


def _block_sums(work: Callable[[Block], BlockScores], sandwich: Sandwich, block: Block) -> _Sums:
    scores, fit, instruments, own = work(block)
    if fit is None or instruments is None:
        return _Sums(sandwich.block_sums(scores, block), own, np.zeros(4), None)
    root = fit.root_weights
    squares = instruments[0] ** 2
    by_event = squares if root is None else squares * root**2
    if block.offset is not None:  # the outcome is a rate
        by_event = by_event * np.exp(-2 * block.offset)
    return _Sums(
        sandwich.fitted_sums(scores, instruments, fit, block),
        own,
        np.array([squares.sum(), squares @ squares, by_event.sum(), by_event @ by_event]),
        None if block.groups is None else GroupSums.of(squares[None], block.groups),
    )
