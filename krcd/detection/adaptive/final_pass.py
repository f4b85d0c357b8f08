"""The adaptive method's last pass over the rows: the sums behind its score tests.

R are the residuals, on the outcome's basis, of the bumps and splines in V, and e is that of Y. The
pass sums R'R, R'e and e'e; the sandwich's middle, sum_i e_i^2 R_i R_i', by row or by cluster and
with e_i inflated for leverage; and the means that the z table and the plot show.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.engine.basis.space import Space
from krcd.engine.covariance import Sandwich, SandwichSums
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block


class FinalSums(NamedTuple):
    products: Floats  # of the residuals: the bumps', the directions' and, last, Y's
    sandwich: SandwichSums
    moments: Floats  # of each bump with 1, V and Y
    outcome: Floats  # the same of Y
    normal: Floats | None  # B'e, the residual of the normal equations, if they are `checked`
    bins: Floats  # by bin of V: rows, weight, V, squared residual, the directions, the residual
    fourth_powers: float  # of the residual


@dataclass(frozen=True)
class FinalPass:
    """The targets of `residuals` are `n_bumps` bumps, the directions and Y."""

    residuals: Residuals
    n_bumps: int
    sandwich: Sandwich
    v_row: int
    edges: Floats
    checked: bool

    def run(self, space: Space) -> FinalSums:
        block_rows = rows_per_block(self.residuals.width)
        return space.rows.total(
            self, block_rows=block_rows, label="Testing", progress=space.progress
        )

    def __call__(self, block: Block) -> FinalSums:
        fit, sandwich = self.residuals(block), self.sandwich
        stacked, root_weights, v = fit.residuals, fit.root_weights, fit.z[self.v_row]
        weighted = np.vstack([np.ones(len(v)), v, fit.targets[-1]])
        if root_weights is not None:
            weighted *= root_weights**2
        moments = fit.targets[: self.n_bumps] @ weighted.T
        outcome = weighted @ fit.targets[-1]
        normal = fit.basis @ stacked[-1] if self.checked else None
        bins = self._binned(v, stacked[self.n_bumps :], root_weights)
        products, squares = np.zeros((len(stacked), len(stacked))), stacked[-1] ** 2
        _core.add_gram(stacked, None, products)
        scores = SandwichSums()
        if sandwich.sampling.cov_type != "nonrobust":
            means = sandwich.cluster_means(stacked, fit.basis, block, root_weights)
            orthonormal = fit.basis if fit.lower is None else None
            stacked[:-1] *= stacked[-1] * sandwich.inflation(orthonormal, block, root_weights)
            scores = sandwich.block_sums(stacked[:-1], block)._replace(cluster_means=means)
        return FinalSums(products, scores, moments, outcome, normal, bins, float(squares @ squares))

    def _binned(self, v: Floats, residuals: Floats, root_weights: Floats | None) -> Floats:
        values = np.empty((4 + len(residuals), len(v)))
        values[:2], values[2], values[4:] = 1, v, residuals
        if root_weights is not None:
            values[1:3] *= root_weights**2
            values[4:] *= root_weights
        np.square(values[-1], out=values[3])
        sums = np.zeros((len(values), len(self.edges) + 1))
        places = np.searchsorted(self.edges, v).astype(np.int64, copy=False)
        _core.add_by_group(values, places, sums)
        return sums
