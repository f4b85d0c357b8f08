"""A plan from the text of a formula and of the options that name terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from krcd.data.formula.expressions import Binder, Expression
from krcd.data.formula.neighbours import Neighbours
from krcd.data.formula.outcomes import (
    CONTROL_OUTCOMES,
    read_control_outcomes,
    read_response,
    split_offsets,
    split_strata,
)
from krcd.data.formula.own_row import own_row_only
from krcd.data.formula.plan import (
    Control,
    Plan,
    Term,
    assign_roles,
    effect_terms,
    first_term,
    idle_notes,
    instrument_texts,
    named_term,
    reads_of,
    term_text,
)
from krcd.data.formula.settings import Settings
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.frames.table import DataTable
from krcd.data.roles import TERM_OPTIONS
from krcd.data.scanner import split_formula, tokenize
from krcd.errors import FormulaError, OptionError, warn
from krcd.findings import Finding, named


def plan_formula(
    table: DataTable,
    formula: str,
    scope: Mapping[str, Any],
    roles: Mapping[str, str],
    given: Mapping[str, Any],
) -> Plan:
    """`roles` names the table's column for each role, and `given` holds the caller's options."""
    texts = {name: instrument_texts(given.get(name), name) for name in TERM_OPTIONS}
    left, right, effects, endogenous, instruments = split_formula(formula)
    neighbours = Neighbours(
        roles.get("entity"), bool(effects), roles.get("groups"), "frequencies" in roles
    )
    bind = Binder(table, scope, neighbours)

    def option_terms(name: str) -> list[Term | Control]:
        found: list[Term | Control] = []
        for text in texts[name]:
            tokens = [f"`{text}`"] if text in table else tokenize(text)
            timed = name in CONTROL_OUTCOMES
            terms = (
                read_control_outcomes(tokens, bind) if timed else TermAlgebra(tokens, bind).expand()
            )
            if not terms:
                raise OptionError(
                    f"{text!r} in {named(name)} names no column. Name one, or remove it."
                )
            found += terms
        return found

    response = read_response(left, formula, bind)
    outcome = response.outcome
    right, strata = split_strata(right, bind) if response.time else (right, [])
    own_offset = callable(scope.get("offset"))  # the caller's function, and so a plain term
    right, offsets = (right, []) if own_offset else split_offsets(right, bind)
    listed: dict[str, Any] = {name: option_terms(name) for name in TERM_OPTIONS}
    absorbed, instrumented = effect_terms(effects, bind), []
    if endogenous:
        instrumented, own = (TermAlgebra(part, bind).expand() for part in (endogenous, instruments))
        if not (instrumented and own):
            raise FormulaError(f"{formula!r} must name columns on both sides of its second ~.")
        listed["instruments"] = own + listed["instruments"]
        texts["instruments"] = [*dict.fromkeys([*map(term_text, own), *texts["instruments"]])]
    in_options = [t.parts if isinstance(t, Control) else t for own in listed.values() for t in own]
    elsewhere = sum([*absorbed, *in_options], (*filter(None, response), *offsets, *strata))
    taken = {*outcome.columns, *roles.values(), *reads_of(elsewhere)}
    others = [Expression.column(name) for name in table.names if name not in taken]
    algebra = TermAlgebra(right, bind, others)
    terms = algebra.expand()
    if not terms:
        raise FormulaError(f"{formula!r} names no treatment. Write it first after the ~.")
    doubts = [] if endogenous else _as_in_ivreg("".join(left), terms, absorbed)
    for doubt in doubts:  # now, since absorbing the instruments may well fail
        warn(doubt)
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
    shared: dict[str, Any] = {"formula": formula, "roles": roles, "missing": given["missing"]}
    shared |= {"offsets": offsets, "absorbed": absorbed, "hazard_strata": strata}
    shared |= {part: value for part, value in response._asdict().items() if part != "outcome"}
    shared["endogenous"] = by_values(instrumented)
    plan = assign_roles(
        outcome, chosen, by_values(terms), settings=Settings.of(given), **shared, **listed
    )
    labels = table.value_labels
    return replace(
        plan,
        instrument_terms=tuple(map(str, texts["instruments"])),
        notes=(*neighbours.notes.values(), *idle_notes(algebra.idle, right), *doubts),
        value_labels={
            name: labels[name] for name in plan.columns + plan.control_columns if name in labels
        },
    )


def _as_in_ivreg(left: str, terms: list[Term], absorbed: list[Term]) -> list[Finding]:
    """R's ivreg repeats the covariates after the |, beside the instruments."""
    shared = [term_text(term) for term in terms if term in absorbed]
    endogenous = [term_text(term) for term in terms if term not in absorbed]
    instruments = [term_text(term) for term in absorbed if term not in terms]
    if not (shared and 0 < len(endogenous) <= len(instruments)):
        return []
    spelt = f"{left} ~ {' + '.join(shared)} | {' + '.join(endogenous)} ~ {' + '.join(instruments)}"
    words = (
        f"What follows the | was read as fixed effects, but {shared[0]} is on both sides of it, as "
        f'in a formula for ivreg. For instruments write "{spelt}".'
    )
    return [Finding("ivreg_formula", words, formula=spelt)]
