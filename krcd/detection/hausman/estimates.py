"""The two estimates of the treatment's effect that a Hausman test contrasts."""

from __future__ import annotations

import pandas as pd

from krcd.number_format import format_number
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact


def estimates_frame(estimates: dict[str, tuple[float, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(estimates.values()), list(estimates), ["coef", "std_err"])


def estimates_table(estimates: pd.DataFrame, treatment: str) -> Table:
    rows = [[name, *map(format_number, figures)] for name, *figures in estimates.itertuples()]
    return Table([f"Coefficient of {treatment}", "coef", "std err"], rows)


def covariance_facts(cov_type: str, clusters: str | None, count: int | None) -> list[Fact]:
    if count is None:
        return [("Covariance", cov_type)]
    return [("Covariance", cov_type), ("Clusters", f"{count:,} ({clusters or 'groups'})")]
