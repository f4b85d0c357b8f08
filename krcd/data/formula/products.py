"""Terms that are products or powers of other terms, as `x:male` and `I(x**2)` are beside `x`.

Such a column changes with the origin of x, though the model does not. Its residual on its
lower-order terms does not change, so that is what a flexible basis takes curves of.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Sequence

from krcd.data.formula.neighbours import called_name


def product_terms(terms: Sequence[Sequence[str]]) -> dict[str, list[str]]:
    """Those of degree 2 or more in terms of their own, each with its lower-order terms.

    Each of `terms` is the texts of its parts.
    """
    if not any(len(term) > 1 or re.search(r"[*^]|square|power", term[0]) for term in terms):
        return {}
    trees = {text: _tree(text) for term in terms for text in term}
    by_name = {ast.dump(trees[term[0]]): trees[term[0]] for term in terms if len(term) == 1}
    alone = set(by_name)
    powers = {
        name for name, tree in by_name.items() if (_degree(tree, alone - {name}, set()) or 0) > 1
    }
    alone -= powers
    polynomials: dict[str, tuple[int, set[str]]] = {}  # the degree, and the variables
    for term in terms:
        own = {ast.dump(trees[term[0]])} if len(term) == 1 else set()  # no product of itself
        others, used = alone - own, set[str]()
        degrees = [_degree(trees[text], others, used) for text in term]
        if None not in degrees and (degree := sum(filter(None, degrees))) > 1:
            polynomials[":".join(term)] = degree, used
        elif own:
            polynomials[term[0]] = 1, own
    return {
        text: [name for name, (lower, of) in polynomials.items() if lower < degree and of <= used]
        for text, (degree, used) in polynomials.items()
        if degree > 1
    }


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


def _degree(node: ast.expr, variables: Collection[str], used: set[str]) -> int | None:
    """As a polynomial in `variables`, of which `used` gains those in it. None if it is not one."""
    if (name := ast.dump(node)) in variables:
        used.add(name)
        return 1
    if isinstance(node, ast.Constant):
        return 0
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _degree(node.operand, variables, used)
    if isinstance(node, ast.Call) and called_name(node) in ("square", "power") and node.args:
        node = ast.BinOp(node.args[0], ast.Pow(), [*node.args, ast.Constant(2)][1])
    if not isinstance(node, ast.BinOp):
        return None
    left, right = (_degree(side, variables, used) for side in (node.left, node.right))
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
            if ast.dump(node.left) != own or not (degree := _degree(node, [own], set())):
                return []
            power += degree
        else:
            return []
    return [] if power < 1 or "`" in text else others or [variable] * (power > 1)
