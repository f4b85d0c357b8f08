"""The results of both Hausman tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from krcd.data.fitted.agreement import check_estimates
from krcd.data.study import Study
from krcd.detection.figures import Df
from krcd.detection.hausman.figures import InstrumentFit
from krcd.detection.hausman.forms import NAMES
from krcd.detection.hausman.panel import PanelFit, fit_panel
from krcd.effects.tables import MEASURE_COLUMNS
from krcd.errors import warn
from krcd.findings import of_kind, phrase
from krcd.number_format import format_number, pvalue_in_prose
from krcd.present import hausman as wording
from krcd.present.about import TESTS, About
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact, wrap
from krcd.results.single_test import Result, tests_table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HausmanResults(InstrumentFit, Result):
    """The result of `krcd.hausman` with instruments.

    Attributes
    ----------
    model : {"linear", "flexible", "control_function"}
        The form of the test.
    statistic, df, pvalue
        Its test under `cov_type`: an F if `df` is a pair, and otherwise a chi-square.
    reject : bool
        Whether `pvalue` is below `alpha`.
    measures : pandas.DataFrame
        As in `KRCDResults`, with the models "formula" and "instrumental": an odds, rate or hazard
        ratio from a control function, and a difference from 2SLS. It has no E-values.
    estimates : pandas.DataFrame
        The treatment's `coef` and `std_err` by "OLS" and "2SLS". A control function has the rows
        "Ordinary", "Instrumental" and "First-stage residual", on the scale of its link. The
        flexible form has none where the effect is not one slope.
    flexible, control_function : HausmanResults or None
        In the results of `krcd.test` and `krcd.compare`, those forms of the same test.
    contrasts : dict
        With three or more arms, the result for each against the reference.
    durbin, durbin_pvalue : float or None
        Durbin's chi-square, which is never robust: n times the share of the residual sum of squares
        that the instruments explain. None for a control function, and for imputations.
    instruments, endogenous : tuple of str
        The instruments' columns that were used, and those instrumented beside the treatment.
    n_groups : int or None
        The number of clusters; of two ways, the smaller.
    first_stage_f, first_stage_df, first_stage_pvalue
        The F test, under `cov_type`, that the instruments do not predict the treatment.
    conditional_f : float or None
        With several endogenous regressors, Sanderson and Windmeijer's F for the treatment.
    weak : bool
        Whether that F, or else `first_stage_f`, is below 10 or could not be estimated.
    hansen_j, hansen_pvalue : float or None
        The test that the instruments agree, a chi-square on the number to spare. With
        `cov_type="nonrobust"` it is Sargan's. None with none to spare, or with no 2SLS.
    anderson_rubin, anderson_rubin_pvalue : float or None
        The F test of no effect, on `first_stage_df`. It holds however weak the instruments are.
    anderson_rubin_set : tuple of (low, high), or None
        The effects which that test does not reject at `alpha`. It is usually one interval, but may
        be unbounded, in pieces or empty. None with no 2SLS, several endogenous regressors,
        imputations, or too few rows or clusters for a variance.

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
    control_function: HausmanResults | None = None
    arms: tuple[HausmanResults, ...] = ()

    @property
    def measures(self) -> pd.DataFrame:
        """The instrumental estimate beside the ordinary one, with their intervals."""
        frame = pd.DataFrame(list(wording.measure_records(self)), columns=MEASURE_COLUMNS)
        return frame.astype(dict.fromkeys(MEASURE_COLUMNS[3:-1], float))

    @property
    def contrasts(self) -> dict[str, HausmanResults]:
        """With three or more arms, the result for each against the reference."""
        found = {}
        for place, arm in enumerate(self.arms):
            others: dict[str, Any] = {
                name: form.arms[place]
                for name in ("flexible", "control_function")
                if (form := getattr(self, name))
            }
            found[arm.labels.treatment_levels[1]] = replace(arm, **others)
        return found

    def __repr__(self) -> str:
        others = wording.verdict(self) if len(self.forms) > 1 else ""
        parts = filter(None, (wording.estimate_sentence(self), others))
        return "\n".join([Result.__repr__(self), *(line for part in parts for line in wrap(part))])

    def _reading(self) -> str:
        return wording.reading(self)

    def _facts(self) -> list[Fact]:
        clusters = self.labels.groups
        if self.labels.second_groups:
            clusters = f"the fewer of {clusters} and {self.labels.second_groups}"
        further = {
            "Also instrumented": "" if self.arms else ", ".join(self.endogenous),
            "Form": NAMES[self.model] * (self.model != "linear"),
            "Imputations": str(self.imputations) * (self.imputations > 1),
        }
        return [
            ("Instruments", ", ".join(self.instruments)),
            *_covariance_facts(self.cov_type, clusters, self.n_groups),
            *((name, value) for name, value in further.items() if value),
        ]

    def _tables(self) -> list[Table]:
        tests: list[tuple[str, float, Df, float | None]] = [
            (_test_name(form), form.statistic, form.df, form.pvalue) for form in self.forms
        ]
        count = self.df[0] if isinstance(self.df, tuple) else self.df
        if self.durbin is not None:
            tests.append(("Durbin chi-square", self.durbin, count, self.durbin_pvalue))
        first = self.first_stage_f, self.first_stage_df, self.first_stage_pvalue
        tests.append(("First-stage F", *first))
        if self.anderson_rubin is not None:
            robust = self.anderson_rubin, self.first_stage_df, self.anderson_rubin_pvalue
            tests.append(("Anderson-Rubin F, of no effect", *robust))
        if self.hansen_j is not None:
            name = f"{wording.overidentification(self)}, that instruments agree"
            spare = len(self.instruments) - 1 - len(self.endogenous)
            tests.append((name, self.hansen_j, spare, self.hansen_pvalue))
        frames = [
            form.estimates.rename(("{}" + ", flexible" * (form.model == "flexible")).format)
            for form in self.forms
            if len(form.estimates) and (form is self or form.model == "flexible")
        ]
        caveat = "Durbin's form assumes independent rows of constant variance."
        note = caveat if self.durbin is not None and self.cov_type != "nonrobust" else None
        if not frames:
            return [tests_table(*tests, note=note)]
        coefficients = _estimates_table(pd.concat(frames), self.labels.treatment)
        return [wording.measures_table(self), coefficients, tests_table(*tests, note=note)]

    def _details(self) -> dict[str, Any]:
        names = ["instruments", "cov_type", "n_groups", "durbin", "durbin_pvalue", "weak"]
        names += ["first_stage_f", "first_stage_df", "first_stage_pvalue", "model"]
        names += ["hansen_j", "hansen_pvalue", "anderson_rubin", "anderson_rubin_pvalue"]
        names += ["anderson_rubin_set", "endogenous", "conditional_f", "imputations"]
        return {name: getattr(self, name) for name in names} | {
            "estimates": self.estimates.to_dict("index"),
            "measures": list(wording.measure_records(self)),
            "first_stage_reading": wording.strength(self),
            "flexible": self.flexible and self.flexible.to_dict(),
            "control_function": self.control_function and self.control_function.to_dict(),
            "contrasts": {level: own.to_dict() for level, own in self.contrasts.items()},
        }


