"""Whether a term reads the treatment or the outcome on its own row, or on others."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.formula.expressions import Expression
from krcd.data.formula.neighbours import reads_other_rows
from krcd.data.frames.table import DataTable
from krcd.errors import KRCDError

_TRIAL_ROWS = 2000  # the term is computed twice more, so on few rows


def own_row_only(part: Expression, watched: frozenset[str], table: DataTable) -> Expression:
    """The part, with `reads` rid of those `watched` columns that it reads on other rows."""
    if part.source is None or not (shared := part.reads & watched):
        return part
    if table.partitioned:
        across = any(map(reads_other_rows, ast.walk(ast.parse(part.source))))
        return replace(part, reads=part.reads - watched) if across else part
    across_rows = {name for name in shared if _reads_across(part, name, table)}
    return replace(part, reads=part.reads - across_rows)


def _reads_across(part: Expression, name: str, table: DataTable) -> bool:
    """Shuffle the column among half of the rows, and see whether the other half is affected.

    That holds for anyone's function, and a mean or a spline over all rows is not affected.
    """
    inputs = pd.DataFrame({n: table[n].array[:_TRIAL_ROWS] for n in part.columns}).dropna()
    inputs = inputs.reset_index(drop=True)
    rng, rows = np.random.default_rng(0), np.arange(len(inputs))
    kept = rng.random(len(rows)) < 0.5
    rows[~kept] = rng.permutation(rows[~kept])
    shuffled = inputs.assign(**{name: inputs[name].array[rows]})
    try:
        with np.errstate(all="ignore"):
            before, after = (
                _as_frame(part.run(dict(each.items()), part.names)) for each in (inputs, shuffled)
            )
    except (KRCDError, ValueError, TypeError):  # it fails on these rows, so its spelling stands
        return False
    if before.shape != after.shape or len(before) != len(kept):
        return False
    before, after = before.to_numpy()[kept], after.to_numpy()[kept]
    if before.dtype.kind == after.dtype.kind == "f":
        size = np.abs(before[np.isfinite(before)]).max(initial=0)
        return not np.allclose(before, after, rtol=1e-6, atol=1e-9 * size, equal_nan=True)
    return not pd.DataFrame(before).equals(pd.DataFrame(after))


def _as_frame(result: Any) -> pd.DataFrame:
    if isinstance(result, dict):
        return pd.DataFrame(dict(result.items()))
    return pd.DataFrame(np.asarray(getattr(result, "values", result)))
