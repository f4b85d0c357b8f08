"""Columns that were computed from the treatment together with other covariates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from krcd._typing import Flags, Floats
from krcd.data.stored_functions.monotone import FEWEST_ROWS, Verdict, unusual_rows
from krcd.data.stored_functions.rounding import PRECISION, half_unit, rounding_error, within

Curve = Callable[[Floats], Floats]

_OF_COVARIATE: tuple[Curve, ...] = (np.positive, np.reciprocal, np.square, np.log)
_OF_TREATMENT: tuple[Curve, ...] = (*_OF_COVARIATE, np.exp)
_SCREEN_ROWS = 160
# Of what a sum of the two leaves unexplained, the most that their product may leave.
_LEFT = 0.12
_NEARLY_NONE = 1e-3
_MANY_VALUES = 20


class Product(NamedTuple):
    """A column that is a curve of the treatment times a curve of its `partner`, centred or not.

    If z = t x then x = z / t, and the one that sorts higher is taken to have been computed.
    """

    evidence: int
    plain: bool  # a product of the two as they are
    precision: int  # 4 bit for bit, 2 to its own rounding, 1 to that of all three, 0 nearly
    column: int
    partner: int


def find_products(t: Floats, x: Floats, of_t: Sequence[Floats] = ()) -> list[Product]:
    """`of_t` are further functions of the treatment. The rows must be in no order."""
    few, found = slice(_SCREEN_ROWS), []
    partners = np.hstack([curve(x[few]) for curve in _OF_COVARIATE])
    factors = [(t, curve) for curve in _OF_TREATMENT] + [(f, _OF_TREATMENT[0]) for f in of_t]
    varied = unusual_rows(x[few]) >= FEWEST_ROWS
    for values, curve in factors:
        pairs = set(_screen(curve(values[few]), partners, x[few], varied))
        if values is t and curve is np.positive and not varied.all():
            # An indicator of a rare level needs all the rows.
            pairs.update(_screen(t, x, x, ~varied & (unusual_rows(x) >= FEWEST_ROWS)))
        for column, place in sorted(pairs):
            form, partner = divmod(place, x.shape[1])
            z, other, other_curve = x[:, column], x[:, partner], _OF_COVARIATE[form]
            precision = _precision(z, values, curve, other, other_curve)
            plain = curve is other_curve is np.positive
            if precision or (precision == 0 and plain):
                evidence = precision + _is_finer(z, other, precision)
                found.append(Product(evidence, plain, precision, column, partner))
    return sorted(found, reverse=True)


def _is_finer(z: Floats, partner: Floats, precision: int) -> bool:
    """Whether z has more digits than its partner, as a computed column has."""
    own, other = (half_unit(values).mean() / values.std() for values in (z, partner))
    # Digits that the partner cannot account for show the opposite, unless all were rounded alike.
    return bool(1.5 * own < other and (precision > 1 or own > 0))


def _screen(f: Floats, partners: Floats, x: Floats, wanted: Flags) -> Iterator[tuple[int, int]]:
    """For each wanted column of x, the few partners whose product with f explains it best."""
    f = f - f.mean()
    if not 0 < (length := np.sqrt(f @ f)) < np.inf:
        return
    base = np.column_stack([np.full(len(f), len(f) ** -0.5), f / length])

    def beyond(columns: Floats) -> Floats:
        return columns - base @ (base.T @ columns)

    def unit(columns: Floats) -> Floats:
        return columns / np.sqrt(np.einsum("ij,ij->j", columns, columns))

    alone = unit(beyond(partners))
    crossed = beyond((partners - partners.mean(axis=0)) * base[:, 1:])
    crossed = unit(crossed - alone * np.einsum("ij,ij->j", alone, crossed))
    columns = np.flatnonzero(wanted)
    targets = unit(beyond(x[:, columns])).T
    unexplained = 1 - np.square(targets @ alone)
    left = 1 - np.square(targets @ crossed) / unexplained
    left[~((unexplained > 1e-10) & (left < 1.5 * _LEFT))] = np.inf
    for row in np.flatnonzero(np.isfinite(left).any(axis=1)):
        for place in np.argsort(left[row])[:4]:
            if np.isfinite(left[row, place]) and place % x.shape[1] != columns[row]:
                yield int(columns[row]), int(place)


def _precision(z: Floats, t: Floats, f: Curve, x: Floats, g: Curve) -> int | None:
    """As in `Product`, or None if z is no product of f(t) and g(x)."""
    first, second = f(t), g(x)
    if not np.isfinite(first * second).all():
        return None
    direct = x / t if f is np.reciprocal else t / x if g is np.reciprocal else first * second
    if np.array_equal(z, direct):
        return 4

    def design(a: Floats, b: Floats) -> Floats:
        a, b = (a - first.mean()) / first.std(), (b - second.mean()) / second.std()
        return np.column_stack([np.ones(len(a)), a, b, a * b])

    def fit(columns: Floats, error: Floats) -> tuple[Floats, Floats]:
        slopes: Any = np.linalg.lstsq(columns / error[:, None], z / error, rcond=None)[0]
        return slopes, z - columns @ slopes

    terms, own = design(first, second), rounding_error(z)
    if not np.isfinite(terms).all():
        return None
    slopes, residuals = fit(terms, own)
    telling = z != np.sort(z)[len(z) // 2]
    cells = len(np.unique((t + 1j * x)[telling]))
    if cells < _MANY_VALUES:  # four coefficients fit a few clusters loosely, whatever they hold
        arms = len(np.unique(t)) == 2 < len(np.unique(z))
        exact = np.abs(residuals).max() <= PRECISION * np.abs(z).max()
        return 2 if exact and (cells >= 6 or arms) else None

    def left(residuals: Floats, error: Floats) -> float:
        return (
            np.square(residuals / error).sum()
            / np.square(fit(terms[:, :3], error)[1] / error).sum()
        )

    if within(residuals, own) and left(residuals, own) <= _LEFT:
        # A rounded result uses its whole last digit. An input, such as an age, is merely recovered.
        exact = np.abs(residuals).max() <= PRECISION * np.abs(z).max()
        return 2 if exact or not within(2 * residuals, own) else 1
    moved = (design(f(t + _input_error(t)), second), design(first, g(x + _input_error(x))))
    error = np.sqrt(own**2 + sum(np.square((shifted - terms) @ slopes) for shifted in moved))
    if not np.isfinite(error).all():
        return None
    residuals = fit(terms, error)[1]
    if within(residuals, error) and left(residuals, error) <= _LEFT / 4:
        return 1
    level = np.ones(len(z))
    return 0 if left(fit(terms, level)[1], level) <= _NEARLY_NONE else None


def _input_error(values: Floats) -> Floats:
    """A column with few values holds counts or codes, which are exact."""
    return rounding_error(values) * (len(np.unique(values)) >= _MANY_VALUES)


def find_multiples(t: Floats, x: Floats) -> list[int]:
    """The columns that are t times, or over, a column not in x that has few values, such as sex."""
    rows = np.flatnonzero(t)[: 6 * _SCREEN_ROWS]
    t, x = t[rows], x[rows]
    many = np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0) >= _MANY_VALUES
    return [
        column
        for column, z in zip(np.flatnonzero(many).tolist(), x[:, many].T, strict=True)
        if _has_few_values(z / t, z) or _has_few_values(z * t, z)
    ]


def _has_few_values(partner: Floats, z: Floats) -> bool:
    """Whether its values, to six digits, recur under different values of z."""
    ordered = np.sort(partner)
    slack = 4 * PRECISION * np.abs(ordered)
    firsts = np.flatnonzero(np.r_[True, np.diff(ordered) > slack[1:]])
    if not 2 <= len(firsts) <= len(z) / 3:
        return False
    lasts = np.r_[firsts[1:], len(z)] - 1
    tight = (ordered[lasts] - ordered[firsts] <= slack[lasts]).all()
    level = np.searchsorted(ordered[firsts], partner, "right") - 1
    # The lag of a treatment that seldom changes has one ratio that recurs, and many that do not.
    recur = np.bincount(np.unique(level + 1j * z).real.astype(np.int64)) >= 3
    recur[ordered[firsts] == 0] = True
    return bool(tight and recur.mean() > 0.5 and len(np.unique(z)) >= 3 * len(firsts))


def find_surfaces(t: Floats, x: Floats) -> dict[int, Verdict]:
    """The columns that a polynomial gives, but only if it crosses t with the other columns."""
    t, x = t[: 3 * _SCREEN_ROWS], x[: 3 * _SCREEN_ROWS]
    width = x.shape[1]
    if not 2 <= width <= 24 or not t.std() > 0:
        return {}
    spread = x.std(axis=0)
    s, u = (t - t.mean()) / t.std(), (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1)
    singles = [(j, j) for j in range(width)]
    pairs = (
        list(itertools.combinations_with_replacement(range(width), 2)) if width <= 6 else singles
    )
    owners = np.array([(-1, -1)] * 4 + singles + pairs + singles * 2 + pairs)
    squares = u[:, [i for i, _ in pairs]] * u[:, [j for _, j in pairs]]
    s = s[:, None]
    additive = np.hstack([np.ones_like(s), s, s * s, s * s * s, u, squares])
    basis = np.hstack([additive, s * u, s * s * u, s * squares])
    gram = basis.T @ basis
    if not np.isfinite(gram).all():
        return {}
    # A little ridge, as the powers of an indicator repeat it.
    gram[np.diag_indices_from(gram)] += 1e-11 * gram.diagonal() + 1e-12
    found = {}
    for column in range(width):
        others = np.flatnonzero((owners != column).all(axis=1))
        if len(np.unique(x[:, column])) < max(2 * len(others), _MANY_VALUES):
            continue
        factor = np.linalg.cholesky(gram[others][:, others])
        gains = solve_triangular(factor, gram[others, 4 + column], lower=True, check_finite=False)
        plain = gains[others < additive.shape[1]]
        before, after = (len(t) - part @ part for part in (plain, gains))
        if before > 1e-6 * len(t) and after < _LEFT / 4 * before:
            residuals = u[:, column] - basis[:, others] @ solve_triangular(factor.T, gains)
            error = np.maximum(rounding_error(x[:, column]) / spread[column], 10 * PRECISION)
            if within(residuals, error) and error.mean() < 0.02:
                found[column] = Verdict.YES
            elif after < _NEARLY_NONE * before:
                found[column] = Verdict.PERHAPS
    return found
