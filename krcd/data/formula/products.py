"""Terms that are products or powers of other terms, as `x:male` and `I(x**2)` are beside `x`.

Such a column changes with the origin of x, though the model does not. So it may enter a flexible
basis only linearly: the curves and products are those of x itself.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Sequence

from krcd.data.formula.neighbours import called_name


def product_terms(terms: Sequence[Sequence[str]]) -> set[str]:
    """Of `terms`, each the texts of its parts, those of degree 2 or more in terms of their own."""
    if not any(len(term) > 1 or re.search(r"[*^]|square|power", term[0]) for term in terms):
        return set()
    trees = {text: _tree(text) for term in terms for text in term}
    alone = {ast.dump(trees[term[0]]) for term in terms if len(term) == 1}
    found = set()
    for term in terms:
        # A lone term is no product of itself.
        others = alone - {ast.dump(trees[term[0]])} if len(term) == 1 else alone
        degrees = [_degree(trees[text], others) for text in term]
        if None not in degrees and sum(filter(None, degrees)) > 1:
            found.add(":".join(term))
    return found


def _tree(text: str) -> ast.expr:
    """Of a term in Python or in R, without its I(). What cannot be read is a name."""
    source = re.sub(r"`([^`]+)`", _as_name, text).replace("^", "**").strip("{}")
    try:
        node = ast.parse(source, mode="eval").body if len(text) < 500 else None
    except (SyntaxError, ValueError):
        node = None
    if isinstance(node, ast.Call) and called_name(node) == "I" and len(node.args) == 1:
        return node.args[0]
    return node or ast.Name(_as_name(text), ast.Load())


def _as_name(found: re.Match[str] | str) -> str:
    name = found if isinstance(found, str) else found[1]
    return name if name.isidentifier() else f"_{name.encode().hex()}"


def _degree(node: ast.expr, variables: Collection[str]) -> int | None:
    """As a polynomial in `variables`; None if it is not one."""
    if ast.dump(node) in variables:
        return 1
    if isinstance(node, ast.Constant):
        return 0
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _degree(node.operand, variables)
    if isinstance(node, ast.Call) and called_name(node) in ("square", "power") and node.args:
        node = ast.BinOp(node.args[0], ast.Pow(), [*node.args, ast.Constant(2)][1])
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _degree(node.left, variables), _degree(node.right, variables)
    if left is None or right is None:
        return None
    if isinstance(node.op, ast.Pow):
        power = getattr(node.right, "value", None)
        return left * power if isinstance(power, int) else None
    if isinstance(node.op, ast.Add | ast.Sub):
        return max(left, right)
    whole = isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and not right)
    return left + right if whole else None


def multipliers(text: str, variable: str) -> list[str]:
    """What is 0 where the term `text` has no slope in `variable`: age for I(drug * age).

    For a power it is the variable itself. Empty if the term is neither.
    """
    pending, own, others, power = [_tree(text)], ast.dump(_tree(variable)), [], 0
    while pending:
        node = pending.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            pending += [node.right, node.left]
        elif ast.dump(node) == own:
            power += 1
        elif own not in map(ast.dump, ast.walk(node)):
            others += [] if isinstance(node, ast.Constant) else [ast.unparse(node)]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            if ast.dump(node.left) != own or not (degree := _degree(node, [own])):
                return []
            power += degree
        else:
            return []
    return [] if power < 1 or "`" in text else others or [variable] * (power > 1)
