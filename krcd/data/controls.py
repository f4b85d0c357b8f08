"""Negative controls as columns on the main study's rows, all of which are coded in one pass."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.coding.amounts import one_column
from krcd.data.coding.inventory import Inventory, Levels
from krcd.data.coding.layout import Coding, Layout, code_outcome, code_treatment
from krcd.data.coding.levels import level_text, plain_order, shown
from krcd.data.coding.moments import Moments
from krcd.data.coding.sample import Sample, draw_sample
from krcd.data.coding.values import Numbers, Times, Values
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Control, Plan, reads_of
from krcd.data.formula.settings import Settings
from krcd.data.frames.table import DataTable
from krcd.data.study import Labels, NegativeControl
from krcd.errors import DataError, KRCDError
from krcd.rows.blocks import Block, add

_FEWEST_ROWS = 20  # fewer may match another column by chance
_EVENTS = ("yes", "dead", "positive", "present")  # a lone level that pairs with one is no event


def plan_alone(plan: Plan, control: Control) -> Plan:
    """Of the control and any follow-up of its own, with none of the study's other columns."""
    own = control.expression
    family = "cox" if control.time else "poisson" if control.offsets else None
    return Plan(
        own,
        own,
        (),
        roles={role: name for role, name in plan.roles.items() if role == "frequencies"},
        value_labels=plan.value_labels,
        time=control.time,
        entry=control.entry,
        offsets=control.offsets,
        settings=Settings(family=family),
        as_levels=(own,) * bool(control.time),
    )


def plan_before(plan: Plan, control: Control) -> Plan:
    """The main plan for the earlier outcome, without the covariates that read it."""
    own = control.expression
    shared = replace(plan, instruments=(), instrument_terms=(), required=tuple(plan.expressions))
    shared = replace(shared, controls=(), treatment_terms=(), caution=None, typed=())
    return replace(
        shared,
        outcome=own,
        covariates=tuple(term for term in plan.covariates if not reads_of(term) & own.reads),
        time=None,
        entry=None,
        status=None,
        offsets=(),
        settings=Settings(reference=plan.settings.reference),
    )


class Wanted(NamedTuple):
    """A control before it is coded."""

    control: Control
    plan: Plan
    columns: tuple[int, ...]  # those of the study's x that read it


class Seen(NamedTuple):
    """Of one control. It adds up over partitions."""

    inventory: Inventory
    moments: Moments | None  # beside the outcome, the treatment and each covariate


@dataclass(frozen=True)
class Census:
    seen: list[Seen]

    @classmethod
    def of(
        cls,
        wanted: Sequence[Wanted],
        numeric_text: tuple[str, ...],
        layout: Layout,
        table: DataTable,
        main: Sample,
    ) -> Census:
        block, seen = layout.block(main), []
        for control, plan, _ in wanted:
            with blaming(control):
                own, moments = draw_sample(plan, table, numeric_text, main.kept), None
                if own.kept is not None:
                    values = _on_main_rows(_as_numbers(own.values[plan.outcome]), own, main)
                    rows = ~np.isnan(values) if np.isnan(values).any() else slice(None)
                    others = itertools.chain((block.y, block.t), block.x.T)
                    moments = Moments.of(values[rows], (column[rows] for column in others))
                seen.append(Seen(Inventory.of(own), moments))
        return cls(seen)

    def __add__(self, other: Census) -> Census:
        return Census(list(map(add, self.seen, other.seen)))


@dataclass(frozen=True)
class ControlColumn:
    """A control's value on each of the main study's rows, and any follow-up of its own."""

    plan: Plan  # of the control alone
    numeric_text: tuple[str, ...]
    coding: Coding

    @property
    def follow_up(self) -> dict[str, Sequence[Expression]]:
        """What is added up for each further column, by its name in `NegativeControl`."""
        plan = self.plan
        parts = {"time": [plan.time], "entry": [plan.entry], "offset": plan.offsets}
        return {name: own for name, each in parts.items() if (own := [*filter(None, each)])}

    def columns(self, table: DataTable, main: Sample) -> list[Floats]:
        """The value, and then those of `follow_up`."""
        part, further = self.coding.expression, self.follow_up.values()
        if part.source is None and not (self.coding.levels or further or self.plan.roles):
            series = table[part.columns[0]]
            if series.dtype.kind in "iuf":  # the usual case, which Dask repeats in every pass
                column = series.to_numpy(np.float64, na_value=np.nan)[main.kept]
                return [column if main.trials is None else column[main.trials]]
        own = draw_sample(self.plan, table, self.numeric_text, among=main.kept)
        if own.kept is None:
            return [np.full(main.tally.used, np.nan)] * (1 + len(further))
        found = [next(self.coding.columns(own))]
        found += [np.sum([_amount(own, part) for part in parts], axis=0) for parts in further]
        return [_on_main_rows(values, own, main) for values in found]


