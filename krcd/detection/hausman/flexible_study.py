"""A study with instruments, less whatever curves in the covariates explain."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Columns, Study
from krcd.detection.hausman.linear_study import LinearStudy
from krcd.effects.residual_columns import ResidualColumns
from krcd.engine.basis.space import DETERMINED
from krcd.engine.cluster_leverage import MOST_VALUES
from krcd.engine.least_squares import Leverage, Regressions, length, residual, span
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums
from krcd.rows.threads import single_threaded_blas


class _Fitted(NamedTuple):
    rows: list[Floats]  # a list, so that the blocks add up to all the rows
    basis: list[Floats] | None
    cluster_means: GroupSums | None


def flexible_study(
    study: Study, instruments: Columns, linear: LinearStudy, used: tuple[str, ...]
) -> tuple[LinearStudy, tuple[str, ...]]:
    """Its instruments are orthonormal, and their names come too: those of `used` that are left."""
    places, labels = [instruments.names.index(name) for name in used], study.labels
    if labels.treatment_terms:
        raise DataError(
            f"The flexible test takes {labels.treatment!r} as one linear term, and these are "
            f"functions of it: {', '.join(labels.treatment_terms)}. Take them out."
        )
    with single_threaded_blas():
        kind = linear.regressions.sampling.cov_type
        columns = ResidualColumns.of(PreparedStudy(study, kind), "instruments", places, True)
    if not columns.flexible:
        raise DataError(
            f"Curves in the covariates leave nothing of the treatment {labels.treatment!r}, so "
            "there is no flexible Hausman test."
        )
    rows, size = columns.model.space.rows, rows_per_block(columns.model.residuals.width)
    fitted = rows.total(partial(_fitted, columns), block_rows=size, label="", progress=False)
    root, leverage, t, y, *z = np.hstack(fitted.rows)
    # What curves leave of an instrument that they all but determine is only their own misfit.
    left, beyond_lines = np.transpose(z), residual(linear.controls, linear.instruments[:, places])
    left *= length(left) ** 2 > DETERMINED * length(beyond_lines) ** 2
    excluded, kept = span(left)
    names = tuple(used[j] for j in kept)
    lost = ", ".join(repr(name) for name in used if name not in names)
    if not names:
        raise DataError(
            f"The instruments ({lost}) are all but functions of the covariates, so there is no "
            "flexible Hausman test. The classical one then rests on the formula's straight lines."
        )
    words = f"Left out of the flexible test, as all but functions of the covariates: {lost}."
    notes = (*linear.notes, Finding("curved_instruments", words)) if lost else linear.notes
    design, of_clusters = replace(rows.head(rows.nobs), weights=root**2), np.zeros(len(y))
    if fitted.cluster_means and design.groups is not None:
        (weight,), basis = np.split(fitted.cluster_means.table(), [1])
        if not columns.model.residuals.orthonormal:
            basis = columns.model.residuals.basis.lower @ basis
        clusters = np.unique(design.groups, return_inverse=True)[1]
        of_clusters = root * (length(basis[:-1]) / weight)[clusters]
    partialled = int(columns.model.sandwich.df_model) - 2  # less T and the constant
    whole = np.hstack(fitted.basis) if fitted.basis else None
    pull = Leverage(whole, np.sqrt(leverage), of_clusters)
    regressions = Regressions(design, columns.model.sandwich.sampling, partialled, pull)
    return LinearStudy(y, t, root[:, None] / length(root), excluded, regressions, notes), names


def _fitted(columns: ResidualColumns, block: Block) -> _Fitted:
    """The basis ends with T, whose leverage is left to the regressions that have it."""
    fit, sandwich = columns.model.residuals(block), columns.model.sandwich
    root = np.ones(len(block)) if fit.root_weights is None else fit.root_weights
    leverage = np.full(len(block), (sandwich.df_model - 1) / columns.model.space.nobs)
    if fit.lower is None:
        leverage = (fit.basis[:-1] ** 2).sum(axis=0)
    rows = np.vstack([root, leverage, fit.residuals * columns.units[:, None]])
    width = len(columns.model.residuals.basis)
    for_cr2 = sandwich.is_exact(width) and width * sandwich.sampling.nobs <= MOST_VALUES
    basis = [fit.basis[:-1]] if for_cr2 else None
    return _Fitted([rows], basis, sandwich.cluster_means(rows[:0], fit.basis, block, root))
