"""Which forms of Hausman's test a study can take, and a run of one or of all on one sample."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

from krcd.data.fitted.agreement import check_estimates
from krcd.data.study import Study, needs_memory
from krcd.detection import checks
from krcd.detection.adaptive.run import Bases
from krcd.detection.hausman.control_function import fit_control_function
from krcd.detection.hausman.durbin import fit_durbin
from krcd.detection.hausman.figures import STRENGTH, InstrumentFit, over_arms, over_imputations
from krcd.detection.hausman.first_stage import TooFewInstruments
from krcd.detection.hausman.flexible import fit_flexible
from krcd.detection.hausman.likelihoods import Family, NoFiniteFit, family_of
from krcd.detection.hausman.linear_study import LinearStudy, linear_study
from krcd.detection.hausman.streamed import streamed_study
from krcd.effects.time_scales import in_memory
from krcd.engine.notes import naming
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError, FormulaError, KRCDError, LimitError, OptionError
from krcd.findings import Finding, option
from krcd.rows.memory import MemoryRows
from krcd.rows.threads import single_threaded_blas

NAMES = {"linear": "classical", "control_function": "control function", "flexible": "flexible"}


@dataclass(frozen=True)
class Forms:
    """`study` is one imputation, and one arm against the reference if there are `several_arms`.

    `tested` gives it on its own scale, with the bases that the KRCD test chose for it.
    """

    study: Study
    cov_type: str | None
    alpha: float
    progress: bool | None
    tested: Callable[[], tuple[PreparedStudy, Bases]]
    several_arms: bool = False

    @cached_property
    def family(self) -> Family:
        return family_of(self.study)

    @property
    def written(self) -> Study:
        return self.study.as_written or self.study

    def fit(self, model: str) -> InstrumentFit:
        if refusal := self.refusal(model):
            raise refusal
        with single_threaded_blas(), naming(self.study.labels):
            if model == "flexible":
                fit = fit_flexible(*self.tested(), self.alpha, lambda: self._columns)
                return replace(fit, labels=self.study.labels, nobs=self.study.rows.nobs)
            # With a normal outcome the control function is the classical test.
            if model == "linear" or (self._is_normal and not self.refusal("linear")):
                fit = fit_durbin(self.written, self._columns, self.alpha)
                notes = [*fit.notes, *self._not_a_line()]
                if not self.several_arms:
                    notes += check_estimates(self.study, fit.estimates, fit.cov_type)
                return replace(fit, model=model, notes=tuple(notes))
            # Unless constant variance was asked for, the errors are those of `krcd.test`.
            kind = "HC2" if self.cov_type is None and self._kind == "nonrobust" else self._kind
            return fit_control_function(self.study, self.family, kind, self.alpha, self.progress)

    def default(self, likelihood: bool = False) -> InstrumentFit:
        """The classical form, or else the control function, or else the flexible form.

        Events start from the control function if their `likelihood` is wanted, or in several arms.
        """
        wants_ratio = (likelihood or self.several_arms) and not self._is_normal
        linear = not wants_ratio and not self.refusal("linear")
        model = "linear" if linear else "control_function"
        obstacle = self.refusal(model)
        if obstacle is None:
            try:
                return self.fit(model)
            except NoFiniteFit as error:
                obstacle = error
            except TooFewInstruments:
                if not self.several_arms or self.study.labels.endogenous:
                    raise
                obstacle = DataError("It needs an instrument for each arm but the reference.")
        fit = self.fit("flexible")
        return replace(fit, notes=(*fit.notes, _did_not_run(model, obstacle)))

    def every(self) -> InstrumentFit:
        """The default form, which holds the others."""
        fit = self.default()
        if fit.model == "flexible":
            return fit
        others = ["control_function"] * (fit.model == "linear" and not self._is_normal)
        for model in (*others, "flexible"):
            try:
                form = self.fit(model)
            except (DataError, LimitError, OptionError) as error:
                fit = replace(fit, notes=(*fit.notes, _did_not_run(model, error)))
                continue
            if model == "flexible":
                fit = replace(fit, flexible=form)
            else:  # the first stage is the same, and so gets one F
                shared = {name: getattr(fit, name) for name in STRENGTH}
                fit = replace(fit, control_function=replace(form, **shared))
        return fit

    def refusal(self, model: str) -> KRCDError | None:
        """Why that form cannot take such a study, whatever its values."""
        labels = self.written.labels
        instead = f"Use {option('model', 'control_function')} or {option('model', 'flexible')}."
        terms = [term for term in labels.treatment_terms if term not in labels.endogenous]
        if model == "linear":
            for present, feature in (
                (labels.time, "a censored outcome"),
                (labels.offset, "an offset"),
                (labels.case_control, "a case-control sample"),
            ):
                if present:
                    return OptionError(f"The linear Hausman test cannot take {feature}. {instead}")
            if terms:
                return FormulaError(
                    f"The linear Hausman test takes {labels.treatment!r} as one linear term, and "
                    f"the formula also has {', '.join(map(repr, terms))}. {instead}"
                )
        if model == "control_function" and labels.absorbed and (terms or not self._is_normal):
            return OptionError(
                "The control function cannot take fixed effects after |. Write a factor with few "
                f"levels among the covariates, or use {option('model', 'flexible')}."
            )
        if model == "control_function" and labels.time and in_memory(self.written) is None:
            return needs_memory("Cox's model")
        return None

    @property
    def _kind(self) -> str:
        return checks.check_cov_type(self.cov_type, self.study)

    @property
    def _is_normal(self) -> bool:
        return self.family.measure == "difference"

    @cached_property
    def _columns(self) -> LinearStudy:
        """Those of the formula as written. They also serve for a first stage alone."""
        written = self.written
        if not isinstance(written.rows, MemoryRows):
            return streamed_study(PreparedStudy(written, self._kind, self.progress), False)[0]
        assert written.instruments is not None
        return linear_study(written, written.instruments, self._kind, checks.DWH)

    def _not_a_line(self) -> Iterator[str]:
        measure, whole = self.family.measure, self.family.whole
        if measure != "difference" or whole:
            what = "risk" if measure == "odds_ratio" else "count"
            yield Finding(
                "nonlinear_outcome",
                f"A {what} is seldom a straight line in the treatment. OLS and 2SLS then average "
                "over different doses and people, so the classical Hausman test can reject with "
                "nothing hidden. The flexible test allows for that.",
            )


def _did_not_run(model: str, error: Exception) -> Finding:
    words = f"The {NAMES[model]} Hausman test did not run. {error}"
    return Finding(f"no_{model}_hausman", words)


def combined(fits: Sequence[tuple[int, InstrumentFit]], whole: Study) -> InstrumentFit:
    """One result from the fits of each level, in order of level, in each imputation of `whole`."""
    models = [{form.model: form for form in fit.forms} for _, fit in fits]
    shared = [model for model in models[0] if all(model in own for own in models)]
    if not shared:
        raise DataError(
            "No form of the Hausman test runs in every arm and imputation. "
            + " ".join(dict.fromkeys(note for _, fit in fits for note in fit.notes))
        )
    forms = {}
    for model in shared:
        by_level = groupby(zip(fits, models, strict=True), key=lambda pair: pair[0][0])
        arms = [over_imputations([_alone(own[model]) for _, own in same]) for _, same in by_level]
        sample = {"labels": whole.labels, "nobs": whole.rows.nobs}
        forms[model] = arms[0] if len(arms) == 1 else over_arms(arms, **sample)
    first = forms.pop(shared[0])
    lost = {model for own in models for model in own} - {*shared}
    kinds = [f"no_{model}_hausman" for model in lost]
    notes = [n for _, fit in fits for n in fit.notes if getattr(n, "kind", "") in kinds]
    return replace(first, notes=tuple(dict.fromkeys([*first.notes, *notes])), **forms)  # type: ignore[arg-type]


def _alone(fit: InstrumentFit) -> InstrumentFit:
    return replace(fit, flexible=None, control_function=None)
