"""The term algebra of a formula: `+ - : * / **` and `.`, with terms in the order written."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from krcd.errors import FormulaError, LimitError
from krcd.limits import MAX_COLUMNS

Part = TypeVar("Part")

# Letters, digits and dots, and the accents and vowel signs that \w leaves out.
NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_START = re.compile(rf"\s*(?:(?P<operator>\*\*|[-+*/:^()~])|(?P<name>`[^`]+`|{NAME})|(?P<other>.))")
_BRACKET = re.compile(rf"{QUOTED}|[][(){{}}]")
_TRAILER = re.compile(rf"\s*\(|\[|\.{NAME}")
_OPERATORS = frozenset(["**", *"-+*/:^()~"])
_MAX_TERMS = 4 * MAX_COLUMNS  # leaves room for terms that are subtracted or hold the treatment
_MAX_NESTING = 50


def tokenize(formula: str) -> list[str]:
    """Operators, and operands that are a name or a whole call such as `log(x + 1)`."""
    text, position, tokens = formula.strip(), 0, []
    while match := _START.match(text, position):
        start, position = match.start(match.lastgroup or 0), match.end()
        if match["other"] == "{":
            position = _past_brackets(text, start)
        elif match["other"]:
            raise FormulaError(f"Cannot read {match['other']!r} in {formula!r}. {_mend(match[0])}")
        elif match["name"]:
            while trailer := _TRAILER.match(text, position):
                opens = trailer[0][-1] in "(["
                position = _past_brackets(text, position) if opens else trailer.end()
        tokens.append(text[start:position])
    return tokens


def _mend(character: str) -> str:
    if character.strip() == "|":
        return "Write fixed effects as + C(g), clusters as groups= and instruments as instruments=."
    return "Put arithmetic in I(...), and a name with spaces or symbols in backticks: `dose mg`."


def _past_brackets(text: str, start: int) -> int:
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    raise FormulaError(f"A bracket is never closed in {text!r}. Close it.")


def names_within(text: str) -> list[str]:
    """What may be columns in a term such as `log(distance)`. A plain name has none within it."""
    if not re.search(r"[(`{:*+]", text):
        return []
    found = re.finditer(rf"({QUOTED})|({NAME})(\s*[(=])?", text)
    return [match[2] or match[1][1:-1] for match in found if match[3] is None]


def split_sides(formula: object) -> tuple[list[str], list[str]]:
    """The tokens of the outcome and of the right side."""
    shape = 'Write it as "outcome ~ treatment + covariates".'
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}. {shape}")
    tokens = tokenize(formula) if "~" in formula else []
    if tokens.count("~") != 1 or "~" in (tokens[0], tokens[-1]):
        raise FormulaError(f"The formula {formula!r} needs one ~ between two sides. {shape}")
    return tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]


class Terms(Generic[Part]):
    """Expands tokens to terms. A term is a tuple of parts, to be multiplied together."""

    def __init__(
        self, tokens: list[str], operand: Callable[[str], Part], others: Sequence[Part] = ()
    ) -> None:
        self._text = " ".join(tokens)
        self._tokens = tokens[::-1]
        self._operand = operand
        self._others = others  # what "." stands for
        self._depth = 0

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
                    terms.pop(frozenset(term), None)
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
        if not self._tokens or self._tokens[-1] in _OPERATORS:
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
