"""Least squares on a large study by leverage sampling: one step of the iterative Hessian sketch.

The target y is first fitted on the study's uniform subsample, `Space.part`, to give b0. One pass
then sums the exact gradient F'W(y - F b0), at a cost of N P. It also sums H, an estimate of F'WF,
over rows drawn with chances in proportion to their leverage, each weighted by 1 / its chance. Then

    b1 = b0 + H^-1 F'W(y - F b0).

The result is a Gram matrix whose least-squares fit is b1. A row that lies where the subsample has
none has a huge leverage, and is sure to be drawn.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import mirrored
from krcd.engine.basis.pilot import keys_of
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.terms import Terms, evaluate, width
from krcd.engine.gram import CHUNKS_PER_BLOCK, Gram, chunk_rows, sum_gram
from krcd.rows.blocks import Block

# Sampling pays from this many times the part's rows, and this many functions.
MIN_ROW_RATIO, MIN_COLUMNS = 4, 150
MAX_COPIES = 1.25  # equal rows are drawn together, so many of them would upset the sample
# A row's chance is this times its leverage on the part. The coefficients then differ from those of
# least squares by about 1 / this of their own sampling variance.
OVERSAMPLING = 6
PROBES = 6  # columns of noise, whose fits measure leverage to about 60% of itself
UNIFORM_SHARE = 0.2  # of the mean chance, which every row has, so that no weight is large
RIDGE = 1e-10  # well above a Gram matrix's round-off, and below the tolerance of any basis
TAPER = 0.2  # rows fade out of the sample over this share of their chance, so that nothing jumps


def growing_grams(
    space: Space, parts: Sequence[Terms], target: Terms, label: str, known: Gram | None = None
) -> Iterator[tuple[Gram, int]]:
    """Gram matrices with their row counts: the part's, if a sample pays, and last the study's.

    `known` is the last that this gave for some of `parts`.
    """
    parts = [part for part in dict.fromkeys(parts) if part is not target]
    part = space.part
    if (
        part is None
        or space.absorption is not None  # a level's mean needs all its rows
        or part.copies > MAX_COPIES
        or space.rows.nobs < MIN_ROW_RATIO * part.rows.nobs
        or width(parts) < MIN_COLUMNS
    ):
        yield sum_gram(space, [*parts, target], label, known), space.nobs
        return
    noise = _Noise(_other_keys(space, 1), np.arange(1, PROBES + 1))
    first = sum_gram(space.thinned(), [*parts, target, noise], label)
    yield first, part.rows.nobs
    work = _Pass.of(space, first, parts, target, noise, width(parts) / part.rows.nobs)
    del first
    sums = space.rows.total(
        work,
        block_rows=2 * CHUNKS_PER_BLOCK * work.chunk_rows,
        label=label,
        progress=space.progress,
    )
    # The target is its first fit, whose products are sampled, plus a residual, whose are exact.
    matrix, fit = mirrored(sums.gram), -work.coefficients[0, :-1]
    matrix[-1, :-1] = matrix[:-1, -1] = matrix[:-1, :-1] @ fit + sums.with_residual[:-1]
    matrix[-1, -1] = sums.with_residual[-1] + matrix[-1, :-1] @ fit
    yield Gram([*parts, target], matrix, matrix.diagonal(), None), space.nobs


def _other_keys(space: Space, which: int) -> dict[int, int]:
    """Ranks for keys that have nothing to do with those that picked the part."""
    ranks = space.ranks | {space.coordinates.outcome: len(space.ranks)}
    return {row: rank + which * len(ranks) for row, rank in ranks.items()}


@dataclass(frozen=True, eq=False)
class _Noise:
    """Uncorrelated columns of variance 1, made from the rows' values so that no coding matters."""

    ranks: dict[int, int]
    frequencies: np.ndarray

    def __len__(self) -> int:
        return len(self.frequencies)

    def write(self, z: Floats, out: Floats) -> None:
        out[:] = 2**0.5 * np.cos(2 * np.pi * np.outer(self.frequencies, keys_of(self.ranks, z)))

    def take(self, positions: np.ndarray) -> _Noise:
        return _Noise(self.ranks, self.frequencies[positions])


class _Sums(NamedTuple):
    gram: Floats
    with_residual: Floats


@dataclass(frozen=True)
class _Pass:
    """`coefficients` on `parts` give the residual, and then fits whose squares add to a chance."""

    coordinates: Coordinates
    parts: list[Terms]
    coefficients: Floats
    least_chance: float
    ranks: dict[int, int]

    @classmethod
    def of(
        cls,
        space: Space,
        first: Gram,
        parts: list[Terms],
        target: Terms,
        noise: Terms,
        mean_leverage: float,
    ) -> _Pass:
        norms = np.sqrt(first.squares[first.columns(parts)])
        norms[norms < 1e-100] = 1
        among = first.between(parts, parts) / norms / norms[:, None]
        among.flat[:: len(among) + 1] += RIDGE
        right = first.between(parts, [target, noise]) / norms[:, None]
        right[:, 1:] /= PROBES**0.5
        # Noise cannot show a function that is nil on the part. This last fit is huge along one.
        right = np.c_[right, np.full(len(among), RIDGE**0.5)]
        fits = lapack.dsysv(among, right, overwrite_a=True, lwork=64 * len(among))[2].T / norms
        coefficients = np.c_[OVERSAMPLING**0.5 * fits, np.zeros(len(fits))]
        coefficients[0] = np.append(-fits[0], 1)
        least = UNIFORM_SHARE * OVERSAMPLING * mean_leverage
        return cls(
            space.coordinates,
            [*parts, target],
            np.ascontiguousarray(coefficients),
            least,
            _other_keys(space, 2),
        )

    @property
    def chunk_rows(self) -> int:
        return chunk_rows(self.coefficients.shape[1])

    def __call__(self, block: Block) -> _Sums:
        size = self.coefficients.shape[1]
        sums = _Sums(np.zeros((size, size)), np.zeros(size))
        drawn = [self._scan(chunk, sums.with_residual) for chunk in block.split(self.chunk_rows)]
        z, weights = (np.concatenate(each, axis=-1) for each in zip(*drawn, strict=True))
        for start in range(0, len(weights), self.chunk_rows):
            rows = slice(start, start + self.chunk_rows)
            features = evaluate(self.parts, np.ascontiguousarray(z[:, rows]))
            _core.add_gram(features, np.sqrt(weights[rows]), sums.gram)
            del features
        return sums

    def _scan(self, block: Block, with_residual: Floats) -> tuple[Floats, Floats]:
        """Add the residual's products. The coordinates of the rows drawn, and their weights."""
        z, root = self.coordinates(block), self.coordinates.root_weights(block)
        features, fits = evaluate(self.parts, z), np.empty((len(self.coefficients), len(block)))
        _core.multiply(self.coefficients, features, fits)
        weights = np.ones(len(block)) if root is None else root**2
        with_residual += features @ (weights * fits[0])
        chances = weights * np.einsum("ij,ij->j", fits[1:], fits[1:]) + self.least_chance
        shares = np.clip((1 - 2 * keys_of(self.ranks, z) / chances) / TAPER + 0.5, 0, 1)
        rows = np.flatnonzero(shares)
        return z.take(rows, axis=1), (weights * shares / np.minimum(chances, 1))[rows]
