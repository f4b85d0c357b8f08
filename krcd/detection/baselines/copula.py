"""The Gaussian copula test of exogeneity, in the form of Breitung, Mayer and Wied (2024).

Let v be the least squares residual of T on X, and c = Phi^-1(rank(v) / (n + 1)) its normal score.
If the outcome's error is linear in c, then c is a control function in

    Y = b T + X'a + g c + e,

and the test is Wald's of g = 0. Under that hypothesis c needs no allowance for being estimated,
since it is a function of T and X. Only the curve in c tells it from T, so v must not be normal.
With weights both regressions are weighted, and a rank counts weights that have mean 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Columns, Study
from krcd.detection import checks
from krcd.detection.figures import Figures
from krcd.detection.hausman.linear_study import linear_study
from krcd.engine.basis.knots import SAME_VALUE
from krcd.engine.least_squares import length, residual, vanishes
from krcd.errors import DataError
from krcd.findings import Finding, named
from krcd.options import check_alpha, resolve

_TEST = "The copula test"
NORMAL_ABOVE = 0.01  # Jarque and Bera's p-value, so that normal residuals are named 99 times in 100
FEW_VALUES = 10  # of a treatment or an outcome, which is then far from continuous


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaFit(Figures):
    """`CopulaResults` describes these."""

    df: tuple[int, int]
    pvalue: float
    coefficient: float
    std_err: float
    normality_pvalue: float
    cov_type: str
    n_groups: int | None
    blind: tuple[str, ...] = ()


def fit_copula(study: Study, *, cov_type: str | None = None, alpha: float = 0.05) -> CopulaFit:
    """The copula test on a prepared study. Its default covariance is that of `krcd.test`."""
    study = checks.linear_formula(study.for_covariance(cov_type), _TEST)
    alpha, labels = check_alpha(alpha), study.labels
    rows = study.arrays(_TEST, ("absorbed", "second_groups", "strata"))
    kind = resolve(study.rows, cov_type=cov_type, stratified=labels.strata is not None).cov_type
    doses = len(np.unique(rows.t))
    if doses == 2:
        raise DataError(
            f"{_TEST} needs a continuous treatment, and {labels.treatment!r} takes two values. The "
            "ranks of its residual would only reflect the covariates. Use a negative control or "
            "an instrument."
        )
    model = linear_study(study, Columns((), rows.x[:, :0]), kind, _TEST)
    regressions, controls = model.regressions, model.controls
    used = controls.shape[1] + regressions.sampling.absorbed + 2
    checks.require_rows(len(model.y), used, _TEST)
    own = residual(controls, model.t)
    if vanishes(own, model.t):
        raise checks.explained_treatment(labels)
    weights = regressions.rows.weights
    assert weights is not None
    v = own / np.sqrt(weights * np.mean(own**2))
    scores = model.prepared(_normal_scores(v, weights))
    regressors = np.c_[controls, own / length(own)]
    added = residual(regressors, scores)
    if vanishes(added, scores):
        raise DataError(
            f"{_TEST} has nothing to test: the normal scores of the residuals of "
            f"{labels.treatment!r} are a linear function of the formula's terms. It needs a "
            "treatment with more values."
        )
    if vanishes(residual(np.c_[regressors, added / length(added)], model.y), model.y):
        raise checks.exact_outcome(labels)
    coefficient, std_err = regressions.slope(scores, regressors, model.y)
    if not std_err > 0:
        raise DataError(
            f"The {kind} variance of the copula test is not positive, as can happen with few "
            f"clusters. Give {named('groups')} one column, with more clusters."
        )
    statistic, df = (coefficient / std_err) ** 2, (1, regressions.df(regressors.shape[1] + 1))
    normality = _jarque_bera(v, weights)
    blind: tuple[str, ...] = ()
    if normality > NORMAL_ABOVE:
        why = f"the residuals of {labels.treatment} look normal, and so match their normal scores"
        blind = (Finding("normal_residuals", why),)
    notes = [Finding("blind", f"The test is largely blind here, because {why}.") for why in blind]
    for name, count in ((labels.treatment, doses), (labels.outcome, len(np.unique(rows.y)))):
        if count < FEW_VALUES:
            words = (
                f"{name} takes only {count} values. The test assumes that it is continuous, and "
                "can reject for that reason alone."
            )
            notes.append(Finding("few_values", words, column=name))
    return CopulaFit(
        statistic=statistic,
        df=df,
        pvalue=float(special.fdtrc(*df, statistic)),
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=labels,
        notes=(*notes, *model.notes),
        coefficient=coefficient,
        std_err=std_err,
        normality_pvalue=normality,
        cov_type=kind,
        n_groups=regressions.sampling.fewest_groups,
        blind=blind,
    )


def _normal_scores(v: Floats, weights: Floats) -> Floats:
    """Of a standardised v. Values that differ by round-off share their mean rank."""
    order = v.argsort()
    tie = np.r_[0, np.cumsum(np.diff(v[order]) > SAME_VALUE)]
    totals = np.bincount(tie, weights[order])
    ranks = np.empty(len(v))
    ranks[order] = (totals.cumsum() - (totals - 1) / 2)[tie]
    return special.ndtri(ranks / (len(v) + 1))


def _jarque_bera(v: Floats, weights: Floats) -> float:
    """The p-value of normality for a standardised v, on Kish's effective sample size."""
    skewness, kurtosis = (np.mean(weights * v**power) for power in (3, 4))
    rows = len(v) / np.mean(weights**2)
    return float(special.chdtrc(2, rows / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)))
