"""Simulated studies whose answer is known. The hidden confounder is never among the columns."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.errors import DataError, OptionError
from krcd.options import checked_call

__all__ = ["binary_synthetic", "drug_study", "simulated_study", "twins", "twins_environments"]

_MEASURED = ("birmon", "brstate", "dfageq")
_HIDDEN = ("meduc6", "mplbir", "nprevistq")
_SMALLEST_STATE = 100

Seed = int | np.random.Generator | None


@checked_call
def simulated_study(n: int = 2000, confounded: bool = False, seed: Seed = 0) -> pd.DataFrame:
    """A cohort for `blood_pressure ~ exercise + age + bmi + smoker`.

    Parameters
    ----------
    n : int
        Rows.
    confounded : bool
        If true, three people in ten have an unrecorded illness that cuts their exercise by 2.5
        hours a week and raises their blood pressure by 12 mmHg. One seed gives the same people
        with and without it.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `blood_pressure` (systolic, mmHg), `exercise` (hours a week), `age` (years), `bmi`
        (kg/m^2) and `smoker` (0 or 1).

    Examples
    --------
    >>> import krcd
    >>> krcd.datasets.simulated_study(n=100, confounded=True).shape
    (100, 5)
    """
    rng = _generator(n, seed)
    age = rng.integers(30, 76, n)
    bmi = np.round(17 + rng.gamma(8, 1.2, n) + 0.03 * (age - 50), 1)
    smoker = (rng.random(n) < 0.25 - 0.003 * (age - 50)).astype(np.int64)
    ill = (rng.random(n) < 0.3) * bool(confounded)
    habit = 8 - 0.08 * (age - 50) - 2 * np.tanh((bmi - 27) / 5) - 1.2 * smoker
    exercise = np.round(np.maximum(habit - 2.5 * ill + rng.normal(0, 0.7, n), 0), 1)
    risk = 0.4 * (age - 50) + 0.006 * (age - 50) ** 2 + 0.8 * (bmi - 27) + 4 * smoker
    pressure = 116 + 16 * np.exp(-exercise / 8) + risk + 12 * ill + rng.normal(0, 5, n)
    columns = {"exercise": exercise, "age": age, "bmi": bmi, "smoker": smoker}
    return pd.DataFrame({"blood_pressure": np.round(pressure, 1), **columns})


@checked_call
def drug_study(n: int = 2000, seed: Seed = 0) -> pd.DataFrame:
    """A cohort for `pressure ~ drug + age + bmi`, in which the drug's true effect is -5 mmHg.

    It is confounded by indication. Doctors prescribe by a patient's usual blood pressure, which
    is not recorded, and less so by the one noisy reading that is. The usual pressure moves both
    readings alike, so the study meets the assumption of the calibration that `pre_outcome=` gives.

    Parameters
    ----------
    n : int
        Rows.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `pressure` (systolic, mmHg, at follow-up), `drug` (0 or 1), `baseline` (the reading before
        treatment), `age` (years) and `bmi` (kg/m^2).

    Examples
    --------
    >>> import krcd
    >>> list(krcd.datasets.drug_study(n=100))
    ['pressure', 'drug', 'baseline', 'age', 'bmi']
    """
    rng = _generator(n, seed)
    age = rng.integers(40, 81, n)
    bmi = np.round(18 + rng.gamma(8, 1.2, n), 1)
    usual = 140 + 0.4 * (age - 60) + 0.8 * (bmi - 27) + rng.normal(0, 10, n)
    baseline = np.round(usual + rng.normal(0, 6, n))
    drug = (0.7 * usual + 0.3 * baseline + rng.logistic(0, 8, n) > 145).astype(np.int64)
    pressure = np.round(usual - 5 * drug + rng.normal(0, 6, n))
    columns = {"drug": drug, "baseline": baseline, "age": age, "bmi": bmi}
    return pd.DataFrame({"pressure": pressure, **columns})


@checked_call
def twins(covariates: Any, n: int = 1000, rho: float = 0.0, seed: Seed = 0) -> pd.DataFrame:
    """The paper's single-environment design, for `Y ~ T + birmon + brstate + dfageq`.

    T = |X|^2 + rho |U|^2 + noise and Y = T^2 + |X|^2 + rho |U|^2 + noise, where each noise is
    uniform on (-0.1, 0.1) and each covariate is centred and divided by its range.

    Parameters
    ----------
    covariates : DataFrame or dict of columns
        The Twins table: `birmon`, `brstate`, `dfageq` (X) and `meduc6`, `mplbir`, `nprevistq` (U).
    n : int
        Rows, drawn without replacement if the table has that many.
    rho : float
        The confounder's strength; 0 for none.
    seed : int, numpy.random.Generator or None

    Examples
    --------
    >>> import numpy as np
    >>> import krcd
    >>> names = ["birmon", "brstate", "dfageq", "meduc6", "mplbir", "nprevistq"]
    >>> codes = np.random.default_rng(0).integers(1, 5, (6, 1000))  # in place of the Twins table
    >>> list(krcd.datasets.twins(dict(zip(names, codes)), n=50, rho=1))
    ['Y', 'T', 'birmon', 'brstate', 'dfageq']
    """
    rng = _generator(n, seed, rho)
    table = _scaled(_twins_codes(covariates))
    rows = table[rng.choice(len(table), n, replace=n > len(table))]
    shared = (rows[:, :3] ** 2).sum(1) + rho * (rows[:, 3:] ** 2).sum(1)
    t = shared + _noise(rng, n)
    y = t**2 + shared + _noise(rng, n)
    return pd.DataFrame({"Y": y, "T": t, **dict(zip(_MEASURED, rows.T[:3], strict=True))})


@checked_call
def twins_environments(
    covariates: Any, n: int = 1000, rho: float = 0.0, seed: Seed = 0
) -> pd.DataFrame:
    """The paper's multi-environment design: `twins`, with coefficients drawn for each state.

    Each state with at least 100 rows in `covariates` is an environment, given in the column
    `environment`. There T = a.X^2 + b.(3 rho U)^2 + noise and Y = w T^2 + c.X^2 + d.(3 rho U)^2 +
    noise, with w uniform on (1, 2) and every element of a, b, c and d uniform on (1, 5). The
    parameters are those of `twins`.

    Examples
    --------
    >>> import numpy as np
    >>> import krcd
    >>> names = ["birmon", "brstate", "dfageq", "meduc6", "mplbir", "nprevistq"]
    >>> codes = np.random.default_rng(0).integers(1, 5, (6, 1000))  # in place of the Twins table
    >>> krcd.datasets.twins_environments(dict(zip(names, codes)))["environment"].nunique()
    4
    """
    rng = _generator(n, seed, rho)
    codes = _twins_codes(covariates)
    _, state, sizes = np.unique(codes[:, 1], return_inverse=True, return_counts=True)
    eligible = np.flatnonzero(sizes[state] >= _SMALLEST_STATE)
    if not len(eligible):
        raise DataError(
            f"No value of 'brstate' has {_SMALLEST_STATE} rows, so there is no environment. "
            "Pass the whole Twins table, and choose the sample size with n."
        )
    chosen = rng.choice(eligible, n, replace=n > len(eligible))
    rows, state = _scaled(codes)[chosen], state[chosen]
    squares = np.c_[rows[:, :3], 3 * rho * rows[:, 3:]] ** 2
    on_t, on_y = rng.uniform(1, 5, (2, len(sizes), 6))[:, state]
    effect = rng.uniform(1, 2, len(sizes))[state]
    t = (on_t * squares).sum(1) + _noise(rng, n)
    y = effect * t**2 + (on_y * squares).sum(1) + _noise(rng, n)
    measured = dict(zip(_MEASURED, rows.T[:3], strict=True))
    return pd.DataFrame({"Y": y, "T": t, **measured, "environment": state})


@checked_call
def binary_synthetic(
    n: int = 1000,
    rho: float = 0.0,
    seed: Seed = 0,
    *,
    latent: bool = True,
    intervene: str | None = None,
) -> pd.DataFrame:
    """The paper's synthetic design with a binary treatment and outcome, for `Y ~ T + X`.

    With X and U uniform on (0, 1), T0 = X^2 + 2.5 rho U^2 + noise and Y0 = T0^2 + X^2 +
    2.5 rho U^2 + noise. T and Y say whether T0 and Y0 exceed 1.

    Parameters
    ----------
    n : int
        Rows.
    rho : float
        The strength of U.
    seed : int, numpy.random.Generator or None
    latent : bool
        The paper has Y0 depend on T0 in one place and on T in another. With T0, the default, T0's
        noise is itself a hidden common cause, so rho = 0 is still confounded. False uses T.
    intervene : {"T", "Y"}, optional
        Set this column by a fair coin, as a randomised experiment would.

    Examples
    --------
    >>> import krcd
    >>> list(krcd.datasets.binary_synthetic(n=100, rho=0.5))
    ['Y', 'T', 'X']
    """
    rng = _generator(n, seed, rho)
    if intervene not in (None, "T", "Y"):
        raise OptionError(f"intervene must be 'T', 'Y' or None, not {intervene!r}.")
    x, u = rng.random((2, n))
    coin = rng.random(n) < 0.5
    shared = x**2 + 2.5 * rho * u**2
    t0 = shared + _noise(rng, n)
    t = coin if intervene == "T" else t0 > 1
    y0 = (t0**2 if latent else t) + shared + _noise(rng, n)
    y = coin if intervene == "Y" else y0 > 1
    return pd.DataFrame({"Y": y.astype(np.int64), "T": t.astype(np.int64), "X": x})


def _generator(n: int, seed: Seed, rho: float = 0.0) -> np.random.Generator:
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise OptionError(f"n must be a whole number of rows, 1 or more, not {n!r}.")
    if not isinstance(rho, numbers.Real) or not np.isfinite(float(rho)):
        raise OptionError(f"rho must be a finite number, not {rho!r}.")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a whole number, 0 or more, not {seed!r}.") from error


def _noise(rng: np.random.Generator, n: int) -> Floats:
    return rng.uniform(-0.1, 0.1, n)


def _twins_codes(covariates: Any) -> Floats:
    columns = []
    for name in (*_MEASURED, *_HIDDEN):
        try:
            column = np.asarray(covariates[name], dtype=np.float64)
        except Exception as error:  # each frame library has its own error for an absent column
            raise DataError(
                f"covariates has no numeric column {name!r}. Pass a table with the Twins columns "
                f"{', '.join(_MEASURED + _HIDDEN)}."
            ) from error
        if not np.isfinite(column).all():
            raise DataError(f"Column {name!r} has missing values. Drop those rows first.")
        if not len(column) or np.ptp(column) == 0:
            raise DataError(f"Column {name!r} does not vary. Pass the whole Twins table.")
        columns.append(column)
    return np.column_stack(columns)


def _scaled(codes: Floats) -> Floats:
    return (codes - codes.mean(0)) / np.ptp(codes, axis=0)
