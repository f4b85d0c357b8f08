"""A plan from the text of a formula and of the options that name terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from krcd.data.formula.expressions import Binder, Expression
from krcd.data.formula.neighbours import Neighbours
from krcd.data.formula.own_row import own_row_only
from krcd.data.formula.plan import (
    Plan,
    Term,
    assign_roles,
    effect_terms,
    first_term,
    idle_notes,
    instrument_texts,
    named_term,
    reads_of,
)
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.frames.table import DataTable
from krcd.data.roles import TERM_OPTIONS
from krcd.data.scanner import split_effects, split_sides, tokenize
from krcd.errors import FormulaError, OptionError
from krcd.findings import named


def plan_formula(
    table: DataTable,
    formula: str,
    scope: Mapping[str, Any],
    roles: Mapping[str, str],
    given: Mapping[str, Any],
) -> Plan:
    """`roles` names the table's column for each role, and `given` holds the caller's options."""
    texts = {name: instrument_texts(given.get(name), name) for name in TERM_OPTIONS}
    left, right = split_sides(formula)
    right, effects = split_effects(right)
    neighbours = Neighbours(roles.get("entity"), bool(effects), roles.get("groups"))
    bind = Binder(table, scope, neighbours)

    def option_terms(name: str) -> list[Term]:
        found = []
        for text in texts[name]:
            terms = TermAlgebra([f"`{text}`"] if text in table else tokenize(text), bind).expand()
            if not terms:
                raise OptionError(
                    f"{text!r} in {named(name)} names no column. Name one, or remove it."
                )
            found += terms
        return found

    outcomes = TermAlgebra(left, bind).expand()
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or "-" in left:
        raise FormulaError(
            f"The left side of {formula!r} must be one outcome. Put arithmetic in I(...), as in "
            "I(after - before), and a name with spaces or symbols in backticks."
        )
    outcome = outcomes[0][0]
    listed = {name: option_terms(name) for name in TERM_OPTIONS}
    absorbed = effect_terms(effects, bind)
    elsewhere = sum(sum(listed.values(), absorbed), ())
    taken = {*outcome.columns, *outcome.reads, *roles.values(), *reads_of(elsewhere)}
    others = [Expression.column(name) for name in table.names if name not in taken]
    algebra = TermAlgebra(right, bind, others)
    terms = algebra.expand()
    if not terms:
        raise FormulaError(f"{formula!r} names no treatment. Write it first after the ~.")
    if (treatment := given.get("treatment")) is None:
        chosen = first_term(terms, right)
    elif isinstance(treatment, str):
        chosen = named_term(terms, treatment)
    else:
        raise OptionError(
            f"{named('treatment')} must be the name of a term of the formula, as text."
        )

    def by_values(terms: list[Term]) -> list[Term]:
        watched = chosen.reads | outcome.reads
        return [
            tuple(p if p in (chosen, outcome) else own_row_only(p, watched, table) for p in term)
            for term in terms
        ]

    listed["instruments"] = by_values(listed["instruments"])
    shared: dict[str, Any] = {"roles": roles, "missing": given["missing"], **listed}
    plan = assign_roles(
        outcome, chosen, by_values(terms), formula=formula, absorbed=absorbed, **shared
    )
    return replace(
        plan,
        instrument_terms=tuple(map(str, texts["instruments"])),
        notes=(*neighbours.notes.values(), *idle_notes(algebra.idle, right)),
        labelled=tuple(name for name in plan.columns if name in table.value_labels),
    )
