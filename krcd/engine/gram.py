"""The Gram matrix G = F'WF of many functions F, and least squares from it (the normal equations).

One pass over the rows sums G, with the targets among the functions. Any fit on a subset B of them
then needs no rows. With L the inverse Cholesky factor of B'WB, the functions B L' are orthonormal,
and a target y has the coefficients c = L B'Wy on them and the residual sum of squares y'Wy - c'c.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from krcd import _core, _selection
from krcd._selection import submatrix
from krcd._typing import Floats, Ints
from krcd.engine.algebra import independent_root, mirrored
from krcd.engine.basis.features import add_gram
from krcd.engine.basis.space import Coordinates, Space
from krcd.engine.basis.terms import (
    Eigenfunctions,
    Products,
    Terms,
    evaluate,
    evaluate_compactly,
    subset,
    width,
)
from krcd.engine.fixed_effects.demeaning import level_coefficients
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.group_sums import GroupSums

# A function is left out when keeping it would amplify the Gram matrix's round-off past 1 / this.
INDEPENDENT = 1e-8
NESTED_FIT_RIDGE = 0.01 * INDEPENDENT  # carries nested fits past dependent functions
# A nonlinear function is kept if its residual on the others has this share of its sum of squares.
# Under the second share, a residual is round-off.
ADDS_TO_SPAN, ROUND_OFF = 1e-6, 1e-11
# Divided by the rows, the ridge penalty on eigenfunctions of norm 1.
KERNEL_RIDGE = 0.03
# From this many linear terms, they are partialled out once for all the fits that have them.
MANY_LINEAR_TERMS = 200
CHUNKS_PER_BLOCK = 8  # so that a block's P by P sums cost little to pass on
_NONE = np.empty(0, dtype=np.int64)
# The order in which kinds of function are offered to a basis. Splines come between.
_TIERS: dict[type, int] = {Products: 0, Eigenfunctions: 2}


@dataclass(frozen=True)
class Orthonormal:
    """lower @ evaluate(parts) is orthonormal. `columns` are the parts' places in the Gram."""

    parts: tuple[Terms, ...]
    columns: Ints
    lower: Floats

    def __len__(self) -> int:
        return len(self.columns)


class _Partialled(NamedTuple):
    """The functions at `columns`, net of `basis` (Frisch, Waugh and Lovell)."""

    basis: Orthonormal
    columns: Ints
    coefficients: Floats  # theirs, on the orthonormal functions
    rest: Gram  # the Schur complement


