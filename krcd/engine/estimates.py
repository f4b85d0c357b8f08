"""Named estimates with their covariance: what every estimator returns, and every reader takes.

delta method:    Var(f(estimates)) = g' Var g, for the gradient g of f
Rubin's rules:   Var = mean(Var within) + (1 + 1 / m) Var between, over m imputations
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats

# Of a central difference, in standard errors: far above round-off, and far below any curvature.
_STEP = 1e-4
# A share of missing information below this changes no interval, and zero would divide.
_LEAST_MISSING = 1e-4

Figures = Mapping[str, float]


@dataclass(frozen=True)
class Estimates:
    """`df` is that of the t reference of the first figure, and is infinite for the normal."""

    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    df: float

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    def std_err(self, name: str) -> float:
        place = self.names.index(name)
        return math.sqrt(max(self.covariance[place, place], 0))

    def only(self, name: str) -> Estimates:
        place = [self.names.index(name)]
        return Estimates(
            (name,), self.values[place], self.covariance[np.ix_(place, place)], self.df
        )

    def scaled(self, units: Floats) -> Estimates:
        return replace(
            self, values=self.values * units, covariance=self.covariance * np.outer(units, units)
        )

    def derived(self, **functions: Callable[[Figures], float]) -> Estimates:
        """Smooth functions of these figures, such as contrasts and ratios, by the delta method."""

        def at(values: Floats) -> Floats:
            figures = dict(zip(self.names, values.tolist(), strict=True))
            return np.array([function(figures) for function in functions.values()])

        sizes = np.sqrt(np.abs(self.covariance.diagonal()))
        moves = np.diag(_STEP * sizes)
        slopes = np.array([at(self.values + move) - at(self.values - move) for move in moves]).T
        slopes /= 2 * _STEP * np.where(sizes > 0, sizes, 1)
        covariance = slopes @ self.covariance @ slopes.T
        return Estimates(tuple(functions), at(self.values), covariance, self.df)

    @classmethod
    def pooled(cls, parts: Sequence[Estimates]) -> Estimates:
        """Rubin's rules over imputations, with Barnard and Rubin's degrees of freedom."""
        count, values = len(parts), np.array([part.values for part in parts])
        between = (1 + 1 / count) * np.atleast_2d(np.cov(values.T))
        covariance = np.mean([part.covariance for part in parts], axis=0) + between
        missing = max(between[0, 0] / (covariance[0, 0] or 1), _LEAST_MISSING)
        complete = float(np.mean([part.df for part in parts]))
        observed = max((1 - 2 / (complete + 3)) * complete * (1 - missing + 1e-12), 1e-3)
        df = 1 / (missing**2 / (count - 1) + 1 / observed)
        return cls(parts[0].names, values.mean(axis=0), covariance, float(df))
