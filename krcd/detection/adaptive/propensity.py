"""The propensity E[T | X] = T - V as a coordinate, and two checks that it leaves m(V) identified.

Overlap is Kish's effective share of the rows, (sum w)^2 / (n sum w^2), where w is T's variance at
each row's propensity. A sole predictor is one covariate whose spline explains over 90% of the
variance of a binary treatment's propensity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.algebra import least_norm
from krcd.engine.basis.knots import surface_quantiles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products, evaluate

OVERLAP_BINS = 25  # of the propensity, each with 4% of the rows
SOLE_SHARE = 0.9  # of its variance. Past it, a trace is all but a function of T and one covariate


class Propensity(NamedTuple):
    """`row` is the coordinate of E[T | X], standardised; None if X tells nothing or all of T."""

    row: int | None = None
    overlap: float | None = None  # the effective share of the rows at which T varies
    sole: int | None = None  # the one input that a binary treatment's propensity follows


def with_propensity(
    space: Space, treatment: TreatmentFit, leading: Sequence[int]
) -> tuple[Space, Propensity]:
    if treatment.determined or not treatment.predicted:
        return space, Propensity()
    parts = [Products.linear([TREATMENT, treatment.residual])]
    weights = np.array([1, -1 / treatment.scale]) / np.sqrt(treatment.rsquared)
    space, row = space.derive(parts, weights)
    if treatment.continuous:
        return space, Propensity(row)
    binary = len(space.marginal(TREATMENT).values) == 2
    # An index is many covariates, and was chosen to predict.
    inputs = [j for j in leading if binary and j in space.inputs]
    sole = next((j for j in inputs if _share_explained(space, row, j) > SOLE_SHARE), None)
    return space, Propensity(row, _overlap(space, row, treatment.residual), sole)


def _overlap(space: Space, row: int, residual: int) -> float:
    values, counts = space.pilot.values, space.pilot.counts
    propensity = space.marginal(row)
    ranks = np.interp(
        values[row], propensity.values, propensity.shares.cumsum() - propensity.shares
    )
    bins = (ranks * OVERLAP_BINS + 1e-6).astype(np.int64)
    sizes, squares = np.bincount(bins, counts), np.bincount(bins, counts * values[residual] ** 2)
    return float(squares.sum() ** 2 / (squares**2 / np.maximum(sizes, 1)).sum() / sizes.sum())


def _share_explained(space: Space, target_row: int, row: int) -> float:
    values, counts = space.pilot.values, space.pilot.counts
    root = np.sqrt(counts)
    target = (values[target_row] - values[target_row] @ counts / counts.sum()) * root
    line = Products.linear([space.coordinates.constant, row])
    spline = space.marginal(row).spline(surface_quantiles(17, space.nobs))
    basis = evaluate([line, spline], values) * root
    products = basis @ target
    return float(products @ least_norm(basis @ basis.T, products, 1e-13) / (target @ target))
