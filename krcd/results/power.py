"""The result of `KRCDResults.power`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from krcd.data.study import Labels
from krcd.detection.power.figures import PowerFigures
from krcd.errors import OptionError
from krcd.findings import call
from krcd.present import power as sentences
from krcd.present.about import result_dict
from krcd.present.formats.document import Document, Summarized
from krcd.present.plots import render
from krcd.present.plots.power import power_curve
from krcd.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class PowerResults(PowerFigures, Summarized, Stored):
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

    @property
    def conclusion(self) -> str:
        """The result in words."""
        return sentences.conclusion(self)

    def require_fit(self, labels: Labels, nobs: int, alpha: float, fit_id: str) -> None:
        """Refuse to stand beside any fit but the one that this came from."""
        same = self.fit_id in (None, fit_id)
        if not same or (self.labels, self.nobs, self.alpha) != (labels, nobs, alpha):
            raise another_fit("power")

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

        return sentences.summarize(self)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        names = ("shape", "noise", "runs", "seed", "alpha", "false_alarms", "weakest", "notes")
        return result_dict(
            "power", self, (*names, "fit_id", "conclusion"), table=self.summary_frame()
        )

    def plot(self, ax: Any = None) -> Figure:
        """Draw detection against strength, on `ax` if given. Returns the figure."""
        return render.plot(ax, power_curve(self))


def another_fit(name: str) -> OptionError:
    return OptionError(
        f"{name} comes from a fit with other rows, covariates, method or options. "
        f"Call {call(name)} on this result."
    )
