"""Negative controls (Lipsitch, Tchetgen Tchetgen and Cohen 2010): their table and sentence."""

from __future__ import annotations

from typing import Any

import pandas as pd

from krcd.data.study import Labels
from krcd.detection.krcd_figures import KRCDFigures
from krcd.number_format import format_level, format_number, format_pvalue, pvalue_in_prose
from krcd.present.formats.table import Table


def controls_table(frame: pd.DataFrame, labels: Labels, alpha: float) -> Table:
    rows = [
        [
            " on ".join(_pair(row, labels)),
            *map(format_number, (row.estimate, row.std_err, row.lower, row.upper)),
            *map(format_pvalue, (row.pvalue, row.pvalue_bonferroni)),
            f"{row.nobs:,}",
        ]
        for row in frame.itertuples()
    ]
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    header = ["", "estimate", "std err", *limits, "p-value", "Bonf. p", "rows"]
    note = "Each is adjusted as the effect is. They do not enter the test's p-value."
    return Table(header, rows, "Negative controls: effects that should be nil", note)


def _pair(row: Any, labels: Labels) -> tuple[str, str]:
    """What is taken for the cause, and what for the outcome."""
    if row.kind != "outcome":
        return row.Index, labels.outcome
    return labels.treatment + (f" = {row.level}" if hasattr(row, "level") else ""), row.Index


def controls_reading(results: KRCDFigures) -> str:
    frame, labels, alpha = results.negative_controls, results.labels, results.alpha
    if frame is None:
        return ""
    flagged = frame[frame.pvalue_bonferroni < alpha]
    pvalue = pvalue_in_prose(frame.pvalue_bonferroni.min())
    pvalue = f"smallest {pvalue} after Bonferroni" if len(frame) > 1 else pvalue
    if flagged.empty:
        return (
            f"No negative control shows an effect at the {format_level(alpha)} level ({pvalue}). "
            "That speaks only to confounders that would also move the controls."
        )
    effects = [" seems to affect ".join(_pair(row, labels)) for row in flagged.itertuples()]
    weaker = (
        " But an exposure also shows one where it shares a cause with the outcome alone, which "
        "biases nothing."
    )
    weaker *= bool((flagged.kind == "exposure").all())
    if (labels.time or labels.offset) and (flagged.kind == "outcome").any():
        weaker = (
            " But a control is compared as it stands, with no person-time. If it accrues during "
            "follow-up, unequal follow-up alone can show an effect: give it as a rate, such as "
            "I(injuries / years)."
        )
    return (
        f"A negative control shows an effect: {', and '.join(dict.fromkeys(effects))} ({pvalue}). "
        "If it truly cannot, that points to a confounder, or to bias from selection or "
        "measurement, which may well reach the main estimate too."
    ) + weaker
