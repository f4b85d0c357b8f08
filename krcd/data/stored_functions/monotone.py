"""Whether one column is a function of another, whatever the function and however it was rounded.

Along the sorted values of its argument a function turns a few times at most, and rounding adds no
turn. A column with any noise of its own turns at every other step.
"""

from __future__ import annotations

from enum import Enum

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.stored_functions.rounding import PRECISION, half_unit, rounding_error, within

_MOST_TURNS = 8
# Fewer distinct values, as when a treatment is given by cluster, may fall in order by chance.
_MANY_VALUES = 30
_MANY_FOR_A_STEP = 200
_MANY_GRADES = 8  # evenly spaced values, such as years of schooling
_PLATEAU = 5  # distinct values on either side of a step
FEWEST_ROWS = 10  # that differ from a column's usual value
_VALLEY = 2.4  # how much denser the argument is on both sides of a step than at it


class Verdict(Enum):
    NO = 0
    PERHAPS = 1
    YES = 2


def unusual_rows(columns: Floats) -> Ints:
    """In each column, the rows off the middle value: few for the indicator of a rare level."""
    middle = np.partition(columns, len(columns) // 2, axis=0)[len(columns) // 2]
    return np.count_nonzero(columns != middle, axis=0)


class Argument:
    """A column, sorted once so that many others can be held against it."""

    def __init__(self, values: Floats) -> None:
        self._order = np.argsort(values)
        ordered = values[self._order]
        self._starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
        self._firsts = self._order[self._starts]
        self._levels = ordered[self._starts]
        self._counts = np.diff(np.r_[self._starts, len(values)])

    def determines(self, column: Floats) -> Verdict:
        """A straight line does not count: that is collinearity, which every fit reports."""
        if len(self._levels) < 3:
            return Verdict.NO
        steps = np.diff(column[self._firsts])
        moves = np.flatnonzero(steps)
        rising = steps[moves] > 0
        turns = np.flatnonzero(rising[1:] != rising[:-1]) + 1
        if not len(moves) or len(turns) > _MOST_TURNS or unusual_rows(column) < FEWEST_ROWS:
            return Verdict.NO
        low, high = (
            f.reduceat(column[self._order], self._starts) for f in (np.minimum, np.maximum)
        )
        many = len(self._levels) >= _MANY_VALUES
        if (low < high).any():
            # The argument was rounded afterwards. Then ties may differ, but neighbours stay apart.
            overlaps = (low[1:] < high[:-1]) & (low[:-1] < high[1:])
            # A heap, as at a floor or among the untreated, is no rounding.
            beside = np.maximum(np.r_[0, self._counts[:-1]], np.r_[self._counts[1:], 0])
            heaps = (low < high) & (self._counts > 3 * beside + 10)
            if not many or overlaps.sum() > 2 * len(turns) or heaps.any():
                return Verdict.NO
        elif is_linear(self._levels, low, PRECISION * low.std() / 10):
            return Verdict.NO
        if self._in_valleys(moves):
            return Verdict.NO
        if (low == high).all() and self._is_usual_curve(low):
            return Verdict.YES
        stretches = np.diff(np.r_[0, turns, len(moves)])  # moves from one turn to the next
        plateaus = np.diff(np.r_[-1, moves, len(steps)])  # distinct values between two moves
        curved = stretches.min() >= 3 or (stretches.max() >= 15 and (stretches[1:-1] >= 3).all())
        # At a pole, as that of 1/t, one step changes the sign and crosses the whole range.
        if len(stretches) == 3 and stretches[1] == 1 and stretches[::2].min() >= 3:
            least, most = column[self._firsts].min(), column[self._firsts].max()
            curved |= least < 0 < most and abs(steps[moves[turns[0]]]) == most - least
        stepped = plateaus.min() >= _PLATEAU or (len(moves) > 1 and not len(turns))
        if many and curved and len(moves) >= 15:
            return Verdict.YES
        if many and (stepped or curved) and len(self._levels) >= _MANY_FOR_A_STEP:
            return Verdict.YES
        verdict = self._on_grades(moves, stretches, plateaus)
        likely = stepped and len(self._levels) > 0.6 * _MANY_FOR_A_STEP
        return Verdict.PERHAPS if verdict is Verdict.NO and likely else verdict

    def _on_grades(self, moves: Ints, stretches: Ints, plateaus: Ints) -> Verdict:
        """For an argument that many rows share, each with the same value of the column."""
        counts = self._counts
        if counts.mean() < 3 or (counts[moves] + counts[moves + 1]).sum() < FEWEST_ROWS:
            return Verdict.NO
        gaps = np.diff(self._levels)
        graded = np.isclose(gaps, np.median(gaps)).mean() >= 0.75
        # Being treated at all may be part of a design, such as the period after a reform.
        onset = len(plateaus) == 2 and plateaus[0] == 1 and self._levels[0] == 0
        shaped = len(stretches) == 1 or (len(stretches) == 2 and stretches.min() >= 3)
        if graded and shaped and not onset and len(self._levels) >= _MANY_GRADES:
            return Verdict.YES
        # Round values are doses that someone chose. Others are those of a few clusters.
        chosen = (half_unit(self._levels) >= np.ptp(self._levels) / 500).all()
        return Verdict.PERHAPS if graded or (chosen and len(stretches) == 1) else Verdict.NO

    def _is_usual_curve(self, values: Floats) -> bool:
        levels, error = self._levels, rounding_error(values)
        shapes = [levels**2, levels**3, 1 / levels]
        shapes += [curve(levels) for curve in (np.log, np.log1p, np.sqrt, np.exp)]
        # With no coefficient to fit, even a coarse column is telling.
        if len(np.unique(values)) >= 4 and any(
            (np.abs(values - shape) <= 1.001 * error).all() for shape in shapes
        ):
            return True
        # Whole numbers are exact, and a coarse column would fit anything.
        error = np.where(error > 0.01 * values.std(), PRECISION * values.std(), error)
        if len(levels) == 3:  # any two coefficients would nearly do, so allow none
            return any(within(values - shape, error) for shape in shapes)
        shapes.append(np.c_[levels, levels**2] if len(levels) > 5 else shapes[0])
        return any(is_linear(shape, values, error) for shape in shapes)

    def _in_valleys(self, moves: Ints) -> bool:
        """Whether the column steps where the argument is sparse, as a strong cause of it does."""
        levels, edges = self._levels, np.r_[self._starts, len(self._order)]
        density = self._counts[:-1] / np.diff(levels)
        bounds = np.r_[-1, moves, len(levels) - 1]
        wide = np.flatnonzero(np.minimum(np.diff(bounds)[:-1], np.diff(bounds)[1:]) >= 3)
        if len(wide) < len(moves) / 4:
            return False
        sparse = []
        for move in wide[:: len(wide) // 20 + 1]:
            before, at, after = bounds[move : move + 3]
            reach = np.clip(min(at - before, after - at) // 4, 3, 15)
            first, last = at + 1 - reach, at + reach
            near = (edges[last] - edges[first]) / (levels[last] - levels[first])
            if len(self._order) >= 3 * len(levels):  # with ties, two values tell the density
                near = min(near, (edges[at + 2] - edges[at]) / 2 / (levels[at + 1] - levels[at]))
            sides = min(np.median(density[before + 1 : at]), np.median(density[at + 1 : after]))
            sparse.append(_VALLEY * near < sides)
        return bool(np.mean(sparse) >= 0.5)


def is_linear(shape: Floats, values: Floats, error: Floats) -> bool:
    """Whether the values are linear in the columns of `shape`, to within `error`."""
    design = np.c_[shape] - np.c_[shape].mean(axis=0)
    if not np.abs(design).max() < 1e100:
        return False
    centred = values - values.mean()
    return within(centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0], error)
