"""A study's columns in memory, ready for ordinary least squares.

Each is centred, or has the fixed effects taken out, and is then multiplied by the root of the
weights. Weighted least squares with those effects is then plain least squares on these columns.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Columns, Labels, Study
from krcd.engine.covariance import Sampling
from krcd.engine.fixed_effects.demeaning import level_coefficients
from krcd.engine.fixed_effects.levels import Absorption, absorb_effects
from krcd.engine.least_squares import COLLINEAR, Regressions, centre, length, span
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, option
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows


@dataclass(frozen=True)
class LinearStudy:
    """Columns times the root of the weights, with their mean or the fixed effects taken out.

    A column that the effects absorb is exactly zero.
    """

    y: Floats
    t: Floats
    controls: Floats  # an orthonormal basis of the intercept and the covariates
    instruments: Floats
    regressions: Regressions
    notes: tuple[str, ...]
    absorption: Absorption | None = None
    endogenous: Floats | None = None  # instrumented beside T, and so not among the controls
    endogenous_names: tuple[str, ...] = ()

    def prepared(self, column: Floats) -> Floats:
        """A further column on the rows of `regressions`, treated as the others were."""
        absorption = self.absorption
        if absorption is not None:  # these rows' weights have mean 1 already
            absorption = replace(absorption, within=replace(absorption.within, mean_weight=1.0))
        return _prepared(column[:, None], self.regressions.rows, absorption)[:, 0]


def linear_study(study: Study, instruments: Columns, kind: str, test: str) -> LinearStudy:
    """`kind` is the covariance, and `test` the name to blame in an error."""
    takes = ("absorbed", "second_groups", "strata", "time", "offset")
    rows, labels = study.arrays(test, takes), study.labels
    rows, width = replace(rows, x=np.c_[rows.x, instruments.values]), rows.x.shape[1]
    sampling = Sampling(
        kind, len(rows), study.rows.n_groups, study.n_second_groups, study.stratum_clusters
    )
    absorption, notes = None, []
    if rows.effects is not None:
        kept, absorption = absorb_effects(
            MemoryRows(rows, sampling.n_groups), study.effect_levels, study.n_second_groups, False
        )
        rows = kept.head(kept.nobs)
        sampling = replace(
            sampling,
            nobs=kept.nobs,
            n_groups=kept.n_groups,
            n_second_groups=absorption.n_second_groups,
            absorbed=absorption.parameters,
            unnested=absorption.unnested,
            level_weights=absorption.level_weights,
        )
        if alone := absorption.singletons:
            words = f"Singletons, rows alone in a fixed effect, tell nothing: {alone:,} here."
            notes.append(Finding("singletons", words, count=alone))

    weights = np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()
    root, columns = np.sqrt(weights), _prepared(np.c_[rows.y, rows.t, rows.x], rows, absorption)
    y, t, (x, z) = columns[:, 0], columns[:, 1], np.hsplit(columns[:, 2:], [width])
    if absorption:
        for role, column in (("treatment", t), ("outcome", y)):
            if not column.any():
                raise absorbed_column(role, getattr(labels, role), labels.absorbed)
        if gone := [labels.covariates[j] for j in np.flatnonzero(length(x) == 0)]:
            words = f"The fixed effects absorb these covariates: {', '.join(gone)}."
            notes.append(Finding("absorbed_covariates", words, columns=gone))
    if study.stratum_clusters is not None and (lonely := int((study.stratum_clusters == 1).sum())):
        words = (
            f"Strata with one cluster: {lonely:,}. Each is measured from the mean of all clusters, "
            "which errs towards wider intervals."
        )
        notes.append(Finding("lone_clusters", words, count=lonely))
    regressions = Regressions(replace(rows, weights=weights), sampling)
    _check_covariance(regressions, study)
    endogenous = endogenous_columns(labels) if instruments.names else []
    controls = span(np.c_[root, np.delete(x, endogenous, axis=1)])[0]
    others = x[:, endogenous], tuple(labels.covariates[j] for j in endogenous)
    return LinearStudy(y, t, controls, z, regressions, tuple(notes), absorption, *others)


def columns_of(labels: Labels, terms: Collection[str]) -> list[int]:
    return [j for j, term in enumerate(labels.column_terms or labels.covariates) if term in terms]


def endogenous_columns(labels: Labels) -> list[int]:
    """The covariates that are instrumented too."""
    return columns_of(labels, labels.endogenous)


def absorbed_column(role: str, name: str, factors: tuple[str, ...]) -> DataError:
    return DataError(
        f"The {role} {name!r} is absorbed by the fixed effects of {' and '.join(factors)}: it has "
        f"no variation of its own within them. Take out the factor after | that determines it, or "
        f"use another {role}."
    )


def _prepared(columns: Floats, rows: Block, absorption: Absorption | None) -> Floats:
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()
    root, columns = np.sqrt(weights), centre(columns, weights)
    if absorption is None:
        return columns
    left = _without_effects(columns.T / root, rows, absorption).T * root[:, None]
    return left * (length(left) > COLLINEAR * length(columns))


def _without_effects(values: Floats, rows: Block, absorption: Absorption) -> Floats:
    """`values` has a row for each column, and is not yet weighted."""
    within, values = absorption.within, np.array(values, order="C")
    squares = (values**2).sum(1)
    within.remove(values, rows)
    if sums := within.level_sums(values, rows):
        effects = level_coefficients(absorption.equations, sums.filled(within.size), squares)
        within.remove(values, rows, effects)
    return values


def _check_covariance(regressions: Regressions, study: Study) -> None:
    kind = regressions.sampling.cov_type
    if study.labels.strata is not None and regressions.df(0) < 1:
        raise DataError(
            f"Every stratum of {study.labels.strata!r} has one cluster in use, which leaves no "
            f"degrees of freedom. Merge strata, or leave {named('strata')} out."
        )
    if kind == "cluster" and not study.labels.strata and (study.rows.n_groups or 0) < 2:
        raise OptionError(
            f"{option('cov_type', kind)} needs {option('groups')}, a column with two or more "
            "clusters."
        )
    if kind in ("HC2", "HC3") and len(study.effect_levels) > 1:
        raise OptionError(
            f"{option('cov_type', kind)} needs each row's leverage, which is not known with "
            f"several absorbed factors. Use {option('cov_type', 'HC1')}, or "
            f"{option('cov_type', 'cluster')}."
        )
