"""Least squares on columns that are never held in memory.

A few columns C have the inner products C'C = R'R. The short columns of R then have the same lengths
and angles, so projections work on them unchanged. Only a robust covariance needs the rows again,
and it takes one pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.detection.hausman.linear_study import LinearStudy, endogenous_columns
from krcd.effects.residual_columns import ResidualColumns
from krcd.engine.algebra import inverse_root
from krcd.engine.covariance import Sandwich, SandwichSums
from krcd.engine.least_squares import Regressions
from krcd.engine.prepare import PreparedStudy
from krcd.engine.residuals import BlockFit
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.mapped import map_rows


@dataclass(frozen=True, kw_only=True)
class StreamedRegressions(Regressions):
    """A short column s stands for s @ `to_rows` @ `columns(block).residuals`.

    The first `n_basis` functions of that fit's basis were taken out, and count for leverage.
    """

    rows: Any  # the `Rows`
    columns: Callable[[Block], BlockFit]
    to_rows: Floats
    n_basis: int
    width: int
    progress: bool | None

    def sums(
        self, sandwich: Sandwich, tested: Floats, others: Floats, errors: Floats
    ) -> SandwichSums:
        fitted = np.c_[others, tested].T @ self.to_rows
        if not (self.corrected or self.sampling.cov_type in ("HC2", "HC3")):
            fitted = fitted[:0]
        combinations = tested.T @ self.to_rows, errors @ self.to_rows, fitted[fitted.any(axis=1)]
        sums: SandwichSums = self.rows.total(
            partial(_block_sums, self.columns, self.n_basis, sandwich, *combinations),
            block_rows=rows_per_block(self.width + 3 * tested.shape[1]),
            label="Hausman's test",
            progress=self.progress,
        )
        return sums


def _block_sums(
    columns: Callable[[Block], BlockFit],
    n_basis: int,
    sandwich: Sandwich,
    tested: Floats,
    error: Floats,
    fitted: Floats,
    block: Block,
) -> SandwichSums:
    fit = columns(block)
    values, basis = fit.residuals, fit.basis
    if fit.lower is None:  # otherwise the rows are so many that each gets the mean leverage
        basis = np.vstack([basis[:n_basis], fitted @ values])
    fit = fit._replace(residuals=error[None] @ values, basis=basis)
    return sandwich.fitted_sums(np.zeros((len(tested), len(block))), tested @ values, fit, block)


def streamed_study(sample: PreparedStudy, flexible: bool) -> tuple[LinearStudy, ResidualColumns]:
    """Its columns are net of the covariates: by linear terms, or by the flexible effect's basis."""
    study = sample.study
    count, endogenous = len(study.instrument_names or ()), endogenous_columns(study.labels)
    if endogenous:
        sample = sample.on(_beside_instruments(study, endogenous))
    found = ResidualColumns.of(sample, "instruments", range(count + len(endogenous)), flexible)
    model, products = found.model, found.products
    kept = found.independent(list(range(len(products))))
    sizes = np.sqrt(products.diagonal()[kept])
    lower = inverse_root(products[np.ix_(kept, kept)] / np.outer(sizes, sizes)) / sizes
    # The first coordinate is the part that was taken out, against which what is left is judged.
    short = np.vstack([found.sizes, lower @ products[kept]])
    to_rows = np.zeros((len(short), len(products)))
    to_rows[1:, kept] = lower * found.units[kept]
    residuals = model.residuals
    regressions = StreamedRegressions(
        rows=model.space.rows,
        sampling=model.sandwich.sampling,
        partialled=int(model.sandwich.df_model) - 2,  # less T and the constant
        corrected=found.flexible,
        lower=None if residuals.orthonormal else residuals.basis.lower,
        columns=residuals,
        to_rows=to_rows,
        n_basis=len(residuals.basis) - 1,
        width=residuals.width,
        progress=sample.progress,
    )
    t, y, (z, w) = short[:, 0], short[:, 1], np.hsplit(short[:, 2:], [count])
    names = tuple(study.labels.covariates[j] for j in endogenous)
    return LinearStudy(y, t, np.eye(len(short), 1), z, regressions, (), None, w, names), found


def _beside_instruments(study: Study, columns: Sequence[int]) -> Study:
    """With those covariates moved to the end of `Block.instruments`, out of the basis."""
    rows = map_rows(study.rows, partial(_copied, list(columns)))
    return replace(study, rows=rows).without_covariates(columns)


def _copied(columns: list[int], block: Block) -> Block:
    assert block.instruments is not None
    return replace(block, instruments=np.c_[block.instruments, block.x[:, columns]])
