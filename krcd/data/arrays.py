"""A study from arrays. Clean NumPy input is used as it is, with no copy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.coding.groupings import has_rounded_ids
from krcd.data.formula.settings import Settings
from krcd.data.named_arrays import numbered, study_from_array_likes
from krcd.data.roles import ARRAY_OPTIONS, SETTINGS
from krcd.data.stored_functions.search import find_stored
from krcd.data.study import Labels, Study
from krcd.errors import OptionError, did_you_mean
from krcd.findings import named
from krcd.limits import MAX_COLUMNS
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows
from krcd.rows.sparse import sparse_matrix

_MISSING = ("drop", "raise")


def check_missing(missing: object) -> None:
    if not isinstance(missing, str) or missing not in _MISSING:
        raise OptionError(
            f'{named("missing")} must be "drop" or "raise", not {missing!r}.'
            f"{did_you_mean(missing, _MISSING)}"
        )


def study_from_arrays(endog: Any, treatment: Any, exog: Any = None, **given: Any) -> Study:
    """Gather arrays whose rows match by position. `given` are the `ARRAY_OPTIONS`."""
    check_missing(missing := given.pop("missing", "drop"))
    settings = Settings.of(given)
    plain = ("groups", "weights", "instruments")
    others = (given[name] for name in given if name not in (*plain, *SETTINGS))
    if settings == Settings() and all(value is None for value in others):
        study = _from_clean_arrays(endog, treatment, exog, *map(given.get, plain))
        if study is not None and not (findings := find_stored(study)).terms:
            return findings.noted_in(study)
    return study_from_array_likes(
        endog, treatment, exog, dict.fromkeys(ARRAY_OPTIONS) | given, missing
    )


def _from_clean_arrays(
    endog: Any, treatment: Any, exog: Any, groups: Any, weights: Any, instruments: Any
) -> Study | None:
    """None for anything that needs a name, a mask, a coding or an error message."""
    if not _is_numeric(endog) or not endog.ndim or not len(endog):
        return None
    rows = len(endog)
    y, t = _clean(endog, rows, 1), _clean(treatment, rows, 1)
    x = np.empty((rows, 0)) if exog is None else _clean(exog, rows, MAX_COLUMNS - 1, compact=True)
    if y is None or t is None or x is None:
        return None
    w = codes = n_groups = z = None
    if weights is not None:
        w = _clean(weights, rows, 1)
        if w is None or w.min() <= 0:
            return None
    if instruments is not None:
        z = _clean(instruments, rows, MAX_COLUMNS)
        if z is None:
            return None
    if groups is not None:
        if not _is_numeric(groups) or groups.shape != (rows,) or not _is_finite(groups):
            return None
        distinct, inverse = np.unique(groups, return_inverse=True)
        codes, n_groups = inverse.astype(np.int64, copy=False), len(distinct)
        if n_groups < 2 or has_rounded_ids(distinct):
            return None
    labels = Labels(
        "y",
        "t",
        numbered("x", x.shape[1]),
        groups=None if groups is None else "groups",
        weights=None if weights is None else "weights",
    )
    block = Block(y[:, 0], t[:, 0], x, None if w is None else w[:, 0], codes, instruments=z)
    return Study(
        MemoryRows(block, n_groups), labels, None if z is None else numbered("z", z.shape[1])
    )


def _is_numeric(values: Any) -> bool:
    return type(values) in (np.ndarray, np.memmap) and values.dtype.kind in "fiu"


def _clean(values: Any, rows: int, most_columns: int, compact: bool = False) -> Floats | None:
    """Finite numbers as a float64 matrix, a view if they were float64 and do not become sparse."""
    if not _is_numeric(values) or values.ndim not in (1, 2) or len(values) != rows:
        return None
    if not 0 < values.size <= rows * most_columns:
        return None
    if compact and values.ndim == 2 and (sparse := sparse_matrix(values.T, *values.shape)):
        return sparse if _is_finite(sparse.values) else None  # type: ignore[return-value]
    matrix = np.asarray(values if values.ndim == 2 else values[:, None], dtype=np.float64)
    if not matrix.flags.aligned:  # a field of a packed record array
        matrix = matrix.copy()
    return matrix if _is_finite(matrix) else None


def _is_finite(values: Any) -> bool:
    # A sum is finite only if every term is. einsum allocates nothing and raises no warning.
    return math.isfinite(np.einsum("ij->" if values.ndim == 2 else "i->", values))
