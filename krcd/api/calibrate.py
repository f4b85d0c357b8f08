"""`krcd.calibrate`: calibration of estimates that were made elsewhere."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.effects.corrections.calibration import EMPIRICAL_FROM, FEWEST_CONTROLS, AssumedK
from krcd.effects.effect import Estimate
from krcd.errors import DataError, OptionError, warn
from krcd.findings import Finding, named, option
from krcd.options import check_alpha, check_choice, checked_call
from krcd.results.calibration import CalibrationResults

LARGEST = 1e70  # so that the squares of the widest spread that is tried stay finite


@checked_call
def calibrate(
    estimate: float,
    std_err: float,
    control_estimates: Any,
    control_std_errs: Any,
    *,
    alpha: float = 0.05,
    method: str | None = None,
    k: float | None = None,
    k_sd: float | None = None,
    log_ratios: bool = False,
) -> CalibrationResults:
    """Allow for the bias that negative controls show, in an estimate from any program.

    Parameters
    ----------
    estimate, std_err : float
        A difference, or the **logarithm** of a ratio, and its standard error.
    control_estimates, control_std_errs : array_like
        The same for each negative control, on the same scale. One with a missing value or an
        infinite error is left out, with a warning.
    alpha : float
        The interval has the level 1 - alpha.
    method : {"empirical", "assumed_k"}, optional
        "empirical" measures the bias's mean and spread on the controls, and integrates over both.
        It is the default from ten controls, and needs four. "assumed_k" takes the bias to be `k`
        times a control's, and the estimates' errors to be independent.
    k, k_sd : float, optional
        The mean (1) and standard deviation (0.5) of k. Either asks for "assumed_k".
    log_ratios : bool
        Whether the summary and the plot show ratios. It changes no attribute.

    References
    ----------
    Schuemie, M. J. et al. (2014). Interpreting observational studies: why empirical calibration is
    needed to correct p-values. Statistics in Medicine 33, 209-218.

    Examples
    --------
    >>> import krcd
    >>> controls = [0.1, 0.5, 0.3, 0.2, 0.6, 0.4, 0.0, 0.3, 0.5, 0.1]
    >>> result = krcd.calibrate(0.4, 0.05, controls, [0.1] * 10, log_ratios=True)
    >>> result.method, round(result.estimate, 2), result.pvalue > 0.05
    ('empirical', 0.1, True)
    """
    b, s = _one("estimate", estimate), _one("std_err", std_err)
    if not s > 1 / LARGEST:
        raise OptionError(f"{named('std_err')} must be above 0, not {s:g}. Check it.")
    if not isinstance(log_ratios, bool | np.bool_):
        raise OptionError(f"{named('log_ratios')} is a switch, and got {log_ratios!r}.")
    names, estimates, errors = _controls(control_estimates, control_std_errs)
    usable, notes = ~np.isnan(estimates) & np.isfinite(errors), []
    if not usable.any():
        raise DataError(
            f"No control has a value in both {named('control_estimates')} and "
            f"{named('control_std_errs')}. Give at least one."
        )
    for name, values, least in (
        ("control_estimates", estimates, -LARGEST),
        ("control_std_errs", errors, 1 / LARGEST),
    ):
        if len(wrong := np.flatnonzero(usable & ~((least < values) & (values < LARGEST)))):
            raise DataError(
                f"{named(name)} must be finite{' and above 0' * (least > 0)}, and control "
                f"{names[wrong[0]]} has {values[wrong[0]]:g}. Correct it, or leave it out."
            )
    if left_out := names[~usable].tolist():
        listed = ", ".join(left_out[:8]) + ", ..." * (len(left_out) > 8)
        said = f"Controls with no estimate or no finite error were left out: {listed}."
        notes.append(Finding("controls_left_out", said, controls=left_out))
        warn(said)
    assumed = _assumed(method, AssumedK.given(k, k_sd), len(names), int(usable.sum()))
    return CalibrationResults(
        Estimate(b, s, math.inf, check_alpha(alpha)),
        tuple(names[usable]),
        estimates[usable],
        errors[usable],
        assumed and assumed.k,
        assumed and assumed.k_sd,
        bool(log_ratios),
        tuple(notes),
    )


def _assumed(method: Any, given: AssumedK | None, count: int, usable: int) -> AssumedK | None:
    """None for the empirical method."""
    if method is None:
        enough = count >= EMPIRICAL_FROM and usable >= FEWEST_CONTROLS
        return given or (None if enough else AssumedK())
    if check_choice("method", method, ("empirical", "assumed_k")) == "assumed_k":
        return given or AssumedK()
    asked = option("method", "empirical")
    if given:
        raise OptionError(f"{asked} takes no {named('k')} or {named('k_sd')}. Leave them out.")
    if usable < FEWEST_CONTROLS:
        raise OptionError(
            f"{asked} needs at least {FEWEST_CONTROLS} controls, and there are {usable}. "
            f"Leave {named('method')} out."
        )
    return None


def _controls(estimates: Any, errors: Any) -> tuple[Any, Floats, Floats]:
    """Their names, which are a Series' labels or else count from 1, and their figures."""
    given = [pd.Series(x) if isinstance(x, Mapping) else x for x in (estimates, errors)]
    values = _numbers("control_estimates", given[0]), _numbers("control_std_errs", given[1])
    both = f"{named('control_estimates')} and {named('control_std_errs')}"
    if len(values[0]) != len(values[1]):
        raise DataError(
            f"{both} have {len(values[0])} and {len(values[1])} values. Give one of each for "
            "every control."
        )
    labelled = [one.index for one in given if isinstance(one, pd.Series)]
    if labelled[1:] and not labelled[0].equals(labelled[1]):
        raise DataError(f"{both} have different labels. Put them in the same order.")
    names = labelled[0] if labelled else range(1, len(values[0]) + 1)
    return np.array([str(name) for name in names], dtype=object), *values


def _numbers(name: str, given: Any) -> Floats:
    try:
        cells = np.array(given, dtype=object, ndmin=1)
        values = np.where(pd.isna(cells), np.nan, cells).astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{named(name)} must hold numbers alone. Convert it.") from None
    if values.ndim != 1:
        raise DataError(f"{named(name)} must be one column of numbers. Choose one.")
    return values


def _one(name: str, given: Any) -> float:
    values = _numbers(name, given)
    if len(values) != 1 or not abs(values[0]) < LARGEST:
        got = f"{values[0]:g}" if len(values) == 1 else f"{len(values)} values"
        raise OptionError(f"{named(name)} must be one finite number, and got {got}. Check it.")
    return float(values[0])
