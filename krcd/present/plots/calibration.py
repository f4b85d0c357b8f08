"""The negative controls' estimates against their standard errors, with the calibrated limits."""

from __future__ import annotations

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.detection.krcd_figures import KRCDFigures, calibration_of
from krcd.effects.corrections.calibration import Calibration, EmpiricalNull
from krcd.number_format import format_level
from krcd.present.measures import measure_name
from krcd.present.plots.panel import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    Axis,
    Mark,
    Panel,
    ratio_axis,
    shortened,
)

# Controls with errors past this many times the median would squeeze the rest into a corner.
LARGEST_ERROR = 5


def controls_panels(results: KRCDFigures) -> list[Panel]:
    """For each pair of arms whose effect is calibrated on the controls' spread."""
    panels = []
    for pair in results.pairs:
        if (found := calibration_of(pair)) and found.method == "empirical":
            name = measure_name(found.measure, pair)
            label = f"{name[0].upper()}{name[1:]}" + ", on the outcome's scale" * (not found.ratio)
            arm = f": {shortened(pair.labels.treatment_levels[1], 24)}" if results.contrasts else ""
            panels.append(controls_panel(found, pair.alpha, label, f"Negative controls{arm}"))
    return panels


def controls_panel(found: Calibration, alpha: float, label: str, title: str) -> Panel:
    """A point outside the solid limits differs from no effect by more than the controls do."""
    bias, main = found.bias, found.uncalibrated
    assert isinstance(bias, EmpiricalNull)
    estimate, std_err = main["effect"], main.std_err("effect")
    shown = found.std_errs <= LARGEST_ERROR * np.median(found.std_errs)
    top = 1.08 * max(found.std_errs[shown].max(), std_err)
    errors = np.linspace(0, top, 30)
    # The interval of an estimate of zero, mirrored, holds the estimates whose interval holds zero.
    limits = -np.array([bias.effect(0, error).interval(alpha) for error in errors]).T
    plain = np.outer([-1, 1], special.ndtri(alpha / 2) * errors)
    spanned = np.r_[found.estimates[shown], estimate, 0, limits[:, 0], limits[:, 10]]

    def placed(values: Floats) -> Floats:
        return np.exp(values.clip(-50, 50)) if found.ratio else values

    level, held = format_level(1 - alpha), bias.held(alpha)
    marks = [Mark("rule", x=[float(found.ratio)], colour=GREY, width=0.6)]
    for k in range(2):
        usual, own = (f"{level} limits, {kind}" for kind in ("uncalibrated", "calibrated"))
        marks += [
            Mark("line", placed(plain[k]), errors, colour=GREY, dash="dashed", width=1,
                 legend=None if k else usual),
            Mark("line", placed(limits[k]), errors, legend=None if k else own, name=f"limit_{k}"),
        ]  # fmt: skip
    for which, colour, name, legend in (
        (held, BLUE, "held", f"Held when left out: {held.sum()} of {len(held)}"),
        (~held, ORANGE, "not_held", f"Not held: {(~held).sum()}"),
    ):
        x, y = placed(found.estimates[which & shown]), found.std_errs[which & shown]
        style = {"colour": colour, "shape": "circle", "hollow": name == "not_held"}
        marks += [Mark("points", x, y, legend=legend, name=name, **style)] * bool(which.any())  # type: ignore[arg-type]
    marks.append(
        Mark("points", placed(np.array([estimate])), [std_err], colour=BLACK, shape="diamond",
             size=8, legend="Main estimate", name="estimate")
    )  # fmt: skip
    if hidden := int((~shown).sum()):
        label += f"\nNot shown: {hidden} control{'s' * (hidden > 1)} with a larger error"
    low, high = spanned.min(), spanned.max()
    across = Axis(label, (low - 0.06 * (high - low), high + 0.06 * (high - low)))
    if found.ratio:
        across = ratio_axis(label, *placed(np.array([low, high])))
    up = Axis("Standard error" + " of the logarithm" * found.ratio, (0, float(top)))
    return Panel(title, across, up, marks, (5.6, 4.4))
