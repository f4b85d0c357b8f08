"""Terms whose value on a row depends on other rows: lags, windows and means by group."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field

from krcd.errors import FormulaError
from krcd.findings import Finding, named

# Calls that read the rows before or after, whose order therefore matters.
_IN_ORDER = {"lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill"}
_IN_ORDER |= {"interpolate", "cumsum", "cumprod", "cummin", "cummax", "cumcount"}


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
    collapsed: bool = False  # a row stands for several
    notes: dict[str, str] = field(default_factory=dict)

    def lags_within_entity(self, node: ast.AST, text: str, own_lag: bool) -> list[ast.Call]:
        """The calls of `lag` to be given the entity. `own_lag` is for a caller's own function."""
        if self.collapsed:
            raise FormulaError(
                f"{text} reads other rows, and with {named('frequencies')} a row stands for "
                "several. Compute it as a column first."
            )
        calls = list(_ungrouped(node))
        if not calls:
            return []
        if self.entity and not own_lag and all(called_name(call) == "lag" for call in calls):
            self.notes[text] = Finding(
                "lag", f"{text} is taken within each {self.entity}, in the order of the rows."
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
            self.notes[text] = Finding(
                "lag",
                f"{text} runs on from one {self.groups} into the next. To stay within each, write "
                f"it as in {within}.",
            )
        return []
