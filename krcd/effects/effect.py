"""The treatment's effect, and the sums from which its sensitivity to a confounder follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from krcd.engine.estimates import Estimates
from krcd.number_format import format_level, format_number
from krcd.stored import Stored


@dataclass(frozen=True, repr=False)
class Estimate(Stored):
    """A coefficient with its t interval.

    Attributes
    ----------
    estimate, std_err : float
    df : float
        Of the t reference: the rows left, or the clusters less one, or less the strata. A flexible
        estimate has fewer where few rows or clusters hold the treatment's variation.
    alpha : float
        `conf_int` has the level 1 - alpha.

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

    @property
    def critical_value(self) -> float:
        """The t quantile behind `conf_int`."""
        return -float(special.stdtrit(self.df, self.alpha / 2))

    @property
    def conf_int(self) -> tuple[float, float]:
        """The interval, as (low, high)."""
        margin = self.critical_value * self.std_err
        return self.estimate - margin, self.estimate + margin

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no effect."""
        return 2 * float(special.stdtr(self.df, -abs(self.estimate) / max(self.std_err, 1e-300)))

    def to_dict(self) -> dict[str, Any]:
        """The figures by name."""
        names = ("estimate", "std_err", "conf_int", "pvalue", "df")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        estimate, low, high = map(format_number, (self.estimate, *self.conf_int))
        return f"{estimate} ({format_level(1 - self.alpha)} interval {low} to {high})"


@dataclass(frozen=True, repr=False)
class Effect(Estimate):
    """The effect of one unit of the treatment, with flexible adjustment for the covariates.

    With V = T - E[T | X] and R = Y - E[Y | X], both from flexible fits,

        estimate = sum(V R) / sum(V ** 2).

    Where effects vary it is their average, weighted by Var(T | X): for a binary treatment, by
    overlap. It adjusts for the measured covariates only.

    Attributes
    ----------
    estimate, std_err, df, alpha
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
    event_size: float = 0.0  # how far the effect moves when a typical row's outcome rises by 1
    # Under fixed effects: the share of treated rows whose effects get a negative weight, and the
    # sum of those weights, where all sum to 1 (de Chaisemartin and D'Haultfoeuille 2020).
    negative_share: float = 0.0
    negative_total: float = 0.0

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
        return self.estimates.df

    def at_level(self, alpha: float) -> Estimate:
        return Estimate(self.estimate, self.estimates.std_err("effect"), self.df, alpha)


def pooled(fits: Sequence[Partialled]) -> Partialled:
    means = (
        "rows_left",
        "outcome_level",
        "units",
        "event_size",
        "negative_share",
        "negative_total",
    )
    return Partialled(
        Estimates.pooled([fit.estimates for fit in fits]),
        rows=min(fit.rows for fit in fits),
        classical=False,
        one_way=any(fit.one_way for fit in fits),
        **{name: float(np.mean([getattr(fit, name) for fit in fits])) for name in means},
    )
