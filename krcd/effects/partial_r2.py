"""Partial R-squareds of groups of covariates with T and with Y, from one covariance matrix.

For a group with coefficients c, in a regression with residual variance s and inverse covariance W,

    gain = c' inverse(W[group, group]) c,   partial R-squared = gain / (gain + s).
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from krcd._selection import submatrix
from krcd._typing import Floats, Ints
from krcd.engine.algebra import definite_inverse, least_norm

# A column is a curve of another if that one's spline explains this much of it.
TWIN_SHARE = 0.995


@dataclass(frozen=True)
class CovariateMoments:
    """Covariances of independent functions, then T and Y. `owners` is each function's column."""

    matrix: Floats
    owners: Ints
    treatment_sd: float  # the units of the last two
    outcome_sd: float
    twins: tuple[tuple[int, int], ...]  # columns of which the second is a curve of the first

    def strengths(self, units: list[Collection[int]]) -> Floats:
        """The `partial_r2s` of each set of columns."""
        norms = np.sqrt(self.matrix.diagonal())
        norms[-2] *= np.sign(self.treatment_sd)
        owned = [np.flatnonzero(np.isin(self.owners, list(unit))) for unit in units]
        return partial_r2s(self.matrix / norms / norms[:, None], owned)

    def renumbered(self, places: Ints) -> CovariateMoments:
        """With each column at its place among another imputation's."""
        twins = tuple((int(places[a]), int(places[b])) for a, b in self.twins)
        return replace(
            self, owners=np.append(places, -1)[self.owners.clip(max=len(places))], twins=twins
        )

    def treatment_and_outcome(self) -> tuple[Floats, Floats]:
        """Their covariance matrix in the data's units, before and after the covariates."""
        matrix, units = self.matrix, np.array([self.treatment_sd, self.outcome_sd])
        explained = matrix[-2:, :-2] @ np.linalg.solve(matrix[:-2, :-2], matrix[:-2, -2:])
        return matrix[-2:, -2:] * np.outer(units, units), (matrix[-2:, -2:] - explained) * np.outer(
            units, units
        )


def partial_r2s(correlations: Floats, owned: Sequence[Ints]) -> Floats:
    """For each set of functions, its partial R-squared with T, that with Y given T too, and rho.

    T and Y come last. Rho is the rise in the effect when the set is hidden, as a share of the most
    that those two allow.
    """
    found = np.zeros((len(owned), 3))
    for place, stop in enumerate((-2, -1) if len(owned) else ()):
        inverse = definite_inverse(correlations[:stop, :stop])
        coefficients = inverse @ correlations[:stop, stop]
        left = correlations[stop, stop] - coefficients @ correlations[:stop, stop]
        for row, own in enumerate(owned):
            among, with_t = inverse[np.ix_(own, own)], inverse[-1, own]
            released = np.linalg.solve(among, coefficients[own])
            gain = coefficients[own] @ released
            found[row, place] = gain / (gain + left)
            if place:
                most = np.sqrt(gain * with_t @ np.linalg.solve(among, with_t))
                found[row, 2] = -with_t @ released / most if most else 0
    return found


def twin_columns(matrix: Floats, owners: Ints, lines: Ints) -> tuple[tuple[int, int], ...]:
    """Such as age and its stored square. `lines` are the functions that are columns themselves."""
    found, least = [], TWIN_SHARE * matrix.diagonal()[lines]
    for line in lines.tolist():
        own = (owners == owners[line]).nonzero()[0]
        if len(own) > 1:
            shared = submatrix(matrix, own, lines)
            fitted = least_norm(submatrix(matrix, own, own), shared, 1e-10)
            twins = lines[(fitted * shared).sum(axis=0) > least].tolist()
            found += [(int(owners[line]), int(owners[twin])) for twin in twins if twin != line]
    return tuple(found)
