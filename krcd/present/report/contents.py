"""What a report is made from, and the blocks that it is laid out in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from krcd.detection.power.figures import PowerFigures
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.present.comparison import ComparisonFindings
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.present.plots.panel import Panel
from krcd.present.sentences import KRCDFindings


@dataclass(frozen=True)
class Contents:
    results: KRCDFindings
    power: PowerFigures | None
    comparison: ComparisonFindings | None
    sensitivity: SensitivityFigures | None
    leave_out: pd.DataFrame | None
    command: str | None
    r_call: str | None

    @property
    def of_comparison(self) -> bool:
        """Whether the result is the comparison's own. R passes a copy of it."""
        own, other = self.results, self.comparison.krcd if self.comparison else None
        return other is not None and (own.fit_id, own.nobs) == (other.fit_id, other.nobs)


@dataclass(frozen=True)
class Findings:
    """The paragraphs that a reader came for, the verdict first."""

    items: Sequence[str]


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Facts:
    items: Sequence[Fact]


@dataclass(frozen=True)
class Definitions:
    items: Sequence[Fact]


@dataclass(frozen=True)
class Code:
    source: str
    language: str


@dataclass(frozen=True)
class Plot:
    panel: Panel
    description: str
    caption: str


@dataclass(frozen=True)
class Plots:
    items: Sequence[Plot]


@dataclass(frozen=True)
class Folded:
    """Shown when the reader opens it."""

    opener: str
    blocks: Sequence[Block]


Block = str | Table | Findings | Bullets | Facts | Definitions | Code | Plots | Folded


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[Block]
