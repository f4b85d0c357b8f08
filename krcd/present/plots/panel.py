"""A plot as plain values. `render` draws it with matplotlib, and the R package in base graphics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from krcd._typing import Floats
from krcd.present.formats.escape import printable
from krcd.present.formats.plain import plain
from krcd.present.formats.text import width, wrap

# Told apart with any common colour blindness.
BLUE, ORANGE, GREY, BLACK = "#0072b2", "#d55e00", "#777777", "#000000"
SHAPES = ("diamond", "circle", "square", "up", "down", "thick_plus", "cross")
# From a point to its label's centre, in half-sizes of the label.
BESIDE = ((1, 1), (1, -1), (1, 0), (-1, 1), (-1, -1), (0, 1), (0, -1), (-1, 0))
ON = ((0, 0),)
# Past this, a name would crowd out the plot.
LONGEST_NAME = 72
_RATIO_TICKS = np.outer(10.0 ** np.arange(-3, 4), [1, 1.2, 1.5, 2, 3, 5, 7, 8.5]).ravel()

Values = Sequence[float] | Floats


@dataclass(frozen=True)
class Mark:
    """Something drawn, in the data's units. By `kind`:

    line     through (x, y), with a marker at each if it has a `shape`; see `steps`
    points   a marker at each (x, y)
    errors   a segment from each (x, y) to (x2, y2)
    band     the area between y and y2, along x
    bars     a rectangle from each (x, y) to (x2, y2)
    rule     a line across the panel at each x, and at each y
    label    `text` at the (x, y) and side that covers no marker or label and meets the fewest
             lines, or else nowhere. It breaks any line that it must lie on
    remark   `text` at (x, y), which are here parts of the panel's width and height
    """

    kind: Literal["line", "points", "errors", "band", "bars", "rule", "label", "remark"]
    x: Values = ()
    y: Values = ()
    x2: Values = ()
    y2: Values = ()
    colour: str = BLUE
    legend: str | None = None
    width: float = 1.5  # of a line, in points
    dash: Literal["solid", "dashed", "dotted"] = "solid"
    shape: str | None = None  # one of SHAPES, or "plus"
    size: float = 4  # of a marker, in points
    hollow: bool = False
    whole: bool = False  # a marker on the panel's edge is not cut
    opacity: float = 0.22  # of a band or bars
    text: str = ""
    sides: Sequence[tuple[int, int]] = BESIDE
    name: str | None = None  # never shown: a program finds the mark by it


@dataclass(frozen=True)
class Axis:
    """What is None is the renderer's to choose."""

    label: str = ""
    limits: tuple[float, float] | None = None
    scale: Literal["linear", "log", "sqrt"] = "linear"
    ticks: Values | None = None
    names: Sequence[str] | None = None  # of the ticks
    slanted: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]  # the later lie on top
    inches: tuple[float, float] = (5.0, 3.9)
    legend_columns: int = 2

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))


def steps(x: Values, y: Values) -> tuple[Floats, Floats]:
    """The corners of a line, or of a band's edge, that holds each y until the next x."""
    return np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]


def round_ticks(end: float) -> Floats:
    """From 0 to `end` in at most six steps, of 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(end / 6))
    step = next(digit * decade for digit in (1, 2, 5, 10) if 6 * digit * decade >= 0.999 * end)
    return step * np.arange(end / step + 1e-9)


def percent_axis(label: str, limits: tuple[float, float], ticks: Values, **more: Any) -> Axis:
    return Axis(label, limits, ticks=ticks, names=[f"{100 * at:.3g}%" for at in ticks], **more)


def ratio_axis(label: str, lowest: float, highest: float) -> Axis:
    low, high = np.clip([min(lowest, 1), max(highest, 1)], 1e-3, 1e3)
    margin = (high / low) ** 0.06
    ticks = [1.0]
    for side in (_RATIO_TICKS[_RATIO_TICKS > 1], _RATIO_TICKS[_RATIO_TICKS < 1][::-1]):
        last = 1.0
        for tick in side[(side >= low / margin) & (side <= high * margin)]:
            if abs(np.log(tick / last)) > np.log(high / low) / 7:
                ticks.append(last := float(tick))
    if len(ticks) < 3:
        ticks = sorted({1.0, *(float(f"{end:.3g}") for end in (low, high))})
    limits = float(low / margin), float(high * margin)
    return Axis(label, limits, "log", sorted(ticks), [f"{tick:.3g}" for tick in sorted(ticks)])


def axis_label(lead: str, name: str, columns: int = 46) -> str:
    """`lead` and then a column's `name`, in lines of at most `columns`."""
    whole = f"{lead} {shortened(name)}"
    return whole if width(whole) <= columns else "\n".join([lead, *wrap(shortened(name), columns)])


def shortened(name: str, longest: int = LONGEST_NAME) -> str:
    """Both ends stay, since similar names often differ only in their last characters."""
    name = printable(name)
    if width(name) <= longest:
        return name
    keep = longest // 2
    while width(short := f"{name[:keep]}…{name[-keep:]}") > longest:
        keep -= 1
    return short
