"""Exact CR2 scores and their degrees of freedom (Bell and McCaffrey 2002), summed over blocks.

A fit shrinks each cluster's residuals e. With B the cluster's rows of an orthonormal basis, and q
those of a regressor, the cluster's score

    q' (I - B B')^(-1/2) e

undoes that. The degrees of freedom are Satterthwaite's, tr(C)^2 / tr(C^2), where C is the clusters'
scores' covariance under independent noise of constant variance. Both read the rows only through
their inner products, so a long cluster is kept as a Cholesky factor of those.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from krcd._typing import Floats, Ints
from krcd.rows.group_sums import GroupSums

# Floor on 1 - leverage. A row that is fitted exactly has a residual of round-off.
MIN_ONE_MINUS_H = 1e-3
# 64 MB. Clusters that need more are so many that each has little leverage.
MAX_CR2_VALUES = 8_000_000


class Corrected(NamedTuple):
    scores: GroupSums
    df: float  # of the first instrument's variance


def fits_in_memory(nobs: int, n_groups: int, width: int) -> bool:
    return min(nobs, n_groups * width) * width <= MAX_CR2_VALUES


@dataclass(frozen=True)
class ClusterRows:
    """Each part has its rows' clusters, and (instruments, residual, basis) in a row each."""

    parts: tuple[tuple[Ints, Floats], ...]
    n_groups: int
    n_instruments: int

    def __add__(self, other: ClusterRows) -> ClusterRows:
        joined = replace(self, parts=self.parts + other.parts)
        count, width = sum(len(codes) for codes, _ in joined.parts), self.parts[0][1].shape[1]
        return joined if count < 2 * self.n_groups * width else joined.shortened()

    def shortened(self) -> ClusterRows:
        """One part, in order of cluster, in which none has more rows than there are columns."""
        codes, rows = (np.concatenate(own) for own in zip(*self.parts, strict=True))
        order = codes.argsort(kind="stable")
        codes, rows, width = codes[order], rows[order], rows.shape[1]
        _, starts, sizes = np.unique(codes, return_index=True, return_counts=True)
        for start, size in zip(starts[sizes > width], sizes[sizes > width], strict=True):
            own = rows[start : start + size]
            upper, pivots, rank, _ = lapack.dpstrf(own.T @ own)
            upper[rank:] = 0
            own[:width, pivots - 1] = np.triu(upper)
        kept = np.arange(len(codes)) - np.repeat(starts, sizes) < width
        return replace(self, parts=((codes[kept], rows[kept]),))

    def corrected(self, size: int) -> Corrected:
        """The instruments' scores are the first of `size`."""
        ((codes, rows),), count = self.shortened().parts, self.n_instruments
        codes, starts, sizes = np.unique(codes, return_index=True, return_counts=True)
        scores, squares = np.zeros((size, len(sizes))), np.empty(len(sizes))
        fitted = np.empty((len(sizes), rows.shape[1] - count - 1))
        for length in np.unique(sizes):
            alike = sizes == length
            own = rows[starts[alike, None] + np.arange(length)]
            instruments, error, basis = np.split(own, [count, count + 1], axis=2)
            leverages, axes = np.linalg.eigh(basis @ basis.swapaxes(1, 2))
            gains = np.maximum(1 - leverages, MIN_ONE_MINUS_H)[:, None] ** -0.5
            instruments = (axes * gains) @ (axes.swapaxes(1, 2) @ instruments)
            scores[:count, alike] = (instruments * error).sum(axis=1).T
            squares[alike] = (instruments[..., 0] ** 2).sum(axis=1)
            fitted[alike] = (instruments[..., :1] * basis).sum(axis=1)
        # Under independent noise the scores' covariance is diag(squares) - fitted @ fitted.T.
        taken = (fitted**2).sum(axis=1)
        squared = squares @ (squares - 2 * taken) + ((fitted.T @ fitted) ** 2).sum()
        # Where the fit takes all of every cluster's noise, that ratio would be of round-off.
        left = (squares - taken).sum()
        df = left**2 / squared if left > 1e-6 * squares.sum() and squared > 0 else 1
        return Corrected(GroupSums(((codes, scores),)), float(df))
