"""The one scanner of formulas: their tokens, and the names in them."""

from __future__ import annotations

import re
from typing import NamedTuple

from krcd.errors import FormulaError
from krcd.findings import option
from krcd.foreign_syntax import stata_interaction

# Letters, digits and dots, and the accents and vowel signs that \w leaves out.
NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_START = re.compile(
    rf"\s*(?:(?P<operator>\*\*|[-+*/:^()~|])|(?P<name>`[^`]+`|{NAME})|(?P<other>.))"
)
_BRACKET = re.compile(rf"{QUOTED}|[][(){{}}]")
_TRAILER = re.compile(rf"\s*\(|\[|\.{NAME}")
OPERATORS = frozenset(["**", *"-+*/:^()~|"])
# Within an operand: a name in Q("..."), quoted text, a bare name, or a power.
PIECE = re.compile(rf"Q\(\s*(?P<asked>{QUOTED})\s*\)|(?P<quoted>{QUOTED})|(?P<name>{NAME})|\^")


_INSTRUMENTED = 'Write instruments as "Y ~ X + [T ~ Z]", or as "Y ~ X | firm | T ~ Z".'


class FormulaParts(NamedTuple):
    """The tokens of each part. `right` opens with the `endogenous` terms, if there are any."""

    left: list[str]
    right: list[str]
    effects: list[str]
    endogenous: list[str]
    instruments: list[str]


def tokenize(formula: str) -> list[str]:
    """Operators, and operands that are a name or a whole call such as `log(x + 1)`."""
    text, position, tokens = formula.strip(), 0, []
    while match := _START.match(text, position):
        start, position = match.start(match.lastgroup or 0), match.end()
        if match["other"] in ("{", "["):
            position = _past_brackets(text, start)
        elif match["other"]:
            raise FormulaError(
                f"Cannot read {match['other']!r} in {formula!r}. {_fix(text, start)}"
            )
        elif match["name"]:
            while trailer := _TRAILER.match(text, position):
                opens = trailer[0][-1] in "(["
                position = _past_brackets(text, position) if opens else trailer.end()
        tokens.append(text[start:position])
    return tokens


def _fix(text: str, position: int) -> str:
    if text[position] == "=" and "(" in text[:position]:  # Stata's (t = z)
        return _INSTRUMENTED
    if text[position] == "#" and (term := re.search(rf"{NAME}(##?{NAME})+", text)):
        return stata_interaction(term[0], absorbed="|" in text[: term.start()])
    return "Put arithmetic in I(...), and a name with spaces or symbols in backticks: `dose mg`."


def _past_brackets(text: str, start: int) -> int:
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    raise FormulaError(f"A bracket is never closed in {text!r}. Close it.")


def split_call(text: str) -> tuple[str, list[str], dict[str, str]]:
    """The function, arguments and keyword arguments of `f(a, b=c)`. Other text has no function."""
    head = re.match(rf"({NAME})\s*\(", text)
    if not head or _past_brackets(text, head.end() - 1) != len(text):
        return "", [], {}
    parts, start, depth = [], head.end(), 0
    for mark in re.compile(rf"{_BRACKET.pattern}|,").finditer(text, start):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth < 0 or (depth == 0 and mark[0] == ","):
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
    keyed = {part: re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", part, re.DOTALL) for part in parts}
    keywords = {found[1]: found[2] for found in keyed.values() if found}
    return head[1], [part for part in parts if not keyed[part]], keywords


def variables(text: str) -> tuple[list[str], bool]:
    """The names in a formula or a term that may be columns, and whether `.` asks for the others.

    Nothing is refused here: faults are reported when the design is built.
    """
    found, everything = [], False
    for piece in PIECE.finditer(text):
        name = piece["name"]
        if piece["asked"] or piece[0].startswith("`"):
            found.append((piece["asked"] or piece[0])[1:-1])
        elif name and re.match(r"\s*(\(|=(?!=))", text[piece.end() :]):
            # A function, a keyword argument, or a method of a column.
            owner = name.rpartition(".")[0]
            found.append("" if owner in ("np", "numpy") else owner)
        elif name == ".":
            everything = True
        elif name and not re.fullmatch(r"[\d.]+", name):
            found.append(name)
    return list(dict.fromkeys(filter(None, found))), everything


def names_within(text: str) -> list[str]:
    """What may be columns in a term such as `log(distance)`. A plain name has none within it."""
    return variables(text)[0] if re.search(r"[(`{:*+]", text) else []


def split_sides(formula: object) -> tuple[list[str], list[str]]:
    """The tokens of the outcome and of the right side."""
    shape = 'Write it as "outcome ~ treatment + covariates".'
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}. {shape}")
    tokens = tokenize(formula) if "~" in formula else []
    misplaced = "~" not in tokens or "~" in (tokens[0], tokens[-1])
    if misplaced or (tokens.count("~") > 1 and not {"|", "("} & {*tokens}):
        raise FormulaError(f"The formula {formula!r} needs one ~ between two sides. {shape}")
    return tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]


