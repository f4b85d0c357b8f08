"""Functions on a block of rows, a row each, where many are sparse covariates once standardised.

Centring fills in a sparse column x, so (x - shift) * factor is held as b + factor * x, with the
constant b = -shift * factor. With D the other functions, F = [D; b 1' + S] for a sparse S, and

    F W F' = [D W D',  D W S' + (D W 1) b';  .,  S W S' + b q' + q b'],   q = S W 1 + b (1'W 1) / 2.

So a product costs in proportion to the nonzeros of S, or to their pairs within a row. The functions
below take such a matrix or a plain array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.rows.sparse import ActsAsArray, SparseColumns, concatenated


@dataclass(frozen=True, eq=False)
class SparseFeatures(ActsAsArray):
    """Function k is others[places[k]] or, where that place is negative, the column ~places[k] of x.

    The whole is then times `scale`, by observation, and multiplied from the left by `lower`.
    """

    places: Ints
    others: Floats
    x: SparseColumns
    shift: Floats
    factor: Floats
    scale: Floats | None = None
    lower: Floats | None = None
    inverse_gram: Floats | None = None  # lower' lower

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), len(self.x)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, key: Any) -> Any:
        """A dense array. One of the `others` is a view."""
        if isinstance(key, tuple):
            return self[key[0]][..., key[1]]
        if self.lower is not None:
            return self.dense()[key]
        if not isinstance(key, int | np.integer):
            return self.selected(key).dense()
        if self.places[key] >= 0 and self.scale is None:
            return self.others[self.places[key]]
        return self.selected([key]).dense()[0]

    def __setitem__(self, row: int, values: Any) -> None:
        assert self.places[row] >= 0 and self.scale is None and self.lower is None
        self.others[self.places[row]] = values

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is not np.matmul or options or inputs[0] is inputs[1]:
            return super().__array_ufunc__(ufunc, method, *inputs, **options)
        left, right = inputs
        if right is self:
            return self._combined(np.atleast_2d(left)).reshape(*np.shape(left)[:-1], len(self.x))
        right = np.asarray(right)
        return self._projected(np.atleast_2d(right.T)).T.reshape(len(self), *right.shape[1:])

    def copy(self) -> SparseFeatures:
        return replace(self, others=self.others.copy())

    def selected(self, rows: Any) -> SparseFeatures:
        assert self.lower is None
        return replace(self, places=self.places[rows])

    def take(self, positions: Any, axis: int) -> Any:
        if axis == 0:
            return self[positions]
        scale = None if self.scale is None else self.scale[positions]
        others = self.others.take(positions, axis=1)
        return replace(self, others=others, x=self.x[positions], scale=scale)

    def dense(self) -> Floats:
        dense, sparse, x, shift, factor = self._split()
        out = np.empty((len(sparse), len(x)))
        _core.gather_sparse(x, shift, factor, out)
        if len(dense):
            of_sparse, out = out, np.empty(self.shape)
            out[sparse], out[dense] = of_sparse, self._others(dense)
        if self.scale is not None:
            out *= self.scale
        if self.lower is not None:
            _core.transform(self.lower, out)
        return out

    def _split(self) -> tuple[Ints, Ints, SparseColumns, Floats, Floats]:
        """The positions of the dense functions and of the sparse; and the sparse ones' makings."""
        sparse = np.flatnonzero(self.places < 0)
        own = ~self.places[sparse]
        dense = np.flatnonzero(self.places >= 0)
        return dense, sparse, self.x[:, own], self.shift[own], self.factor[own]

    def _others(self, dense: Ints) -> Floats:
        own = self.places[dense]
        return self.others if np.array_equal(own, range(len(self.others))) else self.others[own]

    def _combined(self, coefficients: Floats) -> Floats:
        dense, sparse, x, shift, factor = self._split()
        coefficients = coefficients if self.lower is None else coefficients @ self.lower
        slopes = np.ascontiguousarray(coefficients[:, sparse] * factor)
        out = coefficients[:, dense] @ self._others(dense)
        out -= (slopes @ shift)[:, None]
        _core.add_sparse_multiples(x, slopes, out)
        return out if self.scale is None else out * self.scale

    def _projected(self, values: Floats) -> Floats:
        """values @ F'."""
        dense, sparse, x, shift, factor = self._split()
        values = np.ascontiguousarray(values if self.scale is None else values * self.scale, float)
        out = np.empty((len(values), len(self)))
        out[:, dense] = values @ self._others(dense).T
        out[:, sparse] = (_core.project_sparse(x, values) - values.sum(1)[:, None] * shift) * factor
        return out if self.lower is None else out @ self.lower.T

    def add_gram(self, scale: Floats | None, out: Floats) -> None:
        assert self.scale is None and self.lower is None
        dense, sparse, x, shift, factor = self._split()
        others = np.vstack([self._others(dense), np.ones(len(x))])
        among = np.zeros((len(others), len(others)))
        _core.add_gram(others, scale, among)
        if scale is not None:
            others *= scale
        crossed = _core.project_sparse(x, others) * factor
        out[np.ix_(dense, dense)] += among[:-1, :-1]
        out[np.ix_(dense, sparse)] += crossed[:-1]
        below = sparse > dense.min(initial=len(self))
        before = dense < sparse.max(initial=0)
        out[np.ix_(sparse[below], dense[before])] += crossed[:-1][np.ix_(before, below)].T
        _core.add_sparse_gram(x, factor, sparse, others[-1], out)
        b, q = np.zeros((2, len(self)))
        b[sparse] = -shift * factor
        q[dense], q[sparse] = among[-1, :-1], crossed[-1] + b[sparse] * among[-1, -1] / 2
        blas.dsyr2(1, b, q, a=out.T, overwrite_a=True)

    def squared_norms(self) -> Floats:
        """f' A f for each observation's f, where A is `inverse_gram`."""
        dense, sparse, x, shift, factor = self._split()
        inverse, b = self.inverse_gram, np.zeros(len(self))
        assert inverse is not None
        b[sparse] = -shift * factor
        with_b, others = inverse @ b, self._others(dense)
        weights = np.zeros((len(dense) + 1, len(x)))
        if len(dense):
            _core.add_products(inverse[np.ix_(dense, dense)], others.T.copy(), weights[:-1])
        weights += np.append(2 * with_b[dense], b @ with_b)[:, None]
        slopes = 2 * np.vstack([inverse[np.ix_(dense, sparse)], with_b[sparse]]) * factor
        _core.add_sparse_multiples(x, np.ascontiguousarray(slopes), weights)
        norms = weights[-1] + np.einsum("ij,ij->j", weights[:-1], others)
        _core.add_sparse_forms(x, factor, sparse, inverse, norms)
        return norms if self.scale is None else norms * self.scale**2


