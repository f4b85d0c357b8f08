"""The coordinates that the adaptive basis is built on, and their values on the pilot sample.

A block of n rows becomes a matrix z with n columns, and a row for each coordinate:

    0            s (T - mean) / sd, where the sign s makes the longer tail the upper one
    1, ..., p    the covariates, likewise
    p + 1        (Y - mean) / sd
    p + 2        the constant 1
    p + 3, ...   derived ones: factors' scores, linear predictors, steps, further outcomes, and the
                 treatment's residual V = T - E[T | X]

So no fit depends on a column's units, origin or direction. Basis functions refer to coordinates by
their row. A `Space` joins this map to a study's rows, its pilot sample and its fixed effects.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.basis.column_summary import ColumnSummary, Scaling
from krcd.engine.basis.factors import Blocks, factor_scores, orthogonalised
from krcd.engine.basis.features import with_rows
from krcd.engine.basis.knots import SAME_VALUE, Marginal
from krcd.engine.basis.pilot import MIN_PILOT_ROWS, Pilot, keys_of, pilot_among, pilot_rows
from krcd.engine.basis.subsample import Selected, Subsample, Subsampler
from krcd.engine.basis.terms import Products, Terms, evaluate_compactly
from krcd.engine.budgets import MAX_INPUTS
from krcd.engine.fixed_effects.demeaning import Within
from krcd.engine.fixed_effects.levels import Absorption
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.memory import MemoryRows
from krcd.rows.sparse import rows_per_sparse_block

TREATMENT = 0
# T counts as continuous while no single value holds this share of the rows.
ATOM = 0.1
# T counts as a function of X if it is `determinable_treatment`, and if a flexible fit leaves less
# than this share of a linear fit's residual variance.
DETERMINED = 0.05


@dataclass(frozen=True, eq=False)
class Derived:
    """A coordinate that is a linear combination of basis functions.

    With `level_effects`, it is that combination's residual on the fixed effects.
    """

    parts: tuple[Terms, ...]
    coefficients: Floats
    level_effects: Floats | None = None

    def __call__(self, z: Floats) -> Floats:
        return self.coefficients @ evaluate_compactly(self.parts, z)


@dataclass(frozen=True)
class Step:
    """A coordinate that is 1 where a weighted sum of others is above `cut`, and otherwise 0."""

    rows: tuple[int, ...]
    weights: tuple[float, ...]
    cut: float

    def score(self, z: Floats) -> Floats:
        return np.dot(self.weights, z[list(self.rows)])

    def __call__(self, z: Floats) -> Floats:
        return (self.score(z) > self.cut).astype(np.float64)


@dataclass(frozen=True)
class BlockColumn:
    """A coordinate that is a named `part` of the block, less `shift`, times `factor`."""

    part: str  # such as "controls" or "restricted_time"
    column: int | None  # if that part has several
    shift: float
    factor: float

    def __call__(self, block: Block) -> Floats:
        values = getattr(block, self.part)
        values = values if self.column is None else values[:, self.column]
        return (values - self.shift) * self.factor


@dataclass(frozen=True)
class Coordinates:
    """Maps a block to its coordinates, a row each.

    Every pass over a small study gets the same block, `whole`. Its derived rows are found once.
    """

    scaling: Scaling
    y_shift: float
    y_factor: float
    mean_weight: float
    derived: tuple[Derived | Step | BlockColumn, ...] = ()
    within: Within | None = None
    whole: Block | None = None
    _on_whole: dict[Derived, Floats] = field(default_factory=dict)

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
        return np.asarray(self.compactly(block))

    def compactly(self, block: Block) -> Floats:
        """The same, as `SparseFeatures` if many covariates are sparse."""
        z = self.scaling.compactly(block, self.size - self.outcome)
        np.subtract(block.y, self.y_shift, out=z[self.outcome])
        z[self.outcome] *= self.y_factor
        z[self.constant] = 1
        for row, derived in enumerate(self.derived, self.constant + 1):
            if isinstance(derived, BlockColumn):
                z[row] = derived(block)
                continue
            if isinstance(derived, Step):
                z[row] = derived(z)
                continue
            if block is self.whole and derived in self._on_whole:
                z[row] = self._on_whole[derived]
                continue
            z[row] = derived(z)
            if self.within and derived.level_effects is not None:
                self.within.remove(z[row][None], block, derived.level_effects[None])
            if block is self.whole:
                self._on_whole[derived] = z[row].copy()
        return z

    def compact_block_rows(self, width: int, dense_rows: int) -> int:
        """For `width` values a row, the covariates among them; `dense_rows` if none is sparse."""
        if self.scaling.sparse is None or self.within is not None:
            return dense_rows
        count = int(self.scaling.sparse.sum())
        return rows_per_sparse_block(
            self.size - count + (width - count if width > count else width)
        )

    def root_weights(self, block: Block) -> Floats | None:
        return None if block.weights is None else np.sqrt(block.weights / self.mean_weight)


@dataclass(frozen=True)
class Space:
    """A study's rows seen through `coordinates`.

    `inputs` may enter the basis nonlinearly: the covariates that stand alone, and the factors'
    `scores`. `link` is the linear predictor of Y. `correlation` covers the rows up to it.
    """

    rows: Rows
    summary: ColumnSummary
    coordinates: Coordinates
    pilot: Pilot
    progress: bool | None
    inputs: tuple[int, ...]
    scores: tuple[int, ...]
    factors: tuple[tuple[int, ...], ...]  # the rows of each one's columns
    crossed: bool  # whether some columns cross a factor with something else
    link: int
    correlation: Floats
    absorption: Absorption | None
    ranks: dict[int, int]
    repeats: int  # rows that only copy another, where no row like them has another outcome
    part: Subsample | None
    log_mean: int | None = None  # for a count, the predictor of a flexible Poisson fit
    linear_only: frozenset[int] = frozenset()  # covariates that the screen took out of `inputs`
    _marginals: dict[int, Marginal] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        rows: Rows,
        summary: ColumnSummary,
        blocks: Blocks,
        absorption: Absorption | None,
        progress: bool | None,
    ) -> Space:
        coordinates, size = oriented(summary), len(summary.mean)
        signs = np.append(np.sign(coordinates.scaling.factor), 1)
        among = summary.correlation * signs * signs[:, None]
        scores = [
            np.r_[0, score, 0] * signs * signs[TREATMENT]
            for factor in blocks.factors
            for score in factor_scores(summary, factor)
        ]
        if mixed := orthogonalised(among, summary.columns, blocks):
            coordinates = replace(coordinates, scaling=replace(coordinates.scaling, mixed=mixed))
            mixing = coordinates.scaling.mixing(size)
            among[mixed[0]] = mixing[mixed[0]] @ among
            among[:, mixed[0]] = among @ mixing[mixed[0]].T
            scores = list(np.linalg.solve(mixing.T, np.transpose(scores)).T) if scores else []
        link = np.linalg.solve(among[:-1, :-1], among[:-1, -1])
        link = np.append(link, 0) / np.sqrt(max(float(link @ among[:-1, -1]), 1e-12))
        derived = [
            Derived((Products.linear(np.flatnonzero(index)),), index[index != 0])
            for index in (*scores, link if link.any() else np.eye(size)[TREATMENT])
        ]
        within = absorption.within if absorption else None
        whole = rows.data if isinstance(rows, MemoryRows) and rows.nobs <= MIN_PILOT_ROWS else None
        coordinates = replace(coordinates, derived=tuple(derived), within=within, whole=whole)
        loadings = np.vstack([np.zeros(size), *scores, link])
        crossed = loadings @ among
        correlation = np.block([[among, crossed.T], [crossed, crossed @ loadings.T]])

        blocked, last = blocks.columns, coordinates.size - 1
        scored = tuple(range(size + 1, last))
        alone = [row for row, j in enumerate(summary.columns, 1) if j not in blocked]
        keyed = [TREATMENT, *alone, *scored, *[last] * bool(blocks.crossed)]
        ranks = ranks_by(correlation[coordinates.outcome], keyed)
        with_y = ranks | {coordinates.outcome: len(ranks)}
        effective = summary.effective_rows * (
            1 - (absorption.parameters if absorption else 0) / rows.nobs
        )
        subsampler = Subsampler.of(
            rows, effective, coordinates, coordinates.size, with_y, absorption
        )
        pilot, selected = _draw_samples(
            rows, coordinates, ranks, pilot_rows(len(keyed)), subsampler, progress
        )
        part = None
        # With few distinct rows, picking by value would leave whole kinds of row out.
        if subsampler and selected and len(pilot.keys) == pilot.limit:
            part = subsampler.part(rows, selected, rows_per_block(coordinates.size))
        inputs = tuple(sorted([*alone, *scored], key=ranks.__getitem__, reverse=True))
        row_of = {j: row for row, j in enumerate(summary.columns.tolist(), 1)}
        factors = tuple(tuple(row_of[j] for j in own if j in row_of) for own in blocks.factors)
        rest = scored, factors, bool(blocks.crossed), last, correlation, absorption, ranks
        repeats = 0 if absorption else _repeats(rows, coordinates, ranks, pilot, progress)
        return cls(rows, summary, coordinates, pilot, progress, inputs, *rest, repeats, part)

    @property
    def covariates(self) -> range:
        return range(1, self.coordinates.outcome)

    @property
    def modifiers(self) -> list[int]:
        """The covariates with which the treatment's effect may vary."""
        rows = [row for row in self.covariates if row not in self.linear_only]
        return rows if len(rows) <= MAX_INPUTS else sorted({*rows} & {*self.inputs})

    @property
    def nobs(self) -> int:
        """The rows, less those that the fixed effects use up."""
        return self.rows.nobs - (self.absorption.parameters if self.absorption else 0)

    @property
    def distinct_rows(self) -> int:
        """The same, less the `repeats`. A basis this wide could pass through every outcome."""
        return self.nobs - self.repeats

    @property
    def effective_rows(self) -> float:
        """`nobs`, less what unequal weights cost."""
        return self.summary.effective_rows * self.nobs / self.rows.nobs

    @property
    def continuous_treatment(self) -> bool:
        return bool(self.marginal(TREATMENT).shares.max() < ATOM)

    @property
    def determinable_treatment(self) -> bool:
        """Whether a small residual of T may be approximation error, and no variation of its own.

        So it may for a few-valued T, and for one that a single covariate fixes exactly.
        """
        if not self.continuous_treatment:
            return True
        values = self.pilot.values
        for row in self.inputs:
            order = values[row].argsort()
            tied = np.diff(values[row, order]) <= SAME_VALUE
            moves = np.diff(values[TREATMENT, order])
            moves[np.abs(moves) <= SAME_VALUE] = 0
            repeated = np.count_nonzero(~tied) < self.pilot.counts.sum() / 2
            if not moves[tied].any() and (repeated or moves.min() * moves.max() >= 0):
                return True
        return False

    def thinned(self) -> Space:
        """This space on the subsample `part`, if it has one."""
        if self.part is None:
            return self
        rows, absorption = self.part.rows, self.absorption
        share = rows.nobs / self.rows.nobs
        if absorption is not None:
            equations = None
            if absorption.equations is not None:
                equations = rows.total(
                    absorption.within.normal_equations,
                    block_rows=rows_per_block(self.coordinates.size),
                    label="Thinning",
                    progress=self.progress,
                )
            parameters = round(absorption.parameters * (share if self.part.by_level else 1))
            absorption = replace(absorption, equations=equations, parameters=parameters)
        summary = replace(self.summary, effective_rows=self.summary.effective_rows * share)
        return replace(self, rows=rows, summary=summary, absorption=absorption, part=None)

    def with_column(self, column: BlockColumn) -> tuple[Space, int]:
        """This space with one more outcome, which has no knots; and that outcome's row."""
        coordinates = replace(self.coordinates, derived=(*self.coordinates.derived, column))
        pilot = replace(self.pilot, values=with_rows(self.pilot.values, [0 * self.pilot.keys]))
        return replace(self, coordinates=coordinates, pilot=pilot), self.coordinates.size

    def with_steps(self, steps: Sequence[Step]) -> Space:
        """This space with those as its last coordinates."""
        coordinates = replace(self.coordinates, derived=(*self.coordinates.derived, *steps))
        values = with_rows(self.pilot.values, [step(self.pilot.values) for step in steps])
        pilot, marginals = replace(self.pilot, values=values), dict(self._marginals)
        return replace(self, coordinates=coordinates, pilot=pilot, _marginals=marginals)

    def marginal(self, row: int) -> Marginal:
        if row not in self._marginals:
            self._marginals[row] = Marginal.of(row, self.pilot.values[row], self.pilot.counts)
        return self._marginals[row]

    def curved(self, rows: Iterable[int]) -> list[int]:
        """Those whose nonlinear functions are not linear in the covariates."""
        return [r for r in rows if r not in self.scores and len(self.marginal(r).values) > 2]

    def derive(
        self, parts: Sequence[Terms], coefficients: Floats, level_effects: Floats | None = None
    ) -> tuple[Space, int]:
        """This space with one more coordinate, and that coordinate's row."""
        derived, row = Derived(tuple(parts), coefficients, level_effects), self.coordinates.size
        coordinates = replace(self.coordinates, derived=(*self.coordinates.derived, derived))
        if level_effects is None:
            values = with_rows(self.pilot.values, [derived(self.pilot.values)])
            pilot = replace(self.pilot, values=values)
        else:  # the pilot's rows alone do not give a level's mean
            ranks = self.ranks | {row: len(self.ranks)}
            pilot = _draw_samples(
                self.rows, coordinates, ranks, self.pilot.limit, None, self.progress
            )[0]
        marginals = dict(self._marginals)
        return replace(self, coordinates=coordinates, pilot=pilot, _marginals=marginals), row


