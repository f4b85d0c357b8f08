"""What R asks of Python while it evaluates a formula, so that it keeps no list or rule twice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from krcd.data.coding.intervals import reversed_intervals
from krcd.data.fitted.advice import not_taken, random_effects_not_taken
from krcd.data.formula.expressions import Expression
from krcd.data.formula.outcomes import not_built, read_response
from krcd.data.formula.plan import effect_terms
from krcd.data.frames.table import DataTable
from krcd.data.r.vectors import read_labels
from krcd.data.r.wire import scalar
from krcd.data.roles import COLUMN_OPTIONS, NUMBER_OPTIONS, SETTINGS, TERM_OPTIONS
from krcd.errors import FormulaError
from krcd.foreign_syntax import foreign_term
from krcd.options import refuse_unknown

Request = dict[str, Any]

_ROLES = {
    "columns": COLUMN_OPTIONS,
    "numbers": NUMBER_OPTIONS,
    "terms": TERM_OPTIONS,
    "settings": SETTINGS,
}


def _require_column(request: Request) -> None:
    DataTable(request["columns"]).require(scalar(request["name"]), scalar(request["option"]))


def _outcome_parts(request: Request) -> dict[str, str]:
    """The text of each argument of Surv() or cbind(), by the part that it plays."""
    text = scalar(request["text"])
    response = read_response([text], text, Expression.column)
    return {name: part.text for name, part in response._asdict().items() if part}


def _foreign_term(text: str, like: str) -> FormulaError:
    advice = foreign_term(like) or f"To index one column by another, write I({text})."
    return FormulaError(f"{text} is another package's spelling. {advice}")


def _raising(error: Callable[..., Exception]) -> Callable[[Request], NoReturn]:
    def answer(request: Request) -> NoReturn:
        raise error(*request["words"])

    return answer


QUESTIONS: dict[str, Callable[[Request], Any]] = {
    "roles": lambda _: _ROLES,
    "outcome_parts": _outcome_parts,
    "check_effect": lambda request: len(effect_terms(request["words"], Expression.column)),
    "foreign_term": _raising(_foreign_term),
    "not_built": _raising(not_built),
    "not_taken": _raising(not_taken),
    "reversed_intervals": _raising(reversed_intervals),
    "random_effects": _raising(random_effects_not_taken),
    "read_labels": lambda request: read_labels(request["column"], scalar(request["name"])),
    "require_column": _require_column,
    "require_options": lambda request: refuse_unknown(request["given"], request["known"]),
}
