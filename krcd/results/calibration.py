"""The result of `krcd.calibrate`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.effects.corrections.calibration import (
    AssumedK,
    Calibration,
    EmpiricalNull,
    under_assumed_k,
)
from krcd.effects.effect import Estimate
from krcd.engine.estimates import Estimates
from krcd.errors import OptionError
from krcd.findings import call, option
from krcd.number_format import format_interval, format_pvalue, pvalue_in_prose
from krcd.present import calibration as words
from krcd.present.about import SCHEMA_VERSION
from krcd.present.formats.document import Document, Summarized
from krcd.present.formats.plain import plain
from krcd.present.formats.table import Table
from krcd.present.plots import render
from krcd.present.plots.calibration import controls_panel
from krcd.present.plots.panel import Panel
from krcd.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class CalibrationResults(Summarized, Stored):
    """An estimate, allowing for the bias that negative controls show.

    Figures are on the scale that they were given on, so a log ratio stays one.

    Attributes
    ----------
    estimate : float
    conf_int : (float, float)
    pvalue : float
        Two-sided, of no effect.
    method : {"empirical", "assumed_k"}
    controls : int
        How many were used.
    uncalibrated : Estimate
    bias_mean, bias_sd : float or None
        Of the controls' biases, under the empirical method.
    left_out_coverage : float or None
        The share of the controls that lie within the interval that the others give them.

    Examples
    --------
    >>> import krcd
    >>> result = krcd.calibrate(0.5, 0.1, [0.3], [0.1])
    >>> result.method, round(result.estimate, 2)
    ('assumed_k', 0.2)
    """

    uncalibrated: Estimate
    names: tuple[str, ...]
    control_estimates: Floats
    control_std_errs: Floats
    k: float | None  # None under the empirical method, as is `k_sd`
    k_sd: float | None
    log_ratios: bool
    notes: tuple[str, ...]

    @cached_property
    def _found(self) -> Calibration:
        b, s = self.uncalibrated.estimate, self.uncalibrated.std_err
        each = self.control_estimates, self.control_std_errs
        bias: EmpiricalNull | AssumedK
        if self.k is None or self.k_sd is None:
            bias = EmpiricalNull(*each)
            effect = bias.effect(b, s)
        else:
            bias = AssumedK(self.k, self.k_sd)
            pairs = [
                Estimates(("effect", "bias"), np.array([b, c]), np.diag([s**2, e**2]), math.inf)
                for c, e in zip(*each, strict=True)
            ]
            effect = under_assumed_k(pairs, bias)
        main = Estimates(("effect",), np.array([b]), np.array([[s**2]]), math.inf)
        return Calibration(main, effect, self.log_ratios, self.names, *each, bias)

    @property
    def alpha(self) -> float:
        return self.uncalibrated.alpha

    @property
    def estimate(self) -> float:
        return self._found.effect.quantile(0.5)

    @property
    def conf_int(self) -> tuple[float, float]:
        return self._found.effect.interval(self.alpha)

    @property
    def pvalue(self) -> float:
        return self._found.effect.pvalue

    @property
    def method(self) -> str:
        return self._found.method

    @property
    def controls(self) -> int:
        return len(self.names)

    @property
    def bias_mean(self) -> float | None:
        return getattr(self._found.bias, "mean", None)

    @property
    def bias_sd(self) -> float | None:
        return getattr(self._found.bias, "spread", None)

    @property
    def left_out_coverage(self) -> float | None:
        bias = self._found.bias
        return None if isinstance(bias, AssumedK) else float(bias.held(self.alpha).mean())

    @property
    def conclusion(self) -> str:
        """The result in words."""
        found, count = self._found, self.controls
        return (
            f"Allowing for {count} negative control{'s' * (count > 1)}, the "
            f"{'ratio' if self.log_ratios else 'estimate'} is {words.in_words(found, self.alpha)}, "
            f"with {pvalue_in_prose(self.pvalue)}. {words.assumption(found, self.alpha)}"
        )

    def summary_frame(self) -> pd.DataFrame:
        """A row for each control, with its calibrated p-value by the others if there is one."""
        columns = {
            "estimate": self.control_estimates,
            "std_err": self.control_std_errs,
            "left_out_pvalue": getattr(self._found.bias, "left_out_pvalues", math.nan),
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="control"))

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

        def row(name: str, own: Estimate | CalibrationResults) -> list[str]:
            b, low, high = (
                words.on_its_scale(self._found, x) for x in (own.estimate, *own.conf_int)
            )
            return [name, *format_interval(b, low, high), format_pvalue(own.pvalue)]

        limits = f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"
        header = ["", "ratio" if self.log_ratios else "estimate", *limits, "p-value"]
        table = Table(header, [row("Uncalibrated", self.uncalibrated), row("Calibrated", self)])
        facts = [("Controls", str(self.controls)), ("Method", self.method.replace("_", " "))]
        title = "Calibration by Negative Controls"
        return Document(title, facts, [table], self.notes, lead=[self.conclusion])

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        names = "method controls estimate conf_int pvalue alpha log_ratios conclusion notes"
        return plain(
            {"schema_version": SCHEMA_VERSION, "test": "calibration"}
            | {name: getattr(self, name) for name in (*names.split(), *words.BASIS)}
            | {"uncalibrated": self.uncalibrated.to_dict()}
            | {"table": self.summary_frame().reset_index()}
        )

    def plot(self, ax: Any = None) -> Figure:
        """Draw the controls and the calibrated limits, on `ax` if given. Returns the figure."""
        return render.plot(ax, calibration_panel(self))


def calibration_panel(results: CalibrationResults) -> Panel:
    if results.method != "empirical":
        raise OptionError(
            f"{call('plot')} needs a spread that was measured on the controls. Give ten or more, "
            f"or pass {option('method', 'empirical')}."
        )
    label = "Ratio" if results.log_ratios else "Estimate"
    return controls_panel(results._found, results.alpha, label, "Negative controls")
