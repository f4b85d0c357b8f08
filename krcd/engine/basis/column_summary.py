"""The moments of (T, X, Y) in one pass, and the covariates that are constant or collinear.

For each column z, without weights: the mean m, s^2 = mean((z - m)^2), the skewness
mean((z - m)^3) / s^3, and the correlations. Of the weights w: Kish's effective sample size,
(sum w)^2 / sum w^2. A Cholesky factorisation of the correlations, in the order X, T, Y, finds each
column that is a linear function of those before it. Such a covariate is left out, and such a
treatment or outcome is refused.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from krcd import _core
from krcd._typing import Flags, Floats, Ints
from krcd.engine.algebra import independent_root, mirrored
from krcd.engine.basis.features import SparseFeatures, add_gram, sums_of_cubes
from krcd.errors import DataError
from krcd.options import HUGE
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.sparse import (
    SparseColumns,
    as_sparse,
    could_be_sparse,
    rows_per_sparse_block,
    sparse_among,
)

# A column is collinear when the earlier ones leave less than this share of its variance.
COLLINEAR_VARIANCE = 1e-11
# It is constant, up to round-off, when its standard deviation is under this share of its mean.
CONSTANT_BELOW = 1e-14
SPARE_ROWS = 4  # beyond a linear fit's parameters, for the residuals
OUTCOME = -1  # its position in (T, the covariates, Y)

# Rows of Z that are replaced by combinations of all of them, and the coefficients.
Mixing = tuple[Ints, sparse.csr_matrix]


class UnusableColumn(Exception):
    """A fault at `position` in (T, the covariates, Y). `template` has a place for its {name}."""

    def __init__(self, position: int, template: str) -> None:
        super().__init__(position, template)
        self.position, self.template = position, template


@dataclass(frozen=True)
class Scaling:
    """Maps a block to Z: (T, the chosen covariates), shifted and scaled, a row per column."""

    columns: Ints
    shift: Floats
    factor: Floats
    sparse: Flags | None = None  # the `columns` that are mostly zeros, if there are many
    mixed: Mixing | None = None

    @property
    def size(self) -> int:
        return len(self.shift)

    def write(self, block: Block, out: Floats) -> None:
        if isinstance(block.x, SparseColumns):
            out[0] = (block.t - self.shift[0]) * self.factor[0]
            _core.gather_sparse(block.x[:, self.columns], self.shift[1:], self.factor[1:], out[1:])
        else:
            _core.gather(block.t, block.x, self.columns, self.shift, self.factor, out)
        if self.mixed is not None:
            out[self.mixed[0]] = self.mixed[1] @ out

    def compactly(self, block: Block, further: int = 0) -> Floats:
        """Z, and that many `further` rows to be filled. Any `sparse` columns stay sparse."""
        if self.sparse is None:
            out = np.empty((self.size + further, len(block)))
            self.write(block, out[: self.size])
            return out
        held = np.append(False, self.sparse)
        if self.mixed is not None:
            held[self.mixed[0]] = False
        dense = Scaling(self.columns[~held[1:]], self.shift[~held], self.factor[~held])
        flags = np.append(held, np.zeros(further, bool))
        z = SparseFeatures(
            np.where(flags, -flags.cumsum(), (~flags).cumsum() - 1),
            dense.compactly(block, further),
            as_sparse(block.x[:, self.columns[held[1:]]]),
            self.shift[held],
            self.factor[held],
        )
        if self.mixed is not None:
            z.others[z.places[self.mixed[0]]] = self.mixed[1].toarray() @ z.selected(
                slice(self.size)
            )
        return z  # type: ignore[return-value]

    def mixing(self, size: int) -> Floats:
        """The matrix from the scaled columns to Z, for `size` rows of which Z's are the first."""
        matrix = np.eye(size)
        if self.mixed is not None:
            matrix[self.mixed[0], : self.size] = self.mixed[1].toarray()
        return matrix

    def unmixed(self, values: Floats) -> Floats:
        """The scaled columns themselves, from anything linear in Z that has a row for each."""
        if self.mixed is None:
            return values
        (rows, coefficients), found = self.mixed, values.copy()
        found[rows] = 0
        own = values[rows] - coefficients @ found[: self.size]
        found[rows] = np.linalg.solve(coefficients.toarray()[:, rows], own)
        return found

    def __call__(self, block: Block) -> Floats:
        z = np.empty((self.size, len(block)))
        self.write(block, z)
        return z


@dataclass(frozen=True)
class ColumnSummary:
    """Unweighted moments of (T, the covariates kept, Y), in that order."""

    columns: Ints
    mean: Floats
    sd: Floats
    skewness: Floats
    correlation: Floats
    # The same two for (T, every covariate, Y), since a coding decides which is redundant.
    every_skewness: Floats
    every_correlation: Floats
    mean_weight: float
    effective_rows: float  # Kish's effective sample size
    sparse: Flags | None = None  # as in `Scaling`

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
    nonzeros: Ints | None


