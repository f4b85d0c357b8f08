"""Negative controls (Lipsitch, Tchetgen Tchetgen and Cohen 2010): their table and sentences."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from krcd.data.study import Labels
from krcd.detection.krcd_figures import KRCDFigures
from krcd.effects.negative_controls import ControlFit
from krcd.findings import Finding, of_kind
from krcd.number_format import format_level, format_number, format_pvalue, pvalue_in_prose
from krcd.present.formats.table import Table

MOST_NAMED = 3  # in one sentence
_INITIALS = {"risk_ratio": "RR", "odds_ratio": "OR", "rate_ratio": "IRR", "hazard_ratio": "HR"}
# Of each kind of note: what is said of one control, and of several.
_DOUBTS = {
    "linear_control": (
        "The negative control {} is adjusted only linearly, since flexible adjustment leaves "
        "nothing to compare. A curve can then pass for an effect.",
        "The negative controls {} are adjusted only linearly, since flexible adjustment leaves "
        "nothing to compare. A curve can then pass for an effect.",
    ),
    "thin_control": (
        "The p-value of the negative control {} rests on few rows or clusters.",
        "The p-values of the negative controls {} rest on few rows or clusters.",
    ),
    "empty_control_arm": (
        "The negative control {} has no event in one arm: read its interval, and not its ratio.",
        "The negative controls {} have no event in one arm: read their intervals, and not their "
        "ratios.",
    ),
    "control_over_person_time": (
        "The negative control {} is taken to count events over the study's person-time. If it "
        "does not, write it as a condition, such as I(x > 0).",
        "The negative controls {} are taken to count events over the study's person-time. Write "
        "any that does not as a condition, such as I(x > 0).",
    ),
    "untested_control": (
        "The negative control {} is not tested, since {why}.",
        "The negative controls {} are not tested. For each, {why}.",
    ),
}


def some_of(names: Sequence[str], most: int = MOST_NAMED) -> str:
    """Such as "a, b, c and 12 others"."""
    if len(names) > most + 1:
        return f"{', '.join(names[:most])} and {len(names) - most} others"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def controls_table(frame: pd.DataFrame, labels: Labels, alpha: float) -> Table:
    """Each control in its own measure. Where there are ratios, the measure replaces the error."""
    ratios, rows = frame.ratio.notna().any(), []
    alike = len(frame) > MOST_NAMED and "level" not in frame and (frame.kind == "outcome").all()
    for row in frame.itertuples():
        limits, beside = (row.lower, row.upper), format_number(row.std_err)
        figures = [format_number(row.estimate), beside, *map(format_number, limits)]
        if ratios:
            own = row.ratio, row.ratio_lower, row.ratio_upper
            shown = own if row.measure in _INITIALS else (row.estimate, *limits)
            measure = _INITIALS.get(row.measure, "diff" * (row.measure == "difference"))
            figures = [measure, *(format_number(value, 3) for value in shown)]
        pvalues = map(format_pvalue, (row.pvalue, row.pvalue_bonferroni))
        name = row.Index if alike else " on ".join(_pair(row, labels))
        rows.append([name, *figures, *pvalues, f"{row.nobs:,}"])
    first = ["", "estimate"] if ratios else ["estimate", "std err"]
    header = ["", *first, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "p-value", "Bonf. p", "rows"]
    note = "Each is adjusted as the effect is. They do not enter the test's p-value."
    present = set(frame.measure)
    if key := [
        f"{a}: {name.replace('_', ' ')}" for name, a in _INITIALS.items() if name in present
    ]:
        note += f" {'; '.join(key)}."
    return Table(header, rows, "Negative controls: effects that should be nil", note)


def _pair(row: Any, labels: Labels) -> tuple[str, str]:
    """What is taken for the cause, and what for the outcome."""
    if row.kind != "outcome":
        return row.Index, labels.outcome
    return labels.treatment + (f" = {row.level}" if hasattr(row, "level") else ""), row.Index


def short_reading(frame: pd.DataFrame, alpha: float) -> str:
    """Such as "19 show an effect, where 2 are expected". Each is taken at the level `alpha`."""
    tested = frame.pvalue.dropna()
    shown, expected = int((tested < alpha).sum()), alpha * len(tested)
    if len(tested) < 2:
        return "Not testable" if tested.empty else f"Shows {'an' if shown else 'no'} effect"
    if not shown:
        return "None shows an effect"
    number = f"{expected:.{1 if expected < 10 else 0}f}".removesuffix(".0")
    verbs = "shows" if shown == 1 else "show", "is" if number == "1" else "are"
    return f"{shown} {verbs[0]} an effect, where {number} {verbs[1]} expected"


def controls_reading(results: KRCDFigures) -> str:
    frame, labels, alpha = results.negative_controls, results.labels, results.alpha
    if frame is None:
        return ""
    if frame.pvalue.isna().all():
        return "No negative control could be tested."
    flagged = frame[frame.pvalue_bonferroni < alpha].sort_values("pvalue", kind="stable")
    pvalue = pvalue_in_prose(frame.pvalue_bonferroni.min())
    pvalue = f"smallest {pvalue} after Bonferroni" if len(frame) > 1 else pvalue
    counted = ""
    if frame.pvalue.count() > MOST_NAMED and (frame.pvalue < alpha).any():
        counted = f" Taken one by one, {short_reading(frame, alpha)} by chance."
    if flagged.empty:
        return (
            f"No negative control shows an effect at the {format_level(alpha)} level ({pvalue})."
            f"{counted} That speaks only to confounders that would also move the controls."
        )
    affected = defaultdict(list)
    for cause, outcome in dict.fromkeys(_pair(row, labels) for row in flagged.itertuples()):
        affected[cause].append(outcome)
    effects = [f"{cause} seems to affect {some_of(names)}" for cause, names in affected.items()]
    weaker = (
        " But an exposure also shows one where it shares a cause with the outcome alone, which "
        "biases nothing."
    )
    weaker *= bool((flagged.kind == "exposure").all())
    weaker = f" {caution}" if (caution := without_person_time(results)) else weaker
    return (
        f"A negative control shows an effect: {', and '.join(effects)} ({pvalue}).{counted} "
        "If it truly cannot, that points to a confounder, or to bias from selection or "
        "measurement, which may well reach the main estimate too."
    ) + weaker


def without_person_time(results: KRCDFigures) -> str:
    """A doubt about controls that show an effect, in a study whose follow-up varies."""
    frame, labels = results.negative_controls, results.labels
    if frame is None or not (labels.time or labels.offset):
        return ""
    flagged = set(frame.index[frame.pvalue_bonferroni < results.alpha]) - {labels.pre_outcome}
    controls = results.pairs[0].fit.controls
    names = [c.name for c in controls if c.kind == "outcome" and c.name in flagged and not c.timed]
    said = (
        "A control with no person-time is compared as it stands. If it accrues during follow-up, "
        "unequal follow-up alone can show an effect: give it as Surv(time, event), or as "
        "injuries + offset(log(years))."
    )
    return Finding("no_person_time", said, controls=names) if names else ""


def control_notes(controls: Sequence[ControlFit], few_units: float) -> Iterator[Finding]:
    """Each doubt once, with the controls that it concerns."""
    names: dict[tuple[str, str], list[str]] = defaultdict(list)
    for each in controls:
        means = each.ratio.means if each.ratio and each.ratio.unit else None
        holds = {
            "linear_control": each.linear,
            "thin_control": each.fit and (each.fit.units < few_units or each.fit.one_way),
            "empty_control_arm": means and not means.estimates.values.all(),
            "control_over_person_time": each.timed and each.fit,
        }
        for kind in filter(holds.get, holds):
            names[kind, ""].append(each.name)
        for note in of_kind(each.notes, "untested_control")[:1]:
            names[note.kind, note.fields["why"]].append(each.name)
    for (kind, why), own in names.items():
        said = _DOUBTS[kind][len(own) > 1].format(some_of(own, 2 * MOST_NAMED), why=why)
        yield Finding(kind, said, control=own[0], controls=own)
