"""From a plan and a table to a `Study`, with the checks and notes that concern all rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from krcd.data.coding.groupings import check_design, effect_key
from krcd.data.coding.inventory import Inventory
from krcd.data.coding.layout import Layout, column_names, fill_matrix, term_labels
from krcd.data.coding.sample import Sample, Tally, draw_sample
from krcd.data.controls import blaming, check_control, control_moments, control_plan
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Control, Plan, effect_text, without_derived
from krcd.data.frames.dtypes import TextProfile, is_text
from krcd.data.frames.table import DataTable, prefetch
from krcd.data.notes import take_notes
from krcd.data.stored_functions.derived import find_derived
from krcd.data.study import Columns, Factor, Labels, NegativeControl, Study
from krcd.errors import DataError, warn
from krcd.findings import named, option
from krcd.rows.memory import MemoryRows

_FEWEST_IDENTIFIERS = 10  # with fewer rows, the trouble is the rows


@dataclass(frozen=True)
class Built:
    """A study with no negative control yet, and how it came about."""

    study: Study
    plan: Plan
    layout: Layout
    cautions: tuple[str, ...]
    # A task's results, added up over the rows. Its samples also hold the expressions given.
    total: Callable[[Callable[[Sample], Any], Sequence[Expression]], Any]


def study_in_memory(plan: Plan, table: DataTable) -> Study:
    prefetch(table, plan.columns + plan.control_columns)
    return assemble(plan, partial(_build, table=table))


def assemble(plan: Plan, build: Callable[[Plan], Built]) -> Study:
    """The steps that are the same wherever the rows live."""
    controls, plan = plan.controls, replace(plan, controls=())
    main = build(plan)
    as_written, findings = main.study, find_derived(main.study)
    while findings.terms:
        # Afresh, so that the rows and columns are those that the term's other spelling gives.
        plan = without_derived(plan, findings.terms)
        main = build(plan)
        findings = find_derived(main.study)
    for caution in main.cautions:
        warn(caution)
    return replace(
        findings.noted_in(main.study),
        negative_controls=tuple(_control(plan, control, main, build) for control in controls),
        as_written=as_written if plan.derived else None,
    )


def _build(plan: Plan, table: DataTable) -> Built:
    texts = [name for name in plan.maybe_numeric if is_text(table[name])]
    numeric_text = numeric_among({name: TextProfile.of(table[name]) for name in texts})
    sample = draw_sample(plan, table, numeric_text)
    layout, labels, cautions = settle(plan, Inventory.of(sample), numeric_text)

    def factor(role: str) -> Factor | None:
        if role not in plan.roles:
            return None
        codes = layout.codes(role, sample.factors[role])
        return Factor(plan.roles[role], codes, len(layout.labels[role]))

    instruments = None
    if plan.instruments:
        names = column_names(layout.instruments)
        instruments = Columns(names, fill_matrix(layout.instruments, sample))
    block = layout.block(sample)
    # These may be views of the caller's frame, and a result outlives edits to that.
    weights = None if block.weights is None else block.weights.copy()
    block = replace(block, y=block.y.copy(), t=block.t.copy(), weights=weights)
    rows, sizes = MemoryRows(block, layout.count("groups")), design_sizes(layout, sample.tally)
    study = Study(rows, labels, instruments, factor("entity"), factor("environment"), **sizes)
    return Built(study, plan, layout, cautions, lambda task, _: task(sample))


def _control(
    plan: Plan, control: Control, main: Built, build: Callable[[Plan], Built]
) -> NegativeControl:
    with blaming(control):
        own = build(control_plan(plan, control))
        coding = own.layout.outcome if control.kind == "outcome" else own.layout.treatment
        task = partial(control_moments, coding, main.layout)
        check_control(own.total(task, main.plan.expressions), main.layout)
    study, rows, shared = own.study, own.study.rows, main.study.rows
    same = control.kind == "outcome" and rows.nobs == shared.nobs
    if same and isinstance(rows, MemoryRows) and isinstance(shared, MemoryRows):
        # One copy of the covariates serves both.
        study = replace(study, rows=replace(rows, data=replace(shared.data, y=rows.data.y)))
    return NegativeControl(control.expression.text, control.kind, study)


def numeric_among(profiles: Mapping[str, TextProfile]) -> tuple[str, ...]:
    return tuple(name for name, p in profiles.items() if p.is_numeric(name) and p.numerals)


def design_sizes(layout: Layout, tally: Tally) -> dict[str, Any]:
    """The fields of `Study` that count clusters and levels."""
    return {
        "stratum_clusters": tally.drawn and tally.drawn.per_stratum(layout.labels["strata"]),
        "n_second_groups": layout.count("second_groups"),
        "effect_levels": tuple(layout.count(effect_key(i)) for i in range(layout.n_effects)),
    }


def settle(
    plan: Plan, inventory: Inventory, numeric_text: tuple[str, ...]
) -> tuple[Layout, Labels, tuple[str, ...]]:
    """How the rows are coded, what to say about them, and what to warn of."""
    check_design(plan.roles)
    check_rows(inventory.tally, plan.missing)
    layout = Layout.settle(plan, inventory)
    for role in ("groups", "second_groups"):
        if layout.count(role) == 1:
            raise DataError(
                f"The rows used all lie in one cluster of {plan.roles[role]!r}, and cluster-robust "
                f"errors need at least 2. Pass a finer grouping, or leave it out of "
                f"{named('groups')}."
            )
    _refuse_identifiers(layout, inventory.tally.used)
    absorbed = tuple(map(effect_text, plan.absorbed))
    notes, cautions = take_notes(plan, inventory, layout, numeric_text)
    labels = Labels(
        outcome=plan.outcome.text,
        treatment=plan.treatment.text,
        covariates=column_names(layout.covariates),
        formula=plan.formula,
        groups=absorbed[0] if layout.default_groups else plan.roles.get("groups"),
        weights=plan.roles.get("weights"),
        n_dropped=inventory.tally.rows - inventory.tally.used,
        notes=notes,
        treatment_terms=plan.treatment_terms,
        caution=plan.caution,
        instrument_terms=plan.instrument_terms,
        second_groups=plan.roles.get("second_groups"),
        strata=plan.roles.get("strata"),
        absorbed=absorbed,
        default_groups=layout.default_groups,
        **term_labels(layout.covariates),
    )
    return layout, labels, cautions


def _refuse_identifiers(layout: Layout, rows: int) -> None:
    for coding in (coding for term in layout.covariates for coding in term):
        if len(coding.levels) == rows >= _FEWEST_IDENTIFIERS:
            raise DataError(
                f"{coding.expression.text!r} has a different level on each of the {rows:,} rows, "
                "as an identifier does. Take it out of the formula, or subtract it after a dot. "
                "If it holds numbers or dates, convert it."
            )


def check_rows(tally: Tally, missing: str) -> None:
    if not tally.rows:
        raise DataError("The data has no rows. Check the filter or the file that produced it.")
    worst = tally.gaps.most_common()
    gaps = ", ".join(f"{name!r} ({count:,})" for name, count in worst[:8])
    gaps += ", ..." * (len(worst) > 8)
    if gaps and missing == "raise":
        raise DataError(
            f"Values are missing in {gaps}. Fill them, or pass {option('missing', 'drop')} to "
            "leave those rows out."
        )
    if tally.used:
        return
    if tally.zero_weight:
        raise DataError("Every complete row has a weight of zero. Check the weights.")
    raise DataError(
        f"None of the {tally.rows:,} rows is complete: values are missing in {gaps}. "
        "Leave out or fill the emptiest columns."
    )
