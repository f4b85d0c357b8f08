"""A study from a formula whose variables R has evaluated.

R sends each variable's values and the formula's operators. The roles of the terms, the coding of
factors and the rows left out are then settled by the code that settles them for Python.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import pandas as pd

from krcd.data.arrays import check_missing
from krcd.data.assemble import study_in_memory
from krcd.data.fitted.agreement import with_dispersion
from krcd.data.formula.expressions import Expression
from krcd.data.formula.outcomes import CONTROL_OUTCOMES, read_control_outcomes
from krcd.data.formula.plan import (
    Control,
    Plan,
    Term,
    assign_roles,
    first_term,
    idle_notes,
    named_term,
)
from krcd.data.formula.settings import Settings
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.frames.table import DataTable
from krcd.data.r.models import checked_by_model, lent_settings
from krcd.data.r.vectors import to_series
from krcd.data.r.wire import scalar
from krcd.data.roles import TERM_OPTIONS
from krcd.data.scanner import QUOTED
from krcd.data.stacking import counter_names, note_stacking
from krcd.data.study import Study
from krcd.errors import DataError, FormulaError, LimitError
from krcd.findings import option

_ESCAPES = {"\\": "\\", "n": "\n", "r": "\r", "t": "\t"}


@dataclass(frozen=True)
class _Matrix(Expression):
    """A variable with several columns, such as poly(x, 2). Each slot is a column's number."""

    def run(self, inputs: Mapping[str, pd.Series], names: Mapping[str, Any]) -> Any:
        return {number: inputs[name] for number, name in self.slots}


def studies_from_designs(designs: dict[str, Any]) -> Study | list[Study]:
    """`designs` is what `build_designs` in R/R/design.R returns. Imputations give a list."""
    each = designs["each"]
    if not scalar(designs["imputed"]):
        return study_from_design(each[0])
    if len(each) < 2:
        raise DataError(
            "Pooling needs at least 2 imputations. Pass a single data frame as it is, with no list "
            "and no imputation."
        )
    studies = []
    for number, design in enumerate(each, 1):
        try:
            studies.append(study_from_design(design))
        except DataError as error:
            raise DataError(f"In imputation {number}: {error}") from error
    return studies


def _unescaped(text: Any) -> Any:
    """R doubles a backslash between backticks, where a Python formula takes a name as it is."""

    def name(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), found[0])

    return [re.sub(QUOTED, name, part) for part in text] if isinstance(text, list) else text


def _in_python_spelling(design: dict[str, Any]) -> dict[str, Any]:
    def respelt(record: dict[str, Any], *keys: str) -> dict[str, Any]:
        return record | {key: _unescaped(record.get(key)) for key in keys}

    design = respelt(design, "formula", "treatment")
    design["variables"] = [respelt(v, "text", "reads", "across") for v in design["variables"]]
    if model := design["model"]:
        effects = dict(zip(_unescaped([*model["effects"]]), model["effects"].values(), strict=True))
        design["model"] = respelt(model, "endogenous") | {"effects": effects}
    return design


def study_from_design(design: dict[str, Any]) -> Study:
    design = _in_python_spelling(design)
    table, notes = DataTable(), list(design["notes"])
    variables = {scalar(variable["text"]): variable for variable in design["variables"]}
    evaluated: dict[str, Expression] = {}

    def evaluate(part: Expression) -> Expression:
        if part.text not in evaluated:
            evaluated[part.text] = _attach(table, part.text, variables[part.text]["column"], notes)
        return evaluated[part.text]

    plan = _plan(design).map(evaluate)
    roles = {}
    for role, given in (design["roles"] or {}).items():
        name = scalar(given["text"])
        values = to_series(given["column"], name, notes)
        if name in table and not table.holds(name, values):
            name = f"{name} ({role})"
        table.attach(name, values)
        roles[role] = name
    value_labels = {
        text: dict(zip(variable["codes"].tolist(), variable["column"]["levels"], strict=True))
        for text, variable in variables.items()
        if variable["codes"] is not None
    }
    plan = replace(plan, roles=roles, value_labels=value_labels)
    try:
        study = study_in_memory(plan, table)
    except LimitError as error:
        if not design["model"] or "frequencies" not in roles:
            raise
        fix = f"If the model's weights are sampling weights, pass them as {option('weights')}."
        raise LimitError(f"{error} {fix}") from error
    if design["model"]:
        study = checked_by_model(study, design)
    if scalar(design["quasi"]):
        study = with_dispersion(study)

    def noted(part: Study) -> Study:
        n_dropped = part.labels.n_dropped + scalar(design["dropped"])
        labels = replace(part.labels, n_dropped=n_dropped, notes=(*part.labels.notes, *notes))
        return replace(part, labels=labels)

    counters = design["counters"] or {}
    numbers = {name: to_series(counters[name], name, []) for name in counter_names(counters)}
    return note_stacking(study.changed(noted), numbers)


