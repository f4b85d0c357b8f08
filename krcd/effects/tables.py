"""The measures, the arms, their curves and the balance of the covariates, as data frames."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from krcd.data.study import Labels
from krcd.effects.adjustment import Adjustment
from krcd.effects.curves import Curves
from krcd.effects.measures.measure import Measure, Measures
from krcd.effects.mid_p import ARMS, Mean
from krcd.effects.outcome import Outcome
from krcd.effects.sensitivity.e_value import (
    LOG_RATIO_PER_SD,
    as_risk_ratio,
    dose_step,
    e_value,
    e_values,
    exp,
    risk_ratio,
)

MEASURE_COLUMNS = [
    *("level", "measure", "model", "estimate", "lower", "upper"),
    *("pvalue", "e_value", "e_value_limit", "estimator"),
]
LIKELIHOODS = {
    "risk_ratio": "Poisson",
    "rate_ratio": "Poisson",
    "odds_ratio": "logistic",
    "hazard_ratio": "Cox",
}


def measures_of(adjustment: Adjustment) -> Measures:
    """A result of release 0.2.0 has its two differences."""
    if adjustment.measures is not None:
        return adjustment.measures
    fits = {"flexible": adjustment.flexible, "formula": adjustment.linear}
    rows = [Measure("difference", model, fit.estimates) for model, fit in fits.items()]
    return Measures(Outcome("continuous", {}), tuple(rows[adjustment.linear_only :]), "difference")


def arm_names(adjustment: Adjustment, labels: Labels) -> tuple[str, ...]:
    """The reference first. Empty for a dose."""
    # Release 0.2.0 worked them out from moments, with round-off.
    values = [round(value, 9) + 0 for value in adjustment.linear_treatment.values or ()]
    return labels.treatment_levels or tuple(f"{value:.10g}" for value in values)


def compared_arms(adjustment: Adjustment, labels: Labels) -> tuple[str, ...]:
    """The same, if a rise of 1 leads from one to the other, as every estimate is for that."""
    pair = adjustment.linear_treatment.values
    return arm_names(adjustment, labels) if pair and abs(pair[1] - pair[0] - 1) < 1e-6 else ()


def event_name(adjustment: Adjustment, labels: Labels) -> str | None:
    """The outcome's level that is counted, if it has two."""
    outcome = measures_of(adjustment).outcome
    if labels.event is not None or outcome.values is None:
        return labels.event
    return f"{outcome.values[1]:.10g}"


def measure_records(
    adjustment: Adjustment, labels: Labels, alpha: float
) -> Iterator[dict[str, Any]]:
    """`MEASURE_COLUMNS`, and the `std_err` and `df` behind them: for a ratio, its logarithm's."""
    measures, arms = measures_of(adjustment), compared_arms(adjustment, labels)
    for row in measures.rows:
        found = row.at_level(alpha)
        figures = [exp(x) if row.is_ratio else x for x in (found.estimate, *found.conf_int)]
        values = (
            *(arms[1] if arms else None, row.name, row.model, *figures),
            *(
                found.pvalue,
                *_e_values(row, measures, adjustment, alpha, not labels.treatment_terms),
            ),
            _estimator(row, measures, labels),
        )
        yield dict(zip(MEASURE_COLUMNS, values, strict=True)) | {
            "std_err": found.std_err,
            "df": found.df,
        }


def _estimator(row: Measure, measures: Measures, labels: Labels) -> str:
    """The model behind a row. The formula gives only its terms to those of the risks."""
    if row.model == "flexible" and (means := measures.arm_means) is not None:
        # Where events were few, release 0.3.0 took the risk ratio from a Poisson fit.
        of_arms = row.unit or min(means[arm] / (means.std_err(arm) or 1) for arm in ARMS) ** 2 > 5
        if not row.is_ratio or (row.name == "risk_ratio" and of_arms):
            return "augmented weighting"
    if row.name == "odds_ratio" and labels.absorbed:
        return "conditional logistic"
    return LIKELIHOODS.get(row.name, "least squares")


