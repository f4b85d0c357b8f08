"""The alternatives of the directed test: the shapes that a control function m(V) may have.

They are natural cubic splines in V with 6, 4 and 3 knots and, for a continuous T, V's density
score -f'(V) / f(V). If V = U + Gaussian noise, Tweedie's formula gives

    E[U | V] = V + variance(noise) f'(V) / f(V),

so that score is the nonlinear part of m whenever the confounder U enters Y linearly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.detection.adaptive.density import density_score
from krcd.detection.adaptive.propensity import Propensity
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.space import Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width

SPLINE_KNOTS = (6, 4, 3)  # more knots follow more shapes, and fewer find a plain curve sooner
# Knots and outer quantile of two estimates of the score. Their mean is steadier than either.
SCORE_SPLINES = ((5, 0.02), (7, 0.05))
SCORE_WEIGHT = 5  # beside 1 for each spline, since in the textbook case it is the exact trace


class Shape(NamedTuple):
    """One alternative: its weight in the test, and its functions' coefficients on the splines."""

    name: str
    weight: float
    coefficients: Floats


@dataclass(frozen=True)
class Directions:
    """Splines in V, and the shapes of trace that are made of them, the most flexible first."""

    linear: Terms
    parts: tuple[Hinges, ...]
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, space: Space, treatment: TreatmentFit, propensity: Propensity) -> Directions:
        """There are none where a trace would be just another effect of the treatment.

        That is so if X does not predict T, or if a binary T's propensity follows one covariate.
        """
        v, linear = space.marginal(treatment.residual), Products.linear([treatment.residual])
        if propensity.row is None or propensity.sole is not None:
            return cls(linear, (), ())
        splines = [v.even_spline(knots) for knots in SPLINE_KNOTS]
        scored = [v.even_spline(*spline) for spline in SCORE_SPLINES if treatment.continuous]
        ends = np.cumsum([len(spline) for spline in splines], dtype=int)
        *blocks, last = np.split(np.eye(width([*splines, *scored])), ends)
        shapes = [
            Shape(f"{knots}-knot spline", 1, block)
            for knots, block in zip(SPLINE_KNOTS, blocks, strict=True)
        ]
        if len(last):
            # If T's noise is Gaussian and U enters T and Y alike, this is the trace (Tweedie).
            score = np.concatenate([density_score(v, part, space.nobs)[0][2:] for part in scored])
            shapes.append(Shape("density score", SCORE_WEIGHT, score[None] @ last))
        return cls(linear, (*splines, *scored), tuple(s for s in shapes if len(s.coefficients)))
