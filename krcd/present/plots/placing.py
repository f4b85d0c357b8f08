"""Small labels inside a plot, each put where it covers no other."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Place = tuple[float, float]
# From a point to its label's centre, in half-sizes of the label.
BESIDE = ((1, 1), (1, -1), (1, 0), (-1, 1), (-1, -1), (0, 1))
ON = ((0, 0),)
_MARKER = 3.0  # points


class Placer:
    """The axes' limits and scales are final. Their size is an estimate until they are drawn."""

    def __init__(self, ax: Axes) -> None:
        self._ax = ax
        self._size = 0.9 * np.array(ax.bbox.size) * 72 / ax.figure.dpi
        self._taken: list[tuple[Any, Any]] = []

    def reserve(self, places: Iterable[Place]) -> None:
        """Keep labels off the markers at these places."""
        self._taken += [(self._in_points(place), _MARKER) for place in places]

    def put(self, text: str, places: Iterable[Place], sides: Iterable[Place], **style: Any) -> None:
        """At the first place and side that is free. If none is, the label is left out."""
        from matplotlib.font_manager import FontProperties

        height = FontProperties(size="small").get_size_in_points()
        half = np.array([0.31 * len(text), 0.55]) * height
        for place in places:
            for side in sides:
                offset = np.array(side) * (half + _MARKER + 0.5)
                centre = self._in_points(place) + offset
                inside = ((half <= centre) & (centre <= self._size - half)).all()
                if inside and not any((abs(centre - c) < half + h).all() for c, h in self._taken):
                    self._taken.append((centre, half))
                    style |= {"size": "small", "ha": "center", "va": "center", "usetex": False}
                    self._ax.annotate(
                        text, place, tuple(offset), textcoords="offset points", **style
                    )
                    return

    def _in_points(self, place: Place) -> Any:
        return (self._ax.transScale + self._ax.transLimits).transform(place) * self._size
