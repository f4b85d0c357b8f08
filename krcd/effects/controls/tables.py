"""The frames of the controls' own effects, and of the effect that they calibrate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from krcd.effects.corrections.calibration import Calibration
from krcd.effects.negative_controls import ControlFit

_FIGURES = ("estimate", "std_err", "lower", "upper", "pvalue", "pvalue_bonferroni")
_RATIO = ("ratio", "ratio_lower", "ratio_upper")


def controls_frame(controls: Sequence[ControlFit], alpha: float) -> pd.DataFrame | None:
    if not controls:
        return None
    tested = sum(control.measure is not None for control in controls)
    index = pd.Index([control.name for control in controls], name="control")
    return pd.DataFrame([_row(control, tested, alpha) for control in controls], index)


def _row(control: ControlFit, tested: int, alpha: float) -> dict[str, Any]:
    figures, ratio = [math.nan] * len(_FIGURES), [math.nan] * len(_RATIO)
    if own := control.at_level(alpha):
        found = control.fit.at_level(alpha) if control.fit else own
        pvalues = own.pvalue, min(own.pvalue * tested, 1.0)
        figures = [found.estimate, found.std_err, *found.conf_int, *pvalues]
        if control.ratio:
            with np.errstate(over="ignore"):
                ratio = np.exp([own.estimate, *own.conf_int]).tolist()
    return (
        {"kind": control.kind, **dict(zip(_FIGURES, figures, strict=True))}
        | {"nobs": control.rows, "measure": control.measure}
        | dict(zip(_RATIO, ratio, strict=True))
    )


def calibrated_row(found: Calibration, alpha: float) -> dict[str, Any]:
    figures = dict(zip(("estimate", "lower", "upper"), found.shown(alpha), strict=True))
    how = {"measure": found.measure, "method": found.method, "controls": len(found.controls)}
    return how | figures | {"pvalue": found.effect.pvalue}
