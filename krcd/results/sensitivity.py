"""The result of `KRCDResults.sensitivity`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from krcd._version import __version__
from krcd.detection.krcd_figures import require_adjustment, tested_studies
from krcd.effects.sensitivity.analysis import analyse
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.errors import OptionError
from krcd.findings import call
from krcd.options import checked_call
from krcd.present import sensitivity as sentences
from krcd.present.about import result_dict
from krcd.present.formats.document import Document, Summarized
from krcd.present.plots import render
from krcd.present.plots.contours import contours
from krcd.present.sentences import KRCDFindings
from krcd.present.verdict import evidence
from krcd.results.power import PowerResults
from krcd.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityResults(SensitivityFigures, Summarized, Stored):
    """How far an unmeasured confounder of a given strength could move the effect.

    A confounder's strength is its partial R-squared with the treatment given the covariates, and
    with the outcome given both. With V and e the residuals of the treatment and the outcome,

        |bias| = rho * sd(e) / sd(V) * sqrt(r2_outcome * r2_treatment / (1 - r2_treatment)).

    Attributes
    ----------
    model : {"flexible", "linear"}
    benchmarks : pandas.DataFrame
        Each benchmark covariate's own `r2_treatment` and `r2_outcome`.
    benchmark_rho : pandas.Series
        How far hiding each benchmark raises the estimate, as a share of the most that its strength
        allows. None in the results of earlier releases.
    rho : float
        What every bias, bound and robustness value takes that share to be, in size.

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

    @property
    def conclusion(self) -> str:
        """The result in words."""
        return sentences.conclusion(self)

    @checked_call
    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        return sentences.summarize(self)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        names = ["model", "alpha", "cov_type", "estimate", "std_err", "conf_int", "reduce", "rho"]
        names += ["robustness_value", "robustness_value_alpha", "risk_ratio", "e_value"]
        names += ["members", "e_value_limit", "oster_delta", "oster_sign_change", "bounds"]
        own = self.benchmark_rho
        more = {
            "oster_r_max": self.oster and self.oster.r_max,
            "benchmark_rho": None if own is None else own.reset_index(),
            "bias_scale": self.rho * math.sqrt(self.fit.noise / self.fit.spread),
            "shifts": None if self.shifts is None else self.shifts.reset_index(),
            "benchmarks": self.benchmarks.reset_index(),
        }
        return result_dict("sensitivity", self, [*names, "conclusion", "notes"], **more)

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
                    f"power must be what {call('power')} returns, not {type(power).__name__}."
                )
            power.require_fit(self.labels, self.nobs, self.alpha, self.fit_id)
        return render.plot(ax, contours(self, power))


def sensitivity_of(results: KRCDFindings, *, use_rows: bool, **choices: Any) -> SensitivityResults:
    figures = analyse(
        require_adjustment(results, "sensitivity"),
        results.labels,
        results.options,
        tested_studies(results, required=False) if use_rows else (),
        nobs=results.nobs,
        fit_id=results.fit_id,
        earlier=results.version != __version__,
        **choices,
    )
    return SensitivityResults(**vars(replace(figures, evidence=evidence(results))))
