"""The results of a power simulation.

With k rejections in R runs, the detection rate is k / R. Its Monte Carlo error is Agresti and
Coull's, sqrt(p (1 - p) / (R + 4)) with p = (k + 2) / (R + 4).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.data.study import Labels

# The detection rate at which a confounder counts as one that the test would find.
TARGET = 0.8


@dataclass(frozen=True, repr=False, eq=False)
class PowerFigures:
    """`PowerResults` documents the attributes."""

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

    def summary_frame(self) -> pd.DataFrame:
        """A row per strength: both shares, the detection rate and its Monte Carlo error."""
        columns = ["treatment_share", "outcome_share", "detection", "mc_error"]
        return pd.DataFrame(np.c_[self.shares, self.detection, self.mc_error], columns=columns)
