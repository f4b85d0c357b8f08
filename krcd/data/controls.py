"""Negative controls: each is checked, and becomes a column of the main study's rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats
from krcd.data.coding.layout import Coding, Layout, column_names, term_columns
from krcd.data.coding.levels import shown
from krcd.data.coding.moments import Moments
from krcd.data.coding.sample import Sample, draw_sample
from krcd.data.formula.plan import Control, Plan, reads_of
from krcd.data.formula.settings import Settings
from krcd.data.frames.table import DataTable
from krcd.errors import DataError, KRCDError
from krcd.rows.blocks import Block


def control_plan(plan: Plan, control: Control) -> Plan:
    """The main plan with the control in its place. What it displaces still decides the rows."""
    own, settings = control.expression, plan.settings
    shared = replace(plan, instruments=(), instrument_terms=(), required=tuple(plan.expressions))
    shared = replace(shared, controls=(), treatment_terms=(), caution=None, typed=())
    if control.kind == "exposure":
        covariates = (*plan.covariates, (plan.treatment,))
        settings = replace(settings, reference=None)
        return replace(shared, treatment=own, covariates=covariates, settings=settings)
    covariates = tuple(term for term in plan.covariates if not reads_of(term) & own.reads)
    return replace(
        shared,
        outcome=own,
        covariates=covariates if control.earlier else plan.covariates,
        time=None,
        offsets=(),
        settings=Settings(reference=settings.reference),
    )


@dataclass(frozen=True)
class ControlColumn:
    """A control's value on each of the main study's rows, coded as in its own study."""

    plan: Plan  # of the control alone
    numeric_text: tuple[str, ...]
    coding: Coding

    @classmethod
    def of(cls, own: Plan, numeric_text: tuple[str, ...], coding: Coding) -> ControlColumn:
        part = coding.expression
        repeated = {role: name for role, name in own.roles.items() if role == "frequencies"}
        return cls(
            Plan(part, part, (), roles=repeated, as_levels=own.as_levels), numeric_text, coding
        )

    def column(self, table: DataTable, main: Sample) -> Floats:
        assert main.kept is not None
        own = draw_sample(self.plan, table, self.numeric_text, among=main.kept)
        column = np.full(np.count_nonzero(main.kept), np.nan)
        if own.kept is not None:
            column[own.kept[main.kept]] = next(self.coding.columns(own))
        return column if main.trials is None else column[main.trials]


def with_controls(
    block: Block, controls: Sequence[ControlColumn], table: DataTable, main: Sample
) -> Block:
    return replace(block, controls=np.array([each.column(table, main) for each in controls]).T)


@contextmanager
def blaming(control: Control) -> Iterator[None]:
    """The main study was built, so whatever goes wrong here is the control's doing."""
    try:
        yield
    except KRCDError as error:
        where = f"{control.expression.text!r} in {control.role}"
        raise type(error)(f"{where} cannot be used. {error}") from error


def control_moments(control: Coding, main: Layout, sample: Sample) -> Moments:
    """Of the control, beside every column of the main study."""
    others = itertools.chain(
        main.outcome.columns(sample),
        main.treatment.columns(sample),
        term_columns(main.covariates, sample),
    )
    return Moments.of(next(control.columns(sample)), others)


def check_control(control: Coding, moments: Moments, main: Layout) -> None:
    if len(control.levels) > 2:
        raise DataError(
            f"It must be numeric or have two levels, and has {len(control.levels)}: "
            f"{shown(control.levels)}. Keep two of them, or recode it as numbers."
        )
    if not moments.squares[0]:
        raise DataError("It is constant on the rows used. Leave it out.")
    roles = (main.outcome.expression.text, main.treatment.expression.text)
    names = (*roles, *column_names(main.covariates))
    if copies := moments.copies():
        raise DataError(
            f"It repeats the values of {names[copies[0]]!r}, which is in the formula. "
            "A negative control must be a variable that the formula does not use."
        )
