"""The measures of one study, as they are stored and pooled.

Each is an estimate b with a variance, and a ratio is exp(b). Its interval is Wald's, or the mid-P
interval of two arms' means. A model's coefficient borrows the shape of the latter:

    limit = b + (mid-P limit - the means' contrast) * se(b) / se(the means' contrast).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krcd.effects.curves import Curves
from krcd.effects.effect import Estimate
from krcd.effects.mid_p import Contrast, TwoMeans
from krcd.effects.outcome import Outcome
from krcd.effects.overlap import Overlap
from krcd.engine.estimates import Estimates

# The ratios that suit each kind of outcome. The first is the one that the field would report.
RATIOS = {
    "continuous": (),
    "binary": ("risk_ratio", "odds_ratio"),
    "case_control": ("odds_ratio",),
    "count": ("rate_ratio",),
    "rate": ("rate_ratio",),
    "censored": ("hazard_ratio", "risk_ratio"),
}


def _contrast(name: str) -> Contrast:
    if name == "odds_ratio":
        return "odds_ratio"
    return "ratio" if name.endswith("_ratio") else "difference"


@dataclass(frozen=True)
class Measure:
    """`estimates` has the "effect" of one unit of the treatment: for a ratio, its logarithm.

    With `means` the interval is mid-P. With a `unit` too, the row is their contrast times that.
    Without one it is a model's coefficient, whose interval takes its shape from that contrast's.
    """

    name: str
    model: str  # "flexible" or "formula"
    estimates: Estimates
    means: TwoMeans | None = None
    unit: float | None = None
    largest: float = math.inf  # as in `Estimate`

    @classmethod
    def ratio_of(cls, name: str, means: TwoMeans, unit: float) -> Measure:
        found = replace(means.interval(_contrast(name)), unit=unit)
        figures = np.array([found.estimate]), np.array([[found.std_err**2]]), means.estimates.df
        return cls(name, "flexible", Estimates(("effect",), *figures), means, unit)

    @property
    def is_ratio(self) -> bool:
        return self.name.endswith("_ratio")

    def at_level(self, alpha: float) -> Estimate:
        found, mid_p = self.estimates, None
        estimate, error, df = found["effect"], found.std_err("effect"), found.df
        contrast = _contrast(self.name)
        if self.means and self.unit:
            mid_p = replace(self.means.interval(contrast), unit=self.unit).moved(estimate)
            error, df = mid_p.std_err, self.means.estimates.df
        elif self.means:
            mid_p = self.means.interval(contrast).fitted_to(estimate, error)
        return Estimate(estimate, error, df, alpha, mid_p=mid_p, largest=self.largest)

    @classmethod
    def pooled(cls, parts: Sequence[Measure]) -> Measure:
        """Rubin's rules. A ratio of the arms' risks stays the ratio of those, once pooled."""
        first, each = parts[0], [part.means for part in parts if part.means]
        units = [part.unit for part in parts if part.unit]
        alike = len(each) == len(parts) and len(units) in (0, len(parts))
        means = TwoMeans.pooled(each) if alike else None
        unit = float(np.mean(units)) if means and units else None
        if means and unit and first.is_ratio:
            return cls.ratio_of(first.name, means, unit)
        estimates = Estimates.pooled([part.estimates for part in parts])
        return replace(first, estimates=estimates, means=means, unit=unit)


@dataclass(frozen=True)
class Measures:
    outcome: Outcome
    rows: tuple[Measure, ...]
    lead: str  # the measure that a summary opens with
    overlap: Overlap | None = None
    arm_means: Estimates | None = None
    restricted_sd: float | None = None  # of the time lived until the horizon
    notes: tuple[str, ...] = ()
    curves: Curves | None = None

    def get(self, name: str, model: str) -> Measure | None:
        return next((row for row in self.rows if (row.name, row.model) == (name, model)), None)

    def best(self, name: str) -> Measure | None:
        return self.get(name, "flexible") or self.get(name, "formula")

    @classmethod
    def pooled(cls, parts: Sequence[Measures]) -> Measures:
        """Rubin's rules for each measure that every imputation has, and the means of the tables."""
        first, rows = parts[0], []
        for row in first.rows:
            each = [found for part in parts if (found := part.get(row.name, row.model))]
            if len(each) == len(parts):
                rows.append(Measure.pooled(each))
        sums = {
            name: np.mean([part.outcome.sums[name] for part in parts], axis=0)
            for name in first.outcome.sums
            if all(name in part.outcome.sums for part in parts)
        }
        overlaps = [part.overlap for part in parts if part.overlap]
        means = [part.arm_means for part in parts if part.arm_means]
        curves = [part.curves for part in parts if part.curves]
        df = min(
            (
                row.means.estimates.df
                for row in rows
                if row.means and row.name == "difference" and row.model == "flexible"
            ),
            default=math.inf,
        )
        by_kind = {getattr(note, "kind", note): note for part in parts for note in part.notes}
        return replace(
            first,
            outcome=replace(first.outcome, sums=sums),
            rows=tuple(rows),
            overlap=Overlap.pooled(overlaps) if len(overlaps) == len(parts) else None,
            arm_means=Estimates.pooled(means) if len(means) == len(parts) else None,
            notes=tuple(by_kind.values()),
            curves=Curves.pooled(curves, df) if len(curves) == len(parts) else None,
        )
