"""From a study, or one for each imputation, to its result.

An analysis is a flat list of fits, one for each arm and imputation. Each sample is prepared once,
and serves each of its targets: the test, Hausman's test, the effect, the negative controls and
their corrections.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

from krcd.data.fitted.agreement import Coefficient, check_against_model
from krcd.data.fitted.std_errors import lent_cov_type
from krcd.data.study import Study
from krcd.detection.fit import Fit, SampleFacts, bases_of, run_test
from krcd.detection.hausman.figures import InstrumentFit, with_formula_ratio
from krcd.detection.hausman.forms import Forms, combined
from krcd.effects.adjustment import fit_adjustment
from krcd.effects.arms import against_reference
from krcd.effects.controls.fitting import fit_control_outcomes
from krcd.effects.horizon import default_horizon
from krcd.effects.negative_controls import ControlFit, fit_exposure
from krcd.effects.own_scale import on_own_scale
from krcd.effects.partialling import negative_weight_notes
from krcd.effects.tables import measures_of
from krcd.effects.time_scales import since_entry
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, of_kind, option
from krcd.options import Options, resolve
from krcd.progress import progress_bar
from krcd.results.hausman import hausman_results
from krcd.results.krcd_results import KRCDResults

_Found = tuple[Fit, InstrumentFit | None]

# The ratio whose logarithm is the coefficient of each family's usual model.
_COEFFICIENTS = {
    "binomial": ("odds_ratio",),
    "poisson": ("rate_ratio", "risk_ratio"),
    "cox": ("hazard_ratio",),
}


def fit_studies(
    studies: Sequence[Study], given: dict[str, Any], progress: bool | None
) -> KRCDResults:
    flexible = given.get("method") != "paper"
    given = given | {
        "cov_type": lent_cov_type(studies[0], given.get("cov_type"), flexible=flexible)
    }
    as_given, studies = studies, [study.for_covariance(given.get("cov_type")) for study in studies]
    first = studies[0]
    labels = first.labels
    options = resolve(first.rows, stratified=labels.strata is not None, **given)
    labels.warn_of_treatment_terms()
    options, notes = _with_horizon(studies, options, progress)
    found = list(_each_fit(studies, options, progress))
    fits, hausman = [fit for fit, _ in found], None
    if instrumental := [(fit.level, own) for fit, own in found if own]:
        hausman = hausman_results(combined(instrumental, first), with_others=True)
    notes += _on_leverage(given.get("cov_type") and options.cov_type, fits[0])
    for imputation, study in enumerate(studies):
        own = [fit for fit in fits if fit.imputation == imputation]
        notes += check_against_model(study, _coefficients(own), options.cov_type)
    fits = [replace(fit, notes=(*fit.notes, *dict.fromkeys(notes))) for fit in fits]
    return KRCDResults.of_fits(as_given, options, fits, hausman)


def _each_fit(
    studies: Sequence[Study], options: Options, progress: bool | None
) -> Iterator[_Found]:
    if options.method == "paper" and studies[0].negative_controls:
        raise OptionError(
            "Negative controls need the adaptive method's adjustment for the covariates. "
            f"Leave out {option('method', 'paper')}, or the controls."
        )
    names = studies[0].labels.treatment_levels
    levels = range(1, len(names)) if len(names) > 2 else [0]
    count = len(levels) * len(studies)
    inner, outer = (progress, False) if count == 1 else (False, progress)

    @cache
    def exposure(imputation: int, place: int) -> ControlFit:
        """It is adjusted for the treatment on the rows of all the arms, so they share its fit."""
        return fit_exposure(studies[imputation], place, options, inner)

    with progress_bar(count, "Testing", unit="fits", show=outer) as advance:
        for level, imputation in product(levels, range(len(studies))):
            advance(1)
            study = against_reference(studies[imputation], level) if level else studies[imputation]
            try:
                exposures = partial(exposure, imputation)
                fit, hausman = _fit_targets(study, options, exposures, inner, bool(level))
            except DataError as error:
                if not level:
                    raise
                raise DataError(f"Comparing {names[level]} with {names[0]}: {error}") from error
            facts = SampleFacts.of(study)
            yield replace(fit, sample=facts, level=level, imputation=imputation), hausman


def _fit_targets(
    study: Study,
    options: Options,
    exposure: Callable[[int], ControlFit],
    progress: bool | None,
    several_arms: bool,
) -> _Found:
    own = on_own_scale(study, options.horizon, progress)
    sample = PreparedStudy(own, options.cov_type, progress)
    bases, hausman = cache(bases_of), None
    if study.instrument_names is not None:
        shared = options.cov_type, options.alpha, progress
        hausman = Forms(study, *shared, lambda: (sample, bases(sample)), several_arms).every()
    fit = run_test(sample, options, bases)
    bases.cache_clear()  # their matrices are the largest of a wide study
    if options.method == "paper":
        return fit, hausman
    main = fit_adjustment(sample, options.estimand, options.horizon, measures=True)
    adjustment = main.adjustment
    outcomes, corrections = fit_control_outcomes(study, sample, main, options)
    controls = (
        exposure(place) if each.kind == "exposure" else outcomes[place]
        for place, each in enumerate(study.negative_controls)
    )
    fit = replace(
        fit,
        adjustment=adjustment,
        controls=tuple(controls),
        corrections=corrections,
        notes=fit.notes + negative_weight_notes(adjustment.flexible),
    )
    return fit, hausman and with_formula_ratio(hausman, measures_of(adjustment))


def _with_horizon(
    studies: Sequence[Study], options: Options, progress: bool | None
) -> tuple[Options, list[str]]:
    time = studies[0].labels.risk_time
    if any(study.labels.several_rows != studies[0].labels.several_rows for study in studies):
        raise DataError(
            "The imputations do not agree on whether a person has several rows. Pass the column "
            f"that names each person as {option('groups')}."
        )
    if studies[0].labels.several_rows and options.horizon is not None:
        (why,) = of_kind(studies[0].labels.notes, "several_rows")
        raise OptionError(f"Leave {named('horizon')} out. {why}")
    if time is None and options.horizon is not None:
        raise OptionError(
            f"{named('horizon')} is for a censored outcome. Write the outcome as Surv(time, "
            "event), "
            f"or leave {named('horizon')} out."
        )
    if time is None or options.horizon is not None:
        return options, []
    horizon = min(default_horizon(since_entry(study), progress) for study in studies)
    said = (
        f"The horizon is {time} = {horizon:g}, the latest at which a quarter of the rows in each "
        f"arm are still followed. Choose your own in advance, with {option('horizon')}."
    )
    return replace(options, horizon=horizon), [Finding("default_horizon", said, horizon=horizon)]


def _on_leverage(asked: str | None, fit: Fit) -> list[Finding]:
    measures = fit.adjustment and fit.adjustment.measures
    if asked not in ("HC2", "HC3") or not measures or not any(r.is_ratio for r in measures.rows):
        return []
    used = "HC1's errors" if asked == "HC3" else "the errors that they have by default"
    said = (
        f"The formula's ratios have no {asked} errors, and take {used}. "
        f"{option('cov_type', 'HC1')} makes them robust."
    )
    return [Finding("other_errors", said, cov_type=asked)]


def _coefficients(fits: Sequence[Fit]) -> dict[str, list[Coefficient]]:
    """The treatment's in the formula as written, for each level and each family that was fitted."""
    found: dict[str, list[Coefficient]] = {}
    for adjustment in filter(None, (fit.adjustment for fit in fits)):
        assert adjustment.measures is not None
        line = adjustment.linear
        classical = (line.noise / line.spread / line.rows_left) ** 0.5
        own = Coefficient(line.estimate, line.estimates.std_err("effect"), classical)
        found.setdefault("gaussian", []).append(own)
        if any(getattr(note, "kind", "") == "separation" for note in adjustment.measures.notes):
            continue
        for family, names in _COEFFICIENTS.items():
            for row in filter(None, (adjustment.measures.get(name, "formula") for name in names)):
                own = Coefficient(row.estimates["effect"], row.estimates.std_err("effect"))
                found.setdefault(family, []).append(own)
    return {family: values for family, values in found.items() if len(values) == len(fits)}
