"""Least squares on a large study by leverage sampling: one step of the iterative Hessian sketch.

The target y is first fitted on the study's uniform subsample, `Space.part`, to give b0. One pass
then sums the exact gradient F'W(y - F b0), at a cost of N P. It also sums H, an estimate of F'WF,
over rows drawn with chances in proportion to their leverage, each weighted by 1 / its chance. Then

    b1 = b0 + H^-1 F'W(y - F b0).

The result is a Gram matrix whose least-squares fit is b1. Its error is in proportion to b1 - b0.
So a fit that leaves out functions that matter, as the test's does under a confounder, needs a start
that leaves them out too. The pass sums the gradient at a few starts, and so at any mixture of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from krcd import _core
from krcd._typing import Floats
from krcd.engine.algebra import least_norm, mirrored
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
SKETCH_RIDGE = 1e-10  # well above a Gram matrix's round-off, and below the tolerance of any basis
DISTINCT_START = 1e-6  # starts count as one if they differ by less than this share
TAPER = 0.2  # rows fade out of the sample over this share of their chance, so that nothing jumps


def sampling_pays(space: Space, parts: Sequence[Terms]) -> bool:
    size, sparse = width(dict.fromkeys(parts)), space.coordinates.scaling.sparse
    return (
        space.part is not None
        and (sparse is None or sparse.sum() < size / 2)  # their exact products cost less
        and space.absorption is None  # a level's mean needs all its rows
        and space.part.copies <= MAX_COPIES
        and space.rows.nobs >= MIN_ROW_RATIO * space.part.rows.nobs
        and size > MIN_COLUMNS
    )


class Sketch:
    """`first` is the Gram matrix of `parts` on the subsample, which has `rows` rows.

    `parts` include the target. `earlier` is a sketch of some of them.
    """

    def __init__(
        self,
        space: Space,
        parts: Sequence[Terms],
        target: Terms,
        label: str,
        earlier: Sketch | None = None,
    ) -> None:
        self._space, self._target, self._label = space, target, label
        self._parts = [part for part in dict.fromkeys(parts) if part is not target]
        noise = _Noise(_other_keys(space, 1), np.arange(1, PROBES + 1))
        self._noise: _Noise = earlier._noise if earlier else noise
        subsample, every = space.thinned(), [*self._parts, target, self._noise]
        self.first: Gram = sum_gram(subsample, every, label, earlier.first if earlier else None)
        self.rows = subsample.rows.nobs

    def summed(self, starts: Sequence[Sequence[Terms]]) -> SampledSums:
        """One pass. It starts from the fit on all the parts, and from that on each of `starts`."""
        space, parts = self._space, [*self._parts, self._target]
        whole, probes = self._whole_fit()
        residuals = np.array([whole, *map(self._residual, starts)])
        work = _Pass(
            space.coordinates,
            parts,
            np.vstack([residuals, probes]),
            len(residuals),
            UNIFORM_SHARE * OVERSAMPLING * width(self._parts) / self.rows,
            _other_keys(space, 2),
        )
        sums = space.rows.total(
            work,
            block_rows=2 * CHUNKS_PER_BLOCK * work.chunk_rows,
            label=self._label,
            progress=space.progress,
        )
        subsample = self.first.between(parts, parts)
        return SampledSums(parts, sums.gram, subsample, residuals, sums.with_residuals)

    def _whole_fit(self) -> tuple[Floats, Floats]:
        """The coefficients of the residual on all the parts, and of the probes of leverage."""
        first, parts = self.first, self._parts
        norms = np.sqrt(first.squares[first.columns(parts)])
        norms[norms < 1e-100] = 1
        among = first.between(parts, parts) / norms / norms[:, None]
        among.flat[:: len(among) + 1] += SKETCH_RIDGE
        right = first.between(parts, [self._target, self._noise]) / norms[:, None]
        right[:, 1:] /= PROBES**0.5
        # Noise cannot show a function that is nil on these rows. This last fit is huge along one.
        right = np.c_[right, np.full(len(among), SKETCH_RIDGE**0.5)]
        fits = lapack.dsysv(among, right, overwrite_a=True, lwork=64 * len(among))[2].T / norms
        return np.append(-fits[0], 1), np.pad(OVERSAMPLING**0.5 * fits[1:], ((0, 0), (0, 1)))

    def _residual(self, parts: Sequence[Terms]) -> Floats:
        first, basis = self.first, self.first.orthonormal(parts)
        found = np.zeros(len(first.squares))
        found[basis.columns] = -first.project(basis, [self._target])[0] @ basis.lower
        return np.append(found[first.columns(self._parts)], 1)


class SampledSums(NamedTuple):
    """The target is the last of `parts`. `residuals` are coefficients on those, a row a start."""

    parts: list[Terms]
    sampled: Floats  # the lower half of H
    subsample: Floats  # the Gram matrix there
    residuals: Floats
    with_residuals: Floats  # their exact products with `parts`

    def gram(self, near: Floats | None = None) -> Gram:
        """For a step from the first start, or the mixture nearest to the coefficients `near`."""
        residual, exact = self.residuals[0], self.with_residuals[0]
        if near is not None:
            # Measured on the subsample, since an outlying row is sure to be drawn, and so exact.
            moves, wanted = self.residuals[1:] - residual, np.append(-near[:-1], 1) - residual
            products = moves @ self.subsample
            shares = least_norm(products @ moves.T, products @ wanted, DISTINCT_START)
            residual = residual + shares @ moves
            exact = exact + shares @ (self.with_residuals[1:] - exact)
        # The target is a fit, whose products are sampled, plus a residual, whose are exact.
        matrix, fit = mirrored(self.sampled), -residual[:-1]
        matrix[-1, :-1] = matrix[:-1, -1] = matrix[:-1, :-1] @ fit + exact[:-1]
        matrix[-1, -1] = exact[-1] + matrix[-1, :-1] @ fit
        return Gram(self.parts, matrix, matrix.diagonal(), None)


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
    with_residuals: Floats


@dataclass(frozen=True)
class _Pass:
    """`coefficients` on `parts` give residuals, and then probes whose squares add to a chance."""

    coordinates: Coordinates
    parts: list[Terms]
    coefficients: Floats
    n_residuals: int
    least_chance: float
    ranks: dict[int, int]

    @property
    def chunk_rows(self) -> int:
        return chunk_rows(self.coefficients.shape[1])

    def __call__(self, block: Block) -> _Sums:
        size = self.coefficients.shape[1]
        sums = _Sums(np.zeros((size, size)), np.zeros((self.n_residuals, size)))
        drawn = [self._scan(chunk, sums.with_residuals) for chunk in block.split(self.chunk_rows)]
        z, weights = (np.concatenate(each, axis=-1) for each in zip(*drawn, strict=True))
        for start in range(0, len(weights), self.chunk_rows):
            rows = slice(start, start + self.chunk_rows)
            features = evaluate(self.parts, np.ascontiguousarray(z[:, rows]))
            _core.add_gram(features, np.sqrt(weights[rows]), sums.gram)
            del features
        return sums

    def _scan(self, block: Block, with_residuals: Floats) -> tuple[Floats, Floats]:
        """Add the residuals' products. The coordinates of the rows drawn, and their weights."""
        z, root = self.coordinates(block), self.coordinates.root_weights(block)
        features, fits = evaluate(self.parts, z), np.empty((len(self.coefficients), len(block)))
        _core.multiply(self.coefficients, features, fits)
        residuals, probes = np.split(fits, [self.n_residuals])
        weights = np.ones(len(block)) if root is None else root**2
        _core.add_products(weights * residuals, features, with_residuals)
        chances = weights * np.einsum("ij,ij->j", probes, probes) + self.least_chance
        shares = np.clip((1 - 2 * keys_of(self.ranks, z) / chances) / TAPER + 0.5, 0, 1)
        rows = np.flatnonzero(shares)
        return z.take(rows, axis=1), (weights * shares / np.minimum(chances, 1))[rows]
