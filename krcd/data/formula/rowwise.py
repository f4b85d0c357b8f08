"""Which terms give the same values when computed one partition at a time."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from krcd.data.formula import transforms
from krcd.data.formula.expressions import Expression
from krcd.data.formula.neighbours import called_name
from krcd.errors import FormulaError

_FUNCTIONS = (
    *(*map(transforms.helper, ("C", "factor", "I")), *transforms.INSERTED.values(), abs, round),
    *(np.where, np.clip, np.round, np.select, np.nan_to_num, np.asarray),
    *(pd.isna, pd.notna, pd.to_numeric),
)
_METHODS = {"abs", "astype", "between", "clip", "fillna", "mask", "round", "where", "to_numpy"}
_METHODS |= {"isna", "isnull", "notna", "notnull", "eq", "ne", "lt", "le", "gt", "ge", "pow"}
_LOOKUPS = {"isin", "map", "apply", "replace"}  # row by row, if given no column
_ACROSS_ROWS = {"cat", "get_dummies", "extractall", "freq"}  # of .str and .dt
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Name, ast.keyword)

_FIXES = {
    "poly": "Pass raw=True, or write the column alone: the test fits its own curves.",
    "cut": "Give the edges of the bins as a list.",
    **dict.fromkeys(
        ("bs", "cr", "cs", "cc"),
        "Give knots=, lower_bound= and upper_bound= in place of df, or write the column alone: "
        "the test fits its own curves.",
    ),
}


def require_rowwise(expression: Expression) -> None:
    """Refuse a term unless each row's value is known to depend on that row alone."""
    if expression.source is None:
        return
    tree = ast.parse(expression.source, mode="eval").body
    if culprit := _first_unsafe(tree, expression) if expression.slots else tree:
        fix = _FIXES.get(called_name(culprit), "Add it as a column with data.assign(...).")
        raise FormulaError(
            f"{expression.text} may depend on rows in other partitions of the Dask frame. {fix}"
        )


def _has_column(node: ast.AST, expression: Expression) -> bool:
    slots = dict(expression.slots)
    return any(isinstance(inner, ast.Name) and inner.id in slots for inner in ast.walk(node))


def _first_unsafe(node: ast.AST, expression: Expression) -> ast.AST | None:
    if not _has_column(node, expression):
        return None
    children: list[ast.AST]
    if isinstance(node, _OPERATIONS):
        children = list(ast.iter_child_nodes(node))
    elif isinstance(node, ast.Attribute | ast.Subscript) and (owner := _accessed(node)):
        children = [owner]
    elif isinstance(node, ast.Call) and _is_rowwise_call(node, expression):
        children = [*node.args, *node.keywords]
        if isinstance(node.func, ast.Attribute):
            children.append(_accessed(node.func) or node.func.value)
    else:
        return node
    return next(filter(None, (_first_unsafe(child, expression) for child in children)), None)


def _accessed(node: ast.Attribute | ast.Subscript) -> ast.expr | None:
    """The `x` of `x.dt.year`, `x.str.lower` or `x.str[0]`."""
    through = node.value
    if isinstance(through, ast.Attribute) and through.attr in ("dt", "str"):
        return None if getattr(node, "attr", "") in _ACROSS_ROWS else through.value
    return None


def _is_rowwise_call(call: ast.Call, expression: Expression) -> bool:
    name = called_name(call)
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if isinstance(call.func, ast.Attribute) and _has_column(call.func, expression):
        if name in _LOOKUPS:
            return not any(_has_column(given, expression) for given in [*call.args, *call.keywords])
        return bool(_accessed(call.func)) or (
            name in _METHODS and not {"method", "limit"} & {*options}
        )
    if name in transforms.BASES and name in expression.helpers:
        if name == "poly":
            return getattr(options.get("raw"), "value", None) is True
        fixed = {"lower_bound", "upper_bound"} <= {*options} and len(call.args) == 1
        fixed &= not any(_has_column(given, expression) for given in call.keywords)
        return fixed and not {"df", "constraints"} & {*options}
    function = expression.resolve(call.func)
    if function is pd.cut:
        bins = call.args[1] if len(call.args) > 1 else options.get("bins")
        if isinstance(bins, ast.Name):
            return np.ndim(expression.resolve(bins)) == 1
        return isinstance(bins, ast.List | ast.Tuple)
    if isinstance(function, np.ufunc):
        return function.signature is None
    return any(function is known for known in _FUNCTIONS)


def rewrite_scalings(
    expression: Expression, constants: Callable[[str, Expression], tuple[float, float]]
) -> Expression:
    """Write each `center(x)`, `scale(x)` and `standardize(x)` as `(x - shift) / spread`.

    `constants` is given the function's name and its argument, and returns those two numbers.
    """
    if expression.source is None or not {*transforms.SCALINGS} & {*expression.helpers}:
        return expression

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            name = node.func.id if isinstance(node.func, ast.Name) else ""
            simple = len(node.args) == 1 and not node.keywords
            if not (simple and name in transforms.SCALINGS and name in expression.helpers):
                return self.generic_visit(node)
            argument = f"_numeric_({ast.unparse(node.args[0])})"
            shift, spread = constants(name, replace(expression, source=argument))
            return ast.parse(f"({argument} - {shift!r}) / {spread!r}", mode="eval").body

    tree = Rewriter().visit(ast.parse(expression.source, mode="eval"))
    return replace(expression, source=ast.unparse(tree))
