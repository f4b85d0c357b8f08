"""Contours of the adjusted estimate, and where the test would have seen the confounder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.display.axes import BLUE, GREY, ORANGE, figure_of, finish, open_axes
from krcd.display.lettering import label
from krcd.display.numbers import format_level
from krcd.power.curve import TARGET

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from krcd.power.results import PowerResults
    from krcd.sensitivity.sensitivity_results import SensitivityResults

INCHES = (6.4, 5.4)
WIDEST = 0.97  # the bias is infinite at 1
_MARKERS = "Dos^vPX"


def plot_contours(results: SensitivityResults, ax: Any, power: PowerResults | None) -> Figure:
    (panel,) = open_axes(ax, new=1, most=1, inches=INCHES)
    draw_contours(results, panel, power)
    return figure_of(panel)


def draw_contours(results: SensitivityResults, ax: Axes, power: PowerResults | None) -> None:
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    bounds = results.bounds.dropna(subset="estimate")
    shown = [
        [results.robustness_value * 1.5] * 2,
        *bounds[["r2_treatment", "r2_outcome"]].to_numpy(),
    ]
    if power is not None:
        shown += list(power.shares)
    right, top = np.clip(1.15 * np.max(shown, axis=0), 0.02, [WIDEST, 1])
    of_t, of_y = np.meshgrid(*(np.linspace(0, 1, 150) ** 2 * edge for edge in (right, top)))
    estimates = results.estimate + results.direction * results.bias(of_t, of_y)
    # The far corner runs off to infinity, and would take every level.
    ends = sorted([results.estimate, estimates[125, 125]])
    levels = [x for x in MaxNLocator(7).tick_values(*ends) if abs(x) > 1e-9 * np.ptp(ends)]
    style: dict[str, Any] = {"colors": GREY, "linewidths": 0.6, "linestyles": "solid"}
    ax.clabel(ax.contour(of_t, of_y, estimates, levels, **style), fmt="%g", fontsize="x-small")
    if estimates.min() < 0 < estimates.max():
        past = [0, np.inf] if results.direction > 0 else [-np.inf, 0]
        ax.contourf(of_t, of_y, estimates, past, colors=[ORANGE], alpha=0.1)
        ax.contour(of_t, of_y, estimates, [0], colors=ORANGE, linestyles="dashed")
        ax.plot([], [], "--", color=ORANGE, label="Erases the estimate")
    if power is not None:
        _draw_seen(ax, power, right)
    for number, (name, rows) in enumerate(bounds.groupby("benchmark", sort=False)):
        text = label("Multiples of", str(name), 90)[0]
        marker = _MARKERS[number % len(_MARKERS)]
        points = rows.r2_treatment, rows.r2_outcome
        ax.plot(*points, marker, color="black", markersize=4.5, label=text, clip_on=False)
        for row in rows.itertuples():
            place = (row.r2_treatment, row.r2_outcome)
            ax.annotate(
                f"{row.multiple:g}x", place, (5, 2), textcoords="offset points", size="small"
            )
    ax.set(xlim=(0, right), ylim=(0, top))
    names = (results.labels.treatment, results.labels.outcome)
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        axis.set_major_formatter(PercentFormatter(1))
        text, properties = label("Confounder's share of residual variance of", name, 52)
        axis.set_label_text(text, **properties)
    finish(ax, "The estimate, allowing for a confounder")


def _draw_seen(ax: Axes, power: PowerResults, right: float) -> None:
    """Everything at least as strong, both ways, as a planted confounder that was found."""
    tried = (power.shares > 0).all(axis=1)
    found = power.shares[tried & (power.detection >= TARGET)]
    ax.plot(*power.shares[tried].T, "+", color=BLUE, markersize=5)
    for place, rate in zip(power.shares[tried], power.detection[tried], strict=True):
        offset: dict[str, Any] = {"xytext": (4, -9), "textcoords": "offset points"}
        ax.annotate(f"{rate:.0%}", tuple(place), color=BLUE, size="x-small", **offset)
    if not len(found):
        ax.plot(
            [],
            [],
            "+",
            color=BLUE,
            label=f"No {power.shape} one is seen {format_level(TARGET)} of the time",
        )
        return
    found = found[np.argsort(found[:, 0])]
    floor = np.minimum.accumulate(found[:, 1])
    seen = f"A {power.shape} one is seen {format_level(TARGET)} of the time"
    steps = np.append(found[:, 0], right), np.append(floor, floor[-1])
    ax.fill_between(*steps, 1, step="post", color=BLUE, alpha=0.2, linewidth=0, label=seen)
