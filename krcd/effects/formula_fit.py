"""Ordinary least squares on the formula as it was written: Y = a + b T + X'c + e."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krcd.data.study import Study
from krcd.effects.effect import Partialled
from krcd.effects.flexible_basis import FlexibleBasis, LinearTerms
from krcd.effects.partial_r2 import CovariateMoments, twin_columns
from krcd.effects.partialling import Scale, partial_out
from krcd.engine.basis.factors import Blocks
from krcd.engine.basis.space import TREATMENT, BlockColumn, Space
from krcd.engine.basis.terms import Hinges, Products, Terms
from krcd.engine.covariance import Sampling
from krcd.engine.gram import INDEPENDENT, ROUND_OFF, Gram
from krcd.engine.notes import naming
from krcd.engine.prepare import prepare
from krcd.engine.residualiser import linear_basis


class FormulaFit(NamedTuple):
    """`effects` are on the outcome and, if there is one, on the restricted time."""

    space: Space
    sampling: Sampling
    effects: list[Partialled]
    treatment: Scale
    outcome: Scale
    moments: CovariateMoments


def fit_formula(
    study: Study, space: Space, sampling: Sampling, restricted: bool, chosen: FlexibleBasis | None
) -> FormulaFit:
    """`space`, `sampling` and `chosen` are those of the study without the terms in T."""
    written = study.as_written or study
    with naming(written.labels):
        if written is not study:
            rows, summary, sampling, absorption, _ = prepare(
                written, sampling.cov_type, space.progress
            )
            space = Space.of(rows, summary, Blocks(), absorption, space.progress)
        wider, also = with_restricted_time(space) if restricted else (space, [])
        same = chosen and chosen.space.rows is space.rows and not also
        known = (chosen.lines, chosen.gram) if chosen and same else None
        lines, gram, basis = linear_basis(wider, also, known)
        fits = [
            partial_out(wider, gram, basis, (lines.treatment, outcome), sampling, False)
            for outcome in (lines.outcome, *also)
        ]
    moments = covariate_moments(wider, gram, lines, [])
    if written is not study:  # a column that the study lacks belongs to none of its covariates
        places = {name: j for j, name in enumerate(study.labels.covariates)}
        owners = [places.get(written.labels.covariates[j], -1) for j in moments.owners]
        moments = replace(moments, owners=np.array(owners, dtype=np.int64), twins=())
    return FormulaFit(space, sampling, [fit[0] for fit in fits], *fits[0][1:], moments)


def with_restricted_time(space: Space) -> tuple[Space, list[Terms]]:
    """The time lived until the horizon, as a share of it, on the scale of Y's coordinate."""
    coordinates = space.coordinates
    column = BlockColumn("restricted_time", None, coordinates.y_shift, coordinates.y_factor)
    space, row = space.with_column(column)
    return space, [Products.linear([row])]


def covariate_moments(
    space: Space, gram: Gram, lines: LinearTerms, curves: list[Hinges | Products]
) -> CovariateMoments:
    parts: list[Hinges | Products] = [lines.covariates, *curves]
    rows = [part.sources if isinstance(part, Hinges) else part.factors[:, 0] for part in parts]
    basis = gram.orthonormal(
        [lines.constant, *parts], tolerance=INDEPENDENT if curves else ROUND_OFF
    )
    kept = np.isin(gram.columns(parts), basis.columns)
    wanted = np.append(kept, [True, True])
    matrix = gram.residual_products(gram.orthonormal([lines.constant]), [*parts, *lines.targets])
    unmixed = space.coordinates.scaling.unmixed  # whose first row is T's
    matrix = unmixed(unmixed(np.pad(matrix, (1, 0))).T)[1:, 1:].copy()
    owners = space.summary.columns[np.concatenate(rows) - 1]
    return CovariateMoments(
        matrix=matrix[np.ix_(wanted, wanted)] / space.rows.nobs,
        owners=owners[kept],
        treatment_sd=1 / space.coordinates.scaling.factor[TREATMENT],
        outcome_sd=space.summary.sd[-1],
        twins=twin_columns(matrix, owners, np.flatnonzero(kept[: len(lines.covariates)])),
    )
