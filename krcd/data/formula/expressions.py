"""A formula's operands: which names are columns, and the Python that computes the rest."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.formula import transforms
from krcd.data.formula.comparisons import Sought, in_stored_precision, sought_in, with_codes
from krcd.data.formula.neighbours import Neighbours, called_name, reads_other_rows
from krcd.data.formula.operators import count_truths, parse_term
from krcd.data.frames.dtypes import TextProfile, is_text, to_numbers
from krcd.data.frames.table import DataTable
from krcd.data.scanner import NAME, PIECE
from krcd.errors import FormulaError, KRCDError, LimitError, did_you_mean, outside_caller
from krcd.foreign_syntax import foreign_term, varying_slopes

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?")
_SLOT = re.compile(r"_column\d+_")
_CATEGORIZES = re.compile(r"(C|factor)\(_column\d+_[,)]")
_AS_LABELS = r"\.(astype|map|apply)\('?(str|string|category|object)'?\)"
_HANDLES_TEXT = re.compile(r"""["']|\.str\b|\.map\(""")

# Calls that deal with missing values themselves, so that their input's gaps cost no rows.
_FILLS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "combine_first"}


@dataclass(frozen=True)
class Expression:
    """A column, or Python source in which each column is a slot such as `_column0_`."""

    text: str = field(compare=False)  # as shown to the user
    slots: tuple[tuple[str, str], ...]  # (slot, column)
    source: str | None = None  # None for a bare column
    # The columns whose value on a row enters the result on that row.
    reads: frozenset[str] = field(default=frozenset(), compare=False)
    fills: frozenset[str] = field(default=frozenset(), compare=False)
    # Text is passed on as text, even if it looks like numbers.
    verbatim: bool = field(default=False, compare=False)
    names: Mapping[str, Any] = field(default_factory=dict, compare=False)  # from the caller
    helpers: tuple[str, ...] = field(default=(), compare=False)
    sought: tuple[Sought, ...] = field(default=(), compare=False)

    @classmethod
    def column(cls, name: str) -> Expression:
        return cls(name, (("", name),), reads=frozenset([name]))

    @property
    def columns(self) -> list[str]:
        return [name for _, name in self.slots]

    def takes_as_labels(self, column: str) -> bool:
        """Whether the column is used as labels, so that 1 is not "1.0" and long ids stay apart."""
        slot = next(slot for slot, name in self.slots if name == column)
        grouping = re.search(rf"(groupby\([^()]*|by=){slot}", self.source or "")
        spelt = re.search(rf"{slot}{_AS_LABELS}", self.source or "")
        return bool(grouping or spelt or _CATEGORIZES.match(self.source or ""))

    def resolve(self, node: ast.expr) -> Any:
        """What a name in the source, such as `log` or `np.log`, stands for; None if unknown."""
        if isinstance(node, ast.Attribute):
            owner = self.resolve(node.value)
            return getattr(owner, node.attr, None) if isinstance(owner, ModuleType) else None
        if not isinstance(node, ast.Name):
            return None
        if node.id in self.helpers:
            return transforms.helper(node.id)
        return transforms.INSERTED.get(node.id, self.names.get(node.id))

    def run(self, inputs: Mapping[str, pd.Series], names: Mapping[str, Any]) -> Any:
        """Evaluate the source on columns that all have the same rows."""
        space = {name: transforms.helper(name) for name in self.helpers}
        space.update(names, **transforms.INSERTED)
        for slot, name in self.slots:
            space[slot] = _operand(inputs[name], self.takes_as_labels(name))
        try:
            return eval(self.source or "", space)
        except KRCDError:
            raise
        except Exception as error:
            raise FormulaError(
                f"Cannot compute {self.text}: {type(error).__name__}: {error}. "
                "Correct the term, or compute it as a column first."
            ) from error


def _operand(series: pd.Series, keep_integers: bool) -> pd.Series:
    """A private copy, with integers as floats so that x**4 cannot overflow."""
    if series.dtype.kind in "iu" and not keep_integers:
        return pd.Series(series.to_numpy(np.float64, na_value=np.nan))
    if series.dtype.kind == "b" and not series.hasnans:
        return pd.Series(series.to_numpy(bool), copy=True)
    return series.reset_index(drop=True).copy()


def caller_scope() -> Mapping[str, Any]:
    """The variables of the first caller outside krcd."""
    frame = outside_caller()[0]
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


