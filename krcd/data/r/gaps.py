"""R's NA in data that rpy2 has already converted, where pandas takes it for a value."""

from __future__ import annotations

import re
import sys
from typing import Any

import numpy as np
import pandas as pd

from krcd.errors import warn

_NA_INTEGER = -(2**31)


def restore_gaps(value: Any, name: str, written: str = ".") -> Any:
    """`value` with each NA missing. Of a frame's columns, only those `written` earn a warning."""
    if "rpy2.robjects.numpy2ri" not in sys.modules:  # pandas2ri loads it too
        return value
    if isinstance(value, pd.Series | np.ndarray):
        return _column(value, name, used=True)
    if isinstance(value, list) and value and isinstance(value[0], pd.DataFrame):
        return [restore_gaps(frame, name, written) for frame in value]
    if isinstance(value, dict):
        return {key: _column(v, str(key), _names(written, key)) for key, v in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    restored = value
    for place, (key, column) in enumerate(value.items()):
        if (mended := _column(column, str(key), _names(written, key))) is not column:
            restored = restored.copy(deep=False)
            restored.isetitem(place, mended)
    return restored


def _names(written: str, column: Any) -> bool:
    return bool(re.search(rf"(?<![\w.])({re.escape(str(column))}(?!\w)|\.(?![\w.]))", written))


def _column(values: Any, name: str, used: bool) -> Any:
    if not isinstance(values, pd.Series | np.ndarray):
        return values
    if values.dtype == np.int32:
        absent = np.asarray(values) == _NA_INTEGER
        if used and absent.any():
            warn(
                f"{name!r} holds {_NA_INTEGER}, which is what rpy2 makes of an integer NA, so it "
                "is read as missing. If it is a true value, convert the column to int64."
            )
    elif values.dtype == object:
        cells = np.asarray(values)
        marks = {kind for kind in set(map(type, cells.flat)) if _is_na(kind)}
        if not marks:
            return values
        absent = np.reshape([type(cell) in marks for cell in cells.flat], cells.shape)
    else:
        return values
    if not absent.any():
        return values
    return (
        values.mask(absent) if isinstance(values, pd.Series) else np.ma.array(values, mask=absent)
    )


def _is_na(kind: type) -> bool:
    return kind.__module__.startswith("rpy2.") and kind.__name__.startswith("NA")
