"""The calls that describe an outcome: `Surv()` and `strata()`, `cbind()`, and `offset()`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Control, Term
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.scanner import NAME, split_call
from krcd.errors import FormulaError
from krcd.foreign_syntax import unbuilt_model

Bind = Callable[[str], Expression]

CONTROL_OUTCOMES = ("negative_outcomes", "pre_outcome")  # the options that take those calls
_SURV_TYPES = ("right", "counting", "mstate")
# The left sides of packages for Fine and Gray's model, and the columns that R's finegray() makes.
_FINE_GRAY = re.compile(r"(Hist|Event|Crisk|crr|finegray)\(|Surv\(.*\bfg(start|stop|status)\b")
_FRAILTY = re.compile(r"frailty(\.\w+)?")


class Response(NamedTuple):
    """The left side of a formula."""

    outcome: Expression  # the event of `Surv`, or the cases of `cbind`
    time: Expression | None = None
    failures: Expression | None = None
    entry: Expression | None = None
    status: Expression | None = None  # the one column from which an event is computed


def not_built(model: str, text: str) -> FormulaError:
    """The refusal of a kind of survival model, which `text` asks for."""
    return FormulaError(f"{text} asks for {unbuilt_model(model)}")


def read_response(left: list[str], formula: str, bind: Bind) -> Response:
    text = "".join(left).removeprefix("survival::")
    function, arguments, keywords = split_call(text)
    if _FINE_GRAY.match(text):
        raise not_built("fine_gray", text)
    if function == "Surv":
        *entry, time, event = (
            _argument(part, bind) for part in _survival(text, arguments, keywords)
        )
        computed = event.source is not None and len(event.columns) == 1
        status = Expression.column(event.columns[0]) if computed else None
        return Response(event, time, entry=entry[0] if entry else None, status=status)
    if function == "cbind":
        if len(counts := [*arguments, *keywords.values()]) != 2 or (arguments and keywords):
            raise FormulaError(f"{text} needs two counts: cbind(cases, controls).")
        return Response(_argument(counts[0], bind), failures=_argument(counts[1], bind))
    outcomes = TermAlgebra(left, bind).expand()
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or "-" in left:
        raise FormulaError(
            f"The left side of {formula!r} must be one outcome. Put arithmetic in I(...), as in "
            "I(after - before), and a name with spaces or symbols in backticks."
        )
    return Response(outcomes[0][0])


def read_control_outcomes(tokens: list[str], bind: Bind) -> list[Term | Control]:
    """Plain terms, `Surv()` calls, and counts with the `offset()` that is added to them."""
    tokens, offsets = split_offsets(tokens, bind)
    censored: dict[Expression, Control] = {}

    def operand(token: str) -> Expression:
        if split_call(token.removeprefix("survival::"))[0] != "Surv":
            return bind(token)
        event, time, _, entry, _ = read_response([token], token, bind)
        control, stand_in = (
            Control("outcome", event, time=time, entry=entry),
            Expression.column(token),
        )
        censored[stand_in] = control
        return stand_in

    def timed(term: Term) -> Term | Control:
        if len(term) > 1 or not (offsets or term[0] in censored):
            return term
        return censored.get(term[0]) or Control("outcome", term[0], offsets=tuple(offsets))

    return list(map(timed, TermAlgebra(tokens, operand).expand()))


def _survival(text: str, arguments: list[str], keywords: dict[str, str]) -> list[str]:
    """Any entry time, the exit time and the event, with arguments matched as R matches them."""
    if keywords.pop("type", "right").strip("\"'") not in _SURV_TYPES:
        raise not_built("censoring", text)
    places = ("time", "time2", "event")
    shape = (
        "Write Surv(time, event) or Surv(start, stop, event), where the event is 0 for a row that "
        "is censored."
    )
    if unknown := [name for name in keywords if name not in places]:
        raise FormulaError(f"In {text}, Surv takes no {unknown[0]}. {shape}")
    found = keywords | dict(zip((p for p in places if p not in keywords), arguments, strict=False))
    if len(found) < 2 or "time" not in found or len(arguments) + len(keywords) > 3:
        raise FormulaError(f"{text} needs a time and an event. {shape}")
    return [found[place] for place in places if place in found]


def split_offsets(right: list[str], bind: Bind) -> tuple[list[str], list[Expression]]:
    """The tokens of the right side with 0 for each `offset(...)`, and what is inside those."""
    example = 'with one argument: "events ~ T + X + offset(log(years))"'
    return _split_calls(right, "offset", bind, example, several=False)


def split_strata(right: list[str], bind: Bind) -> tuple[list[str], list[Expression]]:
    """The same for the `strata(...)` of a censored outcome, which may each cross several."""
    for token in right:
        function = split_call(token)[0]
        if function == "tt" or _FRAILTY.fullmatch(function):
            raise not_built("time_transform" if function == "tt" else "frailty", token)
    return _split_calls(
        right,
        "strata",
        bind,
        'with only its factors: "Surv(time, event) ~ T + strata(a, b)"',
        several=True,
    )


def _split_calls(
    right: list[str], name: str, bind: Bind, advice: str, several: bool
) -> tuple[list[str], list[Expression]]:
    tokens: list[str] = []
    found = []
    for before, token, after in zip(["+", *right], right, [*right[1:], "+"], strict=False):
        function, arguments, keywords = split_call(token)
        if function == name:
            nested = tokens.count("(") > tokens.count(")")
            misused = keywords or (len(arguments) > 1 and not several)
            if before != "+" or after not in "+-" or nested or misused:
                raise FormulaError(f"{token} must be added as a term of its own, {advice}.")
            found += [_argument(argument, bind) for argument in arguments]
        tokens.append("0" if function == name else token)
    return tokens, list(dict.fromkeys(found))


def _argument(text: str, bind: Bind) -> Expression:
    """Inside a call, operators are arithmetic."""
    if not text:
        raise FormulaError("Surv, strata, cbind and offset take no empty argument. Name a column.")
    if re.fullmatch(rf"{NAME}|`[^`]+`", text):
        return bind(text)
    return replace(bind(f"I({text})"), text=text)
