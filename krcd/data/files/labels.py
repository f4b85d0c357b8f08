"""Value labels: which columns they turn into categories, and which codes they mark as missing."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import pandas as pd

from krcd.findings import option, phrase

_NO_ANSWER = re.compile(
    r"(?i)\W*(-?\d+\W+)?(missing( data| values?)?|refus(ed|al)( to answer)?|(don.?t|do not) know"
    r"|dk|n/?a|unknown|no (answer|response|data)|inapplicable|declined|niu"
    r"|not (applicable|answered|asked|ascertained|available|known|stated|recorded|in universe))"
    r"\s*([/(,;].*)?"
)


class ValueLabels(dict[str, dict[Any, str]]):
    """The dict in `attrs`, whose copies share each column's labels.

    pandas deep-copies `attrs` whenever a column is taken, so a loop over the thousands of labelled
    columns of a survey would take minutes.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> ValueLabels:
        return ValueLabels(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # so that a pickled frame opens without krcd


def apply_labels(
    column: pd.Series, labels: dict[Any, str], name: str, notes: list[str]
) -> pd.Series:
    """Categories, in the order of their codes, if the labels name most values; else numbers."""
    texts = categories(column, labels)
    return as_categories(column, texts) if texts else as_codes(column, labels, name, notes)


def categories(column: pd.Series, labels: dict[Any, str]) -> dict[Any, str]:
    """The category of each code that occurs, or nothing if the labels name too few of them."""
    seen, _, answers, worded = _sorted_out(column, labels)
    if not ((worded and len(worded) == len(answers)) or len(worded) > max(2, len(answers) / 2)):
        return {}
    texts = {code: labels.get(code) or _spelt(code) for code in seen}
    uses = Counter(texts.values())
    return {code: t if uses[t] == 1 else f"{t} ({_spelt(code)})" for code, t in texts.items()}


def as_categories(column: pd.Series, texts: dict[Any, str]) -> pd.Series:
    """The column with each code replaced by its category."""
    places = pd.Index(list(texts)).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(places, list(texts.values())))


def as_codes(column: pd.Series, labels: dict[Any, str], name: str, notes: list[str]) -> pd.Series:
    """The column as it is stored, but for numbers whose label says that there was no answer."""
    if column.dtype.kind not in "iuf":
        return column
    _, unanswered, answers, worded = _sorted_out(column, labels)
    if unanswered:
        listed = ", ".join(f"{_spelt(code)} ({labels[code]})" for code in unanswered)
        notes.append(f"In column {name!r}, these labelled codes were read as missing: {listed}.")
        column = column.mask(column.isin(unanswered))
    for code in worded:
        if code in (answers[0], answers[-1]) and re.fullmatch(r"-\d+|9+[6-9]", _spelt(code)):
            fix = phrase(f"pass {option('na_values', code)}", r="set it to NA")
            notes.append(
                f"In column {name!r}, {_spelt(code)} is labelled {labels[code]!r} and was read as "
                f"a number. If it means missing, {fix}."
            )
    return column


def _sorted_out(column: pd.Series, labels: dict[Any, str]) -> tuple[list[Any], ...]:
    """The codes that occur; those for no answer; the others; and those of them with a name."""
    seen = [
        int(code) if isinstance(code, float) and code.is_integer() and abs(code) < 1e15 else code
        for code in sorted(column.dropna().unique().tolist())
    ]
    unanswered = [code for code in seen if _NO_ANSWER.fullmatch(labels.get(code, ""))]
    answers = [code for code in seen if code not in unanswered]
    # A label that repeats its number, as in 12 "12" or 89 "89 or older", marks a quantity.
    worded = [code for code in answers if labels.get(code) and not _repeats(code, labels[code])]
    return seen, unanswered, answers, worded


def _spelt(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _repeats(code: Any, label: str) -> bool:
    quantity = rf"{re.escape(_spelt(code))}(\+| or \w+| (year|month|week|day|hour|time)s?( old)?)?"
    return bool(re.fullmatch(quantity, label, re.IGNORECASE))