def selected(features: Floats, rows: Any) -> Floats:
    """`features[rows]`, in the same form."""
    return features.selected(rows) if isinstance(features, SparseFeatures) else features[rows]


def with_rows(features: Floats, more: Sequence[Floats]) -> Floats:
    """`np.vstack`, in the form of `features`."""
    if not isinstance(features, SparseFeatures):
        return np.vstack([features, *more])
    others = np.vstack([features.others, *more])
    places = np.append(features.places, np.arange(len(features.others), len(others)))
    return replace(features, places=places, others=others)


def side_by_side(blocks: Sequence[Floats]) -> Floats:
    """`np.hstack`, of the same functions on several blocks of rows."""
    first = blocks[0]
    if not isinstance(first, SparseFeatures):
        return np.hstack(blocks)
    each: Any = blocks
    others = np.hstack([block.others for block in each])
    return replace(first, others=others, x=concatenated([block.x for block in each]))


def add_gram(features: Floats, scale: Floats | None, out: Floats) -> None:
    """Add F diag(scale)^2 F' to the lower half of `out`. `features` may be overwritten."""
    if isinstance(features, SparseFeatures):
        features.add_gram(scale, out)
    else:
        _core.add_gram(features, scale, out)


def squared_norms(features: Floats, out: Floats) -> None:
    """Write each observation's sum of squares."""
    if isinstance(features, SparseFeatures):
        out[:] = features.squared_norms()
    else:
        _core.squared_norms(features, out)


def sums_of_cubes(features: Floats) -> Floats:
    cubes = np.zeros(len(features))
    if not isinstance(features, SparseFeatures):
        _core.add_cubes(features, cubes)
        return cubes
    dense, sparse, x, shift, factor = features._split()
    own = np.repeat(np.arange(len(sparse)), x.nonzeros)
    with np.errstate(over="ignore", invalid="ignore"):
        values = (x.entries()[1] - shift[own]) * factor[own]
        of_zeros = (len(x) - x.nonzeros) * (-shift * factor) ** 3
        cubes[sparse] = np.bincount(own, values * values * values, len(sparse)) + of_zeros
    cubes[dense] = sums_of_cubes(features._others(dense))
    return cubes


def squared(features: Floats) -> Floats:
    """Entry by entry, in the same form: (x - shift)^2 = x (x - 2 shift) + shift^2."""
    if not isinstance(features, SparseFeatures):
        return features**2
    assert features.scale is None and features.lower is None
    x, shift = features.x, features.shift
    rows, values = x.entries()
    values *= values - 2 * np.repeat(shift, x.nonzeros)
    x = SparseColumns.packed(x.nonzeros, rows, values, len(x))
    return SparseFeatures(features.places, features.others**2, x, -(shift**2), features.factor**2)
