"""The z-scores and the trace. Neither touches the rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.present.plots.axes import BLUE, GREY, ORANGE, figure_of, finish, open_axes, remark
from krcd.present.plots.lettering import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from krcd.results.krcd_results import KRCDResults

_Z95 = 1.96
_X_COLUMNS, _Y_COLUMNS = 46, 36


def plot_results(results: KRCDResults, ax: Any = None) -> Figure:
    """Draw a fit on the axes given, or on a new pyplot figure."""
    alone = draw_zscores if results.trace is None else draw_trace
    axes = open_axes(ax, new=1 if results.trace is None else 2, most=2)
    drawings = [alone] if len(axes) == 1 else [draw_zscores, draw_trace]
    for draw, panel in zip(drawings, axes, strict=True):
        draw(results, panel)
    return figure_of(axes[0])


def draw_zscores(results: KRCDResults, ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    z, limit = results.zvalues, results.critical_value
    position = np.arange(1, len(z) + 1) if results.positions is None else results.positions
    past = np.abs(z) > limit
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
    if results.positions is None:
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        ax.set_xlabel("Landmark" if results.options.kernel is None else "Kernel coefficient")
    else:
        text, properties = label("Observed minus expected", results.labels.treatment, _X_COLUMNS)
        ax.set_xlabel(text, **properties)
    ax.set_ylabel("z-score")
    if not results.fit.contrast.testable:
        remark(ax, "The two fits must coincide on this basis.", height=0.7)
    along = results.positions is not None
    finish(ax, "Observed minus fitted outcome" if along else "Weighted fit minus plain fit")


def draw_trace(results: KRCDResults, ax: Axes) -> None:
    trace, search = results.trace, results.fit.search
    if trace is None or search is None or len(trace.v) < 2:
        remark(ax, "The paper's method has no trace." if trace is None else "Too few rows to bin.")
        ax.set(xticks=[], yticks=[])
        finish(ax, "The trace")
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
    aside = "the test is largely blind here" if results.blind else "control function"
    finish(ax, f"The trace ({aside})")
