"""The calls that an error about a fitted model proposes, each with what it leaves out."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from krcd.errors import OptionError
from krcd.findings import call, named, option


def directly(
    formula: str | None = None,
    options: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
) -> str:
    """The call that needs no fitted model, to end a sentence.

    With a `formula` it is whole: it fits the model but for what it is `without`.
    """
    if formula is None:
        return (
            f"call {call('test')}(data, formula), and pass it any family, weights and clusters "
            "that the model has"
        )
    given = [option(name, value) for name, value in (options or {}).items() if value is not None]
    arguments = ", ".join(["data", json.dumps(formula, ensure_ascii=False), *given])
    return f"call {call('test')}({arguments})" + _leaving_out(" and ".join(without))


def _leaving_out(parts: str) -> str:
    return parts and f". That leaves out the model's {parts}"


def not_taken(kind: str, cause: str = "", way_out: str = "", without: str = "") -> OptionError:
    """`cause` follows "as", `way_out` is a sentence, and `without` is what it leaves out."""
    return OptionError(
        f"The {kind} model cannot be carried over{cause and ', as ' + cause}. "
        f"Instead {directly()}{way_out and '. ' + way_out}{_leaving_out(without)}."
    )


def offset_not_taken(kind: str, *, absorbed_rate: bool) -> OptionError:
    if absorbed_rate:
        way_out = "Keep the offset, and write the fixed effects before the bar, as categories"
        return not_taken(kind, "krcd fits no rate beside fixed effects", way_out)
    cause = "krcd takes an offset only for a rate of whole counts, or in a linear model"
    without = "rule that the offset's coefficient is 1, so the estimate may differ"
    return not_taken(kind, cause, "Write the offset as a covariate", without)


def random_effects_not_taken(kind: str, unit: str) -> OptionError:
    way_out = (
        f"Pass {option('groups', unit)} for the pooled estimate, or write | {unit} for that of "
        f"fixed effects. {call('hausman')}(model) tests those against random effects"
    )
    return not_taken(kind, "krcd estimates no effect beside random effects", way_out)


def other_treatment(endogenous: str) -> OptionError:
    return OptionError(
        f"The model cannot have that treatment, as its instruments are for {endogenous}. Leave "
        f"{named('treatment')} out."
    )


def errors_not_taken(name: str) -> OptionError:
    """For errors that allow for correlation in time or space."""
    return OptionError(
        f"The model's {name} errors cannot be carried over. Pass {option('groups')} for the "
        "units, or the long stretches of time, within which rows are correlated. That leaves out "
        "any correlation between them."
    )
