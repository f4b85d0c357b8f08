"""Categorical covariates, treated so that their reference level and contrasts do not matter.

A factor's indicators D enter the basis linearly. In splines and products, two target encodings
(called scores here) stand for the factor: the means by level of the treatment and of the outcome,

    s_T = D (D'D)^-1 D'T,    s_Y = D (D'D)^-1 D'Y,

with D, T and Y centred. Gram-Schmidt then makes the two uncorrelated, with variance 1.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, compress

import numpy as np
from scipy import sparse

from krcd._typing import Floats, Ints
from krcd.engine.algebra import inverse_root
from krcd.engine.basis.column_summary import ColumnSummary, Mixing
from krcd.engine.budgets import MAX_RARE_INPUTS, RARE_SHARE

NEGLIGIBLE = 1e-9  # round-off, in a correlation or a standardised variance
MAX_INFLATION = 10  # a column's variance inflation factor, past which it is orthogonalised
MAX_ORTHOGONALISED = 20  # columns of a factor. Those of a wider one are left sparse
BY_CHANCE = 0.01  # that any independent codes are taken for a factor's indicators


@dataclass(frozen=True)
class Blocks:
    """Positions among the covariates. `crossed` columns change with some factor's reference.

    `products` has each product or power of numeric columns, with its lower-order columns.
    """

    factors: tuple[tuple[int, ...], ...] = ()
    crossed: tuple[int, ...] = ()
    products: Mapping[int, tuple[int, ...]] = field(default_factory=dict)

    @property
    def columns(self) -> set[int]:
        return {*self.crossed, *(j for factor in self.factors for j in factor)}

    def with_stored_dummies(self, summary: ColumnSummary, apart: Collection[int]) -> Blocks:
        """Adjacent, mutually exclusive indicators are a factor too, even if given as numbers.

        Those `apart` are known to belong to no other.
        """
        skewness, correlation = summary.every_skewness[1:-1], summary.every_correlation[1:-1, 1:-1]
        # A standardised indicator's lower value is minus this, and two that exclude each other
        # have minus the product as their correlation.
        lower = np.sqrt(1 + skewness**2 / 4) - skewness / 2
        exclusive = np.abs(correlation + lower * lower[:, None]) < NEGLIGIBLE
        taken, runs = {*self.columns, *self.products, *apart}, list[list[int]]()
        for j in (j for j in range(len(lower)) if j not in taken):
            if runs and exclusive[j, runs[-1]].all():
                runs[-1].append(j)
            else:
                runs.append([j])
        # Two that are each other's complement are one indicator.
        found = [tuple(r) for r in runs if len(r) > 1 and correlation[r[0], r[1]] > NEGLIGIBLE - 1]
        # Among many rare codes, some never meet by chance. So the rows that would have two of a
        # run's columns, were those independent, must then be too many for that.
        shares = lower**2 / (1 + lower**2)
        if (
            sum(share < RARE_SHARE for share in shares[[*chain(*runs, {*apart} - {*self.columns})]])
            > MAX_RARE_INPUTS
        ):
            own = [shares[list(run)] for run in found]
            meetings = [
                summary.effective_rows * (each.sum() ** 2 - each @ each) / 2 for each in own
            ]
            found = list(compress(found, np.array(meetings) > np.log(len(lower) / BY_CHANCE)))
        return replace(self, factors=(*self.factors, *found))


def orthogonalised(among: Floats, columns: Ints, blocks: Blocks) -> Mixing | None:
    """Each product less its fit on its lower-order terms, which no origin or unit changes.

    A `crossed` column enters only linearly, so it may stay as it is, unless it all but repeats
    earlier ones, as year:sex does. Its round-off would then decide what can be told from it.
    So it is with a factor's last indicator, where the reference level is rare.
    `among` is the correlation of T, the covariates at `columns`, and Y.
    """
    row_of, found = {j: row for row, j in enumerate(columns.tolist(), 1)}, {}
    for j in row_of.keys() & blocks.products:
        rows = [*(row_of[k] for k in blocks.products[j] if k in row_of), row_of[j]]
        residual = np.zeros(len(among) - 1)
        residual[rows] = inverse_root(among[np.ix_(rows, rows)])[-1]
        found[row_of[j]] = residual if residual @ among[:-1, -1] >= 0 else -residual
    if blocks.crossed:
        lower = inverse_root(among[1:-1, 1:-1])
        inflated = np.isin(columns, blocks.crossed) & (lower.diagonal() ** 2 > MAX_INFLATION)
        found |= {
            place + 1: np.append(0, lower[place]) for place in np.flatnonzero(inflated).tolist()
        }
    for factor in blocks.factors:
        rows = [row_of[j] for j in factor if j in row_of]
        if 1 < len(rows) <= MAX_ORTHOGONALISED:
            last = inverse_root(among[np.ix_(rows, rows)])[-1]
            if last[-1] ** 2 > MAX_INFLATION:
                found[rows[-1]] = np.bincount(rows, last, len(among) - 1).astype(np.float64)
    if not found:
        return None
    return np.array(list(found)), sparse.csr_matrix(np.array(list(found.values())))


def factor_scores(summary: ColumnSummary, factor: tuple[int, ...]) -> list[Floats]:
    """Uncorrelated scores of variance 1, as coefficients on the standardised covariates kept."""
    every, block = summary.every_correlation, np.array(factor) + 1
    among = every[np.ix_(block, block)]
    found = uncorrelated(np.linalg.lstsq(among, every[block][:, [0, -1]], rcond=1e-11)[0].T, among)
    if set(factor) <= set(summary.columns.tolist()):
        return [(summary.columns[:, None] == np.array(factor)) @ score for score in found]
    with_kept = every[np.ix_(summary.columns + 1, block)]
    return [np.linalg.solve(summary.correlation[1:-1, 1:-1], with_kept @ score) for score in found]


def uncorrelated(indices: Floats, correlation: Floats) -> list[Floats]:
    """Gram-Schmidt: each row of coefficients less its part in the earlier ones, at variance 1."""
    found: list[Floats] = []
    for index in indices:
        for earlier in found:
            index = index - earlier * (earlier @ correlation @ index)
        variance = index @ correlation @ index
        if variance > NEGLIGIBLE:
            found.append(index / np.sqrt(variance))
    return found
