"""A plan from the text of a formula and of the options that name terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from krcd.data.formula.expressions import Binder, Expression
from krcd.data.formula.neighbours import Neighbours, own_row_only
from krcd.data.formula.plan import (
    Plan,
    Term,
    assign_roles,
    effect_terms,
    first_term,
    named_term,
    reads_of,
    term_text,
)
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.frames.table import DataTable
from krcd.data.scanner import split_effects, split_sides, tokenize
from krcd.errors import FormulaError, OptionError


def plan_formula(
    table: DataTable,
    formula: str,
    scope: Mapping[str, Any],
    *,
    treatment: str | None,
    instruments: list[str],
    roles: Mapping[str, str],
    missing: str,
    negative_outcomes: Sequence[str] = (),
    negative_exposures: Sequence[str] = (),
) -> Plan:
    left, right = split_sides(formula)
    right, effects = split_effects(right)
    neighbours = Neighbours(roles.get("entity"), bool(effects), roles.get("groups"))
    bind = Binder(table, scope, neighbours)

    def option_terms(option: str, texts: Sequence[str]) -> list[Term]:
        found = []
        for text in texts:
            terms = TermAlgebra([f"`{text}`"] if text in table else tokenize(text), bind).expand()
            if not terms:
                raise OptionError(f"{text!r} in {option} names no column. Name one, or remove it.")
            found += terms
        return found

    outcomes = TermAlgebra(left, bind).expand()
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or "-" in left:
        raise FormulaError(
            f"The left side of {formula!r} must be one outcome. Put arithmetic in I(...), as in "
            "I(after - before), and a name with spaces or symbols in backticks."
        )
    outcome = outcomes[0][0]
    excluded = option_terms("instruments", instruments)
    absorbed = effect_terms(effects, bind)
    control_outcomes = option_terms("negative_outcomes", negative_outcomes)
    control_exposures = option_terms("negative_exposures", negative_exposures)
    elsewhere = sum(excluded + absorbed + control_outcomes + control_exposures, ())
    taken = {*outcome.columns, *outcome.reads, *roles.values(), *reads_of(elsewhere)}
    others = [Expression.column(name) for name in table.names if name not in taken]
    algebra = TermAlgebra(right, bind, others)
    terms = algebra.expand()
    if not terms:
        raise FormulaError(f"{formula!r} names no treatment. Write it first after the ~.")
    if treatment is None:
        chosen = first_term(terms, right)
    elif isinstance(treatment, str):
        chosen = named_term(terms, treatment)
    else:
        raise OptionError("treatment must be the name of a term of the formula, as text.")

    def by_values(terms: list[Term]) -> list[Term]:
        watched = chosen.reads | outcome.reads
        return [
            tuple(p if p in (chosen, outcome) else own_row_only(p, watched, table) for p in term)
            for term in terms
        ]

    terms, excluded = by_values(terms), by_values(excluded)
    plan = assign_roles(
        outcome,
        chosen,
        terms,
        excluded,
        roles=roles,
        missing=missing,
        formula=formula,
        absorbed=absorbed,
        negative_outcomes=control_outcomes,
        negative_exposures=control_exposures,
    )
    notes = list(neighbours.notes.values())
    # A dot stands for no column that has another role, so subtracting one from it is no slip.
    if idle := [term_text(term) for term in algebra.idle if "." not in right or len(term) > 1]:
        notes.append(
            f"Subtracting {', '.join(idle)} changed nothing, as the formula had no such term. "
            "For a difference write I(a - b)."
        )
    return replace(
        plan,
        instrument_terms=tuple(map(str, instruments)),
        notes=tuple(notes),
        labelled=tuple(name for name in plan.columns if name in table.value_labels),
    )
