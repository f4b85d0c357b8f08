"""Terms whose value on a row depends on other rows: lags, windows and means by group."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krcd.data.frames.table import DataTable
from krcd.errors import FormulaError, KRCDError

if TYPE_CHECKING:
    from krcd.data.formula.expressions import Expression

# Calls that read the rows before or after, whose order therefore matters.
_IN_ORDER = {"lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill"}
_IN_ORDER |= {"interpolate", "cumsum", "cumprod", "cummin", "cummax", "cumcount"}
_TRIAL_ROWS = 2000


def called_name(node: ast.AST) -> str:
    """`log` for both `log(x)` and `np.log(x)`; "" for anything but a call."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", None) or getattr(function, "id", "")


def _chain(node: ast.AST) -> set[str]:
    """The calls of `x.groupby(g).shift(1)`, but not those among their arguments."""
    names = set()
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        names.add(called_name(node))
        node = node.func if isinstance(node, ast.Call) else node.value
    return names


def reads_other_rows(node: ast.AST) -> bool:
    """Such a call is computed as a stored column would be: on all rows, before any is left out."""
    return bool(_chain(node) & {*_IN_ORDER, "transform"})


def _ungrouped(node: ast.AST) -> Iterator[ast.Call]:
    if "groupby" in _chain(node):
        return
    if isinstance(node, ast.Call) and called_name(node) in _IN_ORDER:
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _ungrouped(child)


@dataclass
class Neighbours:
    """Keeps a lag from running on from one unit of a panel into the next."""

    entity: str | None = None
    absorbs: bool = False
    groups: str | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def lags_within_entity(self, node: ast.AST, text: str, own_lag: bool) -> list[ast.Call]:
        """The calls of `lag` to be given the entity. `own_lag` is for a caller's own function."""
        calls = list(_ungrouped(node))
        if not calls:
            return []
        if self.entity and not own_lag and all(called_name(call) == "lag" for call in calls):
            self.notes[text] = (
                f"{text} is taken within each {self.entity}, in the order of the rows."
            )
            return calls
        # The order of the fixed effects does not say which of them is the unit.
        unit = self.entity or ("unit" if self.absorbs else self.groups)
        within = f"x.groupby({unit}).shift(1)"
        if self.entity or self.absorbs:
            raise FormulaError(
                f"{text} would run on from one unit of the panel into the next. Sort the rows by "
                f"time and name the unit, as in {within}."
            )
        if self.groups:
            self.notes[text] = (
                f"{text} runs on from one {self.groups} into the next. To stay within each, write "
                f"it as in {within}."
            )
        return []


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
