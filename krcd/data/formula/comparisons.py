"""Comparisons of a column with a constant, as in `I(sex == 2)`, which must be able to hold."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from krcd.data.formula.neighbours import called_name
from krcd.errors import FormulaError, did_you_mean

_SHOWN = 12
_EQUALITY = {"eq", "ne", "isin"}
_ORDER = {"lt", "le", "gt", "ge", "between"}


class Sought(NamedTuple):
    """The constants that one comparison looks for in a column."""

    column: str
    values: tuple[Any, ...]


class _Site(NamedTuple):
    slot: ast.Name
    constants: tuple[Any, ...]
    equality: bool


def _sites(tree: ast.AST, slots: Mapping[str, str], scope: Mapping[str, Any]) -> Iterator[_Site]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            sides = [node.left, node.comparators[0]]
            equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
            options = [(sides[0], sides[1:]), (sides[1], sides[:1])]
        elif isinstance(node, ast.Call) and called_name(node) in _EQUALITY | _ORDER:
            equality = called_name(node) in _EQUALITY
            owner = getattr(node.func, "value", node.func)
            options = [(owner, node.args[:2]), *((a, node.args[1:2]) for a in node.args[:1])]
        else:
            continue
        for operand, others in options:
            column = operand
            if isinstance(operand, ast.Call) and called_name(operand) == "_stored_":
                column = operand.args[0]
            if isinstance(column, ast.Name) and column.id in slots:
                constants = tuple(c for other in others for c in _constants(other, scope))
                if constants:
                    yield _Site(column, constants, equality)


def _constants(node: ast.expr, scope: Mapping[str, Any]) -> list[Any]:
    try:
        value = scope.get(node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)
    except (ValueError, TypeError):
        return []
    values = list(value) if isinstance(value, list | tuple | set | range) else [value]
    return values if all(isinstance(each, str | Real) for each in values) else []


def sought_in(
    tree: ast.AST, slots: Mapping[str, str], scope: Mapping[str, Any]
) -> tuple[Sought, ...]:
    sites = _sites(tree, slots, scope)
    return tuple(Sought(slots[site.slot.id], site.constants) for site in sites if site.equality)


def with_codes(
    tree: ast.expr,
    slots: Mapping[str, str],
    scope: Mapping[str, Any],
    value_labels: Mapping[str, Mapping[Any, str]],
) -> ast.expr:
    """Where a labelled column is compared with its codes, turn its labels back into them."""
    mappings = {}
    for slot, constants, equality in _sites(tree, slots, scope):
        labels = value_labels.get(slots[slot.id], {})
        numbers = all(isinstance(c, Real) for c in (*constants, *labels))
        coded = any(c in labels for c in constants) if equality else numbers
        if labels and coded and not any(c in labels.values() for c in constants):
            mappings[slot] = {label: code for code, label in labels.items()}, numbers

    class Decoder(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            if node not in mappings:
                return node
            codes, numbers = mappings[node]
            source = f"{node.id}.map({codes!r}).astype({'float' if numbers else 'object'!r})"
            return ast.parse(source, mode="eval").body

    return Decoder().visit(tree)


def in_stored_precision(
    tree: ast.expr, slots: Mapping[str, str], scope: Mapping[str, Any]
) -> ast.expr:
    """Compare a column with a fraction as pandas would, so that rows at a cut-off stay on it."""
    compared = {
        site.slot
        for site in _sites(tree, slots, scope)
        if any(isinstance(c, float) and not c.is_integer() for c in site.constants)
    }

    class Narrower(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            call = ast.Call(ast.Name("_stored_", ast.Load()), [node], [])
            return call if node in compared else node

    return Narrower().visit(tree)


@dataclass(frozen=True)
class LevelLookup:
    """What became of one comparison. Adds up over partitions."""

    absent: tuple[Any, ...]  # those of its constants that no row has
    levels: tuple[Any, ...]  # the first few that the rows have

    @classmethod
    def of(cls, sought: Sought, column: pd.Series) -> LevelLookup:
        words = any(isinstance(value, str) for value in sought.values)
        # A number that no row has is an empty case, and a date is compared with text.
        if column.dtype.kind in "mM" or (column.dtype.kind in "iufb" and not words):
            return cls((), ())
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        levels = pd.Index(column.cat.categories if declared else column.dropna().unique())
        if isinstance(levels, pd.IntervalIndex | pd.DatetimeIndex):
            return cls((), ())
        absent = tuple(value for value in sought.values if value not in levels)
        return cls(absent, tuple(levels[: _SHOWN + 1].tolist()))

    def __add__(self, other: LevelLookup) -> LevelLookup:
        if not (self.levels and other.levels):  # a partition with no value may have no type
            return self if self.levels else other
        levels = tuple(dict.fromkeys(self.levels + other.levels))[: _SHOWN + 1]
        return LevelLookup(tuple(value for value in self.absent if value in other.absent), levels)

    def caution(self, sought: Sought, text: str) -> str | None:
        """Raises if the comparison can never hold, and words it if a part of it cannot."""
        if not self.absent or not self.levels:
            return None
        shown = ", ".join(map(repr, self.levels[:_SHOWN])) + ", ..." * (len(self.levels) > _SHOWN)
        message = (
            f"{text} looks for {', '.join(map(repr, self.absent))}, which is not a level of "
            f"{sought.column!r}. Its levels are {shown}."
        )
        if len(self.absent) < len(sought.values):
            return message
        raise FormulaError(message + (did_you_mean(self.absent[0], self.levels) or " Use one."))
