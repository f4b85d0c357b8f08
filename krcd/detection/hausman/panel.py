"""Hausman's test of fixed against random effects, as an auxiliary regression (Mundlak 1978).

A star marks the random effects transformation, x* = x - theta mean(x) within an entity, with Swamy
and Arora's variances in theta. With D the regressors' deviations from their entity's means,

    Y* = b T* + X*'c + D'g + e,      chi2 = g' Var(g)^-1 g.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Factor, Study
from krcd.detection import checks
from krcd.detection.figures import Figures, estimates_frame
from krcd.engine.covariance import Sampling
from krcd.engine.least_squares import (
    Regressions,
    centre,
    group_means,
    length,
    residual,
    span,
    vanishes,
)
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, option
from krcd.number_format import format_number, pvalue_in_prose
from krcd.options import check_alpha
from krcd.rows.blocks import Block

MIN_CHI_SQUARE_CLUSTERS = 50  # with fewer, a clustered chi-square rejects too often
_TEST = "The panel Hausman test"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelFit(Figures):
    """`PanelHausmanResults` describes these."""

    df: int
    pvalue: float
    entity: str
    n_entities: int
    cov_type: str
    n_groups: int | None
    entity_variance: float
    noise_variance: float
    estimates: pd.DataFrame
    plm_statistic: float | None
    treatment_statistic: float | None = None
    treatment_pvalue: float | None = None
    covariates_only: bool = False


def fit_panel(study: Study, *, cov_type: str | None = None, alpha: float = 0.05) -> PanelFit:
    """Test whether the within-entity deviations add to the random effects regression."""
    study = checks.linear_formula(study, _TEST)
    study.require_design(_TEST)
    alpha, kind = check_alpha(alpha), checks.check_cov_type(cov_type, study)
    entity, labels = study.entity, study.labels
    if entity is None:
        raise OptionError(
            f"{_TEST} needs {option('entity')}, the column that identifies a panel's units."
        )
    checks.refuse_weights(study, _TEST)
    rows = study.arrays(_TEST)
    regressions = _regressions(kind, entity, study, rows)
    clusters = regressions.sampling.n_groups

    # The treatment goes last, so that the columns before it are the ones to adjust for.
    n, codes = len(rows), entity.codes
    columns = np.c_[np.ones(n), centre(np.c_[rows.x, rows.t])]
    kept = span(columns)[1]
    if kept[-1] != columns.shape[1] - 1:
        raise checks.explained_treatment(labels)
    columns = np.c_[columns[:, kept], centre(rows.y)]
    means = group_means(columns, codes)[codes]
    deviations, sizes = columns - means, length(columns[:, :-1])
    within, varying = span(deviations[:, :-1], sizes)
    noise = _noise_variance(within, deviations[:, -1], columns[:, -1], study, entity)
    level = _entity_variance(means, sizes, noise, entity)

    shrinkage = 1 - np.sqrt(noise / (noise + np.bincount(codes) * level))
    transformed = columns - shrinkage[codes, None] * means
    y, random = transformed[:, -1], np.linalg.qr(transformed[:, :-1])[0]
    # Columns such as period dummies differ only within entities, and drop out of the contrast.
    contrast = span(residual(random, within), np.ones(len(varying)))[0]
    df = contrast.shape[1]
    if not df:
        raise DataError(
            f"No column varies both within and between the levels of {entity.name!r}, so fixed "
            "and random effects give the same estimates and there is nothing to test."
        )
    statistic = regressions.wald(contrast, random, y)
    if np.isnan(statistic):
        raise DataError(
            f"{clusters} clusters are too few for a clustered test of {df} columns, or "
            f"a column varies in too few of them. Use {option('cov_type', 'nonrobust')}, or fewer "
            "columns."
        )

    notes = _covariance_notes(kind, clusters, statistic, df)
    as_in_plm = None
    if df == rows.x.shape[1] + 1:
        raw = np.c_[rows.x, rows.t, rows.y]
        as_in_plm = _plm_form(
            raw - (shrinkage[:, None] * group_means(raw, codes))[codes], within, regressions
        )
        if np.ptp(shrinkage) > 0:
            words = (
                f"The panel is unbalanced. R's plm 2.6.2 gives {format_number(as_in_plm)} here, "
                "since it leaves the intercept untransformed, which can cause false alarms."
            )
            notes.append(Finding("unbalanced_panel", words))
    fixed, alone = (np.nan, np.nan), None
    if varying[-1] == len(sizes) - 1:
        alone = _treatment_alone(within, random, y, regressions)
        fixed = regressions.slope(deviations[:, -2], within[:, :-1], deviations[:, -1])
        if clusters is None:  # the entities' means also used up degrees of freedom
            free = n - len(varying)
            fixed = (fixed[0], fixed[1] * np.sqrt(free / (free - entity.n_levels)))
    else:
        words = (
            f"{labels.treatment} has no variation of its own within {entity.name}, so fixed "
            "effects cannot estimate its coefficient and the test concerns the covariates alone."
        )
        notes.append(Finding("treatment_constant_within", words))
    estimates = {
        "Fixed effects": fixed,
        "Random effects": regressions.slope(transformed[:, -2], random[:, :-1], y),
    }
    pvalue = float(special.chdtrc(df, statistic))
    own_pvalue = None if alone is None else float(special.chdtrc(1, alone))
    return PanelFit(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        alpha=alpha,
        nobs=n,
        labels=labels,
        notes=tuple(notes),
        entity=entity.name,
        n_entities=entity.n_levels,
        cov_type=regressions.sampling.cov_type,
        n_groups=clusters,
        entity_variance=level,
        noise_variance=noise,
        estimates=estimates_frame(estimates),
        plm_statistic=as_in_plm,
        treatment_statistic=alone,
        treatment_pvalue=own_pvalue,
        covariates_only=pvalue < alpha and (own_pvalue is None or own_pvalue >= alpha),
    )


def _treatment_alone(
    within: Floats, random: Floats, y: Floats, regressions: Regressions
) -> float | None:
    """The chi-square of the treatment's deviations, the last of `within`, beside all the others.

    It contrasts the within and the between coefficient. The random effects one would not do: a
    covariate that is related to the entities' levels biases it too.
    """
    others = np.c_[random, span(residual(random, within[:, :-1]), length(within[:, :-1]))[0]]
    own = residual(others, within[:, -1:])
    if vanishes(own[:, 0], within[:, -1]):
        return None
    return regressions.wald(own / length(own), others, y)


def _regressions(kind: str, entity: Factor, study: Study, rows: Block) -> Regressions:
    if kind == "nonrobust":
        return Regressions(rows, Sampling(kind, len(rows)))
    if rows.groups is None:
        rows = replace(rows, groups=entity.codes)
    elif not checks.is_nested(entity.codes, rows.groups) or not rows.groups.any():
        raise OptionError(
            f"{_TEST} needs two or more clusters, with each level of {entity.name!r} inside one. "
            f"Leave out {named('groups')} and pass {option('cov_type', 'cluster')} to cluster on "
            "the entity."
        )
    return Regressions(rows, Sampling("cluster", len(rows), study.rows.n_groups or entity.n_levels))


def _noise_variance(
    within: Floats, deviations: Floats, y: Floats, study: Study, entity: Factor
) -> float:
    free = len(y) - entity.n_levels - within.shape[1]
    if free < 1 or not within.shape[1]:
        raise DataError(
            f"{_TEST} needs repeated rows for each entity, with a column that changes between "
            f"them. {entity.name!r} has {entity.n_levels} levels in {len(y)} rows, and "
            f"{within.shape[1]} columns change. Check that it names the panel's units."
        )
    errors = residual(within, deviations)
    if vanishes(errors, y):
        raise DataError(
            f"The outcome {study.labels.outcome!r} is constant within {entity.name!r}, or an exact "
            "function of the other columns there, so there is no noise to test against."
        )
    return float(errors @ errors / free)


def _entity_variance(means: Floats, sizes: Floats, noise: float, entity: Factor) -> float:
    """Swamy and Arora's estimator, in the form that is unbiased for unbalanced panels too."""
    between = span(means[:, :-1], sizes)[0]
    free = entity.n_levels - between.shape[1]
    if free < 1:
        raise DataError(
            f"Too few entities: {entity.name!r} has {entity.n_levels}, and random effects need "
            "more than there are columns that differ between them, the intercept included. "
            f"Use fewer covariates, and leave {entity.name!r} out of the formula."
        )
    errors = residual(between, means[:, -1])
    sums = group_means(between, entity.codes) * np.bincount(entity.codes)[:, None]
    exposure = len(means) - (sums**2).sum()
    return max(0.0, float((errors @ errors - free * noise) / exposure))


def _plm_form(transformed: Floats, within: Floats, regressions: Regressions) -> float:
    others = span(np.c_[np.ones(len(within)), centre(transformed[:, :-1])])[0]
    return regressions.wald(np.linalg.qr(residual(others, within))[0], others, transformed[:, -1])


def _covariance_notes(kind: str, clusters: int | None, statistic: float, df: int) -> list[Finding]:
    notes = []
    if kind.startswith("HC"):
        words = f"An entity's rows are dependent, so {kind} is replaced by clustering."
        notes.append(Finding("clustered_on_entity", words))
    if clusters is not None and clusters < MIN_CHI_SQUARE_CLUSTERS:
        cautious = pvalue_in_prose(special.fdtrc(df, clusters - 1, statistic / df))
        words = (
            f"With only {clusters} clusters the chi-square p-value tends to be too small. "
            f"The more cautious F({df}, {clusters - 1}) test gives {cautious}."
        )
        notes.append(Finding("few_clusters", words, count=clusters))
    return notes
