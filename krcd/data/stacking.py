"""Multiple imputations stacked in one frame, as the column that numbers them gives them away."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.frames.dtypes import as_series
from krcd.data.study import Study
from krcd.errors import DataError, warn
from krcd.findings import Finding, option

# As mice, Stata's mi and ice, SAS, SPSS and NHANES name it, and as R mends those names.
_OF_SOFTWARE = re.compile(r"x?(\.imp|_mi_m|_mj|_?imputation_|_?mult_)", re.IGNORECASE)
# These may mean something else, so their counts must match exactly.
_BY_HAND = re.compile(r"(imp|imputation|implicate)[_. ]?(id|no|nr|num|number)?", re.IGNORECASE)


def counter_names(names: Iterable[str]) -> list[str]:
    """Those of the columns whose name suggests that they number imputations."""
    return [name for name in names if _OF_SOFTWARE.fullmatch(name) or _BY_HAND.fullmatch(name)]


def note_stacking(study: Study, columns: Mapping[str, Any]) -> Study:
    """Warn and add a note if one of `columns`, the values of `counter_names`, numbers copies."""
    for name, values in columns.items():
        if copies := _copies(name, values):
            note = Finding(
                "stacked_imputations",
                f"{name} seems to number {copies} stacked imputations. Taken as plain data, each "
                f"row counts {copies} times, and p-values and intervals are far too small. "
                f"Pass {option('imputation', name)} to the test, which pools them.",
            )
            warn(note)
            return study.with_notes(note)
    return study


def _copies(name: str, values: Any) -> int:
    try:
        if hasattr(values, "__dask_graph__"):
            counts = values.value_counts().compute()
        else:
            counts = as_series(values, name).value_counts()
    except (DataError, TypeError):  # not a column of labels
        return 0
    counts = counts[counts > 0]
    # SPSS labels 0 as "Original data".
    numbers = pd.to_numeric(counts.index.astype(str), errors="coerce").to_numpy(np.float64)
    imputed = numbers >= 1
    sizes = counts.to_numpy()[imputed]
    if len(sizes) < 2 or (~imputed).sum() > 1 or sizes.min() < 2:
        return 0
    if not np.array_equal(np.sort(numbers[imputed]), np.arange(1, len(sizes) + 1)):
        return 0
    # A filter on an imputed variable leaves the copies a little unequal.
    slack = 2 if _OF_SOFTWARE.fullmatch(name) else 1
    return len(sizes) if sizes.max() <= slack * sizes.min() else 0
