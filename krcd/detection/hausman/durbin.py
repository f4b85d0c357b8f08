"""The Durbin-Wu-Hausman test, in its control-function form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from krcd._typing import Floats
from krcd.data.study import Labels, Study
from krcd.detection import checks
from krcd.detection.figures import Figures, estimates_frame
from krcd.detection.hausman.instruments import instrument_basis
from krcd.detection.hausman.linear_study import linear_study
from krcd.engine.least_squares import length, residual, vanishes
from krcd.errors import DataError, OptionError, warn
from krcd.findings import Finding, named, option, phrase
from krcd.number_format import format_number
from krcd.options import check_alpha

WEAK_F = 10  # Staiger and Stock's rule of thumb
_TEST = "The Durbin-Wu-Hausman test"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DurbinFit(Figures):
    """`HausmanResults` describes these."""

    df: tuple[int, int]
    pvalue: float
    instruments: tuple[str, ...]
    cov_type: str
    n_groups: int | None
    durbin: float
    durbin_pvalue: float
    first_stage_f: float
    first_stage_df: tuple[int, int]
    first_stage_pvalue: float
    estimates: pd.DataFrame

    @property
    def weak(self) -> bool:
        return not self.first_stage_f >= WEAK_F


def fit_durbin(study: Study, *, cov_type: str | None = None, alpha: float = 0.05) -> DurbinFit:
    """The Durbin-Wu-Hausman test on a prepared study."""
    study = study.as_written or study
    study = study.for_covariance(cov_type)
    alpha, kind = check_alpha(alpha), checks.check_cov_type(cov_type, study)
    instruments, labels = study.instruments, study.labels
    if instruments is None or not instruments.names:
        raise OptionError(f"{_TEST} needs {checks.some_instruments()}, with at least one column.")
    checks.refuse_treatment_terms(labels, _TEST)
    model = linear_study(study, instruments, kind, _TEST)
    y, t, controls, regressions = model.y, model.t, model.controls, model.regressions
    n, absorbed = len(y), regressions.sampling.absorbed
    fitted = controls.shape[1] + absorbed
    checks.require_rows(n, fitted + 2, _TEST)
    own = residual(controls, t)
    if vanishes(own, t):
        raise checks.explained_treatment(labels)
    excluded, names, redundant = instrument_basis(instruments, model, labels)
    checks.require_rows(n, fitted + len(names), _TEST)
    predicted = excluded @ (excluded.T @ own)
    _check_first_stage(predicted, own, names, labels)
    if vanishes(residual(excluded, residual(controls, y)), y):
        raise checks.exact_outcome(labels)

    # Beside T, the first stage's residual and its prediction add the same direction.
    regressors = np.c_[controls, own / length(own)]
    added = residual(regressors, predicted)[:, None]
    added /= length(added)
    ols_errors = residual(regressors, y)
    if vanishes(residual(added, ols_errors), y):
        raise checks.exact_outcome(labels)
    statistic = regressions.wald(added, regressors, y)
    if np.isnan(statistic) and labels.second_groups:
        raise DataError(
            "The two-way covariance of the Hausman test is not positive, as can happen when one "
            f"way has few clusters. Give {named('groups')} one column."
        )
    if np.isnan(statistic):
        raise DataError(
            f"The {kind} covariance of the Hausman test is zero: the instruments vary in too few "
            f"rows or clusters. Use {option('cov_type', 'nonrobust')} without {named('groups')}, "
            "or other instruments."
        )
    df = (1, regressions.df(regressors.shape[1] + 1))
    # Each fixed effect uses up a row, and with short panels that is no small share of them.
    durbin = float((n - absorbed) * (added[:, 0] @ y) ** 2 / (ols_errors @ ols_errors))

    count = excluded.shape[1]
    first_f = regressions.wald(excluded, controls, t) / count
    first_df = (count, regressions.df(controls.shape[1] + count))
    two_stage = float(predicted @ y / (predicted @ predicted))
    two_stage_errors = residual(controls, y) - two_stage * own
    estimates = {
        "OLS": regressions.slope(t, controls, y),
        "2SLS": (two_stage, regressions.standard_error(predicted, controls, two_stage_errors)),
    }
    return DurbinFit(
        statistic=statistic,
        df=df,
        pvalue=float(special.fdtrc(*df, statistic)),
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=labels,
        notes=(*_warn_if_weak(first_f), *redundant, *model.notes),
        instruments=names,
        cov_type=kind,
        n_groups=regressions.sampling.fewest_groups,
        durbin=durbin,
        durbin_pvalue=float(special.chdtrc(1, durbin)),
        first_stage_f=first_f,
        first_stage_df=first_df,
        first_stage_pvalue=float(special.fdtrc(*first_df, first_f)),
        estimates=estimates_frame(estimates),
    )


def _check_first_stage(
    predicted: Floats, own: Floats, used: tuple[str, ...], labels: Labels
) -> None:
    names = ", ".join(map(repr, used))
    if vanishes(own - predicted, own):
        raise DataError(
            f"The treatment {labels.treatment!r} is collinear with the instruments ({names}) and "
            "the covariates, so 2SLS equals OLS. Take out the instrument that repeats it."
        )
    if vanishes(predicted, own):
        raise DataError(
            f"The instruments ({names}) are exactly uncorrelated with {labels.treatment!r} given "
            "the covariates, so 2SLS does not exist. Use an instrument that moves the treatment."
        )


def _warn_if_weak(first_f: float) -> tuple[str, ...]:
    if first_f >= WEAK_F:
        return ()
    note = (
        "The instruments may be weak: they vary in too few rows or clusters for a first-stage F."
        if np.isnan(first_f)
        else f"Weak instruments: the first-stage F is {format_number(first_f)}, below {WEAK_F}. "
        "The 2SLS estimate is unreliable and the Hausman test has little power."
    )
    quiet = phrase('warnings.simplefilter("ignore", krcd.KRCDWarning)', shell="--quiet")
    warn(f"{note} Use stronger instruments, or silence this with {quiet}.")
    return (Finding("weak_instruments", note, first_stage_f=first_f),)


def __getattr__(name: str) -> object:  # until the importers have moved
    import importlib

    if name.startswith("__"):
        raise AttributeError(name)
    if name.startswith("CNF"):
        return importlib.import_module("krcd.present.about").TESTS[name.lower()]
    return getattr(importlib.import_module("krcd.results.hausman"), name)
