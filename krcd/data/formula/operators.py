"""Operators in a term, made to mean on columns what they mean in R and Stata."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from functools import reduce

from krcd.data.scanner import QUOTED
from krcd.errors import FormulaError

_WORDS = {"&": " and ", "|": " or "}


def parse_term(source: str, slots: Collection[str]) -> ast.expr:
    """With `&` and `|` after comparisons. Python reads `age > 50 & male` as `age > (50 & male)`."""
    tree = ast.parse(f"({source}\n)", mode="eval").body
    if any(isinstance(node, ast.BoolOp) for node in ast.walk(tree)):
        return tree
    worded = re.sub(rf"{QUOTED}|[&|]", lambda found: _WORDS.get(found[0], found[0]), source)
    regrouped = ast.parse(f"({worded}\n)", mode="eval").body
    for node in ast.walk(regrouped):
        for operand in node.values if isinstance(node, ast.BoolOp) else ():
            if not any(getattr(inner, "id", None) in slots for inner in ast.walk(operand)):
                return tree  # no condition on the rows, but a mask as in `flags & 4 > 0`
    return _RowByRow().visit(regrouped)


class _RowByRow(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self.visit, node.values))


def count_truths(tree: ast.expr, text: str) -> None:
    """Make booleans 0 and 1 in arithmetic. pandas adds them with `or`, and negates with `not`."""
    conditions: set[ast.expr] = set()
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            conditions |= {node.left, node.right}
        elif isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Pow) and type(node.right) is ast.Compare and "^" in text:
                raise FormulaError(f"In {text}, ^ is a power. For exclusive or, write !=.")
            node.left, node.right = _as_number(node.left), _as_number(node.right)
        elif isinstance(node, ast.UnaryOp) and type(node.op) is ast.USub and node not in conditions:
            node.operand = _as_number(node.operand)


def _as_number(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Constant):
        return node
    return ast.Call(ast.Name("_numeric_", ast.Load()), [node], [])
