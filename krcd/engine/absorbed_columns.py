"""The covariates that fixed effects absorb.

With M the within transformation, covariate j is absorbed if M x_j is zero, or is collinear with
M x_1, ..., M x_(j-1). If M T or M Y is zero, no effect is identified, and the study is refused.
"""

from __future__ import annotations

import numpy as np

from krcd.engine.basis.column_summary import OUTCOME, SPARE_ROWS, UnusableColumn
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products
from krcd.engine.gram import INDEPENDENT, sum_gram
from krcd.errors import DataError


def absorbed_covariates(space: Space) -> list[int]:
    """Their positions. A treatment or an outcome that the effects absorb is refused."""
    if space.absorption is None:
        return []
    covariates, own = Products.linear(space.covariates), [TREATMENT, space.coordinates.outcome]
    targets = Products.linear(own)
    gram = sum_gram(space, [covariates, targets], "Absorbing fixed effects")
    basis = gram.orthonormal([covariates])
    for position, role, left in zip(
        (TREATMENT, OUTCOME),
        ("treatment", "outcome"),
        gram.correlations([targets]).diagonal(),
        strict=True,
    ):
        if left < INDEPENDENT:
            raise UnusableColumn(
                position,
                f"The fixed effects absorb the {role} {{name}}: it does not vary within their "
                "levels. After |, leave out the factor that determines it.",
            )
    if space.nobs < len(basis) + 2 + SPARE_ROWS:
        raise DataError(
            f"There are too few rows: the fixed effects leave {max(space.nobs, 0)} for a treatment "
            f"and {len(basis)} covariate columns. Add rows, or absorb fewer levels."
        )
    return np.delete(space.summary.columns, basis.columns).tolist()
