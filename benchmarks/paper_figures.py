"""Draw the paper's Figures 2 and 3 from the trials."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")
STYLES = {"paper": "--", "adaptive": "-"}


def rate_panel(ax: Axes, rates: pd.DataFrame, title: str) -> None:
    """`rates` has a row for each method and a column for each rho."""
    places = range(rates.shape[1])
    for (name, row), colour, marker in zip(rates.iterrows(), COLOURS, "os^vDx", strict=False):
        ax.plot(places, row, color=colour, marker=marker, markersize=4, label=name)
    ax.set_xticks(places, [f"{rho:g}" for rho in rates.columns])
    _finish(ax, title, "confounding strength, rho", "share rejected")


def roc_panel(ax: Axes, trials: pd.DataFrame, title: str) -> None:
    for method, style in STYLES.items():
        scores = dict(list(trials[trials.method == method].groupby("rho").evidence))
        null = scores.pop(0).to_numpy()
        for (rho, values), colour in zip(scores.items(), COLOURS, strict=False):
            cuts = np.r_[np.inf, np.unique(np.r_[null, values])[::-1]][:, None]
            curve = (null >= cuts).mean(1), (values.to_numpy() >= cuts).mean(1)
            ax.plot(*curve, style, color=colour, label=f"{method}, rho {rho:g}")
    _finish(ax, title, "false alarms", "detection", level=False)


def size_panel(ax: Axes, rates: pd.DataFrame, title: str) -> None:
    """`rates` has a row for each method and sample size, and a column for each rho."""
    for method, style in STYLES.items():
        for (rho, column), colour in zip(
            rates.loc[method].items(), COLOURS[-1:] + COLOURS[:-1], strict=False
        ):
            ax.plot(column.index, column, style, color=colour, label=f"{method}, rho {rho:g}")
    ax.set_xscale("log")
    sizes = rates.loc["paper"].index
    ax.set_xticks(sizes, map(str, sizes))
    ax.minorticks_off()
    _finish(ax, title, "rows", "share rejected")


def _finish(ax: Axes, title: str, xlabel: str, ylabel: str, level: bool = True) -> None:
    if level:
        ax.axhline(0.05, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(-0.03, 1.03))
    ax.set_title(title, loc="left", fontsize=10)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)


def save(path: Path, *panels: tuple) -> None:
    """Each panel is a drawing function, its data and its title."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for ax, (draw, data, title) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        draw(ax, data, title)
    figure.savefig(path, dpi=90, metadata={"Software": None})