def _test_name(form: InstrumentFit) -> str:
    law = "F" if isinstance(form.df, tuple) else "chi-square"
    return "Wu-Hausman F" if form.model == "linear" else f"{wording.form_name(form)} ({law})"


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


def hausman_results(fit: InstrumentFit, *, with_others: bool) -> HausmanResults:
    """`with_others` says that every form was run, so `flexible` holds that form in any case."""
    others: dict[str, Any] = {form.model: _finished(form) for form in fit.forms[1:]}
    if with_others and fit.model == "flexible":
        others["flexible"] = _finished(fit)
    result = replace(_finished(fit), **others)
    for note in of_kind(result.notes, "weak_instruments"):
        quiet = phrase(
            'warnings.simplefilter("ignore", krcd.KRCDWarning)',
            shell="--quiet",
            r='suppressWarnings(..., classes = "krcd_warning")',
        )
        warn(f"{note} Use stronger instruments, or silence this with {quiet}.")
    # What the other forms alone have to say.
    said = {getattr(note, "kind", "") for note in result.notes}
    said |= {"weak_instruments", "instruments_disagree"}
    notes = [note for form in result.forms[1:] for note in form.notes]
    notes = [note for note in notes if getattr(note, "kind", "") not in said]
    return replace(result, notes=tuple(dict.fromkeys([*result.notes, *notes])))


def _finished(fit: InstrumentFit) -> HausmanResults:
    alone = replace(wording.with_doubts(fit), flexible=None, control_function=None)
    return HausmanResults(**vars(replace(alone, arms=tuple(map(_finished, fit.arms)))))


def panel_hausman_on(study: Study, **options: Any) -> PanelHausmanResults:
    fit = fit_panel(study, **options)
    notes = (*fit.notes, *check_estimates(study, fit.estimates, fit.cov_type))
    return PanelHausmanResults(**vars(replace(fit, notes=notes)))


def _estimates_table(estimates: pd.DataFrame, treatment: str) -> Table:
    rows = [[name, *map(format_number, figures)] for name, *figures in estimates.itertuples()]
    return Table([f"Coefficient of {treatment}", "coef", "std err"], rows)


def _covariance_facts(cov_type: str, clusters: str | None, count: int | None) -> list[Fact]:
    if count is None:
        return [("Covariance", cov_type)]
    return [("Covariance", cov_type), ("Clusters", f"{count:,} ({clusters or 'groups'})")]
