"""The result of a CNF measure (Reddy and Balasubramanian 2024): a score, with no p-value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from krcd.number_format import format_number
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import About, Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CNFResults(Result):
    """The result of `cnf1`, `cnf2` or `cnf3`, which give the formulas and the reference.

    Attributes
    ----------
    score : float
        From 0 to 1; also given as `statistic`. `pvalue` and `reject` are None.
    information : float
        The information in nats behind the score, which is 1 - exp(-information).

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> y, t = np.random.default_rng(0).normal(size=(2, 1000))
    >>> res = baselines.cnf2({"y": y, "t": t, "site": np.arange(1000) // 10}, "y ~ t", "site")
    >>> round(res.score, 1), res.pvalue
    (0.0, None)
    """

    df: None = None
    pvalue: None = None
    alpha: None = None
    measure: About
    caveat: str
    counts: dict[str, int]

    @property
    def about(self) -> About:  # type: ignore[override]
        return self.measure

    @property
    def score(self) -> float:
        return self.statistic

    @property
    def information(self) -> float:
        return -math.log1p(-self.score) if self.score < 1 else math.inf

    def _reading(self) -> str:
        return (
            f"{self.about.name} is {self.score:.3f} on a scale from 0 to 1. It is a score with no "
            f"p-value, and chance alone lifts it above 0. {self.caveat}"
        )

    def _facts(self) -> list[Fact]:
        return [(name.replace("_", " ").capitalize(), f"{n:,}") for name, n in self.counts.items()]

    def _tables(self) -> list[Table]:
        row = [self.about.name, f"{self.score:.4f}", format_number(self.information)]
        return [Table(["", "score", "information (nats)"], [row])]

    def _details(self) -> dict[str, Any]:
        return {"score": self.score, "information": self.information, **self.counts}
