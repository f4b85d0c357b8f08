"""Hide real covariates, one at a time, as confounders whose strength is known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from krcd.data.study import Study
from krcd.effects.adjustment import Adjustment
from krcd.effects.sensitivity.analysis import gain, strongest
from krcd.effects.sensitivity.covariates import (
    every_covariate,
    hiding,
    named_covariates,
    named_groups,
    with_twins,
)
from krcd.errors import OptionError
from krcd.limits import MAX_COLUMNS
from krcd.number_format import format_number, format_pvalue, format_share
from krcd.options import check_count
from krcd.present.formats.table import Table
from krcd.progress import progress_bar

if TYPE_CHECKING:
    from krcd.results.krcd_results import KRCDResults

COLUMNS = [
    *("r2_treatment", "r2_outcome", "estimate", "shift", "shift_in_std_errs", "ols_estimate"),
    *("pvalue", "reject", "blind"),
]


def leave_out(
    results: KRCDResults,
    adjustment: Adjustment,
    studies: Sequence[Study],
    refit: Callable[[list[Study]], KRCDResults],
    covariates: Any,
    top: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    top = None if top is None else check_count("top", top, MAX_COLUMNS)
    twins = adjustment.additive_moments[0].twins
    if covariates is None:
        every = with_twins(every_covariate(results.labels), twins, distinct=True)
        units = strongest(adjustment.additive_moments, every, top)
        members = {name: [name] for name in units}
    else:
        members = named_groups(covariates, "covariates")
        units = named_covariates(results.labels, members, "covariates", whole=True)
        units = with_twins(units, twins, distinct=False)
    if not units:
        raise OptionError("leave_out() has no covariate to hide. Add some to the formula.")
    full, rows = adjustment.effect(results.alpha), []
    with progress_bar(len(units), "Hiding covariates", unit="fits", show=progress) as advance:
        for columns in units.values():
            hidden = refit([hiding(study, columns, adjustment.redundant) for study in studies])
            without = hidden.fit.adjustment
            assert without is not None
            estimate, shift = without.flexible.estimate, without.flexible.estimate - full.estimate
            moved = estimate, shift, shift / full.std_err, without.linear.estimate
            verdict = hidden.pvalue, hidden.reject, bool(hidden.blind)
            rows.append((*gain(adjustment, columns, [without.flexible]), *moved, *verdict))
            advance(1)
    frame = pd.DataFrame(rows, pd.Index(list(units), name="covariate"), COLUMNS)
    frame.attrs.update(fit_id=results.fit_id, members=members)
    return frame


def leave_out_table(frame: pd.DataFrame) -> Table:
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
        "A share is the covariate's partial R-squared. The shift is in standard errors of the "
        "effect with every covariate."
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
