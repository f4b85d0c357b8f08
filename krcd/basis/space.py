"""The coordinates that the adaptive basis is built on, and their values on the pilot sample.

Row 0 is T, then come the covariates and Y, all standardised, then a constant, then whatever has
been derived from them: linear indices, and the treatment's residual V.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.basis.column_summary import ColumnSummary, Scaling
from krcd.basis.knots import Marginal
from krcd.basis.pilot import PILOT_ROWS, Pilot, draw_pilot
from krcd.basis.terms import Terms, evaluate
from krcd.rows.blocks import Block, Rows

TREATMENT = 0


@dataclass(frozen=True)
class Derived:
    """A coordinate that is a linear combination of basis functions."""

    parts: tuple[Terms, ...]
    coefficients: Floats

    def __call__(self, z: Floats) -> Floats:
        out = np.empty((1, z.shape[1]))
        _core.multiply(self.coefficients[None], evaluate(self.parts, z), out)
        return out[0]


@dataclass(frozen=True)
class Coordinates:
    """Maps a block to its coordinates, a row each."""

    scaling: Scaling
    y_shift: float
    y_factor: float
    mean_weight: float
    derived: tuple[Derived, ...] = ()

    @property
    def outcome(self) -> int:
        return self.scaling.size

    @property
    def constant(self) -> int:
        return self.scaling.size + 1

    @property
    def size(self) -> int:
        return self.scaling.size + 2 + len(self.derived)

    def __call__(self, block: Block) -> Floats:
        z = np.empty((self.size, len(block)))
        self.scaling.write(block, z[: self.outcome])
        np.subtract(block.y, self.y_shift, out=z[self.outcome])
        z[self.outcome] *= self.y_factor
        z[self.constant] = 1
        for row, derived in enumerate(self.derived, self.constant + 1):
            z[row] = derived(z)
        return z

    def root_weights(self, block: Block) -> Floats | None:
        return None if block.weights is None else np.sqrt(block.weights / self.mean_weight)


@dataclass(frozen=True)
class Space:
    """A study's rows seen through `coordinates`."""

    rows: Rows
    summary: ColumnSummary
    coordinates: Coordinates
    pilot: Pilot
    progress: bool | None
    _marginals: dict[int, Marginal] = field(default_factory=dict)

    @classmethod
    def of(
        cls, rows: Rows, summary: ColumnSummary, least_pilot: int, progress: bool | None
    ) -> Space:
        # Long tails point upwards, and a symmetric column rises with Y. Then neither reversing a
        # coding nor reordering the covariates changes the pilot.
        skewness, with_y = summary.skewness[:-1], summary.correlation[:-1, -1]
        signs = np.where(np.where(np.abs(skewness) > 1e-9, skewness, with_y) < 0, -1, 1)
        ranks = np.abs(with_y).round(9).argsort(kind="stable").argsort()
        scaling = Scaling(summary.columns, summary.mean[:-1], signs / summary.sd[:-1])
        coordinates = Coordinates(
            scaling, summary.mean[-1], 1 / summary.sd[-1], summary.mean_weight
        )
        pilot = draw_pilot(rows, coordinates, ranks, max(PILOT_ROWS, least_pilot), progress)
        return cls(rows, summary, coordinates, pilot, progress)

    @property
    def covariates(self) -> range:
        return range(1, self.coordinates.outcome)

    def marginal(self, row: int) -> Marginal:
        if row not in self._marginals:
            self._marginals[row] = Marginal.of(row, self.pilot.values[row], self.pilot.counts)
        return self._marginals[row]

    def derive(self, parts: Sequence[Terms], coefficients: Floats) -> tuple[Space, int]:
        """This space with one more coordinate, and that coordinate's row."""
        derived = Derived(tuple(parts), coefficients)
        values = np.vstack([self.pilot.values, derived(self.pilot.values)])
        space = replace(
            self,
            coordinates=replace(self.coordinates, derived=(*self.coordinates.derived, derived)),
            pilot=replace(self.pilot, values=values),
            _marginals=dict(self._marginals),
        )
        return space, len(values) - 1
