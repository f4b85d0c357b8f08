"""What every plot shares: its axes, colours and finish."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.errors import OptionError, require
from krcd.present.plots.lettering import as_typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_INCHES = (5.0, 3.9)
# Told apart with any common colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"


def open_axes(
    ax: Any, *, new: int, most: int, inches: tuple[float, float] = PANEL_INCHES
) -> list[Axes]:
    require("matplotlib", extra="plot", purpose="A plot")
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        size = (new * inches[0], inches[1])
        _, grid = pyplot.subplots(1, new, figsize=size, layout="constrained", squeeze=False)
        return list(grid[0])
    axes = list(np.asarray(ax, dtype=object).flat)
    if not 1 <= len(axes) <= most or not all(isinstance(panel, Axes) for panel in axes):
        wanted = "one matplotlib Axes" + (", or a pair of them" if most == 2 else "")
        given = type(ax).__name__ + (f" of {len(axes)}" if len(axes) != 1 else "")
        raise OptionError(f"ax must be {wanted}, as pyplot.subplots returns, and got {given}.")
    return axes


def figure_of(ax: Any) -> Figure:
    # The axes may lie in a subfigure, whose own `figure` is the whole one.
    return ax.figure.figure


def remark(ax: Axes, text: str, height: float = 0.5) -> None:
    ax.text(0.5, height, text, transform=ax.transAxes, ha="center", va="center", color=GREY)


def finish(ax: Axes, title: str, columns: int = 2) -> None:
    """The legend goes between the title and the axes, where it can hide no point."""
    handles, names = ax.get_legend_handles_labels()
    pad = 11.0
    if handles:
        legend = ax.legend(
            handles,
            names,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.5,
            borderpad=0,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for text in legend.get_texts():
            text.set(**as_typed(text.get_text()))  # TeX would take each % as a comment
        line = 1.55 * float(legend.get_texts()[0].get_fontsize())
        pad += line * math.ceil(len(handles) / columns)
    ax.set_title(title, loc="left", pad=pad)
    ax.spines[["top", "right"]].set_visible(False)
