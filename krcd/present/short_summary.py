"""The summary on one screen: the answer, the checks, the effect, and what changes their reading."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from krcd.detection.krcd_figures import calibration_of
from krcd.effects.sensitivity.bias import robustness_value
from krcd.effects.tables import event_name
from krcd.engine.notes import listed
from krcd.findings import of_kind, phrase
from krcd.number_format import format_interval, format_level, format_number, format_share
from krcd.present import checks
from krcd.present.calibration import assumption
from krcd.present.effect_rows import (
    CALIBRATED,
    FLEXIBLE,
    INSTRUMENTAL,
    WRITTEN,
    EffectRow,
    adjusted,
    effect_rows,
    own_measure,
)
from krcd.present.formats.document import Document
from krcd.present.formats.table import Table
from krcd.present.measures import arms_table, comparison, formula_at, measure_name
from krcd.present.negative_controls import without_person_time
from krcd.present.sensitivity import doubts
from krcd.present.sentences import KRCDFindings
from krcd.present.verdict import on_little_variation
from krcd.present.z_table import z_table

_ADJUSTMENTS = {
    WRITTEN: "As written",
    FLEXIBLE: "Flexible adjustment",
    CALIBRATED: "Calibrated by the controls",
    INSTRUMENTAL: "Instrumental",
}
# Kinds of note that change no reading, or that the verdict and the tables already give. A note of
# any other kind is shown.
_ROUTINE = {
    *("model_errors", "std_err_factor"),
    *("coding", "collapsed", "zero_weights", "singletons", "default_groups", "default_horizon"),
    *("arms", "hausman_by_arm", "flexible_hausman", "imputations", "blind", "unrelated_control"),
    "hazard_strata",
    "empty_control_arm",
}


def short_summary(results: KRCDFindings, top: int | None) -> Document:
    labels, arms = results.labels, arms_table(results)
    tables = [
        checks.checks_table(results),
        effect_table(results),
        z_table(results, top, full=False),
        arms and replace(arms, caption=None, note=None),
    ]
    outcome = f"{labels.outcome} = {labels.event}" if labels.competing else labels.outcome
    title = f"Is the effect of {labels.treatment} on {outcome} confounded?"
    paragraphs = [*reading_notes(results), _sample(results)]
    return Document(title, [], list(filter(None, tables)), paragraphs, lead=[verdict(results)])


def verdict(results: KRCDFindings) -> str:
    """Whether the effect is confounded, how large it is, and what would explain it away."""
    return " ".join([checks.answer(results), *_on_effect(results)])


def _on_effect(results: KRCDFindings) -> Iterator[str]:
    labels, adjustment = results.labels, results.fit.adjustment
    if results.contrasts and results.measures is not None:
        yield f"Each level of {labels.treatment} is compared with {labels.treatment_levels[0]}."
    if adjustment is None:
        return
    rows, event = effect_rows(results, results), event_name(adjustment, labels)
    main, outcome = adjusted(rows), labels.outcome + ("" if event is None else f" = {event}")
    name = measure_name(main.measure, results)
    what = f"the {name} {'in' if 'difference' in name else 'of'} {outcome}"
    what += f" for {comparison(results, adjustment)}"
    calibrated = next((row for row in rows if row.adjustment == CALIBRATED), None)
    if calibrated and calibrated.measure == main.measure:
        yield (
            f"Allowing for the controls, {what} is {_in_words(calibrated, results.alpha)}, where "
            f"the covariates alone give {format_number(main.estimate, 3)}."
        )
        return
    yield f"Adjusted for the measured covariates, {what} is {_in_words(main, results.alpha)}."
    if main.lower <= (main.measure != "difference") <= main.upper:  # its interval holds no effect
        return
    both = f"both {labels.treatment} and {labels.outcome}"
    if main.measure == "difference":
        share = format_share(robustness_value(adjustment.flexible))
        if (estimand := results.options.estimand) != "overlap":
            both = f"{labels.outcome}, and as much of the {estimand.upper()}'s weights,"
        yield f"A confounder explaining {share} of the residual variance of {both} could erase it."
    elif main.e_value is not None and math.isfinite(main.e_value):
        size = format_number(main.e_value, 3)
        yield f"A confounder with a risk ratio of {size} for {both} could explain it away."


def _in_words(row: EffectRow, alpha: float) -> str:
    estimate, lower, upper = format_interval(row.estimate, row.lower, row.upper, 3)
    return f"{estimate} ({format_level(1 - alpha)} interval {lower} to {upper})"


def effect_table(results: KRCDFindings) -> Table | None:
    if results.measures is None:
        return None
    measure, lines = own_measure(results.pairs[0]), []
    for pair in results.pairs:
        level = f"{pair.labels.treatment_levels[1]}: " if results.contrasts else ""
        for row in effect_rows(results, pair):
            name = _ADJUSTMENTS[row.adjustment]
            if row.adjustment == FLEXIBLE and row.measure in ("difference", "risk_ratio"):
                name += {"ate": " (ATE)", "att": " (ATT)"}.get(results.options.estimand, "")
            name += formula_at(results) * (row.adjustment in (WRITTEN, INSTRUMENTAL))
            if row.measure != measure:
                name += f" ({measure_name(row.measure, results)})"
            e_value = "" if row.e_value is None else format_number(row.e_value, 3)
            figures = format_interval(row.estimate, row.lower, row.upper, 3)
            lines.append([level + name, *figures, e_value])
    name, tail = measure_name(measure, results), results.alpha / 2
    header = [name[0].upper() + name[1:], "estimate", f"[{tail:g}", f"{1 - tail:g}]", "E-value"]
    return Table(header, lines)


def reading_notes(results: KRCDFindings) -> list[str]:
    """Those that change how a figure is read. Of several of one kind, the first stands for all."""
    notes, hausman = list(_on_checks(results)), results.hausman
    for pair in results.pairs:
        if adjustment := pair.fit.adjustment:
            notes += doubts(adjustment.flexible, pair.labels, "the flexible")
            notes += on_little_variation(pair, adjustment)
    of_instruments = (
        note
        for form in (hausman.forms if hausman else ())
        for note in form.notes
        if form.pvalue < form.alpha or not of_kind([note], "nonlinear_outcome")  # why it may reject
    )
    by_kind: dict[str, list[str]] = {}
    for note in dict.fromkeys(
        filter(None, [*notes, *results.caveats, *of_instruments, *results.notes])
    ):
        fields = getattr(note, "fields", {})
        kind = fields.get("of") or getattr(note, "kind", "")
        if kind not in _ROUTINE:
            alike = "control" in fields or "of" in fields or kind == "weak_instruments"
            by_kind.setdefault(kind if alike and kind else note, []).append(note)
    return [_standing_for(first, rest) for first, *rest in by_kind.values()]


def _standing_for(first: str, rest: list[str]) -> str:
    def subject(note: str) -> str:
        fields = getattr(note, "fields", {})
        return str(fields.get("control") or fields.get("level") or "")

    others = [name for name in dict.fromkeys(map(subject, rest)) if name != subject(first)]
    return f"{first} The like holds for {listed(others)}." if others else first


def _on_checks(results: KRCDFindings) -> Iterator[str]:
    if found := next(filter(None, map(calibration_of, results.pairs)), None):
        whose = "The first calibrated row" if results.contrasts else "The calibrated row"
        yield whose + assumption(found, results.alpha).removeprefix("That")
    yield without_person_time(results)
    reasons = ", and ".join(results.blind)
    if reasons and reasons not in checks.answer(results):
        how = "can see little here" if results.testable else "cannot be made here"
        yield f"The KRCD test {how}, because {reasons}."


def _sample(results: KRCDFindings) -> str:
    labels, horizon = results.labels, results.options.horizon
    said = [
        f"{results.nobs:,} rows were used"
        + f", and {results.n_dropped:,} dropped" * bool(results.n_dropped)
    ]
    if results.n_groups is not None:
        ways = " and ".join(filter(None, (labels.groups, labels.second_groups)))
        said.append(f"errors are clustered on {ways}")
    if labels.weights:
        said.append(f"the weights are {labels.weights}")
    if count := len(results.imputation_pvalues):
        said.append(f"{count} imputations are pooled")
    if horizon is not None and results.arms is not None and "risk" in results.arms:
        said.append(f"risks are by {labels.risk_time} = {horizon:g}, and events of all follow-up")
    whole = phrase("summary(full=True)", r="summary(full = TRUE)", shell="--full")
    return f"{'; '.join(said)}. See {whole} for every table."
