"""The classical Durbin-Wu-Hausman test, and two-stage least squares (2SLS).

With W the endogenous regressors, the treatment first, and V their first-stage residuals,

    Y = W'b + X'c + V'g + e,      F = g' Var(g)^-1 g / rank(V).

The b of this regression is the 2SLS estimate, so g = 0 says that it equals that of OLS.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.detection import checks
from krcd.detection.figures import estimates_frame
from krcd.detection.hausman.anderson_rubin import confidence_set
from krcd.detection.hausman.figures import InstrumentFit, wald_test
from krcd.detection.hausman.first_stage import FirstStage, first_stage
from krcd.detection.hausman.linear_study import LinearStudy
from krcd.effects.measures.measure import Measure
from krcd.engine.estimates import Estimates
from krcd.engine.least_squares import (
    CovarianceWithDf,
    is_covariance,
    length,
    residual,
    span,
    vanishes,
)
from krcd.errors import DataError
from krcd.findings import Finding, named, option


def fit_durbin(study: Study, model: LinearStudy, alpha: float) -> InstrumentFit:
    """`model` has the columns of `study`, which is the formula as written."""
    labels, y, controls, regressions = study.labels, model.y, model.controls, model.regressions
    first = first_stage(model, study.instrument_names or (), labels)
    if vanishes(residual(first.excluded, residual(controls, y)), y):
        raise checks.exact_outcome(labels)
    # Beside W, the first stage's residuals and its predictions add the same directions.
    regressors = np.c_[controls, span(first.regressors)[0]]
    added = oriented_span(residual(regressors, first.predicted), length(first.predicted))
    ols_errors, coefficients = residual(regressors, y), added.T @ y
    errors = ols_errors - added @ coefficients
    if vanishes(errors, y):
        raise checks.exact_outcome(labels)
    spread, sampling = regressions.spread(added, regressors, errors), regressions.sampling
    # Each fixed effect uses up a row, and with short panels that is no small share of them.
    rows = sampling.nobs - sampling.absorbed
    return InstrumentFit(
        **tested_fields(coefficients, spread, float(errors @ errors) / rows, sampling.cov_type),
        **durbin_fields(rows * (coefficients**2).sum() / (ols_errors @ ols_errors), added.shape[1]),
        **two_stage_fields(model, first, alpha, "formula"),
        **first.fields,
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=labels,
        cov_type=sampling.cov_type,
        notes=(*first.notes, *one_way_notes(spread.one_way)),
    )


def oriented_span(columns: Floats, sizes: Floats) -> Floats:
    """`span`, with each function pointing along its column, so that imputations agree in sign."""
    basis, kept = span(columns, sizes)
    return basis * np.sign(np.einsum("ij,ij->j", basis, columns[:, kept]))


def tested_fields(
    values: Floats, spread: CovarianceWithDf, noise: float, cov_type: str
) -> dict[str, Any]:
    """The test of orthonormal directions' coefficients, whose variance is about `noise`."""
    if not is_covariance(spread.covariance, noise):
        raise DataError(
            f"The {cov_type} covariance of the Hausman test is zero: the instruments vary in too "
            f"few rows or clusters. Use {option('cov_type', 'nonrobust')} without "
            f"{named('groups')}, or other instruments."
        )
    names = tuple(map(str, range(len(values))))
    return wald_test(Estimates(names, values, spread.covariance, spread.df))


def durbin_fields(statistic: float, count: int) -> dict[str, Any]:
    return {"durbin": float(statistic), "durbin_pvalue": float(special.chdtrc(count, statistic))}


def one_way_notes(one_way: bool) -> tuple[str, ...]:
    words = (
        "The two-way variance of the Hausman test is negative, as can happen with few clusters, so "
        "the larger one-way variance is used."
    )
    return (Finding("one_way", words),) * one_way


def two_stage_fields(
    model: LinearStudy, first: FirstStage, alpha: float, adjustment: str
) -> dict[str, Any]:
    """The treatment's coefficient by OLS and by 2SLS, Hansen's J, and Anderson and Rubin's test."""
    y, controls, regressions = residual(model.controls, model.y), model.controls, model.regressions
    excluded, predicted, effects = first.excluded, first.predicted, {}
    for name, instruments in (("OLS", first.regressors), ("2SLS", predicted)):
        sizes = length(instruments)
        slopes = np.linalg.lstsq(instruments / sizes, y, rcond=None)[0] / sizes
        errors, others = y - first.regressors @ slopes, span(instruments[:, 1:])[0]
        own = residual(others, instruments[:, :1])
        spread = regressions.spread(own / length(own), np.c_[controls, others], errors)
        variance = spread.covariance / length(own) ** 2
        effects[name] = Estimates(("effect",), slopes[:1], variance, float(spread.df))
    rows = {name: (own["effect"], own.std_err("effect")) for name, own in effects.items()}
    fields: dict[str, Any] = {
        "estimates": estimates_frame(rows),
        "effects": (
            Measure("difference", adjustment, effects["OLS"]),
            Measure("difference", "instrumental", effects["2SLS"]),
        ),
    }
    count, regressors = excluded.shape[1], predicted.shape[1]
    if count > regressors:
        hansen_j = regressions.overidentification(excluded, predicted, errors)
        fields["hansen_j"] = _known(hansen_j)
        fields["hansen_pvalue"] = _known(special.chdtrc(count - regressors, hansen_j))
    if regressors > 1:  # Anderson and Rubin's test would be of all their effects at once
        return fields
    no_effect, df = regressions.wald(excluded, controls, y) / count, first.fields["first_stage_df"]
    fields["anderson_rubin"] = _known(no_effect)
    fields["anderson_rubin_pvalue"] = _known(special.fdtrc(*df, no_effect))
    if not np.isnan(first.fields["first_stage_f"] + no_effect):
        critical = count * special.fdtri(*df, 1 - alpha)
        fields["anderson_rubin_set"] = confidence_set(model, excluded, slopes[0], critical)
    return fields


def _known(figure: float) -> float | None:
    return None if np.isnan(figure) else float(figure)
