"""Covariates that are mostly zeros, such as diagnosis codes, held as compressed sparse columns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from krcd import _core
from krcd._typing import Flags, Floats, Ints

# A column is sparse if at most this share of it is nonzero. Past that, dense products are faster.
MAX_DENSITY = 0.2
# Sparse products pay from this many such columns, and this many cells in them.
MIN_SPARSE_COLUMNS, MIN_SPARSE_CELLS = 100, 1_000_000
# An entry takes more memory than a dense cell, and more time, so a fuller matrix is held dense.
MAX_STORED_DENSITY = 0.3


def sparse_among(nonzeros: Ints, nobs: int) -> Flags | None:
    """Which columns to treat as sparse, from their counts. None if that would not pay."""
    sparse = nonzeros <= MAX_DENSITY * nobs
    return sparse if could_be_sparse(nobs, int(sparse.sum())) else None


def could_be_sparse(nobs: int, width: int) -> bool:
    return width >= MIN_SPARSE_COLUMNS and width * nobs >= MIN_SPARSE_CELLS


def rows_per_sparse_block(width: int) -> int:
    """Long blocks, since each has a whole Gram matrix. A row has `width` dense values."""
    return min(max(5_000_000 // width, 2000), 25_000) // 16 * 16 + 8


class ActsAsArray(NDArrayOperatorsMixin):
    """A matrix in a compact form. What a subclass does not do itself is done on a dense copy."""

    ndim, dtype = 2, np.dtype(np.float64)

    def dense(self) -> Floats:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.dense().astype(dtype or np.float64, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, ActsAsArray) for out in options.get("out", ())):
            del options["out"]  # `a *= b` then rebinds a to the dense result
        dense = (each.dense() if isinstance(each, ActsAsArray) else each for each in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.dense(), name)


@dataclass(frozen=True, eq=False)
class SparseColumns(ActsAsArray):
    """Rows by columns. Column j has values[e] in row rows[e] - first, for e in starts[j]:stops[j].

    Those rows rise. A run of rows, or a choice of columns, is a view.
    """

    starts: Ints
    stops: Ints
    binary: Flags  # the columns whose values are all 1
    rows: np.ndarray  # of 32 bits
    values: Floats
    first: int
    length: int

    @classmethod
    def of(cls, matrix: Floats) -> SparseColumns:
        columns, rows = np.nonzero(matrix.T)
        counts = np.bincount(columns, minlength=matrix.shape[1])
        return cls.packed(counts, rows, matrix[rows, columns], len(matrix))

    @classmethod
    def packed(cls, counts: Ints, rows: Ints, values: Floats, length: int) -> SparseColumns:
        """From one column's entries after another's."""
        stops = np.cumsum(counts, dtype=np.int64)
        rows, values = np.ascontiguousarray(rows, np.int32), np.asarray(values, np.float64)
        others = np.flatnonzero(values != 1)
        binary = others.searchsorted(stops) == others.searchsorted(stops - counts)
        return cls(stops - counts, stops, binary, rows, values, 0, length)

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, len(self.starts)

    @property
    def nonzeros(self) -> Ints:
        return self.stops - self.starts

    @property
    def T(self) -> _ByColumn:
        return _ByColumn(self)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(rows, int | np.integer):
            return (
                self[[rows], columns][0] if _is_one(columns) else self[[rows], columns].dense()[0]
            )
        if _is_one(columns):
            return self[rows, [columns]].dense()[:, 0]
        own = np.arange(self.shape[1])[columns]
        chosen = replace(
            self, starts=self.starts[own], stops=self.stops[own], binary=self.binary[own]
        )
        if isinstance(rows, slice) and rows.step is None:
            return chosen._run(*rows.indices(self.length)[:2])
        rows = np.arange(self.length)[rows]
        low, high = (rows.min(), rows.max() + 1) if len(rows) else (0, 0)
        return _from_scipy(chosen._run(int(low), int(high))._as_scipy()[rows - low])

    def dense(self) -> Floats:
        width = self.shape[1]
        out = np.empty((width, self.length))
        _core.gather_sparse(self, np.zeros(width), np.ones(width), out)
        return out.T

    def entries(self) -> tuple[Ints, Floats]:
        """The rows and values that are not zero, a column after another."""
        counts = self.nonzeros
        places = np.repeat(self.starts - (counts.cumsum() - counts), counts)
        places += np.arange(len(places))
        return self.rows[places] - self.first, self.values[places]

    def _run(self, start: int, stop: int) -> SparseColumns:
        if (start, stop) == (0, self.length):
            return self
        stop = max(start, stop)
        starts, stops = (_core.sparse_bounds(self, row) for row in (start, stop))
        return replace(
            self, starts=starts, stops=stops, first=self.first + start, length=stop - start
        )

    def _as_scipy(self) -> Any:
        from scipy import sparse

        rows, values = self.entries()
        return sparse.csc_matrix((values, rows, np.append(0, self.nonzeros.cumsum())), self.shape)


@dataclass(frozen=True, eq=False)
class _ByColumn(ActsAsArray):
    """The transpose, whose rows are made dense one at a time."""

    matrix: SparseColumns

    def __len__(self) -> int:
        return self.matrix.shape[1]

    def __getitem__(self, key: Any) -> Any:
        return self.matrix[:, key] if _is_one(key) else self.dense()[key]

    def dense(self) -> Floats:
        return self.matrix.dense().T


def _is_one(columns: Any) -> bool:
    return isinstance(columns, int | np.integer)


def _from_scipy(matrix: Any) -> SparseColumns:
    matrix = matrix.tocsc()
    matrix.sort_indices()
    counts = np.diff(matrix.indptr).astype(np.int64)
    return SparseColumns.packed(counts, matrix.indices, matrix.data, matrix.shape[0])


def as_sparse(matrix: Floats) -> SparseColumns:
    return matrix if isinstance(matrix, SparseColumns) else SparseColumns.of(matrix)


def concatenated(matrices: Sequence[Any], axis: int = 0) -> Any:
    """`np.concatenate`, whose result is sparse if any of `matrices` is."""
    if not any(isinstance(matrix, SparseColumns) for matrix in matrices):
        return np.concatenate(matrices, axis)
    from scipy import sparse

    stack = sparse.hstack if axis else sparse.vstack
    return _from_scipy(stack([as_sparse(matrix)._as_scipy() for matrix in matrices], "csc"))


def matrix_of(columns: Callable[[], Iterable[Any]], nobs: int, width: int, compact: bool) -> Floats:
    """The `width` columns side by side, in Fortran's order. If `compact`, they may be sparse."""
    if compact and (found := sparse_matrix(columns(), nobs, width)) is not None:
        return found  # type: ignore[return-value]
    matrix = np.empty((nobs, width), order="F")
    for index, column in enumerate(columns()):
        matrix[:, index] = column
    return matrix


def sparse_matrix(columns: Iterable[Any], nobs: int, width: int) -> SparseColumns | None:
    """None where that would not pay."""
    if not could_be_sparse(nobs, width) or nobs >= 2**31:
        return None
    rows, values, room = [], [], MAX_STORED_DENSITY * nobs * width
    for column in columns:
        rows.append(np.flatnonzero(column != 0).astype(np.int32))
        values.append(column[rows[-1]])
        if (room := room - len(rows[-1])) < 0:
            return None
    counts = np.array(list(map(len, rows)), dtype=np.int64)
    if sparse_among(counts, nobs) is None:
        return None
    return SparseColumns.packed(counts, np.concatenate(rows), np.concatenate(values), nobs)
