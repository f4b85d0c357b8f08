"""From a plan and a table to a `Study`, with the checks and notes that concern all rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from krcd.design.controls import blaming, check_control, control_moments, control_plan
from krcd.design.dtypes import TextProfile, is_text
from krcd.design.frames import Table, prefetch
from krcd.design.groupings import check_design, effect_key
from krcd.design.inventory import Inventory, Origin, Shape
from krcd.design.layout import Layout, column_names, fill_matrix, level_text, term_labels
from krcd.design.plan import Control, Plan, effect_text
from krcd.design.sample import Sample, Tally, draw_sample
from krcd.design.study import Columns, Factor, Labels, NegativeControl, Study, clustering_note
from krcd.errors import DataError
from krcd.rows.memory import MemoryRows

_FEWEST_IDENTIFIERS = 10  # with fewer rows, the trouble is the rows


def study_in_memory(plan: Plan, table: Table) -> Study:
    prefetch(table, plan.columns + plan.control_columns)
    study, layout, _ = _build(plan, table)
    controls = tuple(_control(plan, control, table, study, layout) for control in plan.controls)
    return replace(study, negative_controls=controls)


def _build(plan: Plan, table: Table) -> tuple[Study, Layout, Sample]:
    texts = [name for name in plan.maybe_numeric if is_text(table[name])]
    numeric_text = numeric_among({name: TextProfile.of(table[name]) for name in texts})
    sample = draw_sample(plan, table, numeric_text)
    layout, labels = settle(plan, Inventory.of(sample), numeric_text)

    def factor(role: str) -> Factor | None:
        if role not in plan.roles:
            return None
        codes = layout.codes(role, sample.factors[role])
        return Factor(plan.roles[role], codes, len(layout.labels[role]))

    instruments = None
    if plan.instruments:
        names = column_names(layout.instruments)
        instruments = Columns(names, fill_matrix(layout.instruments, sample))
    rows = MemoryRows(layout.block(sample), layout.count("groups"))
    sizes = design_sizes(layout, sample.tally)
    study = Study(rows, labels, instruments, factor("entity"), factor("environment"), **sizes)
    return study, layout, sample


def _control(
    plan: Plan, control: Control, table: Table, main: Study, main_layout: Layout
) -> NegativeControl:
    with blaming(control):
        study, layout, sample = _build(control_plan(plan, control), table)
        check_control(control_moments(control.expression, layout, main_layout, sample), main_layout)
    rows, shared = study.rows, main.rows
    assert isinstance(rows, MemoryRows) and isinstance(shared, MemoryRows)
    if control.kind == "outcome" and rows.nobs == shared.nobs:  # one copy of the covariates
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
) -> tuple[Layout, Labels]:
    check_design(plan.roles)
    check_rows(inventory.tally, plan.missing)
    layout = Layout.settle(plan, inventory)
    for role in ("groups", "second_groups"):
        if layout.count(role) == 1:
            raise DataError(
                f"The rows used all lie in one cluster of {plan.roles[role]!r}, and cluster-robust "
                "errors need at least 2. Pass a finer grouping, or leave it out of groups."
            )
    _refuse_identifiers(layout, inventory.tally.used)
    absorbed = tuple(map(effect_text, plan.absorbed))
    return layout, Labels(
        outcome=plan.outcome.text,
        treatment=plan.treatment.text,
        covariates=column_names(layout.covariates),
        formula=plan.formula,
        groups=absorbed[0] if layout.default_groups else plan.roles.get("groups"),
        weights=plan.roles.get("weights"),
        n_dropped=inventory.tally.rows - inventory.tally.used,
        notes=_notes(plan, inventory, layout, numeric_text),
        treatment_terms=plan.treatment_terms,
        caution=plan.caution,
        instrument_terms=plan.instrument_terms,
        second_groups=plan.roles.get("second_groups"),
        strata=plan.roles.get("strata"),
        absorbed=absorbed,
        default_groups=layout.default_groups,
        **term_labels(layout.covariates),
    )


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
            f'Values are missing in {gaps}. Fill them, or pass missing="drop" to leave those '
            "rows out."
        )
    if tally.used:
        return
    if tally.zero_weight:
        raise DataError("Every complete row has a weight of zero. Check the weights.")
    raise DataError(
        f"None of the {tally.rows:,} rows is complete: values are missing in {gaps}. "
        "Leave out or fill the emptiest columns."
    )


def _notes(
    plan: Plan, inventory: Inventory, layout: Layout, numeric_text: tuple[str, ...]
) -> tuple[str, ...]:
    notes = []
    for role, coding in (("outcome", layout.outcome), ("treatment", layout.treatment)):
        if len(coding.levels) == 2:
            zero, one = map(level_text, coding.levels)
            text = coding.expression.text
            notes.append(f"The {role} {text} is coded 1 for {one!r} and 0 for {zero!r}.")
    if plan.caution:
        notes.append(plan.caution)
    if layout.default_groups:
        notes.append(clustering_note(effect_text(plan.absorbed[0])))
    elif plan.absorbed and "strata" in plan.roles and "groups" not in plan.roles:
        notes.append(
            "With strata and no groups, each row counts as sampled on its own. If the rows of one "
            f"{effect_text(plan.absorbed[0])} were sampled together, pass it as groups."
        )
    for name in numeric_text:
        notes.append(f"{name} holds numbers as text, and is read as numbers, not as categories.")
    for expression, summary in inventory.summaries.items():
        if isinstance(summary, Origin):
            first = str(summary.first).removesuffix(" 00:00:00")
            notes.append(f"{expression.text} is measured in days since {first}.")
        elif isinstance(summary, Shape) and summary.durations:
            notes.append(f"{expression.text} is measured in days.")
    if zeros := inventory.tally.zero_weight:
        noun, verb = ("row", "is") if zeros == 1 else ("rows", "are")
        notes.append(f"{zeros:,} {noun} with a weight of zero {verb} left out.")
    return tuple(notes)
