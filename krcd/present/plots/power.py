"""The plot of detection against a planted confounder's strength."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.number_format import format_level
from krcd.present.plots.axes import BLUE, GREY, ORANGE, figure_of, finish, open_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from krcd.results.power import PowerResults

# The detection rate at which a confounder counts as one that the test would find.
TARGET = 0.8


def plot_power(power: PowerResults, ax: Any = None) -> Figure:
    """Draw a power curve on the axes given, or on a new pyplot figure."""
    (panel,) = open_axes(ax, new=1, most=1)
    draw_power(power, panel)
    return figure_of(panel)


def draw_power(power: PowerResults, ax: Axes) -> None:
    from matplotlib.ticker import PercentFormatter

    of_t, of_y = power.shares.T
    on_one_scale = bool((of_t == of_y).all())
    position = of_t if on_one_scale else np.arange(len(of_t))
    found, margin = power.detection, 2 * power.mc_error
    ax.axhline(
        TARGET, color=GREY, linestyle=":", linewidth=1, label=f"Target, {format_level(TARGET)}"
    )
    level = f"Level, {format_level(power.alpha)}"
    ax.axhline(power.alpha, color=ORANGE, linestyle="--", linewidth=1, label=level)
    ax.errorbar(
        position,
        found,
        [np.minimum(margin, found), np.minimum(margin, 1 - found)],
        fmt="o-" if on_one_scale else "o",
        color=BLUE,
        markersize=4,
        elinewidth=0.9,
        label=f"Of {power.runs:,} runs, ±2 MC errors",
    )
    if on_one_scale:
        ax.set_xlim(-0.04, 1.02)
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.set_xlabel("Confounder's share of the residual variance\nof treatment and outcome alike")
    else:
        pairs = [" / ".join(map(format_level, pair)) for pair in power.shares]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        step = 1 + len(pairs) // 18
        ax.set_xticks(position[::step], pairs[::step], **(slant if len(pairs) > 4 else {}))
        ax.set_xlim(-0.5, len(pairs) - 0.5)
        ax.set_xlabel("Confounder's share of the residual variance\nof treatment / of outcome")
    ax.set_ylim(-0.03, 1.05)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_ylabel("Runs that reject")
    finish(ax, f"Detection of a {power.shape} confounder")
