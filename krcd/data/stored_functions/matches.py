"""Exact algebraic matches: a column that is a power, root or logarithm of another, or a product.

Each may be shifted, scaled and rounded. The rows must be finite.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats
from krcd.data.stored_functions.rounding import half_unit, least_error, rounding_error, within

Curve = Callable[[Floats], Floats]

# Up to shift and scale, each curve is a cubic or one of the bends.
_SIGNED_BENDS: tuple[Curve, ...] = (lambda t: np.square(t * t), np.reciprocal, np.cbrt, np.exp)
_BENDS: tuple[Curve, ...] = (*_SIGNED_BENDS, np.sqrt, np.log, np.log1p)
_CURVES: tuple[Curve, ...] = (np.square, lambda t: t * t * t, *_BENDS, np.log10, np.log2)
# The most that a match leaves of what a straight line, or a sum, leaves: it must be the bend that
# fits, and not the rounding that is loose.
_LEFT = 0.05
_SPARE_VALUES = 3  # distinct values beyond those that the coefficients fit whatever they are
_MANY_VALUES = 20  # with fewer, as in a few clusters, a match must be exact to six digits
_FEWEST_ROWS = 10  # on which a product is not zero


class Product(NamedTuple):
    """A `column` that was computed from a factor and its `partner`, unless either may have been."""

    column: int
    partner: int
    sure: bool


def find_curves(t: Floats, x: Floats, lines: bool = False) -> list[int]:
    """The columns of x that are a curve of t, and with `lines` those that are t in other units."""
    near = _near_curves(t, x)
    if not near or (distinct := len(np.unique(t))) < 3 - lines:
        return []
    return [j for j in near if _is_curve(x[:, j], t, distinct, lines)]


def _near_curves(t: Floats, x: Floats) -> list[int]:
    """One fit on all the curves at once clears nearly every column."""
    bends = _BENDS if t.min() > -1 else _SIGNED_BENDS
    size = 3 + len(bends)
    rows = np.empty((size + x.shape[1], len(t)))
    rows[0], rows[size:] = t, x.T
    _core.partial_out(rows[:1], 0)
    np.multiply(rows[0], rows[0], out=rows[1])
    np.multiply(rows[1], rows[0], out=rows[2])
    for j, bend in enumerate(bends, 3):
        rows[j] = bend(t)
    left = _core.partial_out(rows, size)[size:]
    return [j for j, share in enumerate(left.tolist()) if share < 4 * _LEFT]


def _is_curve(z: Floats, t: Floats, distinct: int, lines: bool) -> bool:
    error = rounding_error if distinct >= _MANY_VALUES else least_error
    own, moved = error(z), t + error(t)
    if _fits(z, t[:, None], moved[:, None], own):
        return lines
    if _is_trend(z, distinct):
        return False
    if any(_is_rounded(z, curve(t)) for curve in _CURVES):
        return True

    def powers(values: Floats, degree: int) -> Floats:  # as those of a centred column are
        return np.vander((values - t.mean()) / t.std(), degree + 1)[:, :-1]

    shapes = [(curve(t)[:, None], curve(moved)[:, None]) for curve in _CURVES]
    shapes += [(powers(t, degree), powers(moved, degree)) for degree in (2, 3)]
    return any(
        min(distinct, len(np.unique(z))) > shape.shape[1] + _SPARE_VALUES
        and _fits(z, shape, shifted, own, simpler=t[:, None])
        for shape, shifted in shapes
    )


def _is_trend(z: Floats, distinct: int) -> bool:
    """Whether z is evenly spaced, and as fine as t: then it is t that was computed from z."""
    gaps = np.diff(np.unique(z))
    if len(gaps) + 1 < distinct:
        return False
    return bool(np.isclose(gaps, gaps.min(), rtol=0.01, atol=0).mean() > 0.75)


def find_products(factor: Floats, x: Floats) -> Iterator[Product]:
    """The columns of x that are `factor` times another column, each centred or not."""
    for column, partner in _near_products(factor, x):
        z, other = x[:, column], x[:, partner]
        if not _is_product(z, factor, other):
            continue
        # If z = t x then x = z / t, and it may be the ratio that was computed.
        if np.array_equal(other, z / factor) and not np.array_equal(z, factor * other):
            yield Product(partner, column, True)
        else:
            yield Product(column, partner, not _may_be_input(z, factor, other))


def _near_products(factor: Floats, x: Floats) -> Iterable[tuple[int, int]]:
    """Each column and partner whose product with the factor explains what their sum does not."""
    if (size := x.shape[1]) < 2:
        return ()
    rows = np.empty((1 + 2 * size, len(x)))
    plain, alone, crossed = rows[: 1 + size], rows[1 : 1 + size], rows[1 + size :]
    rows[0], alone[:] = factor, x.T
    _core.partial_out(plain, 0)
    np.multiply(alone, rows[0], out=crossed)
    _core.partial_out(rows, 1)
    # Given the factor, each column's correlations with the partners and with their products.
    correlations = np.zeros((size, 2 * size))
    _core.add_products(alone, rows[1:], correlations)
    with_partner, with_product = correlations[:, :size], correlations[:, size:]
    own = with_product.diagonal()
    before = 1 - with_partner * with_partner
    gain = np.square(with_product - with_partner * own) / np.maximum(1 - own * own, 1e-14)
    columns, partners = ((before > 1e-10) & (gain > (1 - _LEFT) * before)).nonzero()
    return zip(columns.tolist(), partners.tolist(), strict=True)


def _may_be_input(z: Floats, f: Floats, x: Floats) -> bool:
    """Whether the digits are those of z recorded, and of x computed as z / f or its percentage."""
    if not f.all():
        return False
    own, other, ratio = half_unit(z), half_unit(x), z / f
    if not _is_rounded(z, f * x):
        for scaled in (ratio, 100 * ratio):
            if _is_rounded(x, scaled) and (np.abs(x - scaled) > other / 2).any():
                return True
    # A rounded result uses its whole last digit. An input, such as an age, is merely recovered.
    shapes = np.array([f, x, f * x])
    _core.partial_out(shapes, 0)
    terms = np.column_stack([np.ones(len(z)), *shapes])
    recovered = (np.abs(z - terms @ np.linalg.lstsq(terms, z, rcond=None)[0]) < own / 2).all()
    return bool(recovered and 2 * other.mean() / x.std() < own.mean() / z.std())


def _is_product(z: Floats, f: Floats, x: Floats) -> bool:
    if np.count_nonzero(z != np.median(z)) < _FEWEST_ROWS:
        return False
    if _is_rounded(z, f * x):
        return True
    cells = len(np.unique(f + 1j * x))
    # Any function of two indicators would fit the four coefficients.
    if cells <= 4 + 1 or len(np.unique(z)) < 3:
        return False
    error = rounding_error if cells >= _MANY_VALUES else least_error

    def terms(a: Floats, b: Floats) -> Floats:
        a, b = (a - f.mean()) / f.std(), (b - x.mean()) / x.std()
        return np.column_stack([a, b, a * b])

    exact, moved = terms(f, x), np.stack([terms(f + error(f), x), terms(f, x + error(x))])
    return _fits(z, exact, moved, error(z), simpler=exact[:, :2])


def _is_rounded(z: Floats, values: Floats) -> bool:
    """With no coefficient to fit, even a coarse column is telling, unless it has a few values."""
    gaps = np.abs(z - values)
    if not gaps.max() <= z.std():
        return False
    half = half_unit(z) * (len(np.unique(z)) > 2 * _SPARE_VALUES)
    return bool((gaps <= half + least_error(z)).all())


def _fits(
    z: Floats, terms: Floats, moved: Floats, own: Floats, simpler: Floats | None = None
) -> bool:
    """Whether z is linear in `terms`, and far from linear in the `simpler` ones.

    `own` is z's rounding error, and `moved` has the terms with each input moved by its own.
    """
    if not (np.abs(terms).max() < 1e100 and np.abs(moved).max() < 1e100):
        return False

    def fit(columns: Floats, error: Floats) -> tuple[Floats, Floats]:
        scale = np.maximum(columns.std(axis=0), 1e-300)
        design = np.column_stack([(columns - columns.mean(axis=0)) / scale, np.ones(len(z))])
        slopes = np.linalg.lstsq(design / error[:, None], z / error, rcond=None)[0]
        return slopes[:-1] / scale, z - design @ slopes

    shifts = np.atleast_2d((moved - terms) @ fit(terms, np.ones(len(z)))[0])
    error = np.sqrt(own**2 + np.square(shifts).sum(axis=0))
    residuals = fit(terms, error)[1]
    if simpler is None or not within(residuals, error):
        return within(residuals, error)
    rest = fit(simpler, error)[1]
    return bool(np.square(residuals / error).sum() <= _LEFT * np.square(rest / error).sum())