def oriented(summary: ColumnSummary) -> Coordinates:
    """Long tails point upwards, and a symmetric column rises with Y, whatever their coding."""
    skewness, with_y = summary.skewness[:-1], summary.correlation[:-1, -1]
    signs = np.where(np.where(np.abs(skewness) > 1e-9, skewness, with_y) < 0, -1, 1)
    scaling = Scaling(summary.columns, summary.mean[:-1], signs / summary.sd[:-1], summary.sparse)
    return Coordinates(scaling, summary.mean[-1], 1 / summary.sd[-1], summary.mean_weight)


def ranks_by(with_y: Floats, rows: Sequence[int]) -> dict[int, int]:
    """An order of `rows` that the order of the formula's terms does not change."""
    ranks = np.abs(with_y[list(rows)]).round(9).argsort(kind="stable").argsort()
    return dict(zip(rows, ranks.tolist(), strict=True))


class _Samples(NamedTuple):
    pilot: Pilot
    selected: Selected | None


def _draw_samples(
    rows: Rows,
    coordinates: Coordinates,
    ranks: dict[int, int],
    limit: int,
    subsampler: Subsampler | None,
    progress: bool | None,
) -> _Samples:
    widest = max(len(d.coefficients) for d in coordinates.derived if isinstance(d, Derived))
    return rows.total(
        partial(_block_samples, coordinates, ranks, limit, subsampler),
        block_rows=coordinates.compact_block_rows(
            widest, rows_per_block(2 * coordinates.size + widest)
        ),
        label="Placing knots",
        progress=progress,
    )


