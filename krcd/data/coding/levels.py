"""Levels as words: how one is shown, found by its name, or known as half of a plain pair."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from krcd.data.coding.spellings import fold
from krcd.errors import OptionError, did_you_mean
from krcd.findings import option

# Words for what happened or was given, and for its absence. Only these choose for the user.
_PLAIN_PAIRS = (
    ("1 yes y true t ja oui si sí sim", "0 no n false f nein nee nej non não nao"),
    ("case cases", "control controls"),
    ("dead died death deceased", "alive living survived survivor censored"),
    ("event failed failure", "censored"),
    (
        "treated treatment treat intervention active experimental drug exposed",
        "control controls placebo sham usualcare untreated unexposed",
    ),
    ("vaccinated", "unvaccinated"),
    ("positive pos", "negative neg"),
    ("present", "absent"),
    ("ever", "never"),
)
_NEGATIONS = ("no", "non", "not", "never", "didnot")
_CODE = re.compile(r"^\W*\d+\W+(?=[^\W\d])")  # as in a survey's "1. Yes"
_SHOWN = 5


def level_text(level: Any) -> str:
    # An integer column is read as floats wherever it has a gap.
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def shown(levels: Sequence[Any]) -> str:
    listed = ", ".join(repr(level_text(level)) for level in levels[:_SHOWN])
    return listed + ", ..." * (len(levels) > _SHOWN)


def plain_order(levels: Sequence[Any]) -> list[Any] | None:
    """The absence and then the presence, if the levels are a pair such as yes and no."""
    if len(levels) != 2:
        return None
    words = fold([_CODE.sub("", level_text(level)) for level in levels])
    for step in (1, -1):
        zero, one = words[::step]
        paired = any(one in ones.split() and zero in zeros.split() for ones, zeros in _PLAIN_PAIRS)
        if paired or any(zero == negation + one for negation in _NEGATIONS):
            return list(levels[::step])
    return None


def find_level(
    name: str, wanted: Any, levels: Sequence[Any], labels: Mapping[Any, str], text: str
) -> Any:
    """The level that the option `name` asks for: as it is, as typed in a shell, or by its code."""
    forms = [wanted]
    with suppress(TypeError, ValueError):
        forms.append(float(wanted))
    forms += [label for code, label in labels.items() if code in forms]
    for matches in (
        *([level for level in levels if level == form] for form in forms),
        [level for level in levels if level_text(level) == level_text(wanted)],
        [level for level in levels if level_text(level).casefold() == str(wanted).casefold()],
    ):
        if len(matches) == 1:
            return matches[0]
    raise OptionError(
        f"{option(name, wanted)} is not a level of {text!r}, which has {shown(levels)} on the rows "
        f"used.{did_you_mean(wanted, map(level_text, levels)) or ' Name one of them.'}"
    )
