"""One Gram matrix of many groups of terms, and the least-squares fits that it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.algebra import mirrored, unit_diagonal
from krcd.basis.space import Coordinates, Space
from krcd.basis.terms import Hinges, Terms, evaluate, subset, width
from krcd.rows.blocks import Block, rows_per_block

# A function is left out when keeping it would amplify the Gram matrix's round-off past 1 / this.
INDEPENDENT = 1e-8
# Half the step of a central difference, in standard deviations.
STEP = 1e-3
_NONE = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Orthonormal:
    """lower @ evaluate(parts) is orthonormal. `columns` are the parts' places in the Gram."""

    parts: tuple[Terms, ...]
    columns: Ints
    lower: Floats

    def __len__(self) -> int:
        return len(self.columns)


class Gram:
    """Weighted inner products of terms, and the weighted sums of slopes that were asked for."""

    def __init__(self, parts: Sequence[Terms], matrix: Floats) -> None:
        ends = list(accumulate(map(len, parts)))
        positions = np.arange(len(matrix))
        self._places = {
            p: positions[end - len(p) : end] for p, end in zip(parts, ends, strict=True)
        }
        self._matrix = matrix
        self._unit, self._factors = unit_diagonal(matrix)
        self.slopes = np.zeros(len(matrix))

    def columns(self, parts: Sequence[Terms]) -> Ints:
        return np.concatenate([_NONE, *(self._places[part] for part in parts)])

    def between(self, left: Sequence[Terms], right: Sequence[Terms]) -> Floats:
        return self._matrix.take(self.columns(left), 0).take(self.columns(right), 1)

    def correlations(self, parts: Sequence[Terms]) -> Floats:
        """The inner products of `parts`, each scaled to norm 1."""
        columns = self.columns(parts)
        return self._unit.take(columns, 0).take(columns, 1)

    def orthonormal(self, parts: Sequence[Terms], most: int | None = None) -> Orthonormal:
        """A basis for the span of `parts`, favouring the earlier functions."""
        kept, lower = _core.orthonormalizer(self.correlations(parts), INDEPENDENT)
        kept, lower = kept[:most], lower[:most, :most]
        columns = self.columns(parts)[kept]
        return Orthonormal(subset(parts, kept), columns, lower * self._factors[columns])

    def project(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """The coefficients of each function of `parts` on `basis`, a row each."""
        return self._matrix.take(self.columns(parts), 0).take(basis.columns, 1) @ basis.lower.T

    def nested_fits(self, parts: Sequence[Terms], target: Terms) -> tuple[Floats, Ints]:
        """The share of `target` left unexplained, and the rank, after each of `parts` is added."""
        scaled = self.correlations([*parts, target])
        scaled.ravel()[:: len(scaled) + 1] += 0.01 * INDEPENDENT
        lower = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True, clean=False)[0]
        ends = np.array(list(accumulate(map(len, parts)))) - 1
        left = 1 - (lower[-1, :-1] ** 2).cumsum()
        ranks = (lower.diagonal()[:-1] ** 2 > INDEPENDENT).cumsum()
        return np.maximum(left[ends], 1e-14), ranks[ends]


class GramSums(NamedTuple):
    gram: Floats
    slopes: Floats


def sum_gram(
    space: Space, parts: Sequence[Terms], label: str, sloped: Sequence[Hinges] = ()
) -> Gram:
    """One pass over the rows."""
    parts = list(dict.fromkeys(parts))
    sums = space.rows.total(
        partial(_block_sums, space.coordinates, parts, Hinges.joined(sloped)),
        block_rows=rows_per_block(width(parts)),
        label=label,
        progress=space.progress,
    )
    gram = Gram(parts, mirrored(sums.gram))
    gram.slopes[gram.columns(sloped)] = sums.slopes
    return gram


def _block_sums(
    coordinates: Coordinates, parts: list[Terms], sloped: Hinges, block: Block
) -> GramSums:
    z, root_weights = coordinates(block), coordinates.root_weights(block)
    features = evaluate(parts, z)
    gram = np.zeros((len(features), len(features)))
    _core.add_gram(features, root_weights, gram)
    if not sloped:
        return GramSums(gram, np.empty(0))
    # Moving the knots down is moving the values up.
    above, below = (Hinges(sloped.sources, sloped.knots + shift) for shift in (-STEP, STEP))
    rise = evaluate([above], z) - evaluate([below], z)
    if root_weights is not None:
        rise *= root_weights**2
    return GramSums(gram, rise.sum(axis=1) / (2 * STEP))
