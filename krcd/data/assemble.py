"""From a plan and a table to a `Study`, with the checks and notes that concern all rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from krcd.data.coding.groupings import check_design, effect_key
from krcd.data.coding.inventory import Inventory
from krcd.data.coding.layout import Layout, column_names, term_labels
from krcd.data.coding.levels import level_text
from krcd.data.coding.sample import HAZARD_STRATA, Sample, Tally, draw_sample
from krcd.data.controls import (
    Census,
    ControlColumn,
    Wanted,
    blaming,
    code_control,
    describe,
    plan_alone,
    plan_before,
    with_controls,
)
from krcd.data.follow_up import with_follow_up
from krcd.data.formula.plan import Control, Plan, effect_text, reads_of, term_text, without_stored
from krcd.data.frames.dtypes import TextProfile, is_text
from krcd.data.frames.table import DataTable, prefetch
from krcd.data.notes import take_notes
from krcd.data.stored_functions.search import find_stored, functions_of_outcome
from krcd.data.study import Factor, Labels, Study
from krcd.errors import DataError, KRCDError, warn
from krcd.findings import Finding, named, option
from krcd.rows.blocks import Rows
from krcd.rows.memory import MemoryRows

_FEWEST_IDENTIFIERS = 10  # with fewer rows, the trouble is the rows


class Tables(NamedTuple):
    """The data behind a study's rows: one table, or a table for each partition."""

    numeric_text: tuple[str, ...]
    total: Callable[[Callable[[DataTable, Sample], Any]], Any]  # of a task on each, with its rows
    rows_with: Callable[[Sequence[ControlColumn]], Rows]  # after `total`


@dataclass(frozen=True)
class Built:
    """A study with no negative control yet, and how it came about."""

    study: Study
    plan: Plan
    layout: Layout
    numeric_text: tuple[str, ...]
    cautions: tuple[str, ...]
    tables: Callable[[Sequence[Plan]], Tables]  # with the columns of these controls too
    rowwise: Callable[[Plan], Plan]  # a control's plan, as it can be evaluated on those tables


Build = Callable[[Plan], Built]


def study_in_memory(plan: Plan, table: DataTable) -> Study:
    prefetch(table, plan.columns + plan.control_columns)
    return assemble(plan, partial(_build, table=table))


def assemble(plan: Plan, build: Build) -> Study:
    """The steps that are the same wherever the rows live."""
    controls, plan = plan.controls, replace(plan, controls=())
    plan, written, doubts = _with_treatment_terms(plan, build)
    main = build(plan)
    stored = find_stored(main.study)
    if stored.terms:
        plan, written = without_stored(plan, stored.terms), written or main.study
        main = build(plan)
    for caution in (*main.cautions, *doubts):
        warn(caution)
    study = stored.noted_in(main.study).with_notes(*doubts).with_written(written)
    if controls:
        study = _with_controls(study, [_wanted(plan, c, main, build) for c in controls], main)
    return with_follow_up(study, main.layout.labels.get(HAZARD_STRATA, ()))


def _with_treatment_terms(plan: Plan, build: Build) -> tuple[Plan, Study | None, tuple[str, ...]]:
    """The plan kept to the rows of the formula as written, and that study, or why there is none."""
    if not plan.treatment_terms:
        return plan, None, ()
    written = plan.as_written()
    try:
        return replace(plan, required=tuple(written.expressions)), build(written).study, ()
    except KRCDError as error:
        # The flexible fit needs none of these terms, and raises any fault that is its own too.
        words = (
            "The formula cannot be fitted as written, so its own estimates are without "
            f"{', '.join(plan.treatment_terms)} too. {error}"
        )
        return plan, None, (Finding("not_as_written", words),)


def _build(plan: Plan, table: DataTable) -> Built:
    numeric_text = _numeric_text([plan], table)
    sample = draw_sample(plan, table, numeric_text)
    layout, labels, cautions = settle(plan, Inventory.of(sample), numeric_text)

    def factor(role: str) -> Factor | None:
        if role not in plan.roles:
            return None
        codes = layout.codes(role, sample.factors[role])
        return Factor(plan.roles[role], codes, len(layout.labels[role]))

    block = layout.block(sample)
    # These may be views of the caller's frame, and a result outlives edits to that.
    weights = None if block.weights is None else block.weights.copy()
    block = replace(block, y=block.y.copy(), t=block.t.copy(), weights=weights)
    rows, sizes = MemoryRows(block, layout.count("groups")), design_sizes(layout, sample.tally)
    study = Study(rows, labels, entity=factor("entity"), environment=factor("environment"), **sizes)

    def tables(plans: Sequence[Plan]) -> Tables:
        def rows_with(columns: Sequence[ControlColumn]) -> Rows:
            return replace(rows, data=with_controls(block, columns, table, sample))

        return Tables(_numeric_text(plans, table), lambda task: task(table, sample), rows_with)

    return Built(study, plan, layout, numeric_text, cautions, tables, lambda own: own)


def _numeric_text(plans: Sequence[Plan], table: DataTable) -> tuple[str, ...]:
    names = (name for plan in plans for name in plan.maybe_numeric)
    texts = [name for name in names if is_text(table.compact(name))]
    return numeric_among({name: TextProfile.of(table[name]) for name in texts})


