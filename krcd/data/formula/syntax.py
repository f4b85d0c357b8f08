"""The term algebra of a formula: `+ - : * / **` and `.`, with terms in the order written."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from krcd.data.scanner import OPERATORS
from krcd.errors import FormulaError, LimitError
from krcd.limits import MAX_COLUMNS

Part = TypeVar("Part")

_MAX_TERMS = 4 * MAX_COLUMNS  # leaves room for terms that are subtracted or hold the treatment
_MAX_NESTING = 50


class TermAlgebra(Generic[Part]):
    """Expands tokens to terms. A term is a tuple of parts, to be multiplied together."""

    def __init__(
        self, tokens: list[str], operand: Callable[[str], Part], others: Sequence[Part] = ()
    ) -> None:
        self._text = " ".join(tokens)
        self._tokens = tokens[::-1]
        self._operand = operand
        self._others = others  # what "." stands for
        self._depth = 0
        self.idle: list[tuple[Part, ...]] = []  # terms subtracted that were not there

    def expand(self) -> list[tuple[Part, ...]]:
        terms = self._sum()
        if self._tokens:
            raise self._unexpected()
        return terms

    def _take(self, *operators: str) -> str | None:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in operators else None

    def _unexpected(self) -> FormulaError:
        if not self._tokens:
            return FormulaError(f"{self._text!r} ends too soon. Finish its last term or bracket.")
        return FormulaError(
            f"Did not expect {self._tokens[-1]!r} in {self._text!r}. Join terms with +, and put "
            "a name with spaces or symbols in backticks: `dose mg`."
        )

    def _sum(self) -> list[tuple[Part, ...]]:
        terms: dict[frozenset[Part], tuple[Part, ...]] = {}
        sign = self._take("+", "-") or "+"
        while sign:
            while repeated := self._take("+", "-"):
                sign = "+" if sign == repeated else "-"
            for term in self._product():
                if sign == "-":
                    if terms.pop(frozenset(term), None) is None and term:
                        self.idle.append(term)
                elif term:
                    terms.setdefault(frozenset(term), term)
            sign = self._take("+", "-") or ""
        return self._distinct(terms.values())

    def _product(self) -> list[tuple[Part, ...]]:
        terms = self._interaction()
        while operator := self._take("*", "/"):
            right = self._interaction()
            if operator == "*":
                terms = self._distinct([*terms, *right, *self._cross(terms, right)])
            else:
                parents = tuple(part for term in terms for part in term)
                terms = self._distinct([*terms, *self._cross([parents], right)])
        return terms

    def _interaction(self) -> list[tuple[Part, ...]]:
        terms = self._power()
        while self._take(":"):
            terms = self._cross(terms, self._power())
        return terms

    def _power(self) -> list[tuple[Part, ...]]:
        terms = base = self._atom()
        if self._take("**", "^"):
            order = self._tokens.pop() if self._tokens else ""
            if len(base) < 2 or not re.fullmatch(r"[1-9][0-9]{0,5}", order):
                raise FormulaError(
                    f"In {self._text!r}, a power crosses the terms of a sum, as in (a + b)**2. "
                    "For the power of a column write I(x**2)."
                )
            for _ in range(min(int(order), len(base)) - 1):
                terms = self._distinct([*terms, *self._cross(terms, base)])
        return terms

    def _atom(self) -> list[tuple[Part, ...]]:
        if self._take("("):
            self._depth += 1
            if self._depth > _MAX_NESTING:
                raise LimitError(f"Brackets nest over {_MAX_NESTING} deep. Simplify the formula.")
            terms = self._sum()
            if not self._take(")"):
                raise self._unexpected()
            self._depth -= 1
            return terms
        if not self._tokens or self._tokens[-1] in OPERATORS:
            raise self._unexpected()
        if self._take("0", "1"):
            return [()]
        if self._take("."):
            return self._distinct((part,) for part in self._others)
        return [(self._operand(self._tokens.pop()),)]

    def _cross(
        self, left: list[tuple[Part, ...]], right: list[tuple[Part, ...]]
    ) -> list[tuple[Part, ...]]:
        def products() -> Iterator[tuple[Part, ...]]:
            for first in left:
                for second in right:
                    yield tuple(dict.fromkeys(first + second))

        return self._distinct(products())

    def _distinct(self, terms: Iterable[tuple[Part, ...]]) -> list[tuple[Part, ...]]:
        seen: dict[frozenset[Part], tuple[Part, ...]] = {}
        for term in terms:
            seen.setdefault(frozenset(term), term)
            if len(seen) > _MAX_TERMS:
                raise LimitError(
                    f"The formula expands to over {_MAX_TERMS:,} terms, and the limit is "
                    f"{MAX_COLUMNS} columns. Name fewer covariates or interactions."
                )
        return list(seen.values())
