"""Second moments of the covariates' functions with T and Y, which give partial R-squareds."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats, Ints
from krcd.engine.algebra import definite_inverse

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
        """Each set of columns' partial R-squared with T given the rest, and with Y given T too."""
        norms = np.sqrt(self.matrix.diagonal())
        scaled = self.matrix / norms / norms[:, None]
        found = np.zeros((len(units), 2))
        for place, stop in enumerate((len(scaled) - 1, len(scaled)) if units else ()):
            inverse = definite_inverse(scaled[: stop - 1, : stop - 1])
            coefficients = inverse @ scaled[: stop - 1, stop - 1]
            left = 1 - coefficients @ scaled[: stop - 1, stop - 1]
            for row, unit in enumerate(units):
                own = np.flatnonzero(np.isin(self.owners, list(unit)))
                gain = coefficients[own] @ np.linalg.solve(
                    inverse[np.ix_(own, own)], coefficients[own]
                )
                found[row, place] = gain / (gain + left)
        return found

    def treatment_and_outcome(self) -> tuple[Floats, Floats]:
        """Their covariance matrix in the data's units, before and after the covariates."""
        matrix, units = self.matrix, np.array([self.treatment_sd, self.outcome_sd])
        explained = matrix[-2:, :-2] @ np.linalg.solve(matrix[:-2, :-2], matrix[:-2, -2:])
        return matrix[-2:, -2:] * np.outer(units, units), (matrix[-2:, -2:] - explained) * np.outer(
            units, units
        )


def twin_columns(matrix: Floats, owners: Ints, lines: Ints) -> tuple[tuple[int, int], ...]:
    """Such as age and its stored square. `lines` are the functions that are columns themselves."""
    found = []
    for line in lines:
        own = np.flatnonzero(owners == owners[line])
        if len(own) > 1:
            shared = matrix[np.ix_(own, lines)]
            fitted = np.linalg.lstsq(matrix[np.ix_(own, own)], shared, rcond=1e-10)[0]
            twins = lines[(fitted * shared).sum(axis=0) > TWIN_SHARE * matrix.diagonal()[lines]]
            found += [(int(owners[line]), int(owners[twin])) for twin in twins if twin != line]
    return tuple(found)
