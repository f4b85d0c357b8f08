"""CNF-1: how far what is observed departs from what experiments show, in both directions.

The directed information from T to Y is the Kullback-Leibler divergence, over the observed rows,

    I(T -> Y) = mean log(p(Y | T, X) / p(Y | do(T), X)),

and I(Y -> T) is the same with the two exchanged. The score is 1 - exp(-I) for the smaller one, and
at least 0. Each density is a normal or logistic regression on second-order terms, fitted to the
observed rows or to those of the experiment.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from krcd._typing import Flags, Floats
from krcd.data.study import Columns, Study
from krcd.detection import checks
from krcd.detection.figures import Score
from krcd.engine.least_squares import centre, span, vanishes
from krcd.errors import DataError

_LOGISTIC_RIDGE = 0.1  # keeps a logistic fit finite when the classes separate


def fit_cnf1(study: Study, do_treatment: str, do_outcome: str) -> Score:
    """CNF-1 on a prepared study, whose instruments are the two columns of marks."""
    study = checks.linear_formula(study, "CNF-1")
    rows, labels = study.arrays("CNF-1"), study.labels
    checks.refuse_weights(study, "CNF-1")
    checks.refuse_clusters(study, "CNF-1")
    set_t, set_y = _marks(study.instruments, (do_treatment, do_outcome))
    observed = ~(set_t | set_y)
    samples = {"observed": observed, f"marked {do_treatment!r}": set_t}
    samples[f"marked {do_outcome!r}"] = set_y
    for name, chosen in samples.items():
        checks.require_rows(int(chosen.sum()), 3 * rows.x.shape[1] + 4, f"CNF-1 (rows {name})")
    for values, chosen, name in (
        (rows.t, set_t, labels.treatment),
        (rows.y, set_y, labels.outcome),
    ):
        if np.ptp(values[chosen]) == 0 or np.ptp(values[observed]) == 0:
            raise DataError(
                f"{name!r} takes one value only in the observed rows or in its experiment. "
                "CNF-1 needs it to vary in both."
            )
    forward = _divergence(rows.y, _features(rows.t, rows.x), observed, set_t, labels.outcome)
    backward = _divergence(rows.t, _features(rows.y, rows.x), observed, set_y, labels.treatment)
    return Score(
        statistic=float(-np.expm1(-max(0.0, min(forward, backward)))),
        nobs=len(rows),
        labels=labels,
        counts={
            "observed_rows": int(observed.sum()),
            "treatment_set": int(set_t.sum()),
            "outcome_set": int(set_y.sum()),
        },
    )


def _marks(columns: Columns | None, names: tuple[str, str]) -> tuple[Flags, Flags]:
    # Text would be coded by its spelling, which says nothing of which level is the experiment.
    found = tuple(name.removesuffix("[T.True]") for name in columns.names) if columns else ()
    if columns is None or found != names or not np.isin(columns.values, (0, 1)).all():
        raise DataError(
            f"{names[0]!r} and {names[1]!r} must be two columns of true and false, or of 1 and 0, "
            "and each must mark some rows."
        )
    first, second = columns.values.T == 1
    if (first & second).any():
        raise DataError(
            f"Some rows are marked in both {names[0]!r} and {names[1]!r}. Each row belongs to one "
            "experiment at most."
        )
    return first, second


def _features(cause: Floats, x: Floats) -> Floats:
    """An intercept, and uncorrelated columns of variance 1 that span the second-order terms."""
    z = centre(np.c_[cause, x])
    terms = np.c_[np.ones(len(z)), z, z**2, z[:, :1] * z[:, 1:]]
    return span(terms)[0] * np.sqrt(len(z))


def _divergence(
    effect: Floats, features: Floats, observed: Flags, experiment: Flags, name: str
) -> float:
    """The mean log ratio, over the observed rows, of the densities fitted to the two samples."""
    binary = np.isin(effect, (effect.min(), effect.max())).all()
    effect = (effect == effect.max()) * 1.0 if binary else centre(effect)

    def mean_log_density(fitted_on: Flags) -> float:
        design, response = features[fitted_on], effect[fitted_on]
        if binary:
            logit = features[observed] @ _logistic(design, response)
            return float(special.log_expit((2 * effect[observed] - 1) * logit).mean())
        coefficients, _, rank, _ = np.linalg.lstsq(design, response, rcond=1e-10)
        errors = effect - features @ coefficients
        if vanishes(errors[fitted_on], response):
            raise DataError(
                f"{name!r} is an exact function of the other columns in the observed rows or in an "
                "experiment, so it has no density. Take out the column that repeats it."
            )
        variance = (errors[fitted_on] ** 2).sum() / (len(response) - rank)
        return float(-0.5 * (np.log(variance) + np.mean(errors[observed] ** 2) / variance))

    return mean_log_density(observed) - mean_log_density(experiment)


def _logistic(design: Floats, response: Floats) -> Floats:
    def loss(coefficients: Floats) -> tuple[float, Floats]:
        logit, shrinkage = design @ coefficients, _LOGISTIC_RIDGE * coefficients
        value = np.logaddexp(0, logit).sum() - response @ logit + shrinkage @ coefficients / 2
        return value, design.T @ (special.expit(logit) - response) + shrinkage

    def curvature(coefficients: Floats) -> Floats:
        chance = special.expit(design @ coefficients)
        return (design.T * (chance * (1 - chance))) @ design + _LOGISTIC_RIDGE * np.eye(
            design.shape[1]
        )

    start = np.zeros(design.shape[1])
    return optimize.minimize(loss, start, jac=True, hess=curvature, method="trust-exact").x
