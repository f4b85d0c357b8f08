"""The treatment's effect, and the sums from which its sensitivity to a confounder follows.

Wald's interval is estimate -+ t(1 - alpha / 2, df) std_err, cut to the sizes that are possible. For
an outcome with events, the limits are those of `mid_p.py` at the same quantile t.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.effects.mid_p import MidP, TwoMeans
from krcd.engine.estimates import Estimates
from krcd.number_format import format_level, format_number
from krcd.stored import Stored


@dataclass(frozen=True, repr=False)
class Estimate(Stored):
    """A coefficient with its interval: a t interval, or for an outcome with events a mid-P one.

    Attributes
    ----------
    estimate, std_err : float
    df : float
        Of the t reference: the rows left, or the clusters less one, or less the strata. A flexible
        estimate has fewer where few rows or clusters hold the treatment's variation.
    alpha : float
        `conf_int` has the level 1 - alpha.
    mid_p : optional
        The arms' figures from which a mid-P interval and its p-value follow.
    largest : float
        The largest size that is possible, such as 1 for a difference of risks.

    Examples
    --------
    >>> import krcd
    >>> krcd.Estimate(estimate=2.0, std_err=0.5, df=30, alpha=0.05)
    2.000 (95% interval 0.9789 to 3.021)
    """

    estimate: float
    std_err: float
    df: float
    alpha: float
    mid_p: MidP | None = field(default=None, kw_only=True)
    largest: float = field(default=math.inf, kw_only=True)

    @property
    def critical_value(self) -> float:
        """The t quantile behind `conf_int`."""
        return -float(special.stdtrit(self.df, self.alpha / 2))

    @property
    def conf_int(self) -> tuple[float, float]:
        """The interval, as (low, high)."""
        z = self.critical_value
        low, high = self.estimate - z * self.std_err, self.estimate + z * self.std_err
        if self.mid_p is not None:
            low, high = self.mid_p.limit(-z), self.mid_p.limit(z)
        # Least squares knows no bounds, and an interval holds its estimate.
        low, high = max(low, -self.largest), min(high, self.largest)
        return min(low, self.estimate), max(high, self.estimate)

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no effect."""
        z = self.mid_p.deviate() if self.mid_p else abs(self.estimate) / max(self.std_err, 1e-300)
        return 2 * float(special.stdtr(self.df, -z))

    def to_dict(self) -> dict[str, Any]:
        """The figures by name."""
        names = ("estimate", "std_err", "conf_int", "pvalue", "df")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        estimate, low, high = map(format_number, (self.estimate, *self.conf_int))
        return f"{estimate} ({format_level(1 - self.alpha)} interval {low} to {high})"


def moved(found: Estimate, estimate: float, stretch: float) -> Estimate:
    """Another estimate, with an error and an interval that are `stretch` times as wide."""
    mid_p = found.mid_p and found.mid_p.moved(estimate, stretch)
    return Estimate(estimate, found.std_err * stretch, found.df, found.alpha, mid_p=mid_p)


@dataclass(frozen=True, repr=False)
class Effect(Estimate):
    """The effect of one unit of the treatment, with flexible adjustment for the covariates.

    With V = T - E[T | X] and R = Y - E[Y | X], both from flexible fits,

        estimate = sum(V R) / sum(V ** 2).

    Where effects vary it is their average, weighted by Var(T | X): for a binary treatment, by
    overlap. It adjusts for the measured covariates only.

    Attributes
    ----------
    estimate, std_err, df, alpha, mid_p, largest
        As in `Estimate`.
    ols : Estimate
        The treatment's coefficient in the formula's linear model, under the same covariance.

    References
    ----------
    Robinson, P. M. (1988). Root-N-consistent semiparametric regression. Econometrica 56, 931-954.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study()
    >>> effect = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker").effect
    >>> low, high = effect.conf_int
    >>> low < effect.estimate < high < 0
    True
    """

    ols: Estimate

    @property
    def ols_estimate(self) -> float:
        """The same as `ols.estimate`."""
        return self.ols.estimate

    def to_dict(self) -> dict[str, Any]:
        """The figures by name, with those of OLS under "ols"."""
        return super().to_dict() | {"ols": self.ols.to_dict()}


@dataclass(frozen=True)
class Partialled:
    """An effect, and what its bounds need, in the data's units.

    `estimates` are the "effect", the "noise", which is the mean square of the outcome's residual,
    and the "spread", which is that of V.
    """

    estimates: Estimates
    rows_left: float  # the classical residual degrees of freedom
    rows: int
    classical: bool  # whether the errors take the noise as constant
    outcome_level: float  # the mean of Y, weighted by |V|
    units: float  # the rows or clusters that hold the variation of V, in effect
    one_way: bool  # the two-way variance was negative, so the larger one-way variance stands in
    # Under fixed effects: the share of treated rows whose effects get a negative weight, and the
    # sum of those weights, where all sum to 1 (de Chaisemartin and D'Haultfoeuille 2020).
    negative_share: float = 0.0
    negative_total: float = 0.0
    # The effect is a difference of two weighted means of Y: of the arms, or of the rows where V is
    # below and above zero. For each, `sides` has its weights' sum, the mean, and an event's weight.
    sides: Floats | None = None
    means: TwoMeans | None = None  # the same as risks or rates, where the interval is mid-P
    arm_gap: float | None = None  # between T's values, if `means` are the arms' adjusted means
    largest: float = math.inf  # as in `Estimate`

    @property
    def estimate(self) -> float:
        return self.estimates["effect"]

    @property
    def noise(self) -> float:
        return self.estimates["noise"]

    @property
    def spread(self) -> float:
        return self.estimates["spread"]

    @property
    def df(self) -> float:
        return (self.means or self).estimates.df

    def at_level(self, alpha: float) -> Estimate:
        mid_p = self.means.interval().moved(self.estimate) if self.means else None
        error = mid_p.std_err if mid_p else self.estimates.std_err("effect")
        return Estimate(self.estimate, error, self.df, alpha, mid_p=mid_p, largest=self.largest)

    def ratio(self, alpha: float) -> Estimate | None:
        """The log ratio of the arms' risks or rates, for each unit of T. None without those."""
        if self.means is None or self.arm_gap is None:
            return None
        mid_p = replace(self.means.interval("ratio"), unit=1 / self.arm_gap)
        return Estimate(mid_p.estimate, mid_p.std_err, self.df, alpha, mid_p=mid_p)


def pooled(fits: Sequence[Partialled]) -> Partialled:
    means = ("rows_left", "outcome_level", "units", "negative_share", "negative_total", "largest")
    each = [fit.means for fit in fits if fit.means]
    return Partialled(
        Estimates.pooled([fit.estimates for fit in fits]),
        rows=min(fit.rows for fit in fits),
        classical=False,
        one_way=any(fit.one_way for fit in fits),
        sides=None,
        means=TwoMeans.pooled(each) if len(each) == len(fits) else None,
        arm_gap=fits[0].arm_gap if all(fit.arm_gap for fit in fits) else None,
        **{name: float(np.mean([getattr(fit, name) for fit in fits])) for name in means},
    )
