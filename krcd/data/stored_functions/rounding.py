"""How far a stored value may lie from the one that was computed."""

from __future__ import annotations

import numpy as np

from krcd._typing import Floats

# Six digits, which is what single precision and the common text formats keep.
_PRECISION = 5e-6
# Of a column's standard deviation. Allow for coarser rounding, and any gentle curve would match.
_COARSEST = 0.03


def least_error(values: Floats) -> Floats:
    """What any stored number is allowed."""
    size = np.abs(values)
    return _PRECISION * np.maximum(size, 1e-3 * size.mean())


def rounding_error(values: Floats) -> Floats:
    """Whole numbers and coarse columns are counts, codes or dates, and are taken as exact."""
    half = half_unit(values)
    exact = np.array_equal(values, np.round(values)) or half.mean() > _COARSEST * values.std()
    return np.maximum(0 if exact else half, least_error(values))


def half_unit(values: Floats) -> Floats:
    """Of the last decimal or significant digit that the column has, or 0 if it is not rounded."""
    size = np.abs(values)
    error = np.zeros_like(size)
    magnitude = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min(initial=1))))
    for units in (np.ones_like(size), magnitude / 10):
        for digits in range(8):
            steps = size / units * 10.0**digits
            # Single precision moves a rounded value a little off its grid.
            if (np.abs(steps - np.round(steps)) <= np.minimum(2e-7 * steps, 0.05)).all():
                error = np.maximum(error, units / 10.0**digits / 2)
                break
    return error


def within(residuals: Floats, error: Floats) -> bool:
    """Whether rounding accounts for the residuals of a fit."""
    # Its mean square is a third of its bound's. Both limits leave room for the fit's own error.
    ratios = np.square(residuals / error)
    return bool(ratios.mean() <= 0.42 and ratios.max() <= 9)
