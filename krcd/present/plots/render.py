"""Draw any `Panel` with matplotlib."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from krcd.errors import OptionError, require
from krcd.present.plots.fonts import as_typed
from krcd.present.plots.panel import SHAPES, Axis, Mark, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = dict(zip((*SHAPES, "plus"), "Dos^vPX+", strict=True))
_CLEAR = 3.0  # points that a label leaves round a marker
_SLANT = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def plot(ax: Any, *panels: Panel, alone: Panel | None = None) -> Figure:
    """Draw on the axes given, or on a new pyplot figure. A single Axes gets the panel `alone`."""
    require("matplotlib", extra="plot", purpose="A plot")
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        size = sum(panel.inches[0] for panel in panels), max(panel.inches[1] for panel in panels)
        _, ax = pyplot.subplots(1, len(panels), figsize=size, layout="constrained")
    axes = list(np.asarray(ax, dtype=object).flat)
    if len(axes) not in (1, len(panels)) or not all(isinstance(one, Axes) for one in axes):
        several = {1: "", 2: ", or a pair of them"}.get(len(panels), f", or {len(panels)} of them")
        given = type(ax).__name__ + (f" of {len(axes)}" if len(axes) != 1 else "")
        raise OptionError(
            f"ax must be one matplotlib Axes{several}, as pyplot.subplots returns, and got {given}."
        )
    for panel, one in zip(panels if axes[1:] else [alone or panels[0]], axes, strict=True):
        _draw(panel, one)
    # The axes may lie in a subfigure, whose own `figure` is the whole one.
    return axes[0].figure.figure


def off_screen(panel: Panel) -> Figure:
    """Not through pyplot, which would load whatever window system the user has set."""
    from matplotlib.figure import Figure

    return plot(Figure(figsize=panel.inches, layout="constrained").add_subplot(), panel)


def _draw(panel: Panel, ax: Axes) -> None:
    for mark in panel.marks:
        _draw_mark(mark, ax)
    _set_axis(panel.x, ax, "x")
    _set_axis(panel.y, ax, "y")
    _finish(ax, panel.title, panel.legend_columns)
    _place_labels(panel, ax)


def _draw_mark(mark: Mark, ax: Axes) -> None:
    x, y, x2, y2 = (np.asarray(values, float) for values in (mark.x, mark.y, mark.x2, mark.y2))
    # One height for all, just above the spines, so that the marks' order decides.
    style: dict[str, Any] = {"color": mark.colour, "gid": mark.name, "zorder": 2.6}
    style |= {"label": mark.legend}
    line: dict[str, Any] = style | {"linewidth": mark.width, "linestyle": mark.dash}
    area: dict[str, Any] = style | {"linewidth": 0, "alpha": mark.opacity}
    if mark.kind in ("line", "points"):
        line |= {"linestyle": "none"} if mark.kind == "points" else {}
        line |= {"markerfacecolor": "white"} if mark.hollow else {}
        marker = _MARKERS.get(mark.shape or "", "none")
        ax.plot(x, y, marker=marker, markersize=mark.size, clip_on=not mark.whole, **line)
    elif mark.kind == "errors":
        from matplotlib.collections import LineCollection

        ax.add_collection(LineCollection(list(np.c_[x, y, x2, y2].reshape(-1, 2, 2)), **line))
        ax.autoscale_view()
    elif mark.kind == "band":
        ax.fill_between(x, y, y2, **area)
    elif mark.kind == "bars":
        ax.bar(x, y2 - y, x2 - x, y, align="edge", **area)
    elif mark.kind == "rule":
        for rule, places in ((ax.axvline, x), (ax.axhline, y)):
            for at in places:
                rule(at, **line)
                line["label"] = None
    elif mark.kind == "remark":
        style |= {"transform": ax.transAxes, "ha": "center", "va": "center"}
        ax.text(x[0], y[0], mark.text, **style, **as_typed(mark.text))


def _set_axis(axis: Axis, ax: Axes, which: str) -> None:
    own, set_scale = getattr(ax, f"{which}axis"), getattr(ax, f"set_{which}scale")
    if axis.scale == "sqrt":
        set_scale(
            "function", functions=(lambda v: np.sign(v) * abs(v) ** 0.5, lambda r: r * abs(r))
        )
    elif axis.scale == "log":
        set_scale("log")
    if axis.ticks is not None:
        lettering = as_typed("".join(axis.names)) if axis.names else {}
        own.set_ticks(axis.ticks, axis.names, **lettering, **(_SLANT if axis.slanted else {}))
        own.set_ticks([], minor=True)
    elif which == "x" and axis.scale == "linear":
        ax.locator_params("x", nbins=5)  # more figures such as -0.175 would run together
    if axis.limits is not None:
        ax.set(**{f"{which}lim": axis.limits})
    own.set_label_text(axis.label, **as_typed(axis.label))


def _place_labels(panel: Panel, ax: Axes) -> None:
    from matplotlib.font_manager import FontProperties

    labels = [mark for mark in panel.marks if mark.kind == "label"]
    if not labels:
        return
    ax.get_xlim()  # settles limits that follow the marks
    figure: Any = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)  # settles the size of the axes
    size = np.array(ax.bbox.size) * 72 / figure.dpi
    height = FontProperties(size="small").get_size_in_points()

    def in_points(mark: Mark) -> Any:
        return (ax.transScale + ax.transLimits).transform(np.c_[mark.x, mark.y]) * size

    lines = [in_points(mark) for mark in panel.marks if mark.kind == "line"]
    taken: list[Any] = [(at, _CLEAR) for m in panel.marks if m.shape for at in in_points(m)]
    for mark in labels:
        half = np.array([0.33 * len(mark.text), 0.55]) * height + 1
        points, offsets = in_points(mark), np.array(mark.sides) * (half + _CLEAR + 0.1)
        free = [
            (sum(_meets(line, centre, half) for line in lines), k, offset)
            for k, offset in itertools.product(range(len(points)), offsets)
            if ((half <= (centre := points[k] + offset)) & (centre <= size - half)).all()
            and not any((abs(centre - c) < half + h).all() for c, h in taken)
        ]
        if not free:
            continue
        met, k, offset = min(free, key=lambda place: place[0])
        taken.append((points[k] + offset, half))
        style: dict[str, Any] = as_typed(mark.text) | {
            "size": "small",
            "ha": "center",
            "va": "center",
        }
        style |= {"textcoords": "offset points", "color": mark.colour}
        style |= {"bbox": {"facecolor": "white", "linewidth": 0, "pad": 1.5}} if met else {}
        ax.annotate(mark.text, (mark.x[k], mark.y[k]), tuple(offset), **style)


def _meets(line: Any, centre: Any, half: Any) -> bool:
    """Whether a segment enters a box: neither axis, nor the segment's normal, separates them."""
    reach = np.diff(line, axis=0) / 2
    apart = line[:-1] + reach - centre
    across = abs(reach[:, 0] * apart[:, 1] - reach[:, 1] * apart[:, 0])
    near = (abs(apart) <= half + abs(reach)).all(axis=1)
    return bool((near & (across <= abs(reach) @ half[::-1])).any())


def _finish(ax: Axes, title: str, columns: int) -> None:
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
    ax.set_title(title, loc="left", pad=pad, **as_typed(title))
    ax.spines[["top", "right"]].set_visible(False)
