"""The first pass: each column's location and scale, and the columns that say nothing new."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.algebra import mirrored
from krcd.design.study import Labels
from krcd.errors import DataError
from krcd.rows.blocks import Block, Rows, rows_per_block

# A column is redundant when less than this share of its variance is its own.
COLLINEAR = 1e-11
# ... or when its spread is this small beside its size: all that varies is round-off.
FLAT = 1e-14
SPARE_ROWS = 4
EXTREME = 1e100


@dataclass(frozen=True)
class Scaling:
    """Maps a block to Z: (T, the chosen covariates), shifted and scaled, a row per column."""

    columns: Ints
    shift: Floats
    factor: Floats

    @property
    def size(self) -> int:
        return len(self.shift)

    def write(self, block: Block, out: Floats) -> None:
        _core.gather(block.t, block.x, self.columns, self.shift, self.factor, out)

    def __call__(self, block: Block) -> Floats:
        z = np.empty((self.size, len(block)))
        self.write(block, z)
        return z


@dataclass(frozen=True)
class Survey:
    """Unweighted moments of (T, the covariates kept, Y), in that order."""

    columns: Ints
    mean: Floats
    sd: Floats
    skewness: Floats
    correlation: Floats
    mean_weight: float
    effective_rows: float  # Kish's effective sample size
    notes: tuple[str, ...]

    def scaling(self, standardize: bool) -> Scaling:
        if standardize:
            return Scaling(self.columns, self.mean[:-1], 1 / self.sd[:-1])
        size = len(self.columns) + 1
        return Scaling(self.columns, np.zeros(size), np.ones(size))


class _Sums(NamedTuple):
    gram: Floats
    cubes: Floats
    weight: float
    squared_weight: float


def survey(rows: Rows, labels: Labels, progress: bool | None) -> Survey:
    """Survey the columns, and refuse a study whose treatment or outcome cannot be tested."""
    head = rows.head(32)
    start = np.column_stack([head.t, head.x, head.y])
    # Measured from the first row, a constant column is exactly zero.
    shift, unit = start[0].copy(), np.abs(start).max(axis=0)
    unit[unit < 1e-300] = 1
    size = len(shift)
    scaling = Scaling(np.arange(size - 2), shift[:-1], 1 / unit[:-1])
    weight_unit = 1.0 if head.weights is None else float(head.weights.max())
    sums = rows.total(
        partial(_block_sums, scaling, shift[-1], 1 / unit[-1], weight_unit),
        block_rows=rows_per_block(size + 1),
        label="Checking columns",
        progress=progress,
    )
    names = (labels.treatment, *labels.covariates, labels.outcome)
    if not np.isfinite(sums.cubes).all():
        name = names[int(np.argmin(np.isfinite(sums.cubes)))]
        raise DataError(f"{name!r} spans too many orders of magnitude. Check it, or take its log.")

    moments = mirrored(sums.gram) / rows.nobs
    offset = moments[-1, :-1]
    covariance = moments[:-1, :-1] - offset * offset[:, None]
    variance = np.maximum(covariance.diagonal(), 0)
    mean, sd = shift + offset * unit, np.sqrt(variance) * unit
    varies = sd > FLAT * np.abs(mean)
    inverse_sd = varies / np.sqrt(variance + ~varies)
    correlation = covariance * inverse_sd * inverse_sd[:, None]
    skewness = (sums.cubes / rows.nobs - 3 * offset * variance - offset**3) * inverse_sd**3

    order = np.array([*range(1, size - 1), 0, size - 1])
    independent = order[_core.orthonormalizer(correlation[order[:, None], order], COLLINEAR)[0]]
    columns = [int(j) for j in independent if 0 < j < size - 1]
    _check(rows.nobs, labels, len(columns), varies[[0, -1]], set(independent.tolist()), size - 1)
    if not 1 / EXTREME < sd[-1] < EXTREME:
        raise DataError(f"The squares of {labels.outcome!r} do not fit in a float. Rescale it.")
    kept = np.array([0, *columns, size - 1])
    redundant = [names[j] for j in range(1, size - 1) if j not in columns]
    return Survey(
        columns=kept[1:-1] - 1,
        mean=mean[kept],
        sd=sd[kept],
        skewness=skewness[kept],
        correlation=correlation[kept[:, None], kept],
        mean_weight=sums.weight / rows.nobs * weight_unit,
        effective_rows=sums.weight**2 / sums.squared_weight,
        notes=(_redundancy_note(redundant),) if redundant else (),
    )


def _block_sums(
    scaling: Scaling, y_shift: float, y_factor: float, weight_unit: float, block: Block
) -> _Sums:
    size = scaling.size + 2
    features = np.empty((size, len(block)))
    scaling.write(block, features[:-2])
    np.subtract(block.y, y_shift, out=features[-2])
    features[-2] *= y_factor
    features[-1] = 1
    gram, cubes = np.zeros((size, size)), np.zeros(size - 1)
    _core.add_cubes(features[:-1], cubes)
    _core.add_gram(features, None, gram)
    if block.weights is None:
        return _Sums(gram, cubes, len(block), len(block))
    weights = block.weights / weight_unit
    return _Sums(gram, cubes, float(weights.sum()), float(weights @ weights))


def _check(
    nobs: int, labels: Labels, n_covariates: int, varies: Floats, independent: set[int], y: int
) -> None:
    needed = n_covariates + 2 + SPARE_ROWS
    if nobs < needed:
        raise DataError(
            f"There are too few rows: {nobs} complete, for a treatment and "
            f"{len(labels.covariates)} covariate columns. Add rows, or use fewer covariates."
        )
    if not varies[0]:
        raise DataError(
            f"The treatment {labels.treatment!r} is constant in the rows used. "
            "Name a column that varies, or check which rows were selected."
        )
    if not varies[1]:
        raise DataError(
            f"The outcome {labels.outcome!r} is constant in the rows used. "
            "Name a column that varies, or check which rows were selected."
        )
    if 0 not in independent:
        raise exact_treatment(labels)
    if y not in independent:
        raise exact_outcome(labels)


def exact_treatment(labels: Labels) -> DataError:
    return DataError(
        f"The treatment {labels.treatment!r} is an exact function of the covariates (collinear), "
        "so no variation is left to test. Remove the covariate that determines it."
    )


def exact_outcome(labels: Labels) -> DataError:
    return DataError(
        f"The outcome {labels.outcome!r} is an exact function of the treatment and covariates, "
        "so its residuals are round-off. Remove the column that it was computed from."
    )


def _redundancy_note(names: list[str]) -> str:
    shown = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    return f"Left out as constant or collinear with earlier covariates: {shown}."
