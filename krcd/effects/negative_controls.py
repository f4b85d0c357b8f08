"""The effects that should be nil."""

from __future__ import annotations

from dataclasses import dataclass

from krcd.data.study import NegativeControl
from krcd.effects.adjustment import adjust_study
from krcd.effects.effect import Partialled
from krcd.errors import DataError

# Below this share of noise, a control's residuals are only what the basis misses.
LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class ControlFit:
    name: str
    kind: str  # "outcome" or "exposure"
    fit: Partialled
    linear: bool  # since flexible adjustment left nothing of its treatment


def fit_control(control: NegativeControl, cov_type: str, progress: bool | None) -> ControlFit:
    try:
        adjustment = adjust_study(control.study, cov_type, progress)
    except DataError as error:
        raise DataError(
            f"The negative control {control.name!r} cannot be tested. {error}"
        ) from None
    if adjustment.flexible.noise < LEAST_NOISE * adjustment.outcome.sd**2:
        raise DataError(
            f"The negative control {control.name!r} cannot be tested, since the other columns all "
            "but determine its outcome. Choose another."
        )
    return ControlFit(control.name, control.kind, adjustment.flexible, adjustment.linear_only)
