"""Hausman's test of fixed against random effects, in its auxiliary-regression form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from krcd._typing import Floats, Ints
from krcd.data.study import Factor, Study
from krcd.detection import checks
from krcd.detection.hausman.estimates import covariance_facts, estimates_frame, estimates_table
from krcd.engine.least_squares import (
    Covariance,
    centre,
    group_means,
    group_sums,
    length,
    residual,
    span,
    vanishes,
)
from krcd.errors import DataError, OptionError
from krcd.number_format import format_number, pvalue_in_prose
from krcd.options import check_alpha
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import About, Result, tests_table

FEW_CLUSTERS = 50
_TEST = "The panel Hausman test"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelHausmanResults(Result):
    """The result of `krcd.hausman` with `entity`.

    Attributes
    ----------
    statistic, df, pvalue
        The chi-square g' Var(g)^-1 g, where g holds the within less the between coefficient of
        every column that varies both within and between entities.
    treatment_statistic, treatment_pvalue : float or None
        The same test of the treatment's coefficient alone. None if it is not among those tested.
    covariates_only : bool
        Whether the test rejects, but not for the treatment's coefficient alone.
    reject : bool
        Whether `pvalue` is below `alpha`.
    estimates : pandas.DataFrame
        The treatment's `coef` and `std_err` under "Fixed effects" and "Random effects".
    entity_variance, noise_variance : float
        Swamy and Arora's variance components.
    plm_statistic : float or None
        What R's `plm::phtest(method = "aux")` 2.6.2 prints, for checking against it; None unless
        every column is tested. It equals `statistic` in a balanced panel. In an unbalanced one plm
        leaves the intercept untransformed, so its value depends on the columns' origins and is no
        valid test.

    References
    ----------
    Mundlak, Y. (1978). On the pooling of time series and cross section data. Econometrica 46,
    69-85. See also `krcd.hausman`.

    Examples
    --------
    The treatment is randomised, and only the covariate is related to the firms' own levels:

    >>> import numpy as np
    >>> import krcd
    >>> level, t, in_x, noise = np.random.default_rng(1).normal(size=(4, 600))
    >>> firm = np.arange(600) // 4
    >>> x = level[firm] + in_x
    >>> data = {"y": t + x + level[firm] + noise, "t": t, "x": x, "firm": firm}
    >>> res = krcd.hausman(data, "y ~ t + x", entity="firm")
    >>> res.reject, res.covariates_only
    (True, True)
    """

    about: ClassVar[About] = About(
        "panel_hausman",
        "Panel Hausman",
        "each entity's own level is unrelated to the regressors",
        "repeated rows for each entity; a linear outcome",
    )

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

    def _reading(self) -> str:
        if self.reject:
            return (
                "The fixed and random effects estimates differ by more than chance. Something "
                f"constant within {self.entity} may be related to the treatment or a covariate, "
                f"or the model may be misspecified.{self._about_treatment()}"
            )
        return (
            "The fixed and random effects estimates differ by no more than chance. That does not "
            "rule out confounding, least of all by something that changes over time."
            f"{self._about_treatment()}"
        )

    def _about_treatment(self) -> str:
        if self.treatment_pvalue is None or self.alpha is None:
            untested = f" The coefficient of {self.labels.treatment} is not among those tested."
            return untested if self.covariates_only else ""
        if self.df == 1:
            return ""
        own = f"coefficient of {self.labels.treatment}"
        where = f"within and between entities ({pvalue_in_prose(self.treatment_pvalue)})"
        if self.treatment_pvalue < self.alpha:
            return f" Tested alone, the {own} differs {where}."
        if self.reject:
            return (
                f" But tested alone, the {own} does not differ detectably {where}, so the "
                "rejection may concern only the covariates."
            )
        return ""

    def _facts(self) -> list[Fact]:
        return [
            ("Entities", f"{self.n_entities:,} ({self.entity})"),
            ("Entity variance", format_number(self.entity_variance)),
            ("Noise variance", format_number(self.noise_variance)),
            *covariance_facts(self.cov_type, self.labels.groups or self.entity, self.n_groups),
        ]

    def _tables(self) -> list[Table]:
        tests = [("Hausman chi-square", self.statistic, self.df, self.pvalue)]
        if (
            self.df > 1
            and self.treatment_statistic is not None
            and self.treatment_pvalue is not None
        ):
            name = f"Coefficient of {self.labels.treatment} alone"
            tests.append((name, self.treatment_statistic, 1, self.treatment_pvalue))
        return [estimates_table(self.estimates, self.labels.treatment), tests_table(*tests)]

    def _details(self) -> dict[str, Any]:
        names = ["entity", "n_entities", "cov_type", "n_groups"]
        names += ["entity_variance", "noise_variance", "plm_statistic"]
        names += ["treatment_statistic", "treatment_pvalue", "covariates_only"]
        estimates = {"estimates": self.estimates.to_dict("index")}
        return {name: getattr(self, name) for name in names} | estimates


def panel_hausman_on(
    study: Study, *, cov_type: str | None = None, alpha: float = 0.05
) -> PanelHausmanResults:
    """Test whether the within-entity deviations add to the random effects regression."""
    study = study.as_written or study
    study.require_design(_TEST)
    alpha, kind = check_alpha(alpha), checks.check_cov_type(cov_type, study)
    entity, labels = study.entity, study.labels
    if entity is None:
        raise OptionError(f"{_TEST} needs entity=, the column that identifies a panel's units.")
    checks.refuse_weights(study, _TEST)
    checks.refuse_treatment_terms(labels, _TEST)
    rows = study.arrays(_TEST)
    covariance = _covariance(kind, entity, rows.groups)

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
    statistic = covariance.wald(contrast, random, y)
    if np.isnan(statistic):
        raise DataError(
            f"{covariance.n_groups} clusters are too few for a clustered test of {df} columns, or "
            "a column varies in too few of them. Use cov_type='nonrobust', or fewer columns."
        )

    notes = _covariance_notes(kind, covariance, statistic, df)
    as_in_plm = None
    if df == rows.x.shape[1] + 1:
        raw = np.c_[rows.x, rows.t, rows.y]
        as_in_plm = _plm_form(
            raw - (shrinkage[:, None] * group_means(raw, codes))[codes], within, covariance
        )
        if np.ptp(shrinkage) > 0:
            notes.append(
                f"The panel is unbalanced. R's plm 2.6.2 gives {format_number(as_in_plm)} here, "
                "since it leaves the intercept untransformed, which can cause false alarms."
            )
    fixed, alone = (np.nan, np.nan), None
    if varying[-1] == len(sizes) - 1:
        alone = _treatment_alone(within, random, y, covariance)
        fixed = covariance.slope(deviations[:, -2], within[:, :-1], deviations[:, -1])
        if covariance.groups is None:  # the entities' means also used up degrees of freedom
            free = n - len(varying)
            fixed = (fixed[0], fixed[1] * np.sqrt(free / (free - entity.n_levels)))
    else:
        notes.append(
            f"{labels.treatment} has no variation of its own within {entity.name}, so fixed "
            "effects cannot estimate its coefficient and the test concerns the covariates alone."
        )
    estimates = {
        "Fixed effects": fixed,
        "Random effects": covariance.slope(transformed[:, -2], random[:, :-1], y),
    }
    pvalue = float(special.chdtrc(df, statistic))
    own_pvalue = None if alone is None else float(special.chdtrc(1, alone))
    return PanelHausmanResults(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        alpha=alpha,
        nobs=n,
        labels=labels,
        notes=tuple(notes),
        entity=entity.name,
        n_entities=entity.n_levels,
        cov_type=covariance.kind,
        n_groups=covariance.n_groups,
        entity_variance=level,
        noise_variance=noise,
        estimates=estimates_frame(estimates),
        plm_statistic=as_in_plm,
        treatment_statistic=alone,
        treatment_pvalue=own_pvalue,
        covariates_only=pvalue < alpha and (own_pvalue is None or own_pvalue >= alpha),
    )


def _treatment_alone(
    within: Floats, random: Floats, y: Floats, covariance: Covariance
) -> float | None:
    """The chi-square of the treatment's deviations, the last of `within`, beside all the others.

    It contrasts the within and the between coefficient. The random effects one would not do: a
    covariate that is related to the entities' levels biases it too.
    """
    others = np.c_[random, span(residual(random, within[:, :-1]), length(within[:, :-1]))[0]]
    own = residual(others, within[:, -1:])
    if vanishes(own[:, 0], within[:, -1]):
        return None
    return covariance.wald(own / length(own), others, y)


def _covariance(kind: str, entity: Factor, groups: Ints | None) -> Covariance:
    if kind == "nonrobust":
        return Covariance()
    if groups is None:
        return Covariance("cluster", entity.codes)
    if not checks.is_nested(entity.codes, groups) or not groups.any():
        raise OptionError(
            f"{_TEST} needs two or more clusters, with each level of {entity.name!r} inside one. "
            "Leave out groups and pass cov_type='cluster' to cluster on the entity."
        )
    return Covariance("cluster", groups)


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
    exposure = len(means) - (group_sums(between, entity.codes) ** 2).sum()
    return max(0.0, float((errors @ errors - free * noise) / exposure))


def _plm_form(transformed: Floats, within: Floats, covariance: Covariance) -> float:
    others = span(np.c_[np.ones(len(within)), centre(transformed[:, :-1])])[0]
    return covariance.wald(np.linalg.qr(residual(others, within))[0], others, transformed[:, -1])


def _covariance_notes(kind: str, covariance: Covariance, statistic: float, df: int) -> list[str]:
    notes = []
    if kind.startswith("HC"):
        notes.append(f"An entity's rows are dependent, so {kind} is replaced by clustering.")
    if covariance.n_groups is not None and covariance.n_groups < FEW_CLUSTERS:
        free = covariance.n_groups - 1
        cautious = pvalue_in_prose(special.fdtrc(df, free, statistic / df))
        notes.append(
            f"With only {covariance.n_groups} clusters the chi-square p-value tends to be too "
            f"small. The more cautious F({df}, {free}) test gives {cautious}."
        )
    return notes
