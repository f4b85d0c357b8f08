"""What a calibration by negative controls rests on, in words and as plain values."""

from __future__ import annotations

from typing import Any

import numpy as np

from krcd.effects.corrections.calibration import AssumedK, Calibration
from krcd.number_format import format_interval, format_level, format_number

BASIS = ("k", "k_sd", "bias_mean", "bias_sd", "left_out_coverage")


def in_words(found: Calibration, alpha: float, digits: int = 4) -> str:
    estimate, lower, upper = format_interval(*found.shown(alpha), digits)
    return f"{estimate} ({format_level(1 - alpha)} interval {lower} to {upper})"


def on_its_scale(found: Calibration, value: float) -> float:
    return float(np.exp(np.clip(value, -700, 700))) if found.ratio else value


def assumption(found: Calibration, alpha: float) -> str:
    bias, count = found.bias, len(found.controls)
    if isinstance(bias, AssumedK):
        whose = "the control's" if count == 1 else "each control's"
        return (
            f"That takes the outcome's bias to be {bias.k:g} times {whose}, give or take "
            f"{bias.k_sd:g}, which the data cannot check."
        )
    mean, spread = (format_number(x, 3) for x in (on_its_scale(found, bias.mean), bias.spread))
    size = f"a ratio of {mean}, with a standard deviation of {spread} in its logarithm"
    if not found.ratio:
        size = f"{mean}, with a standard deviation of {spread}"
    return (
        f"That takes the outcome's bias to be like the controls', which centres on {size}. Left "
        f"out in turn, {bias.held(alpha).sum()} of the {count} lie within their own calibrated "
        "intervals."
    )


def basis_dict(found: Calibration, alpha: float) -> dict[str, Any]:
    """The keys are the same for both methods. A ratio's bias is on the log scale."""
    bias, figures = found.bias, dict.fromkeys(BASIS)
    if isinstance(bias, AssumedK):
        return figures | bias._asdict()
    share = float(bias.held(alpha).mean())
    return figures | {"bias_mean": bias.mean, "bias_sd": bias.spread, "left_out_coverage": share}
