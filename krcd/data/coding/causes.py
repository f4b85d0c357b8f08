"""What each value of a censored outcome's status is: the event, censoring or a competing event."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from krcd.data.coding.levels import level_text, shown
from krcd.data.coding.spellings import fold
from krcd.findings import Finding, option, phrase

# A level, without its case or gaps, that says that no event was seen.
_CENSORED = re.compile(
    r"0|(right)?cens(or(ed|ing)?)?|alive|living|surviv(ed|or|ing)|none|no|noevent|\w+free"
)
# The name of a column that is true where there was no event. CNSR is CDISC's.
_FLAGS_CENSORING = re.compile(r"cnsr|(is)?(censored|alive)|survived")


class Causes(NamedTuple):
    """The levels other than the event. `certain` if the levels themselves say which is censored."""

    censored: tuple[Any, ...]
    competing: tuple[Any, ...] = ()
    certain: bool = True


def means_censored(level: Any) -> bool:
    return bool(_CENSORED.fullmatch(fold([level_text(level)])[0]))


def flags_censoring(column: str) -> bool:
    return bool(_FLAGS_CENSORING.fullmatch(fold([column])[0]))


def sort_causes(
    levels: Sequence[Any],
    event: Any,
    declared: Sequence[Any] | None,
    codes: Mapping[Any, Any],
    stated: bool,
) -> Causes:
    """0, a word such as "censored", or else the first level is censored, as in R.

    `declared` is the order of a factor, which the formula may have `stated`. `codes` are those
    behind a file's labels.
    """
    others = [level for level in levels if level != event]
    known = list(declared or levels)
    if len(others) < 2 and (len(known) < 3 or known[0] in levels):
        return Causes(tuple(others))
    named = [level for level in known if codes.get(level) == 0 or means_censored(level)]
    censored = known[:1] if stated or not named else named
    if event in censored or (len(others) < 2 and not (stated or named)):
        return Causes(tuple(others), certain=len(others) < 2)
    # An order that is not that of sorting was somebody's choice.
    chosen = not codes and not isinstance(known[0], Real) and known != sorted(known, key=str)
    return Causes(
        tuple(level for level in others if level in censored),
        tuple(level for level in others if level not in censored),
        bool(stated or named or chosen),
    )


def describe_causes(text: str, event: Any, causes: Causes) -> Finding:
    censored, competing = ([*map(level_text, part)] for part in causes[:2])
    words = f"In {text}, {level_text(event)!r} is the event"
    words += f" and {shown(censored)} is censoring." if censored else ", and no row is censored."
    if competing:
        words += (
            f" {shown(competing)} competes with it, so the hazard ratio is that of this cause "
            "alone, and the risk is its cumulative incidence."
        )
    if not causes.certain:
        reorder = phrase(f"C({text}, levels=[...])", r=f"factor({text}, levels = c(...))")
        words += (
            f" No value of {text} says that it means censored, so check this: the risks depend on "
            f"it. To say which does, list it first in {reorder}."
        )
    kind = "causes" if causes.certain else "doubtful_causes"
    return Finding(kind, words, event=level_text(event), censored=censored, competing=competing)


def doubts_of_status(
    text: str, event: Any, status: str | None, statuses: frozenset[tuple[Any, Any]]
) -> Iterator[Finding]:
    """For an event that the user did not name. `statuses` pair its values with `status`'s."""
    if flags_censoring(text) and fold([level_text(event)])[0] in ("1", "true", "yes", "y"):
        words = (
            f"The event is {text} = {level_text(event)}, but a column of that name usually marks "
            f"the rows without the event. If so, name its other value as {option('event')}."
        )
        yield Finding("censoring_flag", words, column=text)
    others = sorted({level_text(value) for own, value in statuses if own != event})
    if status and len(others) > 1:
        own = [value for level, value in statuses if level == event]
        code = level_text(own[0]) if len(own) == 1 else ...
        words = (
            f"{status} has the further values {shown(others)}, which all count as censoring. If "
            "one is a competing event, the hazard ratio holds but the risks are overstated. For "
            f"the cumulative incidence, write {status} itself as the event in Surv, and pass "
            f"{option('event', code)}."
        )
        yield Finding("further_causes", words, column=status, values=others)
