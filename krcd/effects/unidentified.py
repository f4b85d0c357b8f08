"""The effect in rows with no counterpart in the other arm, such as a level that is all treated.

Let the effect be d(x) = a + b'x. If T u(x) lies in the span of the other functions for some linear
u, then d and d + c u fit the data equally well. Dropping a column picks one of them, and which
depends on the factors' reference levels. The one taken here is uncorrelated with every such u:

    d* = d - Cov(d, u) Var(u)^-1 u.

So a level that lies in one arm gets the mean effect of the others, however the factor is coded.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.engine.basis.terms import Products, Terms, evaluate
from krcd.engine.gram import Gram, Orthonormal


class Unidentified(NamedTuple):
    """Each u is a row of `functions` on `lines`. `slopes` regress the covariates kept on them."""

    lines: tuple[Terms, ...]
    functions: Floats
    slopes: Floats

    @classmethod
    def of(
        cls, gram: Gram, basis: Orthonormal, constant: Terms, covariates: Terms, crossed: Products
    ) -> Unidentified | None:
        """`crossed` are T times the `covariates`, and follow T in `basis`, if it keeps any."""
        columns = gram.columns([crossed])
        kept = np.isin(columns, basis.columns)
        if kept.all() or not kept.any():
            return None
        end = int(np.flatnonzero(basis.columns == columns[kept][-1])[0]) + 1
        fitted = gram.project(basis, [crossed])[~kept, :end] @ basis.lower[:end, :end]
        functions = np.eye(len(kept) + 1)[1:][~kept]
        functions[:, np.append(True, kept)] = -fitted[:, -kept.sum() - 1 :]
        covariance = gram.residual_products(gram.orthonormal([constant]), [covariates])
        with_x = functions[:, 1:] @ covariance
        slopes = np.linalg.lstsq(with_x @ functions[:, 1:].T, with_x[:, kept], rcond=1e-11)[0].T
        return cls((constant, covariates), functions, np.asarray(slopes, np.float64))

    def __call__(self, z: Floats) -> Floats:
        """What to take from each of the covariates kept, in the effect."""
        return self.slopes @ (self.functions @ evaluate(self.lines, z))
