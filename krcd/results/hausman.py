"""The results of both Hausman tests."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from krcd.data.study import Study
from krcd.detection.figures import Df
from krcd.detection.hausman.durbin import DurbinFit, fit_durbin
from krcd.detection.hausman.panel import PanelFit, fit_panel
from krcd.errors import DataError, LimitError, warn
from krcd.findings import Finding, of_kind, option, phrase
from krcd.number_format import format_level, format_number, pvalue_in_prose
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
        The treatment's `coef` and `std_err` by "OLS" and "2SLS", each adjusted as `model` says.
    model : {"linear", "flexible"}
        How the covariates are adjusted for.
    flexible : HausmanResults or None
        In the results of `krcd.test` and `krcd.compare`, the same test with `model="flexible"`.
    hansen_j, hansen_pvalue : float or None
        The test that the instruments agree, a chi-square on their number less one. With
        `cov_type="nonrobust"` it is Sargan's. None with one instrument.
    anderson_rubin, anderson_rubin_pvalue : float or None
        The F test of no effect, on `first_stage_df`. It holds however weak the instruments are.
    anderson_rubin_set : tuple of (low, high), or None
        The effects which that test does not reject at `alpha`. It is usually one interval, but may
        be unbounded, in pieces or empty. None if too few rows or clusters give it a variance.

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

    flexible: HausmanResults | None = None

    def _reading(self) -> str:
        if self.reject:
            return (
                "OLS and 2SLS differ by more than chance. If the instruments are valid and the "
                f"model is right, {self.labels.treatment} is endogenous, through a confounder, "
                "measurement error or reverse causation. An invalid instrument, or an effect that "
                f"differs between people, can give the same result.{self._curves()}"
            )
        return (
            "OLS and 2SLS differ by no more than chance. That does not show that "
            f"{self.labels.treatment} is exogenous: the test is only as sharp as the 2SLS estimate."
        )

    def _curves(self) -> str:
        if self.model == "flexible" or not self.labels.covariates:
            return ""
        check = "" if self.flexible else f": check with {option('model', 'flexible')}"
        return f" So can measured covariates that act through curves, which a line misses{check}."

    def _facts(self) -> list[Fact]:
        clusters = self.labels.groups
        if self.labels.second_groups:
            clusters = f"the fewer of {clusters} and {self.labels.second_groups}"
        covariance = _covariance_facts(self.cov_type, clusters, self.n_groups)
        adjustment = [("Adjustment", self.model)] if self.model == "flexible" else []
        return [("Instruments", ", ".join(self.instruments)), *covariance, *adjustment]

    def _tables(self) -> list[Table]:
        tests: list[tuple[str, float, Df, float | None]] = [
            ("Wu-Hausman F", self.statistic, self.df, self.pvalue),
            ("Durbin chi-square", self.durbin, 1, self.durbin_pvalue),
            ("First-stage F", self.first_stage_f, self.first_stage_df, self.first_stage_pvalue),
        ]
        if flexible := self.flexible:
            row = flexible.statistic, flexible.df, flexible.pvalue
            tests.insert(1, ("Wu-Hausman F, flexible", *row))
        if self.anderson_rubin is not None:
            robust = self.anderson_rubin, self.first_stage_df, self.anderson_rubin_pvalue
            tests.append(("Anderson-Rubin F, of no effect", *robust))
        if self.hansen_j is not None:
            name = f"{_overidentification(self)}, that instruments agree"
            tests.append((name, self.hansen_j, len(self.instruments) - 1, self.hansen_pvalue))
        estimates = pd.concat(
            fit.estimates.rename(("{}" + ", flexible" * (fit.model == "flexible")).format)
            for fit in filter(None, (self, flexible))
        )
        caveat = "Durbin's form assumes independent rows of constant variance."
        return [
            replace(_estimates_table(estimates, self.labels.treatment), note=_robust_set(self)),
            tests_table(*tests, note=None if self.cov_type == "nonrobust" else caveat),
        ]

    def _details(self) -> dict[str, Any]:
        names = ["instruments", "cov_type", "n_groups", "durbin", "durbin_pvalue", "weak"]
        names += ["first_stage_f", "first_stage_df", "first_stage_pvalue", "model"]
        names += ["hansen_j", "hansen_pvalue", "anderson_rubin", "anderson_rubin_pvalue"]
        return {name: getattr(self, name) for name in (*names, "anderson_rubin_set")} | {
            "estimates": self.estimates.to_dict("index"),
            "flexible": self.flexible and self.flexible.to_dict(),
        }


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


def hausman_on(study: Study, *, model: str | None = None, **options: Any) -> HausmanResults:
    """With no `model`, the classical test with the flexible one beside it."""
    fit = fit_durbin(study, flexible=model == "flexible", **options)
    for note in of_kind(fit.notes, "weak_instruments"):
        quiet = phrase(
            'warnings.simplefilter("ignore", krcd.KRCDWarning)',
            shell="--quiet",
            r='suppressWarnings(..., classes = "krcd_warning")',
        )
        warn(f"{note} Use stronger instruments, or silence this with {quiet}.")
    result = _with_doubts(fit)
    if model is not None:
        return result
    try:
        flexible = _with_doubts(fit_durbin(study, flexible=True, **options))
    except (DataError, LimitError) as error:
        note = Finding("no_flexible_hausman", f"The flexible Hausman test did not run. {error}")
        return replace(result, notes=(*result.notes, note))
    return replace(result, flexible=flexible, notes=(*result.notes, _beside(result, flexible)))


def panel_hausman_on(study: Study, **options: Any) -> PanelHausmanResults:
    return PanelHausmanResults(**vars(fit_panel(study, **options)))


def _with_doubts(fit: DurbinFit) -> HausmanResults:
    notes, pvalue = fit.notes, fit.hansen_pvalue
    if pvalue is not None and fit.alpha is not None and pvalue < fit.alpha:
        words = (
            f"The instruments disagree about the effect ({_overidentification(fit)}, "
            f"{pvalue_in_prose(pvalue)}). One may be invalid, or they move people whose effects "
            "differ."
        )
        notes += (Finding("instruments_disagree", words, pvalue=pvalue),)
    return HausmanResults(**vars(replace(fit, notes=notes)))


def _overidentification(fit: DurbinFit) -> str:
    return "Sargan's test" if fit.cov_type == "nonrobust" else "Hansen's J"


def _beside(classical: HausmanResults, flexible: HausmanResults) -> Finding:
    verb = "rejects" if flexible.reject else "does not reject"
    coef, std_err = map(format_number, flexible.estimates.loc["2SLS"])
    words = (
        f"The flexible Hausman test, which allows for curves in the measured covariates, {verb} "
        f"({pvalue_in_prose(flexible.pvalue)}). Its instrumental estimate is {coef} (standard "
        f"error {std_err})."
    )
    if flexible.weak:
        words += " Its first stage is weak, so give it little weight."
    elif classical.reject and not flexible.reject:
        words += " Such curves may be what the classical test reacts to, and no hidden confounder."
    return Finding("flexible_hausman", words, pvalue=flexible.pvalue)


def _robust_set(fit: DurbinFit) -> str | None:
    if fit.anderson_rubin_set is None or fit.alpha is None:
        return None
    name = f"Anderson and Rubin's {format_level(1 - fit.alpha)} confidence set for the effect"
    if not fit.anderson_rubin_set:
        return f"{name} is empty: no one effect fits all the instruments, so one may be invalid."
    pieces = []
    for low, high in fit.anderson_rubin_set:
        start, end = format_number(low), format_number(high)
        words = [f"{start} to {end}", f"{start} or more", f"{end} or less", "every value"]
        pieces.append(words[2 * math.isinf(low) + math.isinf(high)])
    if math.isinf(fit.anderson_rubin_set[0][0]):
        return f"{name} is unbounded, since the instruments are too weak: {', and '.join(pieces)}."
    return f"{name}, which allows for weak instruments, is {', and '.join(pieces)}."


def _estimates_table(estimates: pd.DataFrame, treatment: str) -> Table:
    rows = [[name, *map(format_number, figures)] for name, *figures in estimates.itertuples()]
    return Table([f"Coefficient of {treatment}", "coef", "std err"], rows)


def _covariance_facts(cov_type: str, clusters: str | None, count: int | None) -> list[Fact]:
    if count is None:
        return [("Covariance", cov_type)]
    return [("Covariance", cov_type), ("Clusters", f"{count:,} ({clusters or 'groups'})")]