def split_formula(formula: object) -> FormulaParts:
    """Instruments are read as linearmodels writes them, `[t ~ z]`, or as fixest does, `| t ~ z`."""
    left, tokens = split_sides(formula)
    right, *others = _between_bars(tokens)
    if not all([right, *others]):
        raise FormulaError(f'{formula!r} needs terms on both sides of its |, as in "T + X | firm".')
    stages = [_unwrapped(part) for part in others if "~" in part]
    effects = [part for part in others if "~" not in part]
    if len(effects) > 1:
        raise FormulaError(
            f"{formula!r} has a third part. {_INSTRUMENTED} Pass clusters as "
            f"{option('groups', 'g')}."
        )
    for place, token in enumerate(right):
        added = {*right[:place][-1:]} <= {"+"} and {*right[place + 1 :][:1]} <= {"+", "-"}
        if token.startswith("[") and added:
            stages.append(tokenize(token[1:-1]))
            right[place] = "1"
    absorbed = effects[0] if effects else []
    stray = any(token == "~" or token.startswith("[") for token in (*left, *right, *absorbed))
    if stray or not all(s.count("~") == 1 and "~" not in (s[0], s[-1]) for s in stages):
        raise FormulaError(f"Cannot read the instruments in {formula!r}. {_INSTRUMENTED}")
    if len(stages) > 1:
        raise FormulaError(
            f"{formula!r} gives instruments twice. All of them serve every endogenous regressor, "
            'so write one part, as in "Y ~ X + [T1 + T2 ~ Z1 + Z2]".'
        )
    if not stages:
        return FormulaParts(left, right, absorbed, [], [])
    tilde = stages[0].index("~")
    endogenous, instruments = stages[0][:tilde], stages[0][tilde + 1 :]
    return FormulaParts(left, [*endogenous, "+", *right], absorbed, endogenous, instruments)


def _between_bars(tokens: list[str]) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for token in tokens:
        if token != "|":
            parts[-1].append(token)
        elif parts[-1].count("(") <= parts[-1].count(")"):
            parts.append([])
        elif len(parts) > 1 and "~" in tokens:  # lfe's (t1 | t2 ~ z)
            parts[-1].append("+")
        else:
            raise FormulaError(
                f"{' '.join(tokens)!r} has a random effect, which the test does not fit. For "
                f"clustered errors pass {option('groups', 'g')}. For fixed effects write "
                '"Y ~ T + X | g".'
            )
    return parts


def _unwrapped(stage: list[str]) -> list[str]:
    """Without the brackets of lfe's `(t ~ z)`."""
    before = stage[: stage.index("~")]
    wrapped = before.count("(") > before.count(")") and (stage[0], stage[-1]) == ("(", ")")
    return stage[1:-1] if wrapped else stage
