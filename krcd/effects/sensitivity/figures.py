"""The figures of a sensitivity analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.study import Labels
from krcd.effects.effect import Estimate, Partialled
from krcd.effects.partialling import Scale
from krcd.effects.sensitivity import bias, e_value
from krcd.effects.sensitivity.oster import Oster
from krcd.effects.sensitivity.ratio import RatioSensitivity
from krcd.errors import OptionError
from krcd.options import checked_call

_BOUNDS = ("benchmark", "multiple", "r2_treatment", "r2_outcome", "estimate", "lower", "upper")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityFigures:
    """`SensitivityResults` documents the attributes."""

    fit: Partialled
    model: str
    alpha: float
    cov_type: str
    nobs: int
    labels: Labels
    benchmarks: pd.DataFrame
    multiples: tuple[float, ...]
    reduce: bool
    treatment_scale: Scale
    outcome_scale: Scale
    oster: Oster | None
    fit_id: str  # tells this fit from others
    notes: tuple[str, ...] = ()
    members: dict[str, list[str]] | None = None  # of each benchmark, if the user named them
    ratio: RatioSensitivity | None = None
    evidence: str = ""  # of confounding, from any check of the same result
    rho: float = 1.0
    benchmark_rho: pd.Series | None = None
    estimand: str = "overlap"

    @property
    def estimate(self) -> float:
        """The effect under `model`, before any confounder."""
        return self.fit.estimate

    @property
    def std_err(self) -> float:
        """Its standard error, under the test's covariance."""
        return self.fit.at_level(self.alpha).std_err

    @property
    def conf_int(self) -> tuple[float, float]:
        """Its interval, at the level 1 - alpha."""
        return self.fit.at_level(self.alpha).conf_int

    @property
    def robustness_value(self) -> float:
        """The strength, equal for treatment and outcome, that could take the estimate to zero."""
        return bias.robustness_value(self.fit, None, self.rho)

    @property
    def robustness_value_alpha(self) -> float:
        """The same for the interval's nearer limit; 0 if the interval holds zero."""
        return bias.robustness_value(self.fit, self.alpha, self.rho)

    @property
    def risk_ratio(self) -> float:
        """From the study's own ratio, or for a continuous outcome the approximation exp(0.91 d).

        It compares a binary treatment's two values, or else a rise of one standard deviation.
        """
        return self._ratio(self._behind_ratio.estimate)

    @property
    def e_value(self) -> float:
        """The least risk ratio, with both treatment and outcome, that could explain the effect."""
        return e_value.e_value(self.risk_ratio)

    @property
    def e_value_limit(self) -> float:
        """The same for the interval's nearer limit; 1 if the interval holds zero."""
        return e_value.e_values(self._behind_ratio, self._ratio)[1]

    @property
    def shifts(self) -> pd.DataFrame | None:
        """What hiding each strong covariate does to the study's ratio. None if it has no ratio.

        A row has the `ratio` without the covariate, the `shift`, which is that over the ratio with
        it, and the `e_value` of the shift, to set beside `e_value`.
        """
        return self.ratio and self.ratio.shifts

    @property
    def oster_delta(self) -> float | None:
        """The delta that takes the estimate to zero. None but for the linear model."""
        return self.oster and self.oster.delta

    @property
    def oster_sign_change(self) -> float | None:
        """The least |delta| that gives the estimate the other sign. It is never above 1."""
        return self.oster and self.oster.sign_change

    @property
    def direction(self) -> float:
        """The way in which `bounds` move the estimate: 1 for up, and -1 for down."""
        return math.copysign(1, -self.estimate if self.reduce else self.estimate)

    @property
    def bounds(self) -> pd.DataFrame:
        """A row for each benchmark and multiple: the strength, and the adjusted estimate.

        `lower` and `upper` are that estimate's interval. A row of NaN is a confounder that cannot
        exist, since it would explain more of the treatment than is left.
        """
        rows = []
        for name, *own in self.benchmarks.itertuples():
            for times in self.multiples:
                strength = bias.multiple_of(own[0], own[1], times)
                moved = self.adjusted(*strength) if not math.isnan(strength[0]) else None
                figures = (moved.estimate, *moved.conf_int) if moved else (math.nan,) * 3
                rows.append((name, times, *strength, *figures))
        return pd.DataFrame(rows, columns=list(_BOUNDS))

    @checked_call
    def bias(self, r2_treatment: Any, r2_outcome: Any) -> Any:
        """The absolute size of the bias from a confounder of this strength. Takes arrays too."""
        size = bias.bias(self.fit, *_checked(r2_treatment, r2_outcome), self.rho)
        return size if np.ndim(size) else float(size)

    @checked_call
    def adjusted(self, r2_treatment: float, r2_outcome: float) -> Estimate:
        """The estimate and its interval, once a confounder of this strength is allowed for."""
        strength = _checked(r2_treatment, r2_outcome)
        if any(map(np.ndim, strength)):
            raise OptionError("r2_treatment and r2_outcome must be single numbers here.")
        shift = self.direction * float(bias.bias(self.fit, *strength, self.rho))
        return bias.adjusted(self.fit, shift, float(strength[0]), float(strength[1]), self.alpha)

    def summary_frame(self) -> pd.DataFrame:
        """The same as `bounds`."""
        return self.bounds

    @property
    def _behind_ratio(self) -> Estimate:
        return self.ratio.log_ratio if self.ratio else self.fit.at_level(self.alpha)

    def _ratio(self, effect: float) -> float:
        if self.ratio:
            return self.ratio.risk_ratio(effect)
        scales = self.treatment_scale, self.outcome_scale
        return e_value.risk_ratio(effect, self.fit.outcome_level, *scales)


def _checked(r2_treatment: Any, r2_outcome: Any) -> tuple[Any, Any]:
    try:
        of_t, of_y = np.broadcast_arrays(
            *(np.asarray(r, float) for r in (r2_treatment, r2_outcome))
        )
    except (TypeError, ValueError):
        of_t = of_y = np.array(math.nan)
    if not ((of_t >= 0) & (of_t < 1) & (of_y >= 0) & (of_y <= 1)).all():
        raise OptionError(
            "r2_treatment must be from 0 to below 1, and r2_outcome from 0 to 1: shares such as "
            f"0.05, not {r2_treatment!r} and {r2_outcome!r}."
        )
    return of_t, of_y
