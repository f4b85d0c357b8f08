"""The calls that describe an outcome: `Surv(time, event)`, `cbind(cases, controls)`, `offset()`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from krcd.data.formula.expressions import Expression
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.scanner import NAME, split_call
from krcd.errors import FormulaError
from krcd.findings import option, phrase

Bind = Callable[[str], Expression]

_SURV_TYPES = {"counting": "delayed_entry", "mstate": "competing_risks"}


class Response(NamedTuple):
    """The left side of a formula."""

    outcome: Expression  # the event of `Surv`, or the cases of `cbind`
    time: Expression | None = None
    failures: Expression | None = None


def not_built(model: str, text: str) -> FormulaError:
    """The refusal of a kind of survival model, which `text` asks for."""
    factor = phrase("C", r="factor")
    reasons = {
        "delayed_entry": "has delayed entry or covariates that vary in time, which krcd does not "
        "fit. It takes one row a person, followed from time 0: Surv(time, event). For rates over "
        'split follow-up write "event ~ T + X + offset(log(stop - start))", with a term for the '
        "time scale.",
        "competing_risks": "has several kinds of event, and krcd does not fit competing risks. For "
        f"the hazard of one cause, give its code as {option('event')}, or write Surv(time, status "
        "== code). The other causes then count as censoring, so that its risk is overstated.",
        "censoring": "is not censored on the right alone, and krcd fits no other censoring.",
        "strata": "gives each stratum a baseline hazard of its own, which krcd does not fit. If "
        f"the strata's hazards are proportional, write them as a covariate: {factor}(name).",
    }
    return FormulaError(f"{text} {reasons[model]}")


def read_response(left: list[str], formula: str, bind: Bind) -> Response:
    text = "".join(left).removeprefix("survival::")
    function, arguments, keywords = split_call(text)
    if function == "Surv":
        time, event = (_argument(part, bind) for part in _survival(text, arguments, keywords))
        return Response(event, time=time)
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


def _survival(text: str, arguments: list[str], keywords: dict[str, str]) -> list[str]:
    """The time and the event, with arguments matched as R matches them."""
    kind = keywords.pop("type", "right").strip("\"'")
    if kind != "right":
        raise not_built(_SURV_TYPES.get(kind, "censoring"), text)
    places = ("time", "time2", "event")
    shape = "Write Surv(time, event), where the event is 0 for a row that is censored."
    if unknown := [name for name in keywords if name not in places]:
        raise FormulaError(f"In {text}, Surv takes no {unknown[0]}. {shape}")
    if len(arguments) + len(keywords) > 2:
        raise not_built("delayed_entry", text)
    found = keywords | dict(zip((p for p in places if p not in keywords), arguments, strict=False))
    if len(found) < 2 or "time" not in found:
        raise FormulaError(f"{text} needs a time and an event. {shape}")
    return [found[place] for place in places if place in found]


def split_offsets(right: list[str], bind: Bind) -> tuple[list[str], list[Expression]]:
    """The tokens of the right side with 0 for each `offset(...)`, and what is inside those."""
    tokens: list[str] = []
    offsets = []
    for before, token, after in zip(["+", *right], right, [*right[1:], "+"], strict=False):
        function, arguments, keywords = split_call(token)
        if function == "offset":
            nested = tokens.count("(") > tokens.count(")")
            if before != "+" or after not in "+-" or nested or keywords or len(arguments) != 1:
                raise FormulaError(
                    f"{token} must be added as a term of its own, with one argument: "
                    '"events ~ T + X + offset(log(years))".'
                )
            offsets.append(_argument(arguments[0], bind))
        tokens.append("0" if function == "offset" else token)
    return tokens, list(dict.fromkeys(offsets))


def _argument(text: str, bind: Bind) -> Expression:
    """Inside a call, operators are arithmetic."""
    if not text:
        raise FormulaError("Surv, cbind and offset take no empty argument. Name a column.")
    if re.fullmatch(rf"{NAME}|`[^`]+`", text):
        return bind(text)
    return replace(bind(f"I({text})"), text=text)
