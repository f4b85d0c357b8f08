"""The result of `KRCDResults.sensitivity`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krcd.data.study import Labels
from krcd.effects.effect import Estimate, Partialled
from krcd.effects.partialling import Scale
from krcd.effects.sensitivity import bias, e_value
from krcd.effects.sensitivity.oster import Oster
from krcd.errors import OptionError
from krcd.options import checked_call
from krcd.present import sensitivity as sentences
from krcd.present.formats.document import Document
from krcd.present.formats.plain import plain
from krcd.present.plots.contours import plot_contours
from krcd.results.power import PowerResults
from krcd.results.single_test import SCHEMA_VERSION, sample_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BOUNDS = ("benchmark", "multiple", "r2_treatment", "r2_outcome", "estimate", "lower", "upper")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityResults:
    """How far an unmeasured confounder of a given strength could move the effect.

    A confounder's strength is its partial R-squared with the treatment given the covariates, and
    with the outcome given both. With V and e the residuals of the treatment and the outcome,

        |bias| = sd(e) / sd(V) * sqrt(r2_outcome * r2_treatment / (1 - r2_treatment)).

    Attributes
    ----------
    model : {"flexible", "linear"}
    benchmarks : pandas.DataFrame
        Each benchmark covariate's own `r2_treatment` and `r2_outcome`.

    References
    ----------
    Cinelli, C. and Hazlett, C. (2020). Making sense of sensitivity: extending omitted variable
    bias. Journal of the Royal Statistical Society B 82, 39-67.

    Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and Syrgkanis, V. Long story short:
    omitted variable bias in causal machine learning.

    VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research:
    introducing the E-value. Annals of Internal Medicine 167, 268-274.

    Oster, E. (2019). Unobservable selection and coefficient stability. Journal of Business and
    Economic Statistics 37, 187-204.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study()
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> analysis = result.sensitivity("smoker", model="linear")
    >>> strength = analysis.robustness_value
    >>> round(analysis.bias(strength, strength) / abs(analysis.estimate), 6)
    1.0
    >>> list(analysis.bounds.multiple)
    [1.0, 2.0, 3.0]
    """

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
        return bias.robustness_value(self.fit)

    @property
    def robustness_value_alpha(self) -> float:
        """The same for the interval's nearer limit; 0 if the interval holds zero."""
        return bias.robustness_value(self.fit, self.alpha)

    @property
    def risk_ratio(self) -> float:
        """Adjusted for a binary outcome, and otherwise the approximation exp(0.91 d).

        It compares a binary treatment's two values, or else a rise of one standard deviation.
        """
        return self._ratio(self.estimate)

    @property
    def e_value(self) -> float:
        """The least risk ratio, with both treatment and outcome, that could explain the effect."""
        return e_value.e_value(self.risk_ratio)

    @property
    def e_value_limit(self) -> float:
        """The same for the interval's nearer limit; 1 if the interval holds zero."""
        low, high = self.conf_int
        return 1.0 if low <= 0 <= high else e_value.e_value(self._ratio(min(low, high, key=abs)))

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

    @property
    def conclusion(self) -> str:
        """The result in words."""
        return " ".join(sentences.findings(self))

    @checked_call
    def bias(self, r2_treatment: Any, r2_outcome: Any) -> Any:
        """The absolute size of the bias from a confounder of this strength. Takes arrays too."""
        size = bias.bias(self.fit, *_checked(r2_treatment, r2_outcome))
        return size if np.ndim(size) else float(size)

    @checked_call
    def adjusted(self, r2_treatment: float, r2_outcome: float) -> Estimate:
        """The estimate and its interval, once a confounder of this strength is allowed for."""
        strength = _checked(r2_treatment, r2_outcome)
        if any(map(np.ndim, strength)):
            raise OptionError("r2_treatment and r2_outcome must be single numbers here.")
        moved = bias.adjusted(self.fit, float(strength[0]), float(strength[1]), self.direction)
        return Estimate(*moved, self.fit.df, self.alpha)

    def summary_frame(self) -> pd.DataFrame:
        """The same as `bounds`."""
        return self.bounds

    @checked_call
    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        return sentences.summarize(self)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        names = ["model", "alpha", "cov_type", "estimate", "std_err", "conf_int", "reduce"]
        names += ["robustness_value", "robustness_value_alpha", "risk_ratio", "e_value"]
        names += [
            "members",
            "e_value_limit",
            "oster_delta",
            "oster_sign_change",
            "bounds",
            "conclusion",
            "notes",
        ]
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                "test": "sensitivity",
                **sample_dict(self.labels, self.nobs),
                **{name: getattr(self, name) for name in names},
                "oster_r_max": self.oster and self.oster.r_max,
                "bias_scale": math.sqrt(self.fit.noise / self.fit.spread),
                "benchmarks": self.benchmarks.reset_index(),
            }
        )

    @checked_call
    def plot(self, ax: Any = None, *, power: PowerResults | None = None) -> Figure:
        """Draw contours of the adjusted estimate with the benchmarks, on `ax` if given.

        With `power`, the same fit's `power()`, it shades the strengths at which the test would
        have seen the confounder. Returns the figure.
        """
        if isinstance(ax, PowerResults) and power is None:
            ax, power = None, ax
        if power is not None:
            if not isinstance(power, PowerResults):
                raise OptionError(
                    f"power must be what power() returns, not {type(power).__name__}."
                )
            power.require_fit(self.labels, self.nobs, self.alpha, self.fit_id)
        return plot_contours(self, ax, power)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _ratio(self, effect: float) -> float:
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