class Gram:
    """Weighted inner products of terms, net of any fixed effects.

    Tolerances are relative to `squares`, the sums of squares before those effects were taken out,
    so that round-off does not pass for a residual. `level_effects` are functions by crossed levels.
    """

    def __init__(
        self, parts: Sequence[Terms], matrix: Floats, squares: Floats, level_effects: Floats | None
    ) -> None:
        self.parts = tuple(parts)
        sizes, positions = list(map(len, parts)), np.arange(len(matrix))
        self._places = {
            part: positions[end - size : end]
            for part, size, end in zip(parts, sizes, accumulate(sizes), strict=True)
        }
        self._tiers = np.array([_TIERS.get(type(part), 1) for part in parts]).repeat(sizes)
        self._matrix = np.ascontiguousarray(matrix)
        self.squares, self.level_effects = squares, level_effects
        self._partialled: dict[tuple[object, ...], _Partialled] = {}
        self._on_first: dict[Terms, Floats] = {}
        norms = np.sqrt(squares)
        self._factors = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 1e-100)

    def columns(self, parts: Sequence[Terms]) -> Ints:
        return np.concatenate([_NONE, *map(self._places.__getitem__, parts)])

    def between(self, left: Sequence[Terms], right: Sequence[Terms]) -> Floats:
        return submatrix(self._matrix, self.columns(left), self.columns(right))

    def correlations(self, parts: Sequence[Terms]) -> Floats:
        """The inner products of `parts`, each scaled to norm 1."""
        columns = self.columns(parts)
        return submatrix(self._matrix, columns, columns, self._factors)

    def orthonormal(
        self,
        parts: Sequence[Terms],
        most: int | None = None,
        tolerance: float = INDEPENDENT,
        kernel_share: float = ADDS_TO_SPAN,
    ) -> Orthonormal:
        """A basis for the span of `parts`, of the `most` earliest functions that it needs.

        Products are taken in order. Splines and eigenfunctions can be nearly dependent, and are
        taken by pivoted Cholesky: in order, one row more or less would change which are left out.
        Splines go first, since `smoother` fits them exactly, and would magnify the error of an
        approximation. An eigenfunction's residual must have `kernel_share` of its squares.
        """
        lines = _many_linear_terms(parts)
        if not lines or (most is not None and most < width(lines)):
            return self._factored(parts, most, tolerance, kernel_share)
        head, columns, coefficients, rest = self._net_of(lines, tolerance)
        others, size = [part for part in parts if part not in lines], len(head)
        tail = rest.orthonormal(
            others, None if most is None else most - size, tolerance, kernel_share
        )
        lower = np.zeros((size + len(tail), size + len(tail)))
        lower[:size, :size], lower[size:, size:] = head.lower, tail.lower
        lower[size:, :size] = -tail.lower @ coefficients[tail.columns] @ head.lower
        every = np.append(head.columns, columns[tail.columns])
        return Orthonormal((*head.parts, *tail.parts), every, lower)

    def _net_of(self, lines: tuple[Terms, ...], tolerance: float) -> _Partialled:
        if (key := (*lines, tolerance)) not in self._partialled:
            self._partialled.clear()  # each is as large as the matrix itself
            basis = self._factored(lines, None, tolerance, ADDS_TO_SPAN)
            others = [part for part in self.parts if part not in lines]
            columns, fitted = self.columns(others), self.project(basis, others)
            left = self.between(others, others) - fitted @ fitted.T
            rest = Gram(others, left, self.squares[columns], None)
            self._partialled[key] = _Partialled(basis, columns, fitted, rest)
        return self._partialled[key]

    def _factored(
        self, parts: Sequence[Terms], most: int | None, tolerance: float, kernel_share: float
    ) -> Orthonormal:
        columns = self.columns(parts)
        scaled = submatrix(self._matrix, columns, columns, self._factors)
        tiers = self._tiers[columns]
        kept, lower = independent_root(scaled, (tiers == 0).nonzero()[0], tolerance)
        for tier, least in ((1, ADDS_TO_SPAN), (2, kernel_share)):
            others = (tiers == tier).nonzero()[0]
            if len(others) and (more := _selection.adding(scaled, kept, lower, others, least)):
                kept = np.array(sorted(kept.tolist() + more), dtype=np.int64)
                kept, lower = independent_root(scaled, kept, ROUND_OFF)
        kept, lower = kept[:most], lower[:most, :most]
        columns = columns[kept]
        return Orthonormal(subset(parts, kept), columns, lower * self._factors[columns])

    def project(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """The coefficients of each function of `parts` on `basis`, a row each."""
        return self._coefficients(basis, self.columns(parts))

    def _coefficients(self, basis: Orthonormal, columns: Ints) -> Floats:
        products = submatrix(self._matrix, basis.columns, columns)
        _core.transform(basis.lower, products)
        return products.T

    def smoother(
        self, basis: Orthonormal, fits: Mapping[tuple[Terms, ...], float], nobs: int
    ) -> Floats:
        """The weighted sum of `fits`, as a symmetric map of coefficients on `basis`.

        `basis` spans the parts of each. A fit is least squares, with a slight ridge penalty on the
        eigenfunctions: a cut-off on near dependence would let one row decide which remain.
        """
        if not len(basis):  # fixed effects leave no constant
            return np.empty((0, 0))
        lines = _many_linear_terms(next(iter(fits)))
        if lines and all(parts[: len(lines)] == lines for parts in fits):
            head, columns, _, rest = self._net_of(lines, INDEPENDENT)
            if np.array_equal(basis.columns[: (size := len(head))], head.columns):
                places = columns.searchsorted(basis.columns[size:])
                tail = Orthonormal((), places, basis.lower[size:, size:].copy())
                own = {parts[len(lines) :]: weight for parts, weight in fits.items()}
                smoother = np.eye(len(basis)) * sum(fits.values())
                smoother[size:, size:] = rest.smoother(tail, own, nobs)
                return smoother
        # Fits take the first so many levels of the kernel. Those alike in all else share a factor.
        families: dict[tuple[Terms, ...], dict[tuple[Terms, ...], float]] = {}
        for parts, weight in fits.items():
            plain = tuple(part for part in parts if not isinstance(part, Eigenfunctions))
            families.setdefault(plain, {})[tuple(p for p in parts if p not in plain)] = weight
        kernel = self.columns(max((own for f in families.values() for own in f), key=len))
        of_kernel = self._coefficients(basis, kernel) * self._factors[kernel, None]
        smoother = np.zeros((len(basis), len(basis)))
        for plain, weights in families.items():
            exact = self._projector(basis, plain)
            root = exact * sum(weights.values()) ** 0.5
            if size := max(map(width, weights)):
                shares = np.zeros((size, 1))
                for levels, weight in weights.items():
                    shares[: width(levels)] += weight
                shrunk = _ridge_root(of_kernel[:size], exact, KERNEL_RIDGE / nobs)
                root = np.concatenate([root, shrunk * np.sqrt(shares)])
            _core.add_gram(np.ascontiguousarray(root.T), None, smoother)
        return mirrored(smoother)

    def _projector(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """Orthonormal rows of coefficients on `basis`, which span `parts`."""
        own = self.orthonormal(parts)
        if own.columns.tolist() == basis.columns[: len(own)].tolist():
            return np.eye(len(own), len(basis))
        exact = own.lower @ self._coefficients(basis, own.columns)
        # `basis` spans the splines only to a tolerance, and near dependence magnifies the gap.
        # Unless this is made a projection again, a part of the mean stays in the residuals.
        usable, lower = independent_root(exact @ exact.T, np.arange(len(exact)), ADDS_TO_SPAN)
        return lower @ exact[usable]

    def residual_products(self, basis: Orthonormal, parts: Sequence[Terms]) -> Floats:
        """The inner products of the residuals of `parts` on `basis`."""
        fitted = self.project(basis, parts)
        return self.between(parts, parts) - fitted @ fitted.T

    def nested_fits(self, parts: Sequence[Terms], target: Terms) -> tuple[Floats, Ints]:
        """The share of `target` left unexplained, and the rank, after each of `parts` is added.

        A slight ridge carries the fit past dependent functions. It spares the first part, the
        covariates themselves, so that their coding does not matter.
        """
        left, ranks = self.branching_fits(parts[:1], [], parts[1:], [len(parts) - 1], [target])
        return left[0, 0], ranks[0, 0]

    def branching_fits(
        self,
        always: Sequence[Terms],
        stem: Sequence[Terms],
        branch: Sequence[Terms],
        reach: Sequence[int],
        targets: Sequence[Terms],
    ) -> tuple[Floats, Ints]:
        """`nested_fits` on a grid: [j, a, b] is target j on `always`, stem[:a] and branch[:b].

        b goes up to reach[a]. There are one or two `targets`, and the second is fitted on the first
        too.
        """
        columns = self.columns([*always[1:], *stem, *branch, *targets])
        scaled = submatrix(self._matrix, columns, columns, self._factors)
        wholes = scaled.diagonal()[-len(targets) :, None, None].copy()
        fitted = self._scaled_fits(always[0], columns)
        stems = list(accumulate(map(len, stem), initial=width(always[1:])))
        ends = list(accumulate(map(len, branch), initial=0))
        left, ranks = _selection.nested_fits(
            scaled,
            fitted,
            stems,
            [ends[b] for b in reach],
            NESTED_FIT_RIDGE,
            INDEPENDENT,
            len(targets) > 1,
        )
        shape = len(targets), len(stems), len(ends)
        shares = left.take(ends, 1).reshape(shape) / np.maximum(wholes, 1e-300)
        return np.maximum(shares, 1e-14), ranks.take(ends, 1).reshape(shape)

    def _scaled_fits(self, first: Terms, columns: Ints) -> Floats:
        """The coefficients on `first` of the functions at `columns`, each scaled to norm 1."""
        if _many_linear_terms([first]):
            _, others, coefficients, _ = self._net_of((first,), INDEPENDENT)
            if np.isin(columns, others).all():
                return coefficients[others.searchsorted(columns)] * self._factors[columns, None]
        if first not in self._on_first:
            every = self._coefficients(self.orthonormal([first]), np.arange(len(self._matrix)))
            self._on_first[first] = every * self._factors[:, None]
        return self._on_first[first].take(columns, 0)


def _many_linear_terms(parts: Sequence[Terms]) -> tuple[Terms, ...]:
    """The covariates, and any constant before them, if they come first and are many."""
    for count, part in enumerate(parts[:2], 1):
        if not isinstance(part, Products) or part.factors.shape[1] > 1:
            break
        if len(part) >= MANY_LINEAR_TERMS:
            return tuple(parts[:count])
    return ()


def _ridge_root(rows: Floats, exact: Floats, ridge: float) -> Floats:
    """R, such that R[:j].T @ R[:j] is the ridge fit on what `exact` leaves of rows[:j]."""
    left = rows - (rows @ exact.T) @ exact
    gram = left @ left.T
    gram.flat[:: len(gram) + 1] += ridge
    lower = lapack.dpotrf(gram.T, lower=True, overwrite_a=True, clean=False)[0]
    return blas.dtrsm(1, lower, left.T, side=1, lower=True, trans_a=True, overwrite_b=True).T


class GramSums(NamedTuple):
    gram: Floats
    squares: Floats | None  # before any fixed effects were taken out
    levels: GroupSums | None


class _NewSums(NamedTuple):
    with_known: Floats
    among: Floats


def sum_gram(space: Space, parts: Sequence[Terms], label: str, known: Gram | None = None) -> Gram:
    """One pass over the rows. The products in `known`, from the same rows, are not summed again."""
    sparse = space.coordinates.scaling.sparse is not None
    if known is not None and space.absorption is None and not sparse:
        return _extended(space, known, parts, label)
    parts = list(dict.fromkeys(parts))
    rows = rows_per_block(width(parts)) * (1 if space.absorption else CHUNKS_PER_BLOCK // 2)
    sums = space.rows.total(
        partial(_block_sums, space.coordinates, parts),
        block_rows=space.coordinates.compact_block_rows(width(parts), rows),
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


def chunk_rows(size: int) -> int:
    """Half a block. Sums are added across a block's chunks in place, so they can be this short."""
    return rows_per_block(size) // 2 + 4


def _block_sums(coordinates: Coordinates, parts: list[Terms], block: Block) -> GramSums:
    size, within = width(parts), coordinates.within
    gram, squares, levels = np.zeros((size, size)), None, None
    whole = within is not None or coordinates.scaling.sparse is not None
    for chunk in [block] if whole else block.split(chunk_rows(size)):
        features = (evaluate if within else evaluate_compactly)(parts, coordinates.compactly(chunk))
        root = coordinates.root_weights(chunk)
        if within is not None:
            scaled = features if root is None else features * root
            squares = np.einsum("ij,ij->i", scaled, scaled)
            within.remove(features, chunk)
            levels = within.level_sums(features, chunk)
        add_gram(features, root, gram)
        del features
    return GramSums(gram, squares, levels)


def _extended(space: Space, known: Gram, parts: Sequence[Terms], label: str) -> Gram:
    every = list(dict.fromkeys([*known.parts, *parts]))
    size, total = width(known.parts), width(every)
    sums = space.rows.total(
        partial(_new_sums, space.coordinates, every, size),
        block_rows=rows_per_block(total),
        label=label,
        progress=space.progress,
    )
    lower = np.empty((total, total))
    lower[:size, :size] = known.between(known.parts, known.parts)
    lower[size:, :size], lower[size:, size:] = sums
    matrix = mirrored(lower)
    return Gram(every, matrix, matrix.diagonal(), None)


def _new_sums(coordinates: Coordinates, parts: list[Terms], size: int, block: Block) -> _NewSums:
    features, root_weights = evaluate(parts, coordinates(block)), coordinates.root_weights(block)
    if root_weights is not None:
        features *= root_weights
    known, new = features[:size], features[size:]
    among = np.zeros((len(new), len(new)))
    _core.add_gram(new, None, among)
    with_known = np.zeros((len(new), size))
    _core.add_products(new, known, with_known)
    return _NewSums(with_known, among)
