"""The plot of a corrected estimate against k, the outcome's bias over the control's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from krcd.data.study import Labels
from krcd.effects.corrections.correction import Correction, bracketing
from krcd.number_format import format_level, format_number
from krcd.present.plots.panel import BLACK, GREY, ORANGE, Axis, Mark, Panel, axis_label, shortened

# The plot shows k to 2, past the 0.26 to 1.51 of real studies, and on to the erasing k up to 5.
LEAST_K_SHOWN, MOST_K_SHOWN = 2, 5


def k_panels(found: Sequence[Correction], labels: Labels, alpha: float) -> list[Panel]:
    """The estimate against k, for each control behind the bracket."""
    return [_k_panel(each, labels, alpha) for each in bracketing(found)]


def _k_panel(found: Correction, labels: Labels, alpha: float) -> Panel:
    erasing = found.erasing_k
    shown = 0 <= erasing <= MOST_K_SHOWN
    k = np.linspace(0, max(LEAST_K_SHOWN, 1.1 * erasing if shown else 0), 81)
    estimate, low, high = found.against_k(k, alpha)
    ends = [found.at_level(name, alpha).estimate for name in ("uncorrected", "equal_confounding")]
    marks = [
        Mark("rule", y=[0], colour=GREY, width=1),
        Mark("band", k, low, y2=high, legend=f"{format_level(1 - alpha)} interval"),
        Mark("line", k, estimate, name="estimate"),
        Mark(
            "points", [0], ends[:1], colour=BLACK, shape="square", whole=True, legend="Uncorrected"
        ),
        Mark("points", [1], ends[1:], shape="circle", size=6, legend="Equal confounding"),
    ]
    if shown:
        legend = f"Zero at k = {format_number(erasing, 3)}"
        marks.append(Mark("points", [erasing], [0], colour=ORANGE, shape="diamond", legend=legend))
    x = Axis("k: the outcome's bias over the control's,\nin standard deviations", (0, float(k[-1])))
    y = Axis(axis_label("Effect on", labels.outcome))
    return Panel(f"Corrected by {shortened(found.control, 30)}", x, y, marks)