def _settings(design: dict[str, Any], treatment: str) -> Settings:
    """The user's, and where there are none those that a fitted model lends."""
    given = {name: scalar(value) for name, value in design["settings"].items() if value is not None}
    # NA is a mistake, where NULL leaves an option out.
    given = {name: math.nan if value is None else value for name, value in given.items()}
    return Settings.of((lent_settings(design, treatment) if design["model"] else {}) | given)


def _plan(design: dict[str, Any]) -> Plan:
    """A plan whose expressions say only what each variable reads."""
    parts = {str(number): _outline(v) for number, v in enumerate(design["variables"], 1)}

    def operand(token: str) -> Expression:
        return parts[token.removeprefix("v")]

    def expand(tokens: list[str]) -> list[Term]:
        return TermAlgebra(tokens, operand).expand() if tokens else []

    def controls(tokens: list[str]) -> list[Term | Control]:
        """A comma parts the formulas of a list, each of which has its own offset."""
        sums = (list(own) for comma, own in groupby(tokens or (), ",".__eq__) if not comma)
        return [each for own in sums for each in read_control_outcomes(own, operand)]

    formula, missing = scalar(design["formula"]), scalar(design["missing"])
    check_missing(missing)
    algebra = TermAlgebra(design["right"], operand, [*map(operand, design["dot"])])
    terms = algebra.expand()
    if not terms:
        raise FormulaError(f"{formula!r} names no treatment. Write it first after the ~.")
    if design["treatment"] is None:
        treatment = first_term(terms, design["opening"])
    else:
        treatment = named_term(terms, scalar(design["treatment"]))
    response = {part: operand(scalar(token)) for part, token in design["response"].items()}
    outcome = response.pop("outcome")
    across = {scalar(v["text"]): {*(v["across"] or ())} for v in design["variables"]}

    def own_row_only(part: Expression) -> Expression:
        """A term that reads the treatment or the outcome on other rows is judged by its values."""
        watched = across[part.text] & (treatment.reads | outcome.reads)
        return part if part in (treatment, outcome) else replace(part, reads=part.reads - watched)

    def by_values(terms: list[Term]) -> list[Term]:
        return [tuple(map(own_row_only, term)) for term in terms]

    listed: dict[str, Any] = {
        name: controls(design[name]) if name in CONTROL_OUTCOMES else expand(design[name])
        for name in TERM_OPTIONS
    }
    listed["instruments"] = by_values(listed["instruments"])
    shared: dict[str, Any] = {"formula": formula, "roles": {}, "missing": missing, **response}
    shared |= {"offsets": [*map(operand, design["offsets"])], "absorbed": expand(design["effects"])}
    shared["endogenous"] = by_values(expand(design["endogenous"]))
    shared["hazard_strata"] = [*map(operand, design["hazard_strata"])]
    shared["settings"] = _settings(design, treatment.text)
    plan = assign_roles(outcome, treatment, by_values(terms), **shared, **listed)
    return replace(plan, notes=idle_notes(algebra.idle, design["right"]))


def _outline(variable: dict[str, Any]) -> Expression:
    text, reads = scalar(variable["text"]), variable["reads"]
    if reads == [text]:
        return Expression.column(text)
    return Expression(text, tuple((name, name) for name in reads), text, frozenset(reads))


def _attach(table: DataTable, text: str, column: dict[str, Any], notes: list[str]) -> Expression:
    if scalar(column["kind"]) != "matrix":
        table.attach(text, to_series(column, text, notes))
        return Expression.column(text)
    slots = []
    for number, values in enumerate(column["values"].T, 1):
        slots.append((str(number), f"{text}[{number}]"))
        table.attach(slots[-1][1], values)
    return _Matrix(text, tuple(slots), text)