def _wanted(plan: Plan, control: Control, main: Built, build: Build) -> Wanted:
    with blaming(control):
        alone = main.rowwise(plan_alone(plan, control))
        if not control.earlier:
            return Wanted(control, alone, ())
        before = plan_before(plan, control)
        if not alone.beside_outcome:
            before = _earlier_outcome(before, main, build).plan
            as_levels = (alone.outcome,) * (before.outcome in before.as_levels)
            alone = replace(alone, settings=before.settings, as_levels=as_levels)
    left_out = {*map(term_text, plan.covariates)} - {*map(term_text, before.covariates)}
    terms = main.study.labels.column_terms
    return Wanted(control, alone, tuple(j for j, term in enumerate(terms) if term in left_out))


def _with_controls(study: Study, wanted: Sequence[Wanted], main: Built) -> Study:
    tables, columns = main.tables([each.plan for each in wanted]), []
    census = tables.total(partial(Census.of, wanted, tables.numeric_text, main.layout))
    for each, seen in zip(wanted, census.seen, strict=True):
        with blaming(each.control):
            check_rows(seen.inventory.tally, main.plan.missing)
            coding = code_control(each, seen, study.labels)
        columns.append(ControlColumn(each.plan, tables.numeric_text, coding))
    found = describe(wanted, columns)
    earlier = next((control.name for control in found if control.earlier), None)
    labels = replace(study.labels, pre_outcome=earlier)
    return replace(study, rows=tables.rows_with(columns), labels=labels, negative_controls=found)


def _earlier_outcome(plan: Plan, main: Built, build: Build) -> Built:
    """It is not adjusted for itself under another name, and its event is the outcome's."""
    own, levels = build(plan), main.layout.outcome.levels
    if stored := functions_of_outcome(own.study):
        kept = [term for term in plan.covariates if term_text(term) not in stored]
        reading = reads_of(sum((term for term in plan.covariates if term not in kept), ()))
        plan = replace(plan, covariates=tuple(t for t in kept if not reads_of(t) & reading))
        own = build(plan)
    if len(levels) == 2 and levels not in ((0, 1), own.layout.outcome.levels):
        settings = replace(plan.settings, event=levels[1])
        with suppress(KRCDError):  # it is on another scale
            alike = build(
                replace(plan, settings=settings, as_levels=(*plan.as_levels, plan.outcome))
            )
            return alike if alike.layout.outcome.levels == levels else own
    return own


def numeric_among(profiles: Mapping[str, TextProfile]) -> tuple[str, ...]:
    return tuple(name for name, p in profiles.items() if p.is_numeric(name) and p.numerals)


def design_sizes(layout: Layout, tally: Tally) -> dict[str, Any]:
    """The fields of `Study` that count clusters and levels, and name the instruments."""
    return {
        "instrument_names": column_names(layout.instruments) if layout.instruments else None,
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
        endogenous=plan.endogenous,
        second_groups=plan.roles.get("second_groups"),
        strata=plan.roles.get("strata"),
        absorbed=absorbed,
        default_groups=layout.default_groups,
        treatment_levels=tuple(map(level_text, layout.treatment.levels)),
        event=_event(plan, layout),
        family=plan.settings.family,
        case_control=plan.settings.case_control,
        time=plan.time.text if plan.time else None,
        entry=plan.entry.text if plan.time and plan.entry else None,
        competing=tuple(map(level_text, layout.causes.competing if layout.causes else ())),
        hazard_strata=_strata_text(plan),
        offset=None if layout.linear else " + ".join(part.text for part in plan.offsets) or None,
        frequencies=plan.roles.get("frequencies"),
        **term_labels(layout.covariates),
    )
    return layout, labels, cautions


def _event(plan: Plan, layout: Layout) -> str | None:
    """A 0 and a 1 speak for themselves, unless the user chose between them."""
    levels = list(map(level_text, layout.outcome.levels))
    plain = len(levels) < 2 or (levels == ["0", "1"] and plan.outcome in plan.as_levels)
    return None if plain and plan.settings.event is None else levels[-1]


def _strata_text(plan: Plan) -> str | None:
    """A model that was fitted in R holds each strata() term whole."""
    texts = (re.sub(r"^(survival::)?strata\((.*)\)$", r"\2", p.text) for p in plan.hazard_strata)
    return ", ".join(texts) or None if plan.time else None


def _refuse_identifiers(layout: Layout, rows: int) -> None:
    for coding in (coding for term in layout.covariates for coding in term):
        if len(coding.levels) == rows >= _FEWEST_IDENTIFIERS:
            raise DataError(
                f"{coding.expression.text!r} has a different level on each of the {rows:,} rows, "
                "as an identifier does. Take it out of the formula, or subtract it after a dot. "
                "If it holds numbers or dates, convert it."
            )


def check_rows(tally: Tally, missing: str) -> None:
    if tally.collapsed and not tally.rows:
        raise DataError("Every count is zero, so the table stands for no rows. Check the counts.")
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
    if tally.empty_intervals:
        raise DataError("Every complete row exits as it enters. Check Surv(start, stop, event).")
    if tally.zero_weight:
        raise DataError("Every complete row has a weight of zero. Check the weights.")
    raise DataError(
        f"None of the {tally.rows:,} rows is complete: values are missing in {gaps}. "
        "Leave out or fill the emptiest columns."
    )
