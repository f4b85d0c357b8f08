"""Operators in a term, made to mean on columns what they mean in R and Stata."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from typing import cast

from krcd.data.scanner import QUOTED
from krcd.errors import FormulaError

_WORDS = {"&": " and ", "|": " or "}
_ASSOCIATIVE: tuple[tuple[type[ast.operator], ...], ...] = (
    (ast.Add, ast.Sub),
    (ast.Mult,),
    (ast.BitAnd,),
    (ast.BitOr,),
)
_LONGEST_CHAIN = 20  # operands that are left as written, since regrouping moves round-off


def parse_term(source: str, slots: Collection[str]) -> ast.expr:
    """With `&` and `|` after comparisons. Python reads `age > 50 & male` as `age > (50 & male)`."""
    tree = _parsed(source)
    if any(isinstance(node, ast.BoolOp) for node in ast.walk(tree)):
        return tree
    worded = re.sub(rf"{QUOTED}|[&|]", lambda found: _WORDS.get(found[0], found[0]), source)
    regrouped = _parsed(worded)
    for node in ast.walk(regrouped):
        for operand in node.values if isinstance(node, ast.BoolOp) else ():
            if not any(getattr(inner, "id", None) in slots for inner in ast.walk(operand)):
                return tree  # no condition on the rows, but a mask as in `flags & 4 > 0`
    return _RowByRow().visit(regrouped)


def _parsed(source: str) -> ast.expr:
    """Python nests `a + b + c + ...` as deeply as it is long, so a long chain is regrouped."""
    root = ast.parse(f"({source}\n)", mode="eval")
    pending: list[ast.AST] = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.BinOp) and len(chain := _chain(node)) > _LONGEST_CHAIN:
            halved = _halved(chain)
            assert isinstance(halved, ast.BinOp)
            node.left, node.op, node.right = halved.left, halved.op, halved.right
            pending += [operand for _, operand in chain]
        else:
            pending += ast.iter_child_nodes(node)
    return root.body


def _chain(node: ast.BinOp) -> list[tuple[ast.operator, ast.expr]]:
    """The operands of a run of + and -, or of *, & or |, each with the operator before it."""
    kinds = next((kinds for kinds in _ASSOCIATIVE if isinstance(node.op, kinds)), None)
    if kinds is None:
        return []
    links, left = list[tuple[ast.operator, ast.expr]](), cast(ast.expr, node)
    while isinstance(left, ast.BinOp) and isinstance(left.op, kinds):
        links.append((left.op, left.right))
        left = left.left
    return [(kinds[0](), left), *reversed(links)]


def _halved(chain: list[tuple[ast.operator, ast.expr]]) -> ast.expr:
    """As a balanced tree, in the same order. The first operator is not read."""
    if len(chain) == 1:
        return chain[0][1]
    first, second = chain[: len(chain) // 2], chain[len(chain) // 2 :]
    operator = second[0][0]
    if isinstance(operator, ast.Sub):  # a - b + c is a - (b - c)
        second = [(ast.Add() if isinstance(op, ast.Sub) else ast.Sub(), x) for op, x in second]
    return ast.BinOp(_halved(first), operator, _halved(second))


class _RowByRow(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _halved([(operator, self.visit(value)) for value in node.values])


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
