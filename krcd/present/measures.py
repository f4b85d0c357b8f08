"""The effect in the study's own measure: its sentences, and the tables that a referee asks for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from krcd.detection.krcd_figures import KRCDFigures
from krcd.effects.adjustment import Adjustment
from krcd.effects.tables import arm_names, compared_arms, event_name, measure_records, measures_of
from krcd.findings import of_kind
from krcd.number_format import format_interval, format_level, format_number, format_pvalue
from krcd.present.formats.table import Table

MOST_IN_BALANCE = 10
_POPULATIONS = {
    "ate": "over everyone in the two arms (the ATE)",
    "att": "over the treated (the ATT)",
}
# The notes that change how the headline is read.
_URGENT = (
    "effect_at",
    "clipped",
    "poor_overlap",
    "separation",
    "negative_weights",
    "overdispersion",
    "empty_arm",
    "conditional_ratio",  # of release 0.3.0, as is the last
    "few_sets",
    "impossible_mean",
)
_ARM_HEADINGS = {
    "person_time": "person-time",
    "competing_events": "competing",
    "adjusted_risk": "adjusted",
    "adjusted_rate": "adjusted",
    "adjusted_mean": "adjusted",
    "effective_rows": "effective rows",
}


def comparison(results: KRCDFigures, adjustment: Adjustment) -> str:
    """Such as "sex = female against male", or "a rise of 1 in dose"."""
    labels = results.labels
    if arms := compared_arms(adjustment, labels):
        return f"{labels.treatment} = {arms[1]} against {arms[0]}"
    return f"a rise of 1 in {labels.treatment}"


def formula_at(results: KRCDFigures) -> str:
    """Such as ", at age = 0", to follow the name of the formula's estimate; or ""."""
    return "".join(f", {note.fields['at']}" for note in of_kind(results.notes, "effect_at")[:1])


def measure_name(name: str, results: KRCDFigures) -> str:
    """Such as "risk ratio by 5"."""
    adjustment, horizon = results.pairs[0].fit.adjustment, results.options.horizon
    kind = measures_of(adjustment).outcome.kind if adjustment else ""
    if name == "difference" and adjustment and measures_of(adjustment).outcome.event_step == 1:
        name = {"binary": "risk_", "censored": "risk_", "rate": "rate_"}.get(kind, "") + name
    words = name.replace("_", " ").replace("rmst", "RMST").replace("rmtl", "RMTL")
    return words if horizon is None or name == "hazard_ratio" else f"{words} by {horizon:g}"


def headline(results: KRCDFigures, adjustment: Adjustment) -> list[str]:
    """What was compared, in the field's measure; then the difference, on which the bounds run."""
    labels, measures = results.labels, measures_of(adjustment)
    rows = {
        (r["measure"], r["model"]): r for r in measure_records(adjustment, labels, results.alpha)
    }
    compared, event = comparison(results, adjustment), event_name(adjustment, labels)
    outcome = labels.outcome if event is None else f"{labels.outcome} = {event}"
    opening, kind = "Adjusted for the measured covariates only,", measures.outcome.kind
    averaged = _POPULATIONS.get("" if adjustment.linear_only else results.options.estimand)
    change = f"{results.effect!r}" + (f", averaged {averaged}" if averaged else "")
    horizon = results.options.horizon
    quantity = {
        "censored": f"the risk of {outcome} by {labels.risk_time} = {horizon or 0:g}",
        "rate": f"the rate of {outcome}",
        "binary": f"the risk of {outcome}" if abs(measures.outcome.event_step - 1) < 1e-6 else "",
    }.get(kind) or (labels.outcome if labels.event is None else f"the share with {outcome}")
    if measures.lead == "difference":
        said = [f"{opening} {compared} goes with a change in {quantity} of {change}."]
    else:
        flexible, formula = (rows.get((measures.lead, model)) for model in ("flexible", "formula"))
        lead = flexible or formula
        assert lead is not None and formula is not None
        said = [
            f"{opening} the {measure_name(measures.lead, results)} of {outcome} for {compared} is "
            f"{_with_interval(lead, results.alpha)}, and its E-value is "
            f"{format_number(lead['e_value'], 3)}.",
            f"The formula as written gives {_with_interval(formula, results.alpha)}"
            f"{formula_at(results)}."
            if flexible
            else f"That is the formula's own model{formula_at(results)}.",
        ]
        if kind != "case_control" and not labels.several_rows:
            how = "The" if flexible or adjustment.linear_only else "With flexible adjustment, the"
            said.append(f"{how} change in {quantity} is {change}.")
    return said + [note for kind in _URGENT for note in of_kind(results.notes, kind)[:1]]


def _with_interval(row: dict[str, Any], alpha: float) -> str:
    estimate, low, high = format_interval(row["estimate"], row["lower"], row["upper"], 3)
    return f"{estimate} ({format_level(1 - alpha)} interval {low} to {high})"


