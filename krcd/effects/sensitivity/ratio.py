"""A ratio's E-value, beside what hiding each strong covariate does to the ratio."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from krcd.data.study import Labels, Study
from krcd.effects.adjustment import Adjustment, adjust_study
from krcd.effects.effect import Estimate, moved
from krcd.effects.measures.measure import RATIOS, Measures
from krcd.effects.sensitivity.covariates import Units, hiding
from krcd.effects.sensitivity.e_value import as_risk_ratio, dose_step, e_value, exp
from krcd.options import Options

# Each costs a fit, and a confounder is seldom argued to be weaker than the third.
MOST_HIDDEN = 3


@dataclass(frozen=True)
class RatioSensitivity:
    """`log_ratio` compares the treatment's two values, or else a rise of one standard deviation.

    `shifts` has a row for each covariate that was hidden: the `ratio` without it, the `shift`,
    which is that over the ratio with it, and the `e_value` of the shift.
    """

    measure: str
    log_ratio: Estimate
    rare: bool
    shifts: pd.DataFrame

    def risk_ratio(self, log_ratio: float) -> float:
        return as_risk_ratio(self.measure, exp(log_ratio), self.rare)


def ratio_sensitivity(
    adjustment: Adjustment,
    labels: Labels,
    linear: bool,
    options: Options,
    studies: Sequence[Study],
    units: Units,
) -> RatioSensitivity | None:
    """None for an outcome with no ratio. `units` are the covariates to hide."""
    measures, step = adjustment.measures, dose_step(adjustment.linear_treatment)
    if measures is None:
        return None
    each = (
        (measures.get(n, "formula") if linear else measures.best(n))
        for n in (*RATIOS[measures.outcome.kind], "hazard_ratio")
    )
    own = next(filter(None, each), None)
    if own is None:
        return None
    found, rare, rows = own.at_level(options.alpha), measures.outcome.is_rare, {}
    with_it = as_risk_ratio(own.name, exp(found.estimate * step), rare)
    for name, columns in units.items() if studies else ():
        if {labels.column_terms[j] for j in columns if labels.follow_up_terms} & {
            *labels.follow_up_terms
        }:
            continue  # Cox's risk sets allow for these, whether or not they are covariates
        asked = options.cov_type, False, options.estimand
        fewer = (hiding(study, columns, adjustment.redundant, labels) for study in studies)
        fits = (
            adjust_study(one, *asked, horizon=options.horizon, measures=True, curves=False)
            for one in fewer
        )
        parts = [fit.measures for fit in fits if fit.measures]
        hidden = (Measures.pooled(parts) if parts[1:] else parts[0]).get(own.name, own.model)
        if hidden is not None:
            log = hidden.estimates["effect"] * step
            bias = as_risk_ratio(own.name, exp(log), rare) / with_it
            rows[name] = exp(log), exp(log - found.estimate * step), e_value(bias)
    index = pd.Index(list(rows), name="covariate", dtype=object)
    shifts = pd.DataFrame(list(rows.values()), index, ["ratio", "shift", "e_value"], dtype=float)
    log_ratio = moved(found, found.estimate * step, step)
    return RatioSensitivity(own.name, log_ratio, rare, shifts)
