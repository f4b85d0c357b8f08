"""A study made from NumPy arrays is a view of them, and so sees the caller's later edits."""

from __future__ import annotations

import numpy as np

from krcd.data.study import Study
from krcd.errors import DataError
from krcd.rows.memory import MemoryRows
from krcd.rows.sparse import SparseColumns


def fingerprint(study: Study) -> tuple[int, ...] | None:
    """Sums of the values' bits, exact in any order. Dask's rows check themselves as they are read.

    Some rows are also summed apart, so that sorting a column changes them too.
    """
    if not isinstance(study.rows, MemoryRows):
        return None
    data = study.rows.data
    x = None if isinstance(data.x, SparseColumns) else data.x  # sparse columns are a copy
    bits = (a.view(np.uint64) for a in (data.y, data.t, x, data.weights) if a is not None)
    return tuple(int(part.sum()) for values in bits for part in (values, values[::17]))


def require_unchanged(study: Study, then: tuple[int, ...] | None) -> None:
    if fingerprint(study) != then:
        raise DataError("The data changed after the test was run. Run the test again.")
