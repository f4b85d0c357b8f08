"""Negative controls: each is a study of its own, on those of the main study's rows that have it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from krcd.data.coding.layout import Coding, Layout, column_names, term_columns
from krcd.data.coding.moments import Moments
from krcd.data.coding.sample import Sample
from krcd.data.formula.plan import Control, Plan
from krcd.errors import DataError, KRCDError
from krcd.findings import named


def control_plan(plan: Plan, control: Control) -> Plan:
    """The main plan with the control in its place. What it displaces still decides the rows."""
    main = replace(plan, controls=())
    shared = replace(main, instruments=(), instrument_terms=(), required=tuple(main.expressions))
    shared = replace(shared, treatment_terms=(), caution=None, typed=())
    if control.kind == "outcome":
        return replace(shared, outcome=control.expression)
    covariates = (*plan.covariates, (plan.treatment,))
    return replace(shared, treatment=control.expression, covariates=covariates)


@contextmanager
def blaming(control: Control) -> Iterator[None]:
    """The main study was built, so whatever goes wrong here is the control's doing."""
    try:
        yield
    except KRCDError as error:
        where = named(f"negative_{control.kind}s")
        raise type(error)(
            f"{control.expression.text!r} in {where} cannot be used. {error}"
        ) from error


def control_moments(control: Coding, main: Layout, sample: Sample) -> Moments:
    """Of the control, beside every column of the main study."""
    others = itertools.chain(
        main.outcome.columns(sample),
        main.treatment.columns(sample),
        term_columns(main.covariates, sample),
    )
    return Moments.of(next(control.columns(sample)), others)


def check_control(moments: Moments, main: Layout) -> None:
    if not moments.squares[0]:
        raise DataError("It is constant on the rows used. Leave it out.")
    roles = (main.outcome.expression.text, main.treatment.expression.text)
    names = (*roles, *column_names(main.covariates))
    if copies := moments.copies():
        raise DataError(
            f"It repeats the values of {names[copies[0]]!r}, which is in the formula. "
            "A negative control must be a variable that the formula does not use."
        )
