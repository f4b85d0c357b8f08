"""The functions of V along which a confounder leaves its trace."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.basis.space import Space
from krcd.basis.terms import Hinges, Products, Terms, width
from krcd.inference.gram import Gram
from krcd.inference.treatment import TreatmentFit, density_score

SPLINE_KNOTS = (6, 4, 3)
# Knots and outer quantile of two estimates of the score. Their mean is steadier than either.
SCORE_SPLINES = ((5, 0.02), (7, 0.05))
SCORE_WEIGHT = 5


class Shape(NamedTuple):
    """One guess at the trace: its weight in the test, and rows of coefficients on the splines."""

    name: str
    weight: float
    coefficients: Floats


@dataclass(frozen=True)
class Directions:
    """Splines in V, the most flexible first. The score of V's density is fitted on `sloped`."""

    constant: Terms
    linear: Terms
    splines: tuple[Hinges, ...]
    sloped: tuple[Hinges, ...]

    @classmethod
    def of(cls, space: Space, treatment: TreatmentFit) -> Directions:
        """Where X does not predict T, a function of V is one of T, and there are no directions."""
        marginal = space.marginal(treatment.residual)
        scored = treatment.predicted and treatment.continuous
        return cls(
            constant=Products.linear([space.coordinates.constant]),
            linear=Products.linear([treatment.residual]),
            splines=tuple(
                marginal.even_spline(knots) for knots in SPLINE_KNOTS if treatment.predicted
            ),
            sloped=tuple(marginal.even_spline(*spline) for spline in SCORE_SPLINES if scored),
        )

    @property
    def parts(self) -> list[Terms]:
        return [*self.splines, *self.sloped]

    def shapes(self, gram: Gram) -> list[Shape]:
        ends = np.cumsum([len(spline) for spline in self.splines], dtype=int)
        *blocks, last = np.split(np.eye(width(self.parts)), ends)
        shapes = [
            Shape(f"{knots}-knot spline", 1, block)
            for knots, block in zip(SPLINE_KNOTS, blocks, strict=False)
        ]
        if len(last):
            # If T's noise is Gaussian and U enters T and Y alike, this is the trace (Tweedie).
            score = np.concatenate(
                [density_score(gram, self.constant, self.linear, part)[2:] for part in self.sloped]
            )
            shapes.append(Shape("density score", SCORE_WEIGHT, score[None] @ last))
        return [shape for shape in shapes if len(shape.coefficients)]
