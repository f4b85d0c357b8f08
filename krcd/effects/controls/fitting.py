"""Each negative control outcome's test and correction, by groups that share a sample."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from krcd.data.study import Study
from krcd.effects.adjustment import Adjusted, adjust
from krcd.effects.controls.correctors import (
    Corrector,
    fourth_powers,
    no_correction,
    with_proximal,
)
from krcd.effects.controls.differences import (
    Difference,
    SideSums,
    differences,
    partial_regression,
)
from krcd.effects.controls.kinds import ControlOutcome, describe_controls
from krcd.effects.controls.ratios import FEWEST_EVENTS, Fitted, Scores, likelihood_ratio
from krcd.effects.controls.shared_fit import FIRST_CONTROL, SharedFit, Task, exposure_column
from krcd.effects.corrections.calibration import EMPIRICAL_FROM
from krcd.effects.corrections.correction import Correction
from krcd.effects.measures.measure import Measure
from krcd.effects.negative_controls import (
    LEAST_NOISE,
    ControlFit,
    Determined,
    control_study,
    determined,
    having_controls,
    untestable,
    without_follow_up,
)
from krcd.effects.outcome import SPARSE_BELOW
from krcd.effects.own_scale import on_own_scale
from krcd.effects.propensity import Propensity, propensity_on
from krcd.effects.tables import measures_of
from krcd.engine.basis.column_summary import UnusableColumn
from krcd.engine.likelihood.predictors import needs_sample
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError
from krcd.findings import Finding, named
from krcd.options import Options
from krcd.progress import progress_bar
from krcd.rows.blocks import Block, stacked
from krcd.rows.memory import MemoryRows
from krcd.rows.threads import single_threaded_blas

# Of a Dask frame, the most values that are brought into memory for the controls' likelihoods.
MOST_GATHERED = 50_000_000


def fit_control_outcomes(
    recorded: Study, sample: PreparedStudy, main: Adjusted, options: Options, flexible: bool = True
) -> tuple[dict[int, ControlFit], tuple[Correction, ...]]:
    """The tests by the controls' places, and the corrections in order.

    `sample` is the study on its own scale, and `recorded` has its outcome as it was recorded.
    """
    if not any(control.kind == "outcome" for control in recorded.negative_controls):
        return {}, ()
    if recorded.labels.several_rows:  # whose own scale splits rows, and would repeat the controls
        sample, main = sample.on(without_follow_up(recorded)), main._replace(basis=None)
    every = describe_controls(sample.study, measures_of(main.adjustment).lead, sample.progress)
    outcomes = [each for each in every if each.control.kind == "outcome"]
    exposures = [each._replace(kind="continuous") for each in every if each not in outcomes]
    show = sample.progress if outcomes[1:] else False
    with (
        single_threaded_blas(),
        progress_bar(len(outcomes), "Negative controls", unit="controls", show=show) as advance,
    ):
        work = _Work(recorded, sample, main, options, flexible, advance)
        for group in _groups(work.usable(outcomes)):
            work.fit(group, exposures)
    return work.tests, tuple(work.corrections[place] for place in sorted(work.corrections))


def _groups(controls: Sequence[ControlOutcome]) -> Iterator[list[ControlOutcome]]:
    """The earlier outcome stands alone, so that naming another control does not move it."""
    groups: dict[Hashable, list[ControlOutcome]] = defaultdict(list)
    for each in controls:
        groups[each.missing, each.control.earlier].append(each)
    yield from groups.values()


@dataclass
class _Work:
    recorded: Study
    sample: PreparedStudy
    main: Adjusted
    options: Options
    flexible: bool
    advance: Callable[[int], None]
    tests: dict[int, ControlFit] = field(default_factory=dict)
    corrections: dict[int, Correction] = field(default_factory=dict)

    def usable(self, controls: Sequence[ControlOutcome]) -> list[ControlOutcome]:
        rows = self.sample.study.rows
        on_disk = not isinstance(rows, MemoryRows)
        repeated = self.recorded.labels.several_rows and rows.n_groups is None
        for each in controls:
            if not each.varies:
                why = "no row has its event" if not each.high else "it does not vary"
                self._give_up(each, why if each.nobs else "no row has a value of it")
            elif each.has_own_time and self.recorded.labels.absorbed:
                self._give_up(each, "its own follow-up needs a likelihood, with no fixed effects")
            elif repeated and each.control.entry is None and each.control.offset is None:
                self._give_up(each, _REPEATED.format(named("groups")))
            elif each.kind == "censored" and on_disk and needs_sample(each.nobs):
                self._give_up(each, _NEEDS_MEMORY)
            self.corrections[each.place] = Correction(each.control.name, each.control.earlier)
        return [each for each in controls if each.place not in self.tests]

    def fit(self, group: list[ControlOutcome], exposures: Sequence[ControlOutcome]) -> None:
        # A rate's rows are weighted by person-time, which suits only controls that accrue over it.
        rates = self.recorded.labels.offset is not None
        tested = [each for each in group if not rates or each.kind == "rate"]
        try:
            self._on(self._sample_with(group), group, tested, correct=True)
        except Determined:
            raise
        except DataError as error:
            for each in group:
                self.corrections[each.place] = no_correction(each.control, error)
        else:
            self._proximal(group, exposures)
            self._effect_without(group[0])
        if rest := [each for each in group if each.place not in self.tests]:
            self._without_outcome(rest)
        if len(group) == 1 and len(self.corrections) < EMPIRICAL_FROM:
            self._as_sole_outcome(group[0])

    def _as_sole_outcome(self, each: ControlOutcome) -> None:
        """With nothing to share, a control gets the very figures that it would as the outcome."""
        found = self.tests[each.place]
        if found.fit is None or found.timed or self.recorded.labels.case_control:
            return
        with suppress(DataError):
            study = control_study(self.recorded, each.place, self.sample.progress)
            fit, ratio = adjust(self.sample.on(study)).flexible, found.ratio
            if ratio and ratio.unit and fit.means:
                ratio = Measure.ratio_of(ratio.name, fit.means, ratio.unit)
            self.tests[each.place] = replace(found, fit=fit, ratio=ratio)

    def _sample_with(self, controls: Sequence[ControlOutcome]) -> PreparedStudy:
        if not (places := [own.place for own in controls if own.missing or own.control.columns]):
            return self.sample
        return self.sample.on(having_controls(self.sample.study, places, self.sample.progress))

    def _without_outcome(self, group: list[ControlOutcome]) -> None:
        """The tests alone, with a control in the place of Y."""
        first = max(group, key=lambda each: not each.has_events)
        try:
            study = control_study(self.recorded, first.place, self.sample.progress)
            group = [e._replace(kind="count") if e.kind == "rate" else e for e in group]
            self._on(self.sample.on(study), group, group, correct=False)
        except Determined:
            raise
        except DataError as error:
            if not first.has_events:
                raise untestable(first.control.name, error) from None
            self._give_up(first, f"it has no fit of its own. {str(error).removesuffix('.')}")
            if rest := [each for each in group if each.place not in self.tests]:
                self._without_outcome(rest)

    def _shared_fit(self, sample: PreparedStudy, controls: Sequence[ControlOutcome]) -> SharedFit:
        """A few controls may widen the basis. Among many, one would do so by chance."""
        many = len(controls) >= EMPIRICAL_FROM and sample is self.sample
        return SharedFit.of(sample, controls, self.main.basis if many else None, self.flexible)

    def _on(
        self,
        sample: PreparedStudy,
        group: list[ControlOutcome],
        tested: list[ControlOutcome],
        correct: bool,
    ) -> None:
        """One pass for the tests of those that are `tested`, and to `correct` by all of them."""
        shared, labels = self._shared_fit(sample, group), sample.study.labels
        column_of = {each.place: column for column, each in enumerate(group, FIRST_CONTROL)}
        correctors = []
        for each in group if correct else ():
            try:
                correctors.append(Corrector.of(shared, column_of[each.place], labels))
            except DataError as error:
                self.corrections[each.place] = no_correction(each.control, error)
        tested = [each for each in tested if self._has_noise(shared, column_of[each.place])]
        columns = [column_of[each.place] for each in tested]
        propensity = self._propensity(sample, shared) if tested else None
        modelled = [
            column_of[each.place] for each in tested if _needs_model(each, bool(propensity))
        ]
        in_memory = isinstance(shared.model.space.rows, MemoryRows)
        if not in_memory and shared.nobs * (8 * len(group) + 10) > MOST_GATHERED:
            modelled = []

        treatment, sandwich = self.main.adjustment.treatment, shared.model.sandwich
        sums = SideSums(group, columns, shared.effects, treatment, propensity, sandwich)
        timed = [column for column in modelled if group[column - FIRST_CONTROL].has_own_time]
        exposures = {column: exposure_column(group, column) for column in timed}
        fitted = [*modelled, *(first + k for first in exposures.values() for k in range(2))]
        scores = Scores(
            fitted, shared.units, shared.effects, sandwich.df_model, shared.nobs, propensity
        )
        tasks: list[Task] = [fourth_powers, *[sums] * bool(tested), *[scores] * bool(modelled)]
        equations = [own for each in correctors for own in each.equations]
        if not propensity:
            equations += [partial_regression(shared, own, labels.case_control) for own in columns]
        solved, (powers, *totals) = shared.solve(equations, tasks)

        remaining = iter(solved)
        for corrector in correctors:
            place, figures = corrector.control.place, [next(remaining) for _ in corrector.equations]
            estimates = [each.estimates for each in figures]
            self.corrections[place] = corrector.correction(estimates, powers[:, column_of[place]])
        if not tested:
            return
        data = stacked(totals[1]) if modelled else None
        each_difference = differences(shared, sums, totals[0], list(remaining))
        for each, column, difference in zip(tested, columns, each_difference, strict=True):
            own = None
            if data is not None and column in modelled:
                own = data, scores.predictors(data, column, exposures.get(column))
            self._keep(each, shared, difference, self._ratio(sample, each, difference, own))

    def _has_noise(self, shared: SharedFit, column: int) -> bool:
        each, spread = shared.controls[column - FIRST_CONTROL], shared.spreads[column]
        if shared.products[column, column] > LEAST_NOISE * spread:
            return True
        # A control with a few events can be fitted exactly by chance.
        if not each.has_events or (each.kind == "binary" and spread >= SPARSE_BELOW * each.step**2):
            raise determined(each.control.name)
        self._give_up(each, "the other columns all but determine it")
        return False

    def _ratio(
        self,
        sample: PreparedStudy,
        each: ControlOutcome,
        found: Difference,
        model: tuple[Block, Fitted] | None,
    ) -> Measure | None:
        """By a likelihood on the rows and predictors of a `model`; else of the weighted arms."""
        if each.measure == "difference":
            return None
        scale = self.main.adjustment.linear_treatment
        step = scale.sd if scale.values is None else scale.values[1] - scale.values[0]
        if model is not None and not (found.means and found.fewest < FEWEST_EVENTS):
            with suppress(DataError, UnusableColumn):
                own = likelihood_ratio(sample, *model, each, step, found.fewest)
                return Measure(each.measure, "flexible", own.estimates, found.counts)
        return Measure.ratio_of(each.measure, found.means, 1 / step) if found.means else None

    def _keep(
        self, each: ControlOutcome, shared: SharedFit, found: Difference, ratio: Measure | None
    ) -> None:
        if each.has_own_time and ratio is None:
            self._give_up(each, "its likelihood could not be fitted on these rows")
            return
        self.tests[each.place] = ControlFit(
            each.control.name,
            "outcome",
            None if each.has_own_time else found.fit,
            linear=shared.chosen is None and self.flexible,
            ratio=ratio,
            nobs=shared.nobs,
            timed=each.has_own_time or each.kind == "rate",
        )
        self.advance(1)

    def _give_up(self, each: ControlOutcome, why: str) -> None:
        name = each.control.name
        said = f"The negative control {name} is not tested, since {why}."
        note = Finding("untested_control", said, control=name, why=why)
        self.tests[each.place] = ControlFit(
            name, "outcome", None, False, None, each.nobs, notes=(note,)
        )
        self.corrections[each.place] = Correction(name, each.control.earlier)
        self.advance(1)

    def _propensity(self, sample: PreparedStudy, shared: SharedFit) -> Propensity | None:
        values = self.main.adjustment.treatment.values
        if self.main.propensity is None or shared.chosen is None or values is None:
            return None
        if self.recorded.labels.case_control:
            return None
        is_main = sample is self.sample and self.main.basis is not None
        return self.main.propensity if is_main else propensity_on(shared.chosen, values)

    def _proximal(self, group: list[ControlOutcome], exposures: Sequence[ControlOutcome]) -> None:
        """A fit of its own, so that naming an exposure moves no other correction."""
        found = {each.place: self.corrections[each.place] for each in group}
        group = [e for e in group if found[e.place].figures and found[e.place].as_differences]
        if not (group and exposures):
            return
        each = [found[own.place] for own in group]
        try:
            columns = [*group, *exposures]
            shared: SharedFit | DataError = self._shared_fit(self._sample_with(columns), columns)
        except DataError as error:
            shared = error
        names = tuple(own.control.name for own in exposures)
        for own, correction in zip(group, with_proximal(each, shared, names), strict=True):
            self.corrections[own.place] = correction

    def _effect_without(self, each: ControlOutcome) -> None:
        """The study's own measure, without the covariates that read the earlier outcome."""
        found, lead = self.corrections[each.place], measures_of(self.main.adjustment).lead
        sample, estimand, horizon = self.sample, self.options.estimand, self.options.horizon
        if not (each.control.columns and found.figures) or (lead, estimand) == _AS_CORRECTED:
            return
        with suppress(DataError):
            study = having_controls(self.recorded, [each.place], sample.progress)
            own = sample.on(on_own_scale(replace(study, written=None), horizon, sample.progress))
            measures = measures_of(adjust(own, estimand, horizon, measures=True, curves=False))
            self.corrections[each.place] = replace(found, effect=measures.best(lead))


_AS_CORRECTED = "difference", "overlap"
_REPEATED = (
    "a person's rows may repeat it. Give each row's follow-up, as Surv(start, stop, event), or the "
    "person as {}"
)
_NEEDS_MEMORY = "its likelihood needs all the rows in memory. Pass data.compute() for it"


def _needs_model(control: ControlOutcome, has_propensity: bool) -> bool:
    """Risks and rates of two arms are compared as they are weighted, as the study's risks are."""
    conditional = control.has_own_time or control.measure == "odds_ratio"
    return control.measure != "difference" and (conditional or not has_propensity)
