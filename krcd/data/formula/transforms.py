"""The functions that a formula may call without importing them."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.frames.dtypes import SINGLE
from krcd.errors import LimitError
from krcd.limits import MAX_COLUMNS


@dataclass(frozen=True)
class Categorized:
    """The result of `C(...)`: values to be coded once the levels of all rows are known."""

    values: Any
    contrast: Any = None
    levels: tuple[Any, ...] | None = None


def categorize(
    data: Any, contrast: Any = None, levels: Iterable[Any] | None = None, *, contrasts: Any = None
) -> Categorized:
    chosen = contrasts if contrast is None else contrast
    return Categorized(data, chosen, None if levels is None else tuple(levels))


def _factor(data: Any, *, levels: Iterable[Any] | None = None) -> Categorized:
    return categorize(data, levels=levels)


def identity(values: Any) -> Any:
    return values


def numeric(values: Any) -> Any:
    """An operand of arithmetic. NumPy would add two booleans with `or`."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "b":
        return values.astype(np.float64)
    return values


def stored(values: pd.Series) -> pd.Series:
    """A column that is compared with a fraction. As a double, single precision's 5.7 is 5.6999."""
    return values.astype(np.float32) if values.attrs.get(SINGLE) else values


# The calls that krcd puts into a term.
INSERTED = {"_numeric_": numeric, "_stored_": stored}


def _lag(values: Any, k: int = 1, *, by: pd.Series | None = None) -> pd.Series:
    series = pd.Series(values)
    return (series if by is None else series.groupby(by, observed=True)).shift(k)


_LIGHT: dict[str, Any] = {
    "C": categorize,
    "factor": _factor,
    "I": identity,
    "lag": _lag,
    "np": np,
    "pd": pd,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}
BASES = ("bs", "cr", "cs", "cc", "poly")
SCALINGS = ("center", "scale", "standardize")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "contr")
HELPERS = (*_LIGHT, *BASES, *SCALINGS, *CONTRASTS)


def is_helper(name: str) -> bool:
    return name in HELPERS or hasattr(builtins, name)


def helper(name: str) -> Any:
    if name in _LIGHT:
        return _LIGHT[name]
    if name not in HELPERS:
        return getattr(builtins, name)
    from formulaic.transforms import TRANSFORMS

    found: Any = TRANSFORMS[name]
    return _within_limit(name, found) if name in BASES else found


def _within_limit(name: str, basis: Callable[..., Any]) -> Callable[..., Any]:
    def checked(values: Any, *args: Any, **options: Any) -> Any:
        for size in (*args, *(options.get(key, 0) for key in ("df", "degree", "knots"))):
            width = np.size(size) if np.ndim(size) else size
            if isinstance(width, int) and width > MAX_COLUMNS:
                raise LimitError(
                    f"{name}(...) asks for {width:,} columns, and the limit is {MAX_COLUMNS}. "
                    "Use fewer: the test fits its own curves."
                )
        return basis(values, *args, **options)

    return checked