def with_controls(
    block: Block, controls: Sequence[ControlColumn], table: DataTable, main: Sample
) -> Block:
    """Every control's value comes first, and then their columns of follow-up in order."""
    each = [control.columns(table, main) for control in controls]
    further = (column for own in each for column in own[1:])
    return replace(block, controls=np.array([*(own[0] for own in each), *further]).T)


def describe(
    wanted: Sequence[Wanted], columns: Sequence[ControlColumn]
) -> tuple[NegativeControl, ...]:
    places = itertools.count(len(wanted))
    return tuple(
        NegativeControl(
            control.text,
            control.kind,
            control.earlier,
            left_out,
            bool(own.coding.levels),
            **{name: next(places) for name in own.follow_up},
        )
        for (control, _, left_out), own in zip(wanted, columns, strict=True)
    )


@contextmanager
def blaming(control: Control) -> Iterator[None]:
    """The main study was built, so whatever goes wrong here is the control's doing."""
    try:
        yield
    except KRCDError as error:
        raise type(error)(f"{control.text!r} in {control.role} cannot be used. {error}") from error


def code_control(wanted: Wanted, seen: Seen, main: Labels) -> Coding:
    """An outcome with no event at all is no fault: the result names it."""
    (control, plan, left_out), moments = wanted, seen.moments
    assert moments is not None
    summary, is_outcome = seen.inventory.summaries[plan.outcome], control.kind == "outcome"
    levels = summary.ordered() if isinstance(summary, Levels) else []
    if is_outcome and len(levels) == 1 and _is_no_event(levels[0]):
        return Coding(plan.outcome, levels=tuple(levels), contrast=np.zeros((1, 1)))
    if control.time and (len(levels) > 2 or not (plain_order(levels) or {*levels} <= {1, 2})):
        raise DataError(
            f"Its event has the values {shown(levels)}. Write the one that is meant as a "
            f"condition, such as {plan.outcome.text} == {_literal(levels[-1])}."
        )
    coding = (code_outcome if is_outcome else code_treatment)(plan, summary)
    if len(coding.levels) > 2:
        raise DataError(
            f"It must be numeric or have two levels, and has {len(coding.levels)}: "
            f"{shown(coding.levels)}. Keep two of them, or recode it as numbers."
        )
    no_event = is_outcome and not levels and not moments.means[0]
    if not (moments.squares[0] or no_event or plan.beside_outcome):
        raise DataError("It is constant on the rows used. Leave it out.")
    names = (main.outcome, main.treatment, *main.covariates)
    copies = [j for j in moments.copies() if j - 2 not in left_out]
    if copies and moments.count >= _FEWEST_ROWS:
        raise DataError(
            f"It repeats the values of {names[copies[0]]!r}, which is in the formula. "
            "A negative control must be a variable that the formula does not use."
        )
    return coding


def _is_no_event(level: object) -> bool:
    return any(plain_order([level, event]) == [level, event] for event in _EVENTS)


def _literal(level: object) -> str:
    return repr(level) if isinstance(level, str) else level_text(level)


def _amount(sample: Sample, part: Expression) -> Floats:
    return one_column(sample.values[part], part.text)


def _on_main_rows(values: Floats, own: Sample, main: Sample) -> Floats:
    assert own.kept is not None and main.kept is not None
    column = np.full(np.count_nonzero(main.kept), np.nan)
    column[own.kept[main.kept]] = values
    return column if main.trials is None else column[main.trials]


def _as_numbers(values: Values) -> Floats:
    """Before the levels of every partition are known. Any two numbers serve for two levels."""
    if isinstance(values, Numbers):
        return values.column(0)
    if isinstance(values, Times):
        return values.values.dt.as_unit("us").astype(np.int64).to_numpy(np.float64)
    codes = [zlib.crc32(level_text(level).encode(errors="replace")) for level in values.seen]
    return np.array(codes, np.float64)[values.codes]