class Binder:
    """Turns operands into expressions: calls are functions, and other names are columns first."""

    def __init__(self, table: DataTable, scope: Mapping[str, Any], neighbours: Neighbours) -> None:
        self._table = table
        self._scope = scope
        self._neighbours = neighbours

    def __call__(self, text: str) -> Expression:
        # pandas would index one column by the other.
        if text.partition("[")[0] in self._table and (fix := varying_slopes(text)):
            raise FormulaError(f"{text} is another package's spelling. {fix}")
        try:
            return self._bind(text)
        except (RecursionError, MemoryError) as error:  # Python's parser gives either
            raise LimitError(
                f"The term that begins {text[:40]} is too long, or nests too deeply. Compute it as "
                "a column first, or bracket its parts: I((a + b + ...) + (c + d + ...))."
            ) from error
        except FormulaError as error:
            head = re.split(r"[.(]", text)[0]
            ours = callable(self._scope.get(head)) or text in self._table
            if not ours and (fix := foreign_term(text)):
                raise FormulaError(f"{text} is another package's spelling. {fix}") from error
            raise

    def _bind(self, text: str) -> Expression:
        if re.fullmatch(r"`[^`]+`", text):
            return self._bare(text[1:-1])
        if not re.fullmatch(NAME, text):
            return self._compile(text)
        name, root = self._spelling(text), text.partition(".")[0]
        if name in self._table:
            return self._bare(name)
        if isinstance(self._scope.get(text), list | tuple) or self._dimensions(text) == 1:
            self._table.attach(text, self._scope[text])
        elif self._dimensions(root) == 2 or ".dt." in text:
            return self._compile(text)
        return self._bare(text)

    def _dimensions(self, name: str) -> int:
        shape = getattr(self._scope.get(name), "shape", ())
        return len(shape) if isinstance(shape, tuple) else 0

    def _bare(self, name: str) -> Expression:
        name = self._spelling(name)
        self._table.require(name)
        return Expression.column(name)

    def _spelling(self, name: str) -> str:
        """An accent may be one code point in the formula and two in the data."""
        forms = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
        return next((form for form in forms if form in self._table), name)

    def _compile(self, text: str) -> Expression:
        slots: dict[str, str] = {}
        code = text[1:-1] if text.startswith("{") else text
        source = PIECE.sub(lambda match: self._substitute(match, slots), code)
        try:
            tree = parse_term(source, slots)
        except (SyntaxError, ValueError) as error:
            raise FormulaError(
                f"Cannot read the term {text}. Inside a call write Python, and put a name with "
                "spaces or symbols in backticks: log(`dose mg`)."
            ) from error
        count_truths(tree, text)
        tree = with_codes(tree, slots, self._scope, self._table.value_labels)
        tree = in_stored_precision(tree, slots, self._scope)
        return self._expression(text, self._hoist(text, tree, slots), slots)

    def _substitute(self, match: re.Match[str], slots: dict[str, str]) -> str:
        piece = match[0]
        if piece == "^":
            return "**"
        if match["asked"] or piece.startswith("`"):
            return _slot(self._bare((match["asked"] or piece)[1:-1]).text, slots)
        if match["quoted"] or piece.startswith(".") or _NUMBER.fullmatch(piece):
            return piece
        following = match.string[match.end() :]
        if re.match(r"""\s*=(?!=)|["']""", following):  # a keyword argument, or the r of r"..."
            return piece
        parts = piece.split(".")
        called = bool(re.match(r"\s*\(", following))
        root = self._scope.get(parts[0])
        if called and (parts[0] in ("np", "pd", "contr") or isinstance(root, ModuleType)):
            meant = parts[0] in self._table and hasattr(pd.Series, parts[-1])
            if not meant or parts[0] in ("np", "pd"):
                return piece
        for end in range(len(parts) - called, 0, -1):
            name = self._spelling(".".join(parts[:end]))
            if name in self._table or (end == 1 and self._borrow(name)):
                self._table.require(name)
                return ".".join([_slot(name, slots), *parts[end:]])
        return piece

    def _borrow(self, name: str) -> bool:
        """Take a caller's array as a column, if it has a value for each row."""
        values = self._scope.get(name)
        if not isinstance(values, np.ndarray | pd.Series | pd.Categorical) or values.ndim != 1:
            return False
        if self._table.length is None and self._table.names and not self._table.partitioned:
            self._table[self._table.names[0]]
        if len(values) != self._table.length:
            return False
        self._table.attach(name, values)
        return True

    def _hoist(self, text: str, node: Any, slots: dict[str, str]) -> Any:
        """Replace each call that reads neighbouring rows by a column computed on all rows."""
        if reads_other_rows(node) and not self._table.partitioned:
            name = _SLOT.sub(lambda slot: slots[slot[0]], ast.unparse(node))
            own_lag = callable(self._scope.get("lag"))
            for call in self._neighbours.lags_within_entity(node, text, own_lag):
                entity = ast.Name(_slot(str(self._neighbours.entity), slots), ast.Load())
                call.keywords.append(ast.keyword("by", entity))
            inner = self._expression(text, node, slots)
            inputs = {column: self._whole(column, inner) for column in inner.columns}
            # A caller's frame is matched by position, as the columns are.
            names = {key: self._by_row(key, value) for key, value in inner.names.items()}
            self._table.attach(name, by_position(inner.run(inputs, names), text))
            return ast.Name(_slot(name, slots), ast.Load())
        for attribute, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, attribute, self._hoist(text, child, slots))
            elif isinstance(child, list):
                child[:] = [self._hoist(text, c, slots) if c is not None else c for c in child]
        return node

    def _by_row(self, name: str, value: Any) -> Any:
        if not isinstance(value, pd.DataFrame) or len(value) != self._table.length:
            return value
        self._table.check_index(name, value)
        return value.reset_index(drop=True)

    def _whole(self, name: str, user: Expression) -> pd.Series:
        series, verbatim = self._table[name], user.verbatim or user.takes_as_labels(name)
        if not verbatim and is_text(series) and TextProfile.of(series).is_numeric(name):
            return to_numbers(series)
        return series

    def _expression(self, text: str, tree: ast.expr, slots: dict[str, str]) -> Expression:
        nodes = list(ast.walk(tree))
        used = dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name))
        local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)} | {*transforms.INSERTED}
        called = {called_name(n) for n in nodes if isinstance(getattr(n, "func", None), ast.Name)}
        names, helpers = {}, []
        for name in used:
            if name in slots or name in local:
                continue
            usable = name in self._scope and (name not in called or callable(self._scope[name]))
            if usable and not (name in ("C", "I") and name in called):
                names[name] = self._scope[name]
            elif transforms.is_helper(name):
                helpers.append(name)
            elif name in called:
                hint = did_you_mean(name, transforms.HELPERS) or " Define or import it first."
                raise FormulaError(f"{text} calls {name!r}, which is not a known function.{hint}")
            else:
                self._table.require(name)
        mine = tuple((slot, name) for slot, name in slots.items() if slot in used)
        source = ast.unparse(tree)
        if _SLOT.fullmatch(source):
            return Expression(text, (("", slots[source]),), reads=frozenset([slots[source]]))
        filled = [ast.unparse(node) for node in nodes if called_name(node) in _FILLS]
        expression = Expression(
            text,
            mine,
            source,
            reads=frozenset(name for _, name in mine),
            fills=frozenset(name for slot, name in mine if any(slot in call for call in filled)),
            verbatim=bool(_CATEGORIZES.match(source) or _HANDLES_TEXT.search(source)),
            names=names,
            helpers=tuple(helpers),
            sought=sought_in(tree, slots, self._scope),
        )
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            _refuse_spare_arguments(expression.resolve(call.func), len(call.args), text)
        return expression


def _refuse_spare_arguments(function: Any, given: int, text: str) -> None:
    """NumPy takes a spare argument for the place of its output, and ignores its values."""
    if not isinstance(function, np.ufunc) or given <= function.nin:
        return
    name = function.__name__
    fix = (
        "Leave the others out." if function.nin == 1 else f"Nest it: np.{name}(a, np.{name}(b, c))."
    )
    if function is np.log:
        fix = "For another base write I(log(x) / log(base))."
    takes = "one argument" if function.nin == 1 else f"{function.nin} arguments"
    raise FormulaError(f"In {text}, {name} takes {takes} and got {given}. {fix}")


def by_position(values: Any, text: str) -> Any:
    """A term's result without its index, which must show that the rows kept their order."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if not values.index.equals(pd.RangeIndex(len(values))):
        raise FormulaError(
            f"{text} returns its rows under another index, so they may be out of order. "
            "Compute it as a column first."
        )
    return values.array if isinstance(values, pd.Series) else values


def _slot(name: str, slots: dict[str, str]) -> str:
    known = (slot for slot, column in slots.items() if column == name)
    slot = next(known, f"_column{len(slots)}_")
    slots[slot] = name
    return slot
