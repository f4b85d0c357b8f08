"""A study ready for statistics: complete numeric rows, and the names that describe them."""

from __future__ import annotations

from dataclasses import dataclass, field

from krcd._typing import Floats, Ints
from krcd.errors import OptionError, warn
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows


@dataclass(frozen=True)
class Labels:
    """What a summary says about the data. Holds none of its rows."""

    outcome: str
    treatment: str
    covariates: tuple[str, ...]  # one name per column of x
    formula: str | None = None
    groups: str | None = None
    weights: str | None = None
    n_dropped: int = 0  # rows left out for a missing value or a zero weight
    notes: tuple[str, ...] = ()  # whole sentences: how a text treatment was coded, and the like
    treatment_terms: tuple[str, ...] = ()  # terms such as T:X, which are not columns of x
    caution: str | None = None  # the note that says so
    # As the caller wrote them. They do not enter KRCD's fit, so two fits may differ in them.
    instrument_terms: tuple[str, ...] = field(default=(), compare=False)

    def warn_of_treatment_terms(self) -> None:
        """For a test that goes on without those terms. The others refuse them."""
        if self.caution:
            warn(self.caution)


@dataclass(frozen=True)
class Columns:
    """Further numeric columns on the study's rows."""

    names: tuple[str, ...]
    values: Floats  # rows by len(names)


@dataclass(frozen=True)
class Factor:
    """A grouping of the study's rows, with no empty level."""

    name: str
    codes: Ints
    n_levels: int


@dataclass(frozen=True)
class Study:
    """One common sample: every member has the same rows in the same order."""

    rows: Rows
    labels: Labels
    instruments: Columns | None = None
    entity: Factor | None = None
    environment: Factor | None = None

    def arrays(self, purpose: str) -> Block:
        """All the rows, for work that needs them in memory."""
        if not isinstance(self.rows, MemoryRows):
            raise OptionError(
                f"{purpose} needs the data in memory, and this is a Dask frame. "
                "Pass data.compute(), or a sample such as data.sample(frac=0.01).compute()."
            )
        return self.rows.data
