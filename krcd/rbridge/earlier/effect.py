"""The effect and the negative controls that 0.2.0 saved.

It saved their figures, but not the covariates' moments, from which benchmarks follow. Those are
worked out again from the rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from krcd.data.r.wire import scalar
from krcd.data.study import Study
from krcd.effects.adjustment import Adjustment, adjust_study
from krcd.effects.effect import Partialled
from krcd.rbridge.earlier.values import numbers, table
from krcd.rbridge.state import Saved, edited
from krcd.stored.state import record

_OF_THE_ROWS = "linear_moments additive_moments treatment outcome linear_treatment few_valued"


def adjustment(saved: Saved, studies: Sequence[Study]) -> Adjustment:
    fits = [adjust_study(study, scalar(saved["options"]["cov_type"]), False) for study in studies]
    today = fits[0] if len(fits) == 1 else Adjustment.pooled(fits)
    effect = numbers(saved["effect"], "estimate", "std_err", "df")
    ols = numbers(saved["effect"]["ols"], "estimate", "std_err", "df")
    # Least squares is the same in every release, but for the terms that it takes in.
    same_terms = studies[0].written is None
    if same_terms and abs(today.linear.estimate - ols["estimate"]) > ols["std_err"] / 10:
        raise edited("rows that do not give its linear estimate")
    if abs(np.mean(saved["effect"]["conf_int"]) - effect["estimate"]) > 1e-6 * effect["std_err"]:
        raise edited("an effect that is not at the centre of its interval")
    robustness = numbers(saved["effect"], "robustness_value", "robustness_value_alpha", "alpha")
    made: Adjustment = record(
        "Adjustment",
        flexible=_as_robust_as(_with_figures(today.flexible, **effect), **robustness),
        linear=_with_figures(today.linear, **ols),
        stands_in=effect == ols,
        redundant=today.redundant,
        **{name: getattr(today, name) for name in _OF_THE_ROWS.split()},
    )
    return made


def controls(saved: Saved) -> tuple[Any, ...]:
    """Their caveats are among the saved sentences."""
    alpha, listed = scalar(saved["alpha"]), table(saved["negative_controls"], "control")
    return tuple(
        record(
            "ControlFit",
            name=row.Index,
            kind=row.kind,
            fit=bare_fit(row.estimate, row.std_err, row.upper, alpha, int(row.nobs)),
            linear=False,
        )
        for row in listed.itertuples()
    )


def bare_fit(
    estimate: float, std_err: float, upper: float, alpha: float, rows: int, scale: float = 1
) -> Any:
    """The degrees of freedom were not saved, but the interval gives them."""
    return record(
        "Partialled",
        estimate=estimate,
        noise=scale**2,
        spread=1.0,
        covariance=np.diag([std_err**2, 0, 0]),
        df=float(special.stdtridf(alpha / 2, (estimate - upper) / std_err)),
        rows_left=float(rows),
        rows=rows,
        classical=False,
        outcome_level=math.nan,
        units=math.inf,
        one_way=False,
    )


def _with_figures(fit: Partialled, estimate: float, std_err: float, df: float) -> Partialled:
    own = fit.estimates.scaled(np.array([std_err / fit.estimates.std_err("effect"), 1, 1]))
    own = replace(own, values=np.array([estimate, fit.noise, fit.spread]), df=df)
    fit = replace(fit, means=None, arm_gap=None, largest=math.inf)  # it had a t interval
    return replace(fit, estimates=own, rows_left=df if fit.classical else fit.rows_left)


def _as_robust_as(
    fit: Partialled, robustness_value: float, robustness_value_alpha: float, alpha: float
) -> Partialled:
    """The first value fixes the noise, and the second the noise's covariance with the effect."""
    if not 0 < robustness_value < 1:
        return fit
    scale = abs(fit.estimate) * math.sqrt(1 - robustness_value) / robustness_value
    own = fit.estimates.scaled(np.array([1, scale**2 * fit.spread / fit.noise, 1]))
    if robustness_value_alpha > 0 and not fit.classical:
        # A bias of this size brought the interval's limit to zero, which gives the error there.
        bias = scale * robustness_value_alpha / math.sqrt(1 - robustness_value_alpha)
        error = (abs(fit.estimate) - bias) / fit.at_level(alpha).critical_value
        shift = -math.copysign(bias, fit.estimate)
        slopes = np.array([1, shift / (2 * own["noise"]), -shift / (2 * own["spread"])])
        lacking = error**2 - slopes @ own.covariance @ slopes
        own.covariance[[0, 1], [1, 0]] += lacking / (2 * slopes[1])
    return replace(fit, estimates=own)
