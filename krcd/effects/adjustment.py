"""Adjust the effect for the covariates: linearly, and on a basis chosen from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krcd.data.study import Study
from krcd.effects.effect import Effect, Partialled, pooled
from krcd.effects.flexible_basis import flexible_basis
from krcd.effects.partial_r2 import CovariateMoments, twin_columns
from krcd.effects.partialling import Scale, partial_out
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products
from krcd.engine.covariance import Sampling
from krcd.engine.gram import INDEPENDENT, ROUND_OFF, Gram, sum_gram
from krcd.engine.notes import naming
from krcd.engine.prepare import Screened, prepare, screened
from krcd.engine.selection.smooth import Lines
from krcd.rows.threads import single_threaded_blas


@dataclass(frozen=True)
class Adjustment:
    """Both models. `linear_moments` and `additive_moments` have an item for each imputation.

    Where flexible adjustment leaves nothing of T, the linear model stands in for it: `linear_only`.
    """

    flexible: Partialled
    linear: Partialled
    linear_moments: tuple[CovariateMoments, ...]
    additive_moments: tuple[CovariateMoments, ...]
    treatment: Scale
    outcome: Scale
    linear_treatment: Scale  # `treatment` is that of the flexible fit, which holds outliers in
    linear_only: bool
    few_valued: bool
    redundant: frozenset[int]  # covariate columns that were left out as collinear

    def effect(self, alpha: float) -> Effect:
        own = self.flexible.at_level(alpha)
        return Effect(own.estimate, own.std_err, own.df, alpha, self.linear.at_level(alpha))

    @classmethod
    def pooled(cls, parts: Sequence[Adjustment]) -> Adjustment:
        return cls(
            pooled([part.flexible for part in parts]),
            pooled([part.linear for part in parts]),
            tuple(part.linear_moments[0] for part in parts),
            tuple(part.additive_moments[0] for part in parts),
            Scale.pooled([part.treatment for part in parts]),
            Scale.pooled([part.outcome for part in parts]),
            Scale.pooled([part.linear_treatment for part in parts]),
            any(part.linear_only for part in parts),
            any(part.few_valued for part in parts),
            frozenset.intersection(*(part.redundant for part in parts)),
        )


def adjust(found: Screened, sampling: Sampling) -> Adjustment:
    whole = found.whole
    lines = Lines(whole)
    gram = sum_gram(whole, lines.every, "Fitting a line")
    parts = [lines.constant, lines.covariates]
    basis = gram.orthonormal([*parts, lines.treatment], tolerance=ROUND_OFF)
    linear, treatment, outcome = partial_out(whole, gram, basis, lines.targets, sampling, False)
    moments = _moments(whole, gram, lines, [])
    flexible, scale, additive = linear, treatment, moments
    if chosen := flexible_basis(found):
        space, lines, gram, basis, curves, _ = chosen
        flexible, scale, _ = partial_out(space, gram, basis, lines.targets, sampling, True)
        additive = _moments(space, gram, lines, curves)
    columns = range(len(whole.summary.every_skewness) - 2)
    return Adjustment(
        flexible=flexible,
        linear=linear,
        linear_moments=(moments,),
        additive_moments=(additive,),
        treatment=scale,
        outcome=outcome,
        linear_treatment=treatment,
        linear_only=chosen is None,
        few_valued=not whole.continuous_treatment,
        redundant=frozenset(columns) - set(whole.summary.columns.tolist()),
    )


def adjust_study(study: Study, cov_type: str, progress: bool | None) -> Adjustment:
    """The effect alone."""
    with single_threaded_blas(), naming(study.labels):
        prepared = prepare(study, cov_type, progress)
        return adjust(screened(prepared, study.labels, progress), prepared.sampling)


def _moments(
    space: Space, gram: Gram, lines: Lines, curves: list[Hinges | Products]
) -> CovariateMoments:
    parts: list[Hinges | Products] = [lines.covariates, *curves]
    rows = [part.sources if isinstance(part, Hinges) else part.factors[:, 0] for part in parts]
    basis = gram.orthonormal(
        [lines.constant, *parts], tolerance=INDEPENDENT if curves else ROUND_OFF
    )
    kept = np.isin(gram.columns(parts), basis.columns)
    wanted = np.append(kept, [True, True])
    matrix = gram.residual_products(gram.orthonormal([lines.constant]), [*parts, *lines.targets])
    owners = space.summary.columns[np.concatenate(rows) - 1]
    return CovariateMoments(
        matrix=matrix[np.ix_(wanted, wanted)] / space.rows.nobs,
        owners=owners[kept],
        treatment_sd=1 / space.coordinates.scaling.factor[TREATMENT],
        outcome_sd=space.summary.sd[-1],
        twins=twin_columns(matrix, owners, np.flatnonzero(kept[: len(lines.covariates)])),
    )
