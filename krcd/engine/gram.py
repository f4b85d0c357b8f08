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
from krcd.engine.algebra import definite_inverse, mirrored
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.terms import Eigenfunctions, Products, Terms, evaluate, subset, width
from krcd.engine.fixed_effects.demeaning import level_coefficients
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums

# A function is left out when keeping it would amplify the Gram matrix's round-off past 1 / this.
INDEPENDENT = 1e-8
# The least share of a nonlinear function that must be its own, and the same bound after that.
ADDS_TO_SPAN, ROUND_OFF = 1e-6, 1e-11
# Over the rows, the share of an eigenfunction that must be its own for it to count by half.
FADING = 0.03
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
    """Weighted inner products of terms, net of any fixed effects.

    A function is judged by its `squares` before those were taken out, so that round-off does not
    pass for what is left of one that they absorb. `level_effects` are functions by crossed levels.
    """

    def __init__(
        self, parts: Sequence[Terms], matrix: Floats, squares: Floats, level_effects: Floats | None
    ) -> None:
        ends = list(accumulate(map(len, parts)))
        positions = np.arange(len(matrix))
        self._places = {
            p: positions[end - len(p) : end] for p, end in zip(parts, ends, strict=True)
        }
        self._matrix, self.squares, self.level_effects = matrix, squares, level_effects
        self._on_first: dict[Terms, Floats] = {}
        norms = np.sqrt(squares)
        self._factors = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-100)

    def columns(self, parts: Sequence[Terms]) -> Ints:
        return np.concatenate([_NONE, *(self._places[part] for part in parts)])

    def between(self, left: Sequence[Terms], right: Sequence[Terms]) -> Floats:
        return self._matrix.take(self.columns(left), 0).take(self.columns(right), 1)

    def correlations(self, parts: Sequence[Terms]) -> Floats:
        """The inner products of `parts`, each scaled to norm 1."""
        columns = self.columns(parts)
        factors = self._factors[columns]
        scaled = self._matrix.take(columns, 0).take(columns, 1)
        scaled *= factors
        scaled *= factors[:, None]
        return scaled

    def orthonormal(
        self,
        parts: Sequence[Terms],
        most: int | None = None,
        tolerance: float = INDEPENDENT,
        sliver: float = ADDS_TO_SPAN,
    ) -> Orthonormal:
        """A basis for the span of `parts`, of the `most` earliest functions that it needs.

        Products are taken in order. Splines and eigenfunctions can be nearly dependent, and are
        taken by what each adds: in order, one row more or less would change which are left out.
        Splines go first, since `smoother` fits them exactly, and would magnify what a stand-in
        missed. An eigenfunction must add the share `sliver`.
        """
        scaled = self.correlations(parts)
        tiers = [{Products: 0, Eigenfunctions: 2}.get(type(part), 1) for part in parts]
        tier = np.repeat(tiers, list(map(len, parts)))
        first = np.flatnonzero(tier == 0)
        kept, lower = _core.orthonormalizer(scaled.take(first, 0).take(first, 1), tolerance)
        kept = first[kept]
        for others, least in (
            (np.flatnonzero(tier == 1), ADDS_TO_SPAN),
            (np.flatnonzero(tier == 2), sliver),
        ):
            shared = lower @ scaled.take(kept, 0).take(others, 1)
            left = scaled.take(others, 0).take(others, 1) - shared.T @ shared
            if left.diagonal().max(initial=0) > least:
                _, pivots, rank, _ = lapack.dpstrf(left, tol=least)
                kept = np.sort(np.append(kept, others[pivots[:rank] - 1]))
                usable, lower = _core.orthonormalizer(scaled.take(kept, 0).take(kept, 1), ROUND_OFF)
                kept = kept[usable]
        kept, lower = kept[:most], lower[:most, :most]
        columns = self.columns(parts)[kept]
        return Orthonormal(subset(parts, kept), columns, lower * self._factors[columns])

    def project(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """The coefficients of each function of `parts` on `basis`, a row each."""
        return self._matrix.take(self.columns(parts), 0).take(basis.columns, 1) @ basis.lower.T

    def smoother(self, basis: Orthonormal, parts: Sequence[Terms], nobs: int) -> Floats:
        """The fit on `parts`, as a symmetric map of coefficients on `basis`, which spans them.

        It is least squares, but for combinations of eigenfunctions that all but cancel. Those
        fade out, where cutting them off would let one row decide which remain.
        """
        if not len(basis):  # fixed effects leave no constant
            return np.empty((0, 0))
        others = [part for part in parts if isinstance(part, Eigenfunctions)]
        plain = self.orthonormal([part for part in parts if part not in others])
        products = self._matrix.take(plain.columns, 0).take(basis.columns, 1)
        exact = plain.lower @ products @ basis.lower.T
        # `basis` leaves out slivers of the splines, which near dependence magnifies. Unless this is
        # a projection still, a part of the surface itself stays in the residuals.
        usable, lower = _core.orthonormalizer(exact @ exact.T, ADDS_TO_SPAN)
        exact = lower @ exact[usable]
        left = self.project(basis, others) * self._factors[self.columns(others), None]
        left -= (left @ exact.T) @ exact
        fading = FADING / nobs * np.eye(len(basis))
        kept = np.eye(len(basis)) - FADING / nobs * definite_inverse(left.T @ left + fading)
        return exact.T @ exact + kept

    def residual_products(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """The inner products of what `basis` leaves of `parts`."""
        fitted = self.project(basis, parts)
        return self.between(parts, parts) - fitted @ fitted.T

    def nested_fits(self, parts: Sequence[Terms], target: Terms) -> tuple[Floats, Ints]:
        """The share of `target` left unexplained, and the rank, after each of `parts` is added.

        A slight ridge carries the fit past dependent functions. It spares the first part, the
        covariates themselves, so that their coding does not matter.
        """
        if parts[0] not in self._on_first:
            basis = self.orthonormal(parts[:1])
            self._on_first[parts[0]] = self._matrix.take(basis.columns, 1) @ basis.lower.T
        rest = [*parts[1:], target]
        columns, scaled = self.columns(rest), self.correlations(rest)
        whole, fitted = (
            scaled[-1, -1],
            self._on_first[parts[0]][columns] * self._factors[columns, None],
        )
        scaled -= fitted @ fitted.T
        beyond_first = scaled[-1, -1]
        scaled.ravel()[:: len(scaled) + 1] += 0.01 * INDEPENDENT
        lower = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True, clean=False)[0]
        ends = np.cumsum([0, *map(len, parts[1:])])
        left = (beyond_first - np.append(0, lower[-1, :-1] ** 2).cumsum()) / whole
        ranks = np.append(fitted.shape[1], lower.diagonal()[:-1] ** 2 > INDEPENDENT).cumsum()
        return np.maximum(left[ends], 1e-14), ranks[ends]


class GramSums(NamedTuple):
    gram: Floats
    squares: Floats | None  # before any fixed effects were taken out
    levels: GroupSums | None


def sum_gram(space: Space, parts: Sequence[Terms], label: str) -> Gram:
    """One pass over the rows."""
    parts = list(dict.fromkeys(parts))
    sums = space.rows.total(
        partial(_block_sums, space.coordinates, parts),
        block_rows=rows_per_block(width(parts)),
        label=label,
        progress=space.progress,
    )
    matrix, absorption = mirrored(sums.gram), space.absorption
    if absorption is None or sums.squares is None:
        return Gram(parts, matrix, matrix.diagonal(), None)
    level_effects = np.empty((len(matrix), 0))
    if sums.levels is not None:
        levels = sums.levels.filled(absorption.within.size)
        level_effects = level_coefficients(absorption.equations, levels, sums.squares)
        explained = level_effects @ levels.T
        matrix -= (explained + explained.T) / 2
    return Gram(parts, matrix, sums.squares, level_effects)


def _block_sums(coordinates: Coordinates, parts: list[Terms], block: Block) -> GramSums:
    features, root_weights = evaluate(parts, coordinates(block)), coordinates.root_weights(block)
    squares = levels = None
    if coordinates.within is not None:
        scaled = features if root_weights is None else features * root_weights
        squares = np.einsum("ij,ij->i", scaled, scaled)
        coordinates.within.remove(features, block)
        levels = coordinates.within.level_sums(features, block)
    gram = np.zeros((len(features), len(features)))
    _core.add_gram(features, root_weights, gram)
    return GramSums(gram, squares, levels)
