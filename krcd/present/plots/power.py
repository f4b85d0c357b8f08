"""The plot of detection against a planted confounder's strength."""

from __future__ import annotations

import numpy as np

from krcd.detection.power.figures import TARGET, PowerFigures
from krcd.number_format import format_level
from krcd.present.plots.panel import GREY, ORANGE, Axis, Mark, Panel, percent_axis, round_ticks

_SHARE = "Confounder's share of the residual variance\nof treatment"


def power_curve(power: PowerFigures) -> Panel:
    at, of_y = power.shares.T
    alike = bool((at == of_y).all())
    if alike:
        x = percent_axis(f"{_SHARE} and outcome alike", (-0.04, 1.02), round_ticks(1))
    else:
        at, step = np.arange(len(at), dtype=float), 1 + len(at) // 18
        pairs = [" / ".join(map(format_level, pair)) for pair in power.shares[::step]]
        limits = -0.5, len(at) - 0.5
        x = Axis(f"{_SHARE} / of outcome", limits, "linear", at[::step], pairs, len(at) > 4)
    found, name = power.detection, f"Of {power.runs:,} runs, ±2 MC errors"
    low, high = np.clip([found - 2 * power.mc_error, found + 2 * power.mc_error], 0, 1)
    target, level = f"Target, {format_level(TARGET)}", f"Level, {format_level(power.alpha)}"
    marks = [
        Mark("rule", y=[TARGET], colour=GREY, dash="dotted", width=1, legend=target),
        Mark("rule", y=[power.alpha], colour=ORANGE, dash="dashed", width=1, legend=level),
        Mark("errors", at, low, at, high, width=0.9),
        Mark("line" if alike else "points", at, found, shape="circle", legend=name),
    ]
    y = percent_axis("Runs that reject", (-0.03, 1.05), round_ticks(1))
    return Panel(f"Detection of a {power.shape} confounder", x, y, marks)
