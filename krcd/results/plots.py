"""The z-scores, the trace and the power curve. None of them touches the rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.display.numbers import format_level
from krcd.errors import OptionError, require
from krcd.power.results import TARGET
from krcd.results.lettering import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from krcd.power.results import PowerResults
    from krcd.results.results import KRCDResults

PANEL_INCHES = (5.0, 3.9)
# Told apart with any common colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
_Z95 = 1.96
_X_COLUMNS, _Y_COLUMNS = 46, 36


def plot_results(results: KRCDResults, ax: Any = None) -> Figure:
    """Draw a fit on the axes given, or on a new pyplot figure."""
    alone = draw_zscores if results.trace is None else draw_trace
    axes = _axes(ax, new=1 if results.trace is None else 2, most=2)
    drawings = [alone] if len(axes) == 1 else [draw_zscores, draw_trace]
    for draw, panel in zip(drawings, axes, strict=True):
        draw(results, panel)
    return _figure_of(axes[0])


def plot_power(power: PowerResults, ax: Any = None) -> Figure:
    """Draw a power curve on the axes given, or on a new pyplot figure."""
    (panel,) = _axes(ax, new=1, most=1)
    draw_power(power, panel)
    return _figure_of(panel)


def draw_zscores(results: KRCDResults, ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    z, limit = results.zvalues, results.critical_value
    position, past = np.arange(1, len(z) + 1), np.abs(z) > limit
    size = float(np.clip(50 / np.sqrt(len(z)), 2, 5))
    ax.axhline(0, color=GREY, linewidth=0.6)
    dashed: dict[str, Any] = {"color": ORANGE, "linestyle": "--", "linewidth": 1}
    ax.axhline(limit, label=f"Bonferroni limits, ±{limit:.2f}", **dashed)
    ax.axhline(-limit, **dashed)
    ax.plot(position[~past], z[~past], "o", color=BLUE, markersize=size, markeredgewidth=0)
    if past.any():
        named = f"Past them: {past.sum():,} of {len(z):,}"
        style: dict[str, Any] = {"color": ORANGE, "markersize": size, "markeredgewidth": 0}
        ax.plot(position[past], z[past], "D", label=named, zorder=2.5, **style)
    # A tiny alpha can make the limit infinite.
    reach = 1.12 * max(float(np.abs(z).max()), limit if np.isfinite(limit) else 1)
    ax.set_ylim(-reach, reach)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ax.set_xlabel("Landmark" if results.options.kernel is None else "Kernel coefficient")
    ax.set_ylabel("z-score")
    if not results.fit.contrast.testable:
        _remark(ax, "The two fits must coincide on this basis.", height=0.7)
    _finish(ax, "Weighted fit minus plain fit")


def draw_trace(results: KRCDResults, ax: Axes) -> None:
    trace, search = results.trace, results.fit.search
    if trace is None or search is None or len(trace.v) < 2:
        _remark(ax, "The paper's method has no trace." if trace is None else "Too few rows to bin.")
        ax.set(xticks=[], yticks=[])
        _finish(ax, "The trace")
        return
    ax.axhline(0, color=GREY, linewidth=0.6)
    if search.test.shapes:
        band = _Z95 * trace.fitted_se
        ax.fill_between(
            trace.v, trace.fitted - band, trace.fitted + band, color=ORANGE, alpha=0.2, linewidth=0
        )
        ax.plot(trace.v, trace.fitted, color=ORANGE, label="Fitted trace, 95% band")
    ax.errorbar(
        trace.v,
        trace.residual,
        _Z95 * trace.residual_se,
        fmt="o",
        color=BLUE,
        markersize=4,
        elinewidth=0.9,
        label="Bin mean, 95% interval",
    )
    text, properties = label("SDs of the unexplained part of", results.labels.treatment, _X_COLUMNS)
    ax.set_xlabel(text, **properties)
    text, properties = label("Residual of", results.labels.outcome, _Y_COLUMNS)
    ax.set_ylabel(text, **properties)
    _finish(ax, "The trace (the test is largely blind here)" if results.blind else "The trace")


def draw_power(power: PowerResults, ax: Axes) -> None:
    from matplotlib.ticker import PercentFormatter

    of_t, of_y = power.shares.T
    on_one_scale = bool((of_t == of_y).all())
    position = of_t if on_one_scale else np.arange(len(of_t))
    found, margin = power.detection, 2 * power.mc_error
    ax.axhline(TARGET, color=GREY, linestyle=":", linewidth=1)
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
    _finish(ax, f"Detection of a {power.shape} confounder")


def _axes(ax: Any, *, new: int, most: int) -> list[Axes]:
    require("matplotlib", extra="plot", purpose="A plot")
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        size = (new * PANEL_INCHES[0], PANEL_INCHES[1])
        _, grid = pyplot.subplots(1, new, figsize=size, layout="constrained", squeeze=False)
        return list(grid[0])
    axes = list(np.asarray(ax, dtype=object).flat)
    if not 1 <= len(axes) <= most or not all(isinstance(panel, Axes) for panel in axes):
        wanted = "one matplotlib Axes" + (", or a pair of them" if most == 2 else "")
        given = type(ax).__name__ + (f" of {len(axes)}" if len(axes) != 1 else "")
        raise OptionError(f"ax must be {wanted}, as pyplot.subplots returns, and got {given}.")
    return axes


def _figure_of(ax: Any) -> Figure:
    # The axes may lie in a subfigure, whose own `figure` is the whole one.
    return ax.figure.figure


def _remark(ax: Axes, text: str, height: float = 0.5) -> None:
    ax.text(0.5, height, text, transform=ax.transAxes, ha="center", va="center", color=GREY)


def _finish(ax: Axes, title: str) -> None:
    """The legend goes between the title and the axes, where it can hide no point."""
    handles, names = ax.get_legend_handles_labels()
    if handles:
        legend = ax.legend(
            handles,
            names,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            borderpad=0,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for text in legend.get_texts():
            text.set_usetex(False)  # TeX would take each % as a comment
    ax.set_title(title, loc="left", pad=22)
    ax.spines[["top", "right"]].set_visible(False)
