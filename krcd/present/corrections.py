"""The corrections by negative control outcomes: their frame, table, sentences and JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from krcd.data.study import Labels
from krcd.effects.corrections.calibration import EMPIRICAL_FROM
from krcd.effects.corrections.correction import (
    METHODS,
    RELATED_BELOW,
    WEAK_F,
    Correction,
    bracket,
    bracketing,
)
from krcd.findings import Finding, of_kind
from krcd.number_format import format_level, format_number, pvalue_in_prose
from krcd.present.about import analysed_outcome
from krcd.present.formats.table import Table
from krcd.present.negative_controls import some_of

K_CAPTION = (
    "The estimate if the outcome's bias is k times the control's, each in its own standard "
    "deviations. At 0 there is no correction, and at 1 confounding is equal. No data can tell k."
)
_NAMES = {
    "uncorrected": "Uncorrected",
    "adjusted": "Adjusted for it",
    "equal_confounding": "Equal confounding",
    "difference_in_differences": "Difference in differences",
    "proximal": "Proximal",
}


def corrected_frame(found: Sequence[Correction], alpha: float) -> pd.DataFrame | None:
    """A row for each control and method. None if no control gives a correction."""
    rows = [_row(each, method, alpha) for each in found for method in each.methods]
    return pd.DataFrame(rows) if rows else None


def _row(found: Correction, method: str, alpha: float) -> dict[str, Any]:
    figure, proximal = found.at_level(method, alpha), method == "proximal"
    return {
        "control": found.control,
        "method": method,
        "estimate": figure.estimate,
        "std_err": figure.std_err,
        "lower": figure.conf_int[0],
        "upper": figure.conf_int[1],
        "nobs": found.proximal_nobs if proximal else found.nobs,
        "uncorrected": found.at_level("uncorrected", alpha).estimate,
        "erasing_k": found.erasing_k if method == "equal_confounding" else math.nan,
        "first_stage_f": found.first_stage_f if proximal else math.nan,
        "assumes": _assumption(found, method),
    }


def _assumption(found: Correction, method: str) -> str:
    control = found.control
    doubt = " (which is in doubt: the two seem to be scaled or coded differently)"
    doubt *= bool(of_kind(found.notes, "other_scale"))
    return {
        "adjusted": f"{control} is itself the confounder, measured without error",
        "equal_confounding": f"the outcome is as biased as {control}, in standard deviations",
        "difference_in_differences": f"the outcome is as biased as {control}, in their own units"
        + doubt,
        "proximal": f"only the confounder links {', '.join(found.exposures)} to {control} and to "
        "the outcome, given the treatment and covariates",
    }[method]


def correction_tables(found: Sequence[Correction], labels: Labels, alpha: float) -> list[Table]:
    """Among many controls, only the earlier outcome's. The rest stay in `corrected`."""
    shown = [each for each in found if len(found) < EMPIRICAL_FROM or each.earlier]
    return [_table(each, labels, alpha) for each in shown if each.methods]