def summarize_columns(rows: Rows, progress: bool | None) -> ColumnSummary:
    """Summarise the columns, and refuse a study whose treatment or outcome cannot be tested."""
    head = rows.head(32)
    start = np.concatenate([head.t[:, None], head.x, head.y[:, None]], axis=1)
    # Measured from the first row, a constant column is exactly zero.
    shift, unit = start[0].copy(), np.abs(start).max(axis=0)
    unit[unit < 1e-300] = 1
    size = len(shift)
    scaling = Scaling(np.arange(size - 2), shift[:-1], 1 / unit[:-1])
    weight_unit = 1.0 if head.weights is None else float(head.weights.max())
    wide, block_rows = could_be_sparse(rows.nobs, size - 2), rows_per_block(size + 1)
    if isinstance(head.x, SparseColumns):
        block_rows = rows_per_sparse_block(np.count_nonzero(start) // len(start) + 1)
    sums = rows.total(
        partial(_block_sums, scaling, shift[-1], 1 / unit[-1], weight_unit, wide),
        block_rows=block_rows,
        label="Checking columns",
        progress=progress,
    )
    if not np.isfinite(sums.cubes).all():
        fault = "{name} spans too many orders of magnitude. Check it, or take its log."
        raise UnusableColumn(int(np.argmin(np.isfinite(sums.cubes))), fault)

    moments = mirrored(sums.gram) / rows.nobs
    offset = moments[-1, :-1]
    covariance = moments[:-1, :-1] - offset * offset[:, None]
    variance = np.maximum(covariance.diagonal(), 0)
    mean, sd = shift + offset * unit, np.sqrt(variance) * unit
    varies = sd > CONSTANT_BELOW * np.abs(mean)
    inverse_sd = varies / np.sqrt(variance + ~varies)
    correlation = covariance * inverse_sd * inverse_sd[:, None]
    skewness = (sums.cubes / rows.nobs - 3 * offset * variance - offset**3) * inverse_sd**3

    order = np.array([*range(1, size - 1), 0, size - 1])
    independent = independent_root(correlation, order[varies[order]], COLLINEAR_VARIANCE)[
        0
    ].tolist()
    columns = [j for j in independent if 0 < j < size - 1]
    _check(rows.nobs, len(columns), varies, set(independent))
    if not 1 / HUGE < sd[-1] < HUGE:
        raise UnusableColumn(OUTCOME, "The squares of {name} do not fit in a float. Rescale it.")
    kept = np.array([0, *columns, size - 1])
    nonzeros = None if sums.nonzeros is None else sums.nonzeros[kept[1:-1] - 1]
    return ColumnSummary(
        columns=kept[1:-1] - 1,
        mean=mean[kept],
        sd=sd[kept],
        skewness=skewness[kept],
        correlation=correlation.take(kept, 0).take(kept, 1),
        every_skewness=skewness,
        every_correlation=correlation,
        mean_weight=sums.weight / rows.nobs * weight_unit,
        effective_rows=sums.weight**2 / sums.squared_weight,
        sparse=None if nonzeros is None else sparse_among(nonzeros, rows.nobs),
    )


def _block_sums(
    scaling: Scaling, y_shift: float, y_factor: float, weight_unit: float, wide: bool, block: Block
) -> _Sums:
    size = scaling.size + 2
    nonzeros = None
    if isinstance(block.x, SparseColumns):
        nonzeros = block.x.nonzeros
        # Sums of a column that is half zeros or more lose no digits for want of centring.
        scaling = replace(scaling, sparse=2 * nonzeros <= len(block))
    elif wide:
        nonzeros = np.count_nonzero(block.x, axis=0)
    features = scaling.compactly(block, 2)
    np.subtract(block.y, y_shift, out=features[-2])
    features[-2] *= y_factor
    features[-1] = 1
    gram, cubes = np.zeros((size, size)), sums_of_cubes(features)[:-1]
    add_gram(features, None, gram)
    if block.weights is None:
        return _Sums(gram, cubes, len(block), len(block), nonzeros)
    weights = block.weights / weight_unit
    return _Sums(gram, cubes, float(weights.sum()), float(weights @ weights), nonzeros)


def _check(nobs: int, n_covariates: int, varies: Floats, independent: set[int]) -> None:
    if nobs < n_covariates + 2 + SPARE_ROWS:
        raise DataError(
            f"There are too few rows: {nobs} complete, for a treatment and "
            f"{len(varies) - 2} covariate columns. Add rows, or use fewer covariates."
        )
    for position, role in ((0, "treatment"), (OUTCOME, "outcome")):
        if not varies[position]:
            raise UnusableColumn(
                position,
                f"The {role} {{name}} is constant in the rows used. "
                "Name a column that varies, or check which rows were selected.",
            )
    if 0 not in independent:
        raise exact_treatment()
    if len(varies) - 1 not in independent:
        raise exact_outcome()


def exact_treatment() -> UnusableColumn:
    return UnusableColumn(
        0,
        "The treatment {name} is an exact function of the covariates (collinear), "
        "so no variation is left to test. Remove the covariate that determines it.",
    )


def exact_outcome() -> UnusableColumn:
    return UnusableColumn(
        OUTCOME,
        "The outcome {name} is an exact function of the treatment and covariates, "
        "so its residuals are round-off. Remove the column that it was computed from.",
    )
