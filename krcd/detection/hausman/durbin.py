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
from krcd.detection.hausman.anderson_rubin import Intervals, confidence_set
from krcd.detection.hausman.flexible_study import flexible_study
from krcd.detection.hausman.instruments import instrument_basis
from krcd.detection.hausman.linear_study import LinearStudy, linear_study
from krcd.effects.corrections.correction import WEAK_F
from krcd.engine.least_squares import length, residual, vanishes
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, option
from krcd.number_format import format_number
from krcd.options import check_alpha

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
    model: str = "linear"
    hansen_j: float | None = None
    hansen_pvalue: float | None = None
    anderson_rubin: float | None = None
    anderson_rubin_pvalue: float | None = None
    anderson_rubin_set: Intervals | None = None

    @property
    def weak(self) -> bool:
        return not self.first_stage_f >= WEAK_F


def fit_durbin(
    study: Study, *, cov_type: str | None = None, alpha: float = 0.05, flexible: bool = False
) -> DurbinFit:
    """The Durbin-Wu-Hausman test on a prepared study."""
    study = study.for_covariance(cov_type)
    written = checks.linear_formula(study, _TEST)
    alpha, kind = check_alpha(alpha), checks.check_cov_type(cov_type, study)
    instruments, labels = written.instruments, written.labels
    if instruments is None or not instruments.names:
        raise OptionError(f"{_TEST} needs {checks.some_instruments()}, with at least one column.")
    model = linear_study(written, instruments, kind, _TEST)
    _require_rows(model, 2)
    if vanishes(residual(model.controls, model.t), model.t):
        raise checks.explained_treatment(labels)
    excluded, names, redundant = instrument_basis(instruments, model, labels)
    if flexible:
        model, names = flexible_study(study, instruments, model, names)
        excluded, labels = model.instruments, study.labels
    _require_rows(model, max(len(names), 2))
    y, t, controls, regressions = model.y, model.t, model.controls, model.regressions
    own = residual(controls, t)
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
    df = (1, regressions.test_df(added, regressors))
    # Each fixed effect uses up a row, and with short panels that is no small share of them.
    rows = len(y) - regressions.sampling.absorbed - regressions.partialled
    durbin = float(rows * (added[:, 0] @ y) ** 2 / (ols_errors @ ols_errors))

    count = excluded.shape[1]
    first_f = regressions.wald(excluded, controls, t) / count
    along = regressions.test_df(predicted[:, None] / length(predicted), controls)
    first_df = (count, min(regressions.df(controls.shape[1] + count), along))
    two_stage = float(predicted @ y / (predicted @ predicted))
    two_stage_errors = residual(controls, y) - two_stage * own
    estimates = {
        "OLS": regressions.slope(t, controls, y),
        "2SLS": (two_stage, regressions.standard_error(predicted, controls, two_stage_errors)),
    }
    spare = np.nan
    if count > 1:
        spare = regressions.overidentification(excluded, predicted, two_stage_errors)
    no_effect = regressions.wald(excluded, controls, y) / count
    critical, effects = count * special.fdtri(*first_df, 1 - alpha), None
    if not np.isnan(first_f + no_effect):
        effects = confidence_set(model, excluded, two_stage, critical)
    return DurbinFit(
        statistic=statistic,
        df=df,
        pvalue=float(special.fdtrc(*df, statistic)),
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=labels,
        notes=(*_weakness(first_f), *redundant, *model.notes),
        instruments=names,
        cov_type=kind,
        n_groups=regressions.sampling.fewest_groups,
        durbin=durbin,
        durbin_pvalue=float(special.chdtrc(1, durbin)),
        first_stage_f=first_f,
        first_stage_df=first_df,
        first_stage_pvalue=float(special.fdtrc(*first_df, first_f)),
        estimates=estimates_frame(estimates),
        model="flexible" if flexible else "linear",
        hansen_j=_known(spare),
        hansen_pvalue=_known(special.chdtrc(count - 1, spare)),
        anderson_rubin=_known(no_effect),
        anderson_rubin_pvalue=_known(special.fdtrc(*first_df, no_effect)),
        anderson_rubin_set=effects,
    )


def _known(figure: float) -> float | None:
    return None if np.isnan(figure) else float(figure)


def _require_rows(model: LinearStudy, further: int) -> None:
    taken = model.regressions.sampling.absorbed + model.regressions.partialled
    checks.require_rows(len(model.y), model.controls.shape[1] + taken + further, _TEST)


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


def _weakness(first_f: float) -> tuple[str, ...]:
    if first_f >= WEAK_F:
        return ()
    note = (
        "The instruments may be weak: they vary in too few rows or clusters for a first-stage F."
        if np.isnan(first_f)
        else f"Weak instruments: the first-stage F is {format_number(first_f)}, below {WEAK_F}. "
        "The 2SLS estimate is unreliable and the Hausman test has little power."
    )
    return (Finding("weak_instruments", note, first_stage_f=first_f),)
