"""The covariates that were hidden in turn: their table and sentence."""

from __future__ import annotations

import pandas as pd

from krcd.number_format import format_number, format_pvalue, format_share
from krcd.present.formats.table import Table
from krcd.present.sensitivity import share_of_weights


def leave_out_table(frame: pd.DataFrame, estimand: str) -> Table:
    rows = [
        [
            str(row.Index),
            *map(format_share, (row.r2_treatment, row.r2_outcome)),
            format_number(row.estimate),
            f"{row.shift_in_std_errs:+.1f}",
            format_pvalue(row.pvalue),
            "rejects" if row.reject else "blind" if row.blind else "silent",
        ]
        for row in frame.itertuples()
    ]
    header = ["Hidden", "Share of T", "Share of Y", "estimate", "shift", "p-value", "Test"]
    note = (
        f"A share is the covariate's partial R-squared.{share_of_weights(estimand)} The shift is "
        "in standard errors of the effect with every covariate."
    )
    return Table(header, rows, "The effect and the test, with one covariate hidden", note)


def leave_out_reading(frame: pd.DataFrame, rejects_anyway: bool) -> str:
    if rejects_anyway:
        return "The test rejects with no covariate hidden, so its verdicts here say nothing new."
    matters = frame[frame.shift_in_std_errs.abs() > 2]
    if matters.empty:
        return (
            "None of these covariates, when hidden, moves the effect by over 2 standard errors, "
            "so they do not show whether the test would notice a confounder that matters."
        )
    return (
        f"Of the {len(frame)} covariates hidden, {len(matters)} moved the effect by over 2 "
        f"standard errors, and the test noticed {int(matters.reject.sum())} of those."
    )
