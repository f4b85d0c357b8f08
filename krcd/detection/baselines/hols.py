"""ROCD: ordinary against higher-order least squares (Schultheiss, Buehlmann and Yuan)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.detection import checks
from krcd.engine.least_squares import COLLINEAR, centre, length, residual, span, vanishes
from krcd.errors import DataError
from krcd.number_format import format_number, format_pvalue
from krcd.options import check_alpha
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import About, Result, tests_table

_LEAST_SPREAD = 0.5  # below this, a z must be four of its true standard deviations to reject


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ROCDResults(Result):
    """The result of `rocd`, which gives the formula and the reference.

    Attributes
    ----------
    statistic, df, pvalue
        The chi-square test of all the differences at once.
    params_ols, params_hols, params, bse, zvalues, pvalues, pvalues_bonferroni : pandas.Series
        One value for each column, the treatment first. `params` is HOLS minus OLS.
    blind : tuple of str
        Why the test can say little about this treatment. Usually empty.

    Examples
    --------
    >>> import krcd
    >>> study = krcd.datasets.simulated_study()
    >>> res = krcd.baselines.rocd(study, "blood_pressure ~ smoker + age")
    >>> list(res.summary_frame().index)
    ['smoker', 'age']
    >>> res.blind
    ('smoker takes two values, so its cube says no more than smoker itself',)
    """

    about: ClassVar[About] = About(
        "rocd",
        "ROCD",
        "OLS and higher-order least squares estimate the same coefficients",
        "a linear outcome; constant noise; non-Gaussian data",
    )

    df: int
    pvalue: float
    params_ols: pd.Series
    params: pd.Series
    bse: pd.Series
    blind: tuple[str, ...] = ()

    @property
    def params_hols(self) -> pd.Series:
        return self.params_ols + self.params

    @property
    def zvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-self.zvalues.abs())

    @property
    def pvalues_bonferroni(self) -> pd.Series:
        return (self.pvalues * self.pvalues.count()).clip(upper=1)

    def summary_frame(self) -> pd.DataFrame:
        """The table of columns as a DataFrame."""
        columns = {"ols": self.params_ols, "hols": self.params_hols, "std_err": self.bse}
        tests = {"pvalue": self.pvalues, "pvalue_bonferroni": self.pvalues_bonferroni}
        return pd.DataFrame({**columns, "z": self.zvalues, **tests})

    def _reading(self) -> str:
        if self.reject:
            return (
                "That is evidence against the linear model. A hidden confounder is one possible "
                "cause; curvature, interactions and noise of unequal variance are others."
            )
        if self.blind:
            return "That says little: the test is largely blind to a confounder of this treatment."
        return (
            "That does not rule out confounding: a Gaussian confounder with linear effects leaves "
            "no trace for this test."
        )

    def _facts(self) -> list[Fact]:
        return [("Covariance", "nonrobust")]

    def _tables(self) -> list[Table]:
        rows = [
            [name, *map(format_number, figures), format_pvalue(alone), format_pvalue(adjusted)]
            for name, *figures, alone, adjusted in self.summary_frame().itertuples()
        ]
        header = ["", "OLS", "HOLS", "std err", "z", "P>|z|", "Bonferroni"]
        overall = tests_table(("Global chi-square", self.statistic, self.df, self.pvalue))
        return [Table(header, rows, note="The standard error is that of HOLS minus OLS."), overall]

    def _details(self) -> dict[str, Any]:
        return {"columns": self.summary_frame().reset_index(names="name"), "blind": self.blind}


def rocd_on(study: Study, *, alpha: float = 0.05) -> ROCDResults:
    """ROCD on a prepared study."""
    study = study.as_written or study
    alpha, labels = check_alpha(alpha), study.labels
    study.require_design("ROCD")
    checks.refuse_clusters(study, "ROCD")
    checks.refuse_weights(study, "ROCD")
    checks.refuse_treatment_terms(labels, "ROCD")
    rows = study.arrays("ROCD")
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
    notes = [f"The test is largely blind here, because {why}." for why in blind]
    notes += [f"Left out as collinear: {', '.join(left_out)}."] if left_out else []
    return ROCDResults(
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
