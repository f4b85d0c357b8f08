"""A study from a formula whose variables R has evaluated.

R sends each variable's values and the formula's operators. The roles of the terms, the coding of
factors and the rows left out are then settled by the code that settles them for Python.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from krcd.design.arrays import check_missing
from krcd.design.assemble import study_in_memory
from krcd.design.expressions import Expression
from krcd.design.frames import Table
from krcd.design.plan import Plan, Term, assign_roles, first_term, named_term
from krcd.design.study import Study
from krcd.design.syntax import Terms
from krcd.entry.r.vectors import to_series
from krcd.entry.r.wire import scalar
from krcd.errors import FormulaError


@dataclass(frozen=True)
class _Matrix(Expression):
    """A variable with several columns, such as poly(x, 2). Each slot is a column's number."""

    def run(self, inputs: Mapping[str, pd.Series], names: Mapping[str, Any]) -> Any:
        return {number: inputs[name] for number, name in self.slots}


def study_from_design(design: dict[str, Any]) -> Study:
    """`design` is what `build_design` in R/R/design.R returns."""
    table, notes = Table(), list[str]()
    variables = {scalar(variable["text"]): variable for variable in design["variables"]}
    evaluated: dict[str, Expression] = {}

    def evaluate(part: Expression) -> Expression:
        if part.text not in evaluated:
            evaluated[part.text] = _attach(table, part.text, variables[part.text]["column"], notes)
        return evaluated[part.text]

    plan = _plan(design)
    plan = replace(
        plan,
        outcome=evaluate(plan.outcome),
        treatment=evaluate(plan.treatment),
        covariates=tuple(tuple(map(evaluate, term)) for term in plan.covariates),
        instruments=tuple(tuple(map(evaluate, term)) for term in plan.instruments),
    )
    roles = {}
    for role, given in (design["roles"] or {}).items():
        name = scalar(given["text"])
        values = to_series(given["column"], name, notes)
        if name in table and not table.holds(name, values):
            name = f"{name} ({role})"
        table.attach(name, values)
        roles[role] = name
    study = study_in_memory(replace(plan, roles=roles), table)
    labels = replace(
        study.labels,
        n_dropped=study.labels.n_dropped + scalar(design["dropped"]),
        notes=(*study.labels.notes, *notes),
    )
    return replace(study, labels=labels)


def _plan(design: dict[str, Any]) -> Plan:
    """A plan whose expressions say only what each variable reads."""
    parts = {str(number): _outline(v) for number, v in enumerate(design["variables"], 1)}

    def operand(token: str) -> Expression:
        return parts[token.removeprefix("v")]

    def expand(tokens: list[str]) -> list[Term]:
        return Terms(tokens, operand, [*map(operand, design["dot"])]).expand() if tokens else []

    formula, missing = scalar(design["formula"]), scalar(design["missing"])
    check_missing(missing)
    terms = expand(design["right"])
    if not terms:
        raise FormulaError(f"{formula!r} names no treatment. Write it first after the ~.")
    if design["treatment"] is None:
        treatment = first_term(terms, design["opening"])
    else:
        treatment = named_term(terms, scalar(design["treatment"]))
    instruments = expand(design["instruments"])
    return assign_roles(
        parts["1"], treatment, terms, instruments, roles={}, missing=missing, formula=formula
    )


def _outline(variable: dict[str, Any]) -> Expression:
    text, reads = scalar(variable["text"]), variable["reads"]
    if reads == [text]:
        return Expression.column(text)
    return Expression(text, tuple((name, name) for name in reads), text, frozenset(reads))


def _attach(table: Table, text: str, column: dict[str, Any], notes: list[str]) -> Expression:
    if scalar(column["kind"]) != "matrix":
        table.attach(text, to_series(column, text, notes))
        return Expression.column(text)
    slots = []
    for number, values in enumerate(column["values"].T, 1):
        slots.append((str(number), f"{text}[{number}]"))
        table.attach(slots[-1][1], values)
    return _Matrix(text, tuple(slots), text)
