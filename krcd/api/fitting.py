"""From a study, or one for each imputation, to its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from krcd.data.fitted.agreement import check_against_model
from krcd.data.study import Study
from krcd.detection.fit import Fit, fit_study
from krcd.effects.arms import against_reference
from krcd.effects.horizon import default_horizon
from krcd.effects.own_scale import on_own_scale
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, option
from krcd.options import Options, resolve
from krcd.progress import progress_bar
from krcd.results.hausman import hausman_on
from krcd.results.krcd_results import KRCDResults

# The ratio whose logarithm is the coefficient of each family's usual model.
_COEFFICIENTS = {
    "binomial": ("odds_ratio",),
    "poisson": ("rate_ratio", "risk_ratio"),
    "cox": ("hazard_ratio",),
}


def fit_studies(
    studies: Sequence[Study], given: dict[str, Any], progress: bool | None
) -> KRCDResults:
    studies = [study.for_covariance(given.get("cov_type")) for study in studies]
    first = studies[0]
    labels = first.labels
    options = resolve(first.rows, stratified=labels.strata is not None, **given)
    hausman = None
    if first.instruments is not None:
        if len(studies) > 1:
            raise OptionError(
                "The Hausman test cannot take multiple imputations. "
                f"Leave {named('instruments')} out, or test one imputation."
            )
        hausman = hausman_on(first, cov_type=options.cov_type, alpha=options.alpha)
    labels.warn_of_treatment_terms()
    options, notes = _with_horizon(studies, options, progress)
    levels = labels.treatment_levels[1:] if len(labels.treatment_levels) > 2 else ()
    pairs = [[against_reference(study, k) for study in studies] for k in range(1, len(levels) + 1)]
    pairs = pairs or [studies]
    fits = _fit_each(pairs, options, progress, named_pairs=bool(levels))
    notes += _on_leverage(given.get("cov_type") and options.cov_type, fits[0][0])
    for study, *own in zip(studies, *fits, strict=True):
        notes += filter(None, [check_against_model(study.labels, _coefficients(own))])
    results = [
        KRCDResults.of_imputations(
            pair,
            options,
            [replace(fit, notes=(*fit.notes, *dict.fromkeys(notes))) for fit in own],
            hausman,
        )
        for pair, own in zip(pairs, fits, strict=True)
    ]
    return KRCDResults.of_contrasts(studies, results) if levels else results[0]


def _with_horizon(
    studies: Sequence[Study], options: Options, progress: bool | None
) -> tuple[Options, list[str]]:
    time = studies[0].labels.time
    if time is None and options.horizon is not None:
        raise OptionError(
            f"{named('horizon')} is for a censored outcome. Write the outcome as Surv(time, "
            "event), "
            f"or leave {named('horizon')} out."
        )
    if time is None or options.horizon is not None:
        return options, []
    horizon = min(default_horizon(study, progress) for study in studies)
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


def _fit_each(
    pairs: Sequence[Sequence[Study]], options: Options, progress: bool | None, named_pairs: bool
) -> list[list[Fit]]:
    count = len(pairs) * len(pairs[0])
    inner, outer = (progress, False) if count == 1 else (False, progress)
    with progress_bar(count, "Testing", unit="fits", show=outer) as advance:

        def fit(study: Study) -> Fit:
            advance(1)
            try:
                return fit_study(on_own_scale(study, options.horizon, inner), options, inner)
            except DataError as error:
                if not named_pairs:
                    raise
                reference, level = study.labels.treatment_levels
                raise DataError(f"Comparing {level} with {reference}: {error}") from error

        return [[fit(study) for study in pair] for pair in pairs]


def _coefficients(fits: Sequence[Fit]) -> dict[str, list[float]]:
    """The treatment's in the formula as written, for each level and each family that was fitted."""
    found: dict[str, list[float]] = {}
    for adjustment in filter(None, (fit.adjustment for fit in fits)):
        assert adjustment.measures is not None
        found.setdefault("gaussian", []).append(adjustment.linear.estimate)
        if any(getattr(note, "kind", "") == "separation" for note in adjustment.measures.notes):
            continue
        for family, names in _COEFFICIENTS.items():
            for row in filter(None, (adjustment.measures.get(name, "formula") for name in names)):
                found.setdefault(family, []).append(row.estimates["effect"])
    return {family: values for family, values in found.items() if len(values) == len(fits)}
