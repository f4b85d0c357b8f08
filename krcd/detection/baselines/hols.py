"""ROCD: ordinary against higher-order least squares, or HOLS (Schultheiss, Buehlmann and Yuan).

With z_j the residual of regressor j on the others, and e the OLS residual of Y,

    HOLS_j - OLS_j = sum z_j^3 e / sum z_j^4,

which has mean zero in a linear model with no confounder. With Q an orthonormal basis for the
residuals of the z_j^3 on the regressors, the joint test is |Q'e|^2 / s^2, chi-squared on the rank
of Q, where s^2 is the OLS estimate of a constant variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.detection import checks
from krcd.detection.figures import Figures
from krcd.engine.least_squares import COLLINEAR, centre, length, residual, span, vanishes
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.options import check_alpha

_LEAST_SPREAD = 0.5  # below this, a z must be four of its true standard deviations to reject


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ROCDFit(Figures):
    """`ROCDResults` describes these."""

    df: int
    pvalue: float
    params_ols: pd.Series
    params: pd.Series
    bse: pd.Series
    blind: tuple[str, ...] = ()


def fit_rocd(study: Study, *, alpha: float = 0.05) -> ROCDFit:
    """ROCD on a prepared study."""
    study = checks.linear_formula(study, "ROCD")
    alpha, labels = check_alpha(alpha), study.labels
    rows = study.arrays("ROCD")
    checks.refuse_clusters(study, "ROCD")
    checks.refuse_weights(study, "ROCD")
    y, t, x = centre(rows.y), centre(rows.t), centre(rows.x)
    controls, kept = span(x)
    checks.require_rows(len(rows), len(kept) + 2, "ROCD")
    if vanishes(residual(controls, t), t):
        raise checks.explained_treatment(labels)
    columns = np.c_[t, x[:, kept]]
    sizes = length(columns)
    basis, triangle = np.linalg.qr(columns / sizes)
    errors = residual(basis, y)
    if vanishes(errors, y):
        raise checks.exact_outcome(labels)
    sigma = length(errors) / np.sqrt(len(rows) - len(sizes) - 1)

    # Column j of the pseudo-inverse is z / z'z, for z the part of column j outside the others.
    ols = basis @ np.linalg.inv(triangle).T
    z = ols / length(ols) ** 2
    cubes = z**3 / (z**4).sum(0)
    contrasts = residual(basis, cubes)
    informative = length(contrasts) > COLLINEAR * length(cubes)
    contrasts[:, ~informative] = 0
    joint = span(contrasts)[0]
    if vanishes(centre(contrasts).ravel(), cubes.ravel()):
        raise DataError(
            "ROCD has nothing to test: on these two-valued columns, higher-order least squares is "
            "the same as OLS. Add a covariate that takes more values."
        )
    statistic = float(((joint.T @ errors) ** 2).sum() / sigma**2)

    names = [labels.treatment, *(labels.covariates[index] for index in kept)]
    left_out = [name for index, name in enumerate(labels.covariates) if index not in kept]
    blind = _blind_spots(labels.treatment, rows.t, contrasts[:, 0])
    notes = [Finding("blind", f"The test is largely blind here, because {why}.") for why in blind]
    if left_out:
        notes.append(Finding("collinear", f"Left out as collinear: {', '.join(left_out)}."))
    return ROCDFit(
        statistic=statistic,
        df=joint.shape[1],
        pvalue=float(special.chdtrc(joint.shape[1], statistic)),
        alpha=alpha,
        nobs=len(rows),
        labels=labels,
        notes=tuple(notes),
        blind=blind,
        params_ols=pd.Series(ols.T @ y / sizes, names),
        params=pd.Series(contrasts.T @ errors / sizes, names),
        bse=pd.Series(np.where(informative, sigma * length(contrasts) / sizes, np.nan), names),
    )


def _blind_spots(name: str, treatment: Floats, contrast: Floats) -> tuple[str, ...]:
    if np.isin(treatment, (treatment.min(), treatment.max())).all():
        return (f"{name} takes two values, so its cube says no more than {name} itself",)
    # The published standard error counts the contrast's mean, which a centred outcome cannot move.
    spread = length(centre(contrast)) / length(contrast) if contrast.any() else 0.0
    if spread < _LEAST_SPREAD:
        return (f"with no confounder its z has a standard deviation of {spread:.2f}, not 1",)
    return ()
