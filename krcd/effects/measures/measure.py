"""The measures of one study, as they are stored and pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krcd.effects.effect import Estimate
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


@dataclass(frozen=True)
class Measure:
    """`estimates` has the "effect" of one unit of the treatment: for a ratio, its logarithm."""

    name: str
    model: str  # "flexible" or "formula"
    estimates: Estimates

    @property
    def is_ratio(self) -> bool:
        return self.name.endswith("_ratio")

    def at_level(self, alpha: float) -> Estimate:
        found = self.estimates
        return Estimate(found["effect"], found.std_err("effect"), found.df, alpha)


@dataclass(frozen=True)
class Measures:
    outcome: Outcome
    rows: tuple[Measure, ...]
    lead: str  # the measure that a summary opens with
    overlap: Overlap | None = None
    arm_means: Estimates | None = None
    restricted_sd: float | None = None  # of the time lived until the horizon
    notes: tuple[str, ...] = ()

    def get(self, name: str, model: str) -> Measure | None:
        return next((row for row in self.rows if (row.name, row.model) == (name, model)), None)

    def best(self, name: str) -> Measure | None:
        return self.get(name, "flexible") or self.get(name, "formula")

    @classmethod
    def pooled(cls, parts: Sequence[Measures]) -> Measures:
        """Rubin's rules for each measure that every imputation has, and the means of the tables."""
        first, rows = parts[0], []
        for row in first.rows:
            each = [found.estimates for part in parts if (found := part.get(row.name, row.model))]
            if len(each) == len(parts):
                rows.append(replace(row, estimates=Estimates.pooled(each)))
        sums = {
            name: np.mean([part.outcome.sums[name] for part in parts], axis=0)
            for name in first.outcome.sums
            if all(name in part.outcome.sums for part in parts)
        }
        overlaps = [part.overlap for part in parts if part.overlap]
        means = [part.arm_means for part in parts if part.arm_means]
        by_kind = {getattr(note, "kind", note): note for part in parts for note in part.notes}
        return replace(
            first,
            outcome=replace(first.outcome, sums=sums),
            rows=tuple(rows),
            overlap=Overlap.pooled(overlaps) if len(overlaps) == len(parts) else None,
            arm_means=Estimates.pooled(means) if len(means) == len(parts) else None,
            notes=tuple(by_kind.values()),
        )
