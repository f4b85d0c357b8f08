"""The results of both Hausman tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from krcd.data.study import Study
from krcd.detection.hausman.durbin import DurbinFit, fit_durbin
from krcd.detection.hausman.panel import PanelFit, fit_panel
from krcd.number_format import format_number, pvalue_in_prose
from krcd.present.about import TESTS, About
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import Result, tests_table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HausmanResults(DurbinFit, Result):
    """The result of `krcd.hausman` with instruments.

    Attributes
    ----------
    statistic, df, pvalue
        The Wu-Hausman test under `cov_type`: F = g^2 / Var(g), for the coefficient g of the first
        stage's residual in the outcome regression. `df` is a pair.
    reject : bool
        Whether `pvalue` is below `alpha`.
    durbin, durbin_pvalue : float
        Durbin's chi-square on one degree of freedom, which is never robust: n times the share of
        the OLS residual sum of squares that the first stage's residual explains.
    instruments : tuple of str
        The instruments' columns that were used.
    n_groups : int or None
        The number of clusters; of two ways, the smaller.
    first_stage_f, first_stage_df, first_stage_pvalue
        The F test, under `cov_type`, that the instruments do not predict the treatment.
    weak : bool
        Whether `first_stage_f` is below 10, or could not be estimated.
    estimates : pandas.DataFrame
        The treatment's `coef` and `std_err` by "OLS" and "2SLS".

    References
    ----------
    Durbin, J. (1954). Errors in variables. Review of the International Statistical Institute 22,
    23-32. See also `krcd.hausman`.

    Examples
    --------
    >>> import numpy as np
    >>> import krcd
    >>> z, u, noise = np.random.default_rng(0).normal(size=(3, 5000))
    >>> res = krcd.hausman({"y": z + 2 * u + noise, "t": z + u, "z": z}, "y ~ t", "z")
    >>> res.estimates["coef"].round(1).to_dict()  # the true effect is 1
    {'OLS': 1.5, '2SLS': 1.0}
    >>> res.weak
    False
    """

    about: ClassVar[About] = TESTS["hausman"]

    def _reading(self) -> str:
        if self.reject:
            return (
                "OLS and 2SLS differ by more than chance. If the instruments are valid and the "
                f"model is right, {self.labels.treatment} is endogenous, through a confounder, "
                "measurement error or reverse causation. An invalid instrument, or an effect that "
                "differs between people, can give the same result."
            )
        return (
            "OLS and 2SLS differ by no more than chance. That does not show that "
            f"{self.labels.treatment} is exogenous: the test is only as sharp as the 2SLS estimate."
        )

    def _facts(self) -> list[Fact]:
        clusters = self.labels.groups
        if self.labels.second_groups:
            clusters = f"the fewer of {clusters} and {self.labels.second_groups}"
        covariance = _covariance_facts(self.cov_type, clusters, self.n_groups)
        return [("Instruments", ", ".join(self.instruments)), *covariance]

    def _tables(self) -> list[Table]:
        caveat = "Durbin's form assumes independent rows of constant variance."
        tests = tests_table(
            ("Wu-Hausman F", self.statistic, self.df, self.pvalue),
            ("Durbin chi-square", self.durbin, 1, self.durbin_pvalue),
            ("First-stage F", self.first_stage_f, self.first_stage_df, self.first_stage_pvalue),
            note=None if self.cov_type == "nonrobust" else caveat,
        )
        return [_estimates_table(self.estimates, self.labels.treatment), tests]

    def _details(self) -> dict[str, Any]:
        names = ["instruments", "cov_type", "n_groups", "durbin", "durbin_pvalue", "weak"]
        names += ["first_stage_f", "first_stage_df", "first_stage_pvalue"]
        estimates = {"estimates": self.estimates.to_dict("index")}
        return {name: getattr(self, name) for name in names} | estimates


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelHausmanResults(PanelFit, Result):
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

    about: ClassVar[About] = TESTS["panel_hausman"]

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
            *_covariance_facts(self.cov_type, self.labels.groups or self.entity, self.n_groups),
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
        return [_estimates_table(self.estimates, self.labels.treatment), tests_table(*tests)]

    def _details(self) -> dict[str, Any]:
        names = ["entity", "n_entities", "cov_type", "n_groups"]
        names += ["entity_variance", "noise_variance", "plm_statistic"]
        names += ["treatment_statistic", "treatment_pvalue", "covariates_only"]
        estimates = {"estimates": self.estimates.to_dict("index")}
        return {name: getattr(self, name) for name in names} | estimates


def hausman_on(study: Study, **options: Any) -> HausmanResults:
    return HausmanResults(**vars(fit_durbin(study, **options)))


def panel_hausman_on(study: Study, **options: Any) -> PanelHausmanResults:
    return PanelHausmanResults(**vars(fit_panel(study, **options)))


def _estimates_table(estimates: pd.DataFrame, treatment: str) -> Table:
    rows = [[name, *map(format_number, figures)] for name, *figures in estimates.itertuples()]
    return Table([f"Coefficient of {treatment}", "coef", "std err"], rows)


def _covariance_facts(cov_type: str, clusters: str | None, count: int | None) -> list[Fact]:
    if count is None:
        return [("Covariance", cov_type)]
    return [("Covariance", cov_type), ("Clusters", f"{count:,} ({clusters or 'groups'})")]