def _table(found: Correction, labels: Labels, alpha: float) -> Table:
    rows = []
    for name in ("uncorrected", *found.methods):
        figure = found.at_level(name, alpha)
        figures = figure.estimate, figure.std_err, *figure.conf_int
        rows.append([_NAMES[name], *map(format_number, figures)])
    without = f", without {', '.join(found.left_out)} as covariates" if found.left_out else ""
    notes = [f"Overlap-weighted differences on {found.nobs:,} rows{without}."]
    notes += [f'"{_NAMES[m]}" assumes that {_assumption(found, m)}.' for m in found.methods]
    if "proximal" in found.methods:
        first_stage = format_number(found.first_stage_f)
        notes.append(f"Its first-stage F is {first_stage}, on {found.proximal_nobs:,} rows.")
    header = ["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    caption = f"Effect of {labels.treatment} on {labels.outcome}, corrected by {found.control}"
    return Table(header, rows, caption, " ".join(notes))


def bracket_reading(found: Sequence[Correction], labels: Labels, alpha: float) -> str:
    limits, used = bracket(found, alpha), bracketing(found)
    if limits is None:
        return ""
    (low, high), outcome = map(format_number, limits), analysed_outcome(labels)
    names, level = some_of([each.control for each in used]), format_level(1 - alpha)
    lead = f"Corrected by {names}, the effect on {outcome} is bracketed by {low} and {high}."
    caveat = "The bracket can miss, as when a confounder moves the outcome more than the control."
    if (labels.time or labels.offset) and not used[0].earlier:
        caveat += " It is wrong if a control accrues during follow-up and has no person-time."
    if len(used) > 1:
        ends = "adjusting for each control, and from taking the outcome to be as biased as each"
        return f"{lead} That spans the {level} intervals from {ends}. {caveat}"
    adjusted, equal = (format_number(used[0].at_level(m, alpha).estimate) for m in METHODS[:2])
    return (
        f"{lead} That spans the {level} intervals from adjusting for {names} ({adjusted}), and "
        f"from taking the outcome to be as biased as it is ({equal}). "
        f"{_erasure(used[0], alpha)} {caveat}"
    )


def _erasure(found: Correction, alpha: float) -> str:
    start, estimate = found.at_level("uncorrected", alpha), "uncorrected estimate"
    if found.left_out:  # the headline's is adjusted for the control
        estimate = f"estimate that ignores {found.control} ({format_number(start.estimate)})"
    if not 0 <= found.erasing_k < math.inf:
        if start.pvalue >= alpha:
            return f"The interval of the {estimate} holds zero already."
        return f"Bias in the direction that the control shows could not erase the {estimate}."
    return (
        f"The {estimate} would be zero if the outcome's bias were "
        f"{format_number(found.erasing_k, 3)} times the control's, in standard deviations."
    )


def correction_notes(found: Sequence[Correction], labels: Labels) -> list[str]:
    """None for so many controls that they calibrate the effect, and need give no correction."""
    if len(found) >= EMPIRICAL_FROM:
        return []
    notes: list[str] = []
    if unrelated := [each for each in found if each.figures and not each.related]:
        names, one = [each.control for each in unrelated], len(unrelated) == 1
        pvalues = [each.relation_pvalue for each in unrelated]
        shown = ", ".join(map(pvalue_in_prose, pvalues))
        words = (
            f"{some_of(names, len(names))} give{'s' * one} no correction, since "
            f"{'it is' if one else 'they are'} not clearly related to {labels.outcome} given the "
            f"treatment and covariates ({shown}, where "
            f"below {RELATED_BELOW} is needed). "
            f"{'It then says' if one else 'They then say'} little about bias."
        )
        fields = {"control": names[0], "controls": names, "pvalue": min(pvalues)}
        notes.append(Finding("unrelated_control", words, **fields))
    for each in found:
        if each.figures and not each.methods:
            continue
        notes += each.notes
        if each.weak:
            words = (
                f"The proximal estimate by {each.control} is unreliable: "
                f"{', '.join(each.exposures)} says little about that control (first-stage F "
                f"{format_number(each.first_stage_f)}, where {WEAK_F} or more is wanted)."
            )
            notes.append(Finding("weak_proxy", words, control=each.control))
    return notes


def corrections_dict(found: Sequence[Correction], labels: Labels, alpha: float) -> dict[str, Any]:
    """Under "corrections", what the rows of each control share."""
    shared = [
        {
            "control": each.control,
            "pre_outcome": each.earlier,
            "nobs": each.nobs,
            "left_out": each.left_out,
            "uncorrected": each.at_level("uncorrected", alpha).to_dict(),
            "bracket": each.bracket(alpha),
            "erasing_k": each.erasing_k,
        }
        for each in found
        if each.methods
    ]
    rows = [_row(each, method, alpha) for each in found for method in each.methods]
    return {
        "corrected": rows or None,
        "bracket": bracket(found, alpha),
        "bracket_reading": bracket_reading(found, labels, alpha) or None,
        "corrections": shared or None,
    }