def _block_samples(
    coordinates: Coordinates,
    ranks: dict[int, int],
    limit: int,
    subsampler: Subsampler | None,
    block: Block,
) -> _Samples:
    z = coordinates.compactly(block)
    selected = subsampler.tally(block, z) if subsampler else None
    return _Samples(pilot_among(z, keys_of(ranks, z), limit), selected)


def _repeats(
    rows: Rows, coordinates: Coordinates, ranks: dict[int, int], pilot: Pilot, progress: bool | None
) -> int:
    if len(pilot.keys) in (rows.nobs, pilot.limit):  # none, or too few to fill any basis
        return 0
    others = rows.total(
        partial(_other_outcomes, coordinates, ranks, pilot.keys, pilot.values[coordinates.outcome]),
        block_rows=rows_per_block(2 * coordinates.size),
        label="Counting repeats",
        progress=progress,
    )
    return int((pilot.counts - 1)[others == 0].sum())


def _other_outcomes(
    coordinates: Coordinates, ranks: dict[int, int], keys: Floats, outcomes: Floats, block: Block
) -> Ints:
    z = coordinates.compactly(block)
    cells = keys[:-1].searchsorted(keys_of(ranks, z))
    return np.bincount(cells[z[coordinates.outcome] != outcomes[cells]], minlength=len(keys))
