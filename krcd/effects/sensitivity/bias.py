"""Omitted variable bias from a confounder of given strength (Cinelli and Hazlett 2020).

    bias = rho * sd(Y's residual) / sd(T's residual)
           * sqrt(r2_outcome r2_treatment / (1 - r2_treatment))

The strength is that pair of partial R-squareds: with the treatment given the covariates, and with
the outcome given both. Robust intervals follow Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis,
as does rho: the correlation of the confounder's parts in the two, which is 1 at worst.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import optimize, special

from krcd.effects.effect import Estimate, Partialled, moved


def bias(fit: Partialled, r2_treatment: Any, r2_outcome: Any, rho: float = 1) -> Any:
    return rho * np.sqrt(fit.noise / fit.spread * r2_outcome * r2_treatment / (1 - r2_treatment))


def adjusted(
    fit: Partialled, shift: float, r2_treatment: float, r2_outcome: float, alpha: float
) -> Estimate:
    """The estimate moved by `shift`, which is the bias from a confounder of this strength."""
    if not fit.classical:
        return _shifted(fit, shift, alpha)
    shrinkage = (1 - r2_outcome) / (1 - r2_treatment) * fit.rows_left / (fit.rows_left - 1)
    return moved(fit.at_level(alpha), fit.estimate + shift, math.sqrt(shrinkage))


def _shifted(fit: Partialled, shift: float, alpha: float) -> Estimate:
    """The delta method: the shift is a constant times sqrt(noise / spread)."""
    found, covariance = fit.at_level(alpha), fit.estimates.covariance
    gradient = np.array([1, shift / (2 * fit.noise), -shift / (2 * fit.spread)])
    added = float(gradient @ covariance @ gradient - covariance[0, 0])
    stretch = math.sqrt(max(1 + added / max(found.std_err**2, 1e-300), 1e-300))
    return moved(found, fit.estimate + shift, stretch)


def robustness_value(fit: Partialled, alpha: float | None = None, rho: float = 1) -> float:
    """The equal strengths that take the estimate, or with `alpha` its interval, to zero."""
    scale = math.sqrt(fit.noise / fit.spread)
    reach = abs(fit.estimate) / scale
    if alpha is None:
        return _equal_strength(reach / rho)
    if fit.classical:
        left = fit.rows_left - 1
        critical = -float(special.stdtrit(left, alpha / 2)) / math.sqrt(left)
        if reach > max(critical, rho**2 / critical):
            return (reach**2 - critical**2) / (rho**2 + reach**2)
        return _equal_strength(max(reach - critical, 0) / rho)

    sign = math.copysign(1, fit.estimate)

    def margin(factor: float) -> float:
        return min(sign * limit for limit in _shifted(fit, -sign * factor * scale, alpha).conf_int)

    if margin(0) <= 0:
        return 0.0
    return _equal_strength(optimize.brentq(margin, 0, reach * (1 + 1e-9), xtol=1e-13) / rho)


def _equal_strength(factor: float) -> float:
    """The r at which r / sqrt(1 - r) is `factor`."""
    return 2 * factor / (factor + math.sqrt(factor**2 + 4))


def multiple_of(of_treatment: float, of_outcome: float, times: float) -> tuple[float, float]:
    """The strength of a confounder `times` as strong as a covariate; NaN if there can be none."""
    r2_treatment = times * of_treatment / (1 - of_treatment)
    if r2_treatment >= 1:
        return math.nan, math.nan
    # Given T, the confounder and the covariate are no longer independent.
    shared = r2_treatment * of_treatment / (1 - times * of_treatment)
    if shared >= 1:
        return math.nan, math.nan
    inflation = (math.sqrt(times) + math.sqrt(shared)) ** 2 / (1 - shared)
    return r2_treatment, min(inflation * of_outcome / (1 - of_outcome), 1.0)
