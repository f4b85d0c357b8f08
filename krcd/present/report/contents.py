"""What a report is made from, and the blocks that it is laid out in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.present.plots.axes import PANEL_INCHES

if TYPE_CHECKING:
    import pandas as pd

    from krcd.results.comparison import Comparison
    from krcd.results.krcd_results import KRCDResults
    from krcd.results.power import PowerResults
    from krcd.results.sensitivity import SensitivityResults


@dataclass(frozen=True)
class Contents:
    results: KRCDResults
    power: PowerResults | None
    comparison: Comparison | None
    sensitivity: SensitivityResults | None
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
    draw: Callable[[Any], None]
    description: str
    caption: str
    inches: tuple[float, float] = PANEL_INCHES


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