def measures_table(results: KRCDFigures) -> Table | None:
    frame, adjustment = results.measures, results.pairs[0].fit.adjustment
    if frame is None or adjustment is None:
        return None
    labels, tail, several = results.labels, results.alpha / 2, len(results.pairs) > 1
    note = " ".join(_measures_note(results, adjustment, frame))
    caption, limits = (
        f"Effect of {labels.treatment} on {labels.outcome}",
        (f"[{tail:g}", f"{1 - tail:g}]"),
    )
    if (effect := results.effect) and not measures_of(adjustment).outcome.has_events:
        rows = [
            [
                name,
                *map(format_number, (e.estimate, e.std_err, *e.conf_int)),
                format_pvalue(e.pvalue),
            ]
            for name, e in (
                ("Flexible adjustment", effect),
                (f"Linear (OLS){formula_at(results)}", effect.ols),
            )
        ]
        header = ["", "estimate", "std err", *limits, "p-value"]
        return Table(header, rows[adjustment.linear_only :], caption, note)
    rows = [
        [
            f"{row.level}: " * several + _capital(measure_name(row.measure, results)),
            _model(row, frame) + formula_at(results) * (row.model == "formula"),
            *format_interval(row.estimate, row.lower, row.upper),
            format_pvalue(row.pvalue),
            format_number(row.e_value, 3),
        ]
        for row in frame.itertuples()
    ]
    compared = comparison(results, adjustment)
    if several:
        compared = f"each level against {labels.treatment_levels[0]}"
    header = ["", "model", "estimate", *limits, "p-value", "E-value"]
    return Table(header, rows, f"{caption}: {compared}", note)


def _model(row: Any, frame: pd.DataFrame) -> str:
    """The formula's rows for risks are named by their models, which the user did not write."""
    of_risks = "risk_ratio" in set(frame.measure) and row.model == "formula"
    names = {"least squares": "OLS", "Poisson": "Poisson"} if of_risks else {}
    return str(names.get(row.estimator, row.model))


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


def _measures_note(
    results: KRCDFigures, adjustment: Adjustment, frame: pd.DataFrame
) -> Iterator[str]:
    names, binary = set(frame.measure), adjustment.linear_treatment.values is not None
    if "flexible" not in set(frame.model):
        yield "There is no flexible estimate."
    elif "difference" in names and not of_kind(results.notes, "negative_weights"):
        where = "by overlap: most where both values of the treatment are common"
        if not binary:
            where = "by how much the treatment varies among rows with the same covariates"
        where = _POPULATIONS.get(results.options.estimand, f"weighted {where}")
        which = "estimate" if len(names) == 1 else "difference"
        if len(names) > 1:
            yield "Flexible adjustment lets the covariates act through curves and interactions."
        yield f"Where effects vary, the flexible {which} is their average, {where}."
    if names & {"odds_ratio", "rate_ratio", "hazard_ratio"}:
        yield "Odds, rate and hazard ratios compare people with the same covariates."
    if "risk_ratio" in names:
        yield (
            "OLS and Poisson are fits of the formula's terms, by least squares and by a Poisson "
            "model with robust errors. Those are two models, so they need not agree."
        )
    if "rmtl_difference" in names:
        yield (
            "Risks are cumulative incidences, and the hazard ratio is cause-specific. RMTL is the "
            "restricted mean time lost: the time from this event until the horizon."
        )
    if "rmst_difference" in names:
        yield "RMST is the restricted mean survival time: the time lived until the horizon."
    if len(results.pairs) > 1:
        yield (
            "Each flexible row rests on the people of its own two arms, so the contrasts need not "
            "add up. The formula's rows are from one model of all the arms."
        )


def arms_table(results: KRCDFigures) -> Table | None:
    frame = results.arms
    if frame is None:
        return None
    names = list(frame.columns[1:])

    def cell(name: str, value: float) -> str:
        whole = name in ("rows", "events", "competing_events", "effective_rows") or (
            name == "person_time" and value > 999
        )
        return f"{value:,.0f}" if whole else format_number(value)

    rows = [[level, *map(cell, names, values)] for level, *values in frame.itertuples(index=False)]
    said = []
    if (horizon := results.options.horizon) is not None:
        said.append(f"Events are those of the whole follow-up, and risks are by {horizon:g}.")
    if "effective_rows" in names:
        said.append("Once weighted for the estimand, an arm is worth only its effective rows.")
    header = [results.labels.treatment, *(_ARM_HEADINGS.get(name, name) for name in names)]
    return Table(
        header, rows, "The arms" if len(rows) > 1 else "The events", " ".join(said) or None
    )


def balance_table(results: KRCDFigures, top: int | None = MOST_IN_BALANCE) -> Table | None:
    frame = results.balance
    if frame is None:
        return None
    shown = frame.iloc[(-frame.smd_before.abs().fillna(9e9)).argsort(kind="stable")[:top]]
    rows = [
        [
            f"{row.level}: " * (len(results.pairs) > 1) + row.covariate,
            *map(format_number, (row.mean_reference, row.mean_level)),
            *(f"{round(smd, 3) + 0:.3f}" for smd in (row.smd_before, row.smd_after)),
        ]
        for row in shown.itertuples()
    ]
    note = "SMD is the difference of the means in standard deviations, before and after weighting."
    if len(shown) < len(frame):
        largest = frame.smd_after.abs().max()
        note += f" These are the largest {len(shown)} of {len(frame)}."
        note += f" After weighting, none is over {largest:.3f}."
    adjustment, arms = results.fit.adjustment, ["reference", "level"]
    if adjustment and len(results.pairs) == 1:
        labels = results.labels
        arms = [f"{labels.treatment} = {name}" for name in arm_names(adjustment, labels)]
    header = ["", *arms, "SMD before", "SMD after"]
    return Table(header, rows, "Balance of the covariates' means", note)