def _e_values(
    row: Measure, measures: Measures, adjustment: Adjustment, alpha: float, alike: bool = True
) -> tuple[float, float]:
    """Of the row's own contrast: one arm against the other, or a rise of 1 in a dose.

    If the two models' effects are `alike` in whom they are of, one may take the other's ratio.
    """
    found = row.at_level(alpha)
    if row.is_ratio:
        rare = measures.outcome.is_rare
        return e_values(found, lambda log: as_risk_ratio(row.name, exp(log), rare))
    if row.name in ("rmst_difference", "rmtl_difference"):
        scale = LOG_RATIO_PER_SD / (measures.restricted_sd or math.nan)
        return e_values(found, lambda change: exp(scale * change))
    ratios = (
        measures.get(name, row.model) or (measures.best(name) if alike else None)
        for name in ("risk_ratio", "rate_ratio")
    )
    ratio = next(filter(None, ratios), None)
    if ratio and ratio.estimates["effect"] * found.estimate >= 0:
        point, limit = _e_values(ratio, measures, adjustment, alpha)
        return point, limit if found.pvalue < alpha else e_value(1)
    fit = adjustment.flexible if row.model == "flexible" else adjustment.linear
    scales = adjustment.linear_treatment, adjustment.outcome
    step = 1 / dose_step(scales[0])
    return e_values(found, lambda change: risk_ratio(change * step, fit.outcome_level, *scales))


def arms_frame(adjustment: Adjustment, labels: Labels) -> pd.DataFrame | None:
    """None for a dose with a continuous outcome."""
    measures = measures_of(adjustment)
    outcome, sums, kind = measures.outcome, measures.outcome.sums, measures.outcome.kind
    if not sums or not (outcome.has_events or len(sums["rows"]) > 1):
        return None
    mean = {"binary": "risk", "censored": "risk", "rate": "rate"}.get(kind, "mean")
    columns: dict[str, Any] = {
        "level": arm_names(adjustment, labels) if len(sums["rows"]) > 1 else ["all"],
        "rows": sums["rows"].round().astype(np.int64),
    }
    if outcome.has_events:
        columns["events"] = sums["events"].round().astype(np.int64)
    if outcome.competing:
        columns["competing_events"] = sums["competing_events"].round().astype(np.int64)
    if kind in ("censored", "rate"):
        columns["person_time"] = sums["time"]
    if kind != "case_control":
        levels = {mean: sums.get("crude_risk", sums["total"] / sums["weight"])}
        if measures.arm_means is not None:
            levels[f"adjusted_{mean}"] = measures.arm_means.values
        # A risk of release 0.3.0 could lie just past its bounds.
        scale = outcome.scale
        limits = (0, 1 if scale.bounded else np.inf) if scale else (-np.inf, np.inf)
        for name, own in levels.items():
            columns[name] = np.clip(list(map(outcome.as_risk, own)), *limits)
    if measures.overlap is not None:
        columns["effective_rows"] = measures.overlap.effective_rows
    return pd.DataFrame(columns)


def curves_of(adjustment: Adjustment, horizon: float | None) -> Curves | None:
    """A result of release 0.3.0 has its own curves, with no limits and no numbers at risk."""
    measures = measures_of(adjustment)
    survival = measures.overlap.survival if measures.overlap else None
    if survival is None or horizon is None:
        return measures.curves
    times, unknown = np.linspace(0, horizon, survival.shape[1]), np.full_like(survival, np.nan)
    return Curves(times, 1 - survival, unknown, unknown, unknown, math.inf, True)


def curves_frame(
    adjustment: Adjustment, labels: Labels, horizon: float | None, alpha: float
) -> pd.DataFrame | None:
    """None but for a censored outcome and two arms."""
    curves = curves_of(adjustment, horizon)
    if curves is None:
        return None
    z, rows = -float(special.stdtrit(curves.df, alpha / 2)), []
    for arm, level in enumerate(arm_names(adjustment, labels)):
        parts = curves.risks, curves.variances, curves.event_weights, curves.at_risk
        for time, risk, variance, weight, at_risk in np.column_stack(
            [curves.times, *(part[arm] for part in parts)]
        ).tolist():
            limits = [math.nan] * 2
            if not math.isnan(variance):
                mean = Mean(risk, variance, weight, True)
                limits = [mean.limit(-z), mean.limit(z)] if time or risk else [0.0, 0.0]
            rows.append(
                (level, time, risk, *limits, at_risk if math.isnan(at_risk) else round(at_risk))
            )
    return pd.DataFrame(rows, columns=["level", "time", "risk", "lower", "upper", "at_risk"])


def balance_frame(adjustment: Adjustment, labels: Labels) -> pd.DataFrame | None:
    """None without a propensity, or with no covariates."""
    overlap = measures_of(adjustment).overlap
    if overlap is None or not overlap.covariates:
        return None
    sd = np.where(overlap.pooled_sd > 0, overlap.pooled_sd, np.nan)
    return pd.DataFrame(
        {
            "level": arm_names(adjustment, labels)[1],
            "covariate": overlap.covariates,
            "mean_reference": overlap.means_before[0],
            "mean_level": overlap.means_before[1],
            "smd_before": np.diff(overlap.means_before, axis=0)[0] / sd,
            "smd_after": np.diff(overlap.means_after, axis=0)[0] / sd,
        }
    )
