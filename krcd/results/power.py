"""The result of `KRCDResults.power`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Labels
from krcd.errors import OptionError
from krcd.number_format import format_level
from krcd.present.formats.document import Document
from krcd.present.formats.plain import plain
from krcd.present.formats.table import Table
from krcd.present.plots.power import TARGET, plot_power
from krcd.results.single_test import SCHEMA_VERSION, sample_dict, sample_facts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class PowerResults:
    """How often the test finds a planted confounder, by its strength.

    Attributes
    ----------
    shares : ndarray
        A row per strength: the confounder's partial R-squared with the treatment given the
        covariates, and with the outcome given both. The first row is strength 0.
    detection : ndarray
        The share of runs that reject. The copies are drawn from the test's own smooth fit, so the
        rate at strength 0 is not the study's false-alarm rate, which can be far higher.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(n=500)
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> result.power([0.5, 0.9], shape="binary", runs=5).shares[:, 0].tolist()
    [0.0, 0.5, 0.9]
    """

    shares: Floats
    detection: Floats
    shape: str
    noise: str
    runs: int
    seed: int
    alpha: float
    nobs: int
    labels: Labels
    notes: tuple[str, ...]
    fit_id: str | None = None  # see `KRCDResults.fit_id`

    @property
    def mc_error(self) -> Floats:
        """Monte Carlo standard errors. Agresti and Coull's, which are not 0 at 0% or 100%."""
        centred = (self.detection * self.runs + 2) / (self.runs + 4)
        return np.sqrt(centred * (1 - centred) / (self.runs + 4))

    @property
    def false_alarms(self) -> float:
        """The share of the copies with no confounder that reject: not the study's own rate."""
        return float(self.detection[0])

    @property
    def weakest(self) -> tuple[float, float] | None:
        """The shares of the weakest confounder tried that is found in 80% of runs, or None."""
        found = self.shares[(self.detection >= TARGET) & (self.shares > 0).all(axis=1)]
        return (float(found[0, 0]), float(found[0, 1])) if len(found) else None

    @property
    def conclusion(self) -> str:
        """The result in words."""
        labels, target = self.labels, format_level(TARGET)
        alarms = f"Of the copies with no confounder, {self.false_alarms:.0%} reject"
        if self.false_alarms > self.alpha + 3 * np.sqrt(self.alpha * (1 - self.alpha) / self.runs):
            alarms += ", well above the level: detection means little where false alarms are common"
        alarms += (
            ". That is not this study's false-alarm rate: the copies follow the test's own smooth "
            "fit, and lack whatever it misses in the real data"
        )
        if self.weakest is None:
            return (
                f"None of the {self.shape} confounders tried is found {target} of the time, so a "
                f"non-rejection on this study says little about them. {alarms}."
            )
        of_t, of_y = map(format_level, self.weakest)
        return (
            f"The weakest {self.shape} confounder tried that is found {target} of the time "
            f"explains {of_t} of the residual variance of {labels.treatment} and {of_y} of that "
            f"of {labels.outcome}. Weaker ones, and other shapes, may go unseen. {alarms}."
        )

    def require_fit(self, labels: Labels, nobs: int, alpha: float, fit_id: str) -> None:
        """Refuse to stand beside any fit but the one that this came from."""
        same = self.fit_id in (None, fit_id)
        if not same or (self.labels, self.nobs, self.alpha) != (labels, nobs, alpha):
            raise OptionError(
                "power comes from a fit with other rows, covariates, method or options. "
                "Call power() on this result."
            )

    def summary_frame(self) -> pd.DataFrame:
        """A row per strength: both shares, the detection rate and its Monte Carlo error."""
        import pandas as pd

        return pd.DataFrame(
            {
                "treatment_share": self.shares[:, 0],
                "outcome_share": self.shares[:, 1],
                "detection": self.detection,
                "mc_error": self.mc_error,
            }
        )

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

        facts = [
            *sample_facts(self.labels, self.nobs),
            ("Confounder", self.shape),
            ("Treatment's noise", self.noise),
            ("Runs per strength", f"{self.runs:,}"),
            ("Seed", str(self.seed)),
            ("Level", format_level(self.alpha)),
        ]
        rows = [
            [format_level(of_t), format_level(of_y), f"{detection:.2f}", f"{error:.2f}"]
            for of_t, of_y, detection, error in self.summary_frame().to_numpy()
        ]
        table = Table(
            ["Share of treatment", "Share of outcome", "Detection", "MC error"],
            rows,
            note="A share is the confounder's partial R-squared: of residual variance.",
        )
        return Document("Power of KRCD", facts, [table], [self.conclusion, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        named: tuple[str, ...] = (
            "shape",
            "noise",
            "runs",
            "seed",
            "alpha",
            "false_alarms",
            "weakest",
            "notes",
        )
        named += ("fit_id",)
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                "test": "power",
                **sample_dict(self.labels, self.nobs),
                **{name: getattr(self, name) for name in named},
                "conclusion": self.conclusion,
                "table": self.summary_frame(),
            }
        )

    def plot(self, ax: Any = None) -> Figure:
        """Draw detection against strength, on `ax` if given. Returns the figure."""

        return plot_power(self, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
