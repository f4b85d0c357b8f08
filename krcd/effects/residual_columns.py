"""The residuals of T, Y and further columns on one basis in the covariates.

Any ratio of their inner products, such as a partial regression or a two-stage least squares
coefficient, has an influence function q * e for two combinations q and e of those residuals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.effects.flexible_basis import flexible_basis
from krcd.engine.basis.space import TREATMENT, BlockColumn, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.estimates import Estimates
from krcd.engine.estimator import BlockScores
from krcd.engine.gram import INDEPENDENT
from krcd.engine.notes import naming
from krcd.engine.prepare import PreparedStudy
from krcd.engine.residualiser import Residualiser, linear_basis
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, Rows


@dataclass(frozen=True)
class ResidualColumns:
    """The residuals of T, Y and each further column, in that order and in the data's units.

    A combination of them is a vector of coefficients, and `products` gives the inner product of
    any two. The fit's basis ends with T, so that leverage allows for it, but T is not taken out.
    """

    model: Residualiser
    units: Floats
    products: Floats
    sizes: Floats  # each column's length before anything was taken out
    flexible: bool
    beyond_lines: Floats  # each column's sum of squares about its linear fit on the covariates

    @classmethod
    def of(
        cls, sample: PreparedStudy, part: str, columns: Sequence[int], flexible: bool
    ) -> ResidualColumns:
        """With those `columns` of a `part` of the block, none of which has a missing value.

        The basis is linear where a flexible one would leave nothing of T.
        """
        found, chosen = sample.screened, None
        with naming(sample.study.labels):
            if flexible:
                space, also, scales = with_columns(found.space, part, columns)
                chosen = flexible_basis(found._replace(space=space), also)
            if chosen:
                space, lines, gram, basis = chosen.space, chosen.lines, chosen.gram, chosen.basis
            else:
                space, also, scales = with_columns(found.whole, part, columns)
                lines, gram, basis = linear_basis(space, also)
        targets, coordinates = [*lines.targets, *also], space.coordinates
        fitted, sampling = gram.project(basis, targets), sample.prepared.sampling
        fitted[:, -1] = 0
        units = 1 / np.array([coordinates.scaling.factor[TREATMENT], coordinates.y_factor, *scales])
        linear = gram.orthonormal([lines.constant, lines.covariates])
        return cls(
            Residualiser.of(space, gram, basis, targets, fitted, sampling, flexible=bool(chosen)),
            units,
            products=(gram.between(targets, targets) - fitted @ fitted.T) * np.outer(units, units),
            sizes=np.sqrt(gram.squares[gram.columns(targets)]) * np.abs(units),
            flexible=bool(chosen),
            beyond_lines=gram.residual_products(linear, targets).diagonal() * units**2,
        )

    def independent(self, columns: list[int]) -> Ints:
        """Those of the `columns` that add more than round-off to the ones before them."""
        sizes = np.where(self.sizes > 0, self.sizes, 1)[columns]
        scaled = self.products[np.ix_(columns, columns)] / np.outer(sizes, sizes)
        return np.array(columns)[_core.orthonormalizer(scaled, INDEPENDENT)[0]]

    def estimates(
        self,
        figures: Mapping[str, tuple[float, Floats]],
        error: Floats,
        *,
        fitted: int = 0,
        robust: bool = False,
        beside: tuple[Floats, Floats] | None = None,
    ) -> Estimates:
        """One pass. Each figure is a value and a combination q, whose influence is q * `error`.

        `fitted` counts the further columns' coefficients in `error`, and `robust` overrides a
        classical covariance. `beside` is the q and error of one more influence, for its covariance.
        """
        values = {name: value for name, (value, _) in figures.items()}
        instruments = np.array([instrument for _, instrument in figures.values()])
        classical = (error @ self.products @ error) * instruments @ self.products @ instruments.T
        return self.model.infer(
            values | ({"beside": 0.0} if beside else {}),
            partial(_scores, self.model.residuals, self.units, instruments, error, beside),
            np.eye(len(values) + bool(beside)),
            width=4 * len(values),
            classical=None if robust else classical,
            further_df=fitted,
        ).estimates


def with_columns(
    space: Space, part: str, columns: Sequence[int]
) -> tuple[Space, list[Terms], Floats]:
    """The space with those columns as its last coordinates, their terms, and their factors."""
    added, terms = block_columns(space.rows, part, columns), list[Terms]()
    for column in added:
        space, row = space.with_column(column)
        terms.append(Products.linear([row]))
    return space, terms, np.array([column.factor for column in added])


def block_columns(rows: Rows, part: str, columns: Sequence[int]) -> list[BlockColumn]:
    """Measured from the first row, a constant column is exactly zero and a large one is precise."""
    start = getattr(rows.head(32), part)[:, columns]
    largest = np.abs(start - start[0]).max(axis=0)
    factors = 1 / np.where(largest > 0, largest, 1)
    return [BlockColumn(part, *each) for each in zip(columns, start[0], factors, strict=True)]


def _scores(
    residuals: Residuals,
    units: Floats,
    instruments: Floats,
    error: Floats,
    beside: tuple[Floats, Floats] | None,
    block: Block,
) -> BlockScores:
    fit = residuals(block)
    columns = fit.residuals * units[:, None]
    scores = np.zeros((len(instruments) + bool(beside), len(block)))
    if beside:
        scores[-1] = (beside[0] @ columns) * (beside[1] @ columns)
    return BlockScores(scores, fit._replace(residuals=error[None] @ columns), instruments @ columns)
