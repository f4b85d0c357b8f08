"""What the Hausman tests and the baselines find, before it is put into words."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from krcd.data.study import Labels

Df = int | tuple[int, int] | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Figures:
    statistic: float
    df: Df
    pvalue: float | None
    alpha: float | None
    nobs: int
    labels: Labels
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Score(Figures):
    """A statistic with no p-value. `counts` are of the rows or environments behind it."""

    df: None = None
    pvalue: None = None
    alpha: None = None
    counts: dict[str, int]


def estimates_frame(estimates: dict[str, tuple[float, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(estimates.values()), list(estimates), ["coef", "std_err"], dtype=float)
