"""A study from a Dask frame: short passes settle the coding, and the rows stay where they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any, NamedTuple

import pandas as pd

from krcd.data.assemble import Built, Tables, assemble, design_sizes, numeric_among, settle
from krcd.data.coding.inventory import Inventory
from krcd.data.coding.layout import Layout
from krcd.data.coding.moments import Moments
from krcd.data.coding.sample import Sample, draw_sample
from krcd.data.coding.values import Numbers
from krcd.data.controls import ControlColumn, with_controls
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Plan
from krcd.data.formula.rowwise import require_rowwise, rewrite_scalings
from krcd.data.frames.dtypes import TextProfile, is_text
from krcd.data.frames.table import DataTable, open_table
from krcd.data.roles import ROLES
from krcd.data.study import Study, needs_memory
from krcd.errors import DataError, FormulaError
from krcd.rows.blocks import Block
from krcd.rows.dask import DaskRows, sum_partitions


@dataclass(frozen=True)
class _Each:
    """Several results of one pass, added key by key."""

    results: dict[Any, Any]

    def __add__(self, other: _Each) -> _Each:
        return _Each({key: mine + other.results[key] for key, mine in self.results.items()})


@dataclass(frozen=True)
class PartitionReader:
    """Codes a partition's complete rows as a block. None if it has none."""

    plan: Plan
    numeric_text: tuple[str, ...]
    layout: Layout
    controls: tuple[ControlColumn, ...] = ()

    def __call__(self, partition: pd.DataFrame) -> Block | None:
        table = open_table(partition)
        sample = draw_sample(self.plan, table, self.numeric_text)
        if not sample.tally.used:
            return None
        block = self.layout.block(sample)
        return with_controls(block, self.controls, table, sample) if self.controls else block


class _Census(NamedTuple):
    inventory: Inventory
    counts: list[int]  # rows used, by partition


class _Counted(NamedTuple):
    found: Any
    counts: list[int]


def study_in_partitions(plan: Plan, frame: Any, progress: bool | None) -> Study:
    for name, role in ROLES.items():
        if not role.on_dask and (name in plan.roles or getattr(plan, name, None)):
            raise needs_memory(name)
    return assemble(plan, partial(_build, frame=frame, progress=progress))


def _build(plan: Plan, frame: Any, progress: bool | None) -> Built:
    unscaled, arguments = _without_scalings(plan)
    for expression in unscaled.expressions + unscaled.effect_parts:
        require_rowwise(expression)

    labels = {str(label): label for label in frame.columns}
    selected = frame[[labels[name] for name in plan.columns]]
    partitions = selected.to_delayed()

    def read(task: Callable[[pd.DataFrame], Any], label: str) -> Any:
        return sum_partitions(task, partitions, label=label, progress=progress)

    numeric_text: tuple[str, ...] = ()
    if texts := [name for name in plan.maybe_numeric if is_text(selected[labels[name]])]:
        numeric_text = numeric_among(read(partial(_profile, texts), "Reading text").results)
    if arguments:
        moments = read(partial(_moments, unscaled, numeric_text, arguments), "Centring")
        # With no complete row there are no moments, and the next pass says why.
        plan = unscaled if moments is None else _with_scalings(plan, moments.results)

    census = read(partial(_census, plan, numeric_text), "Counting rows")
    layout, names, cautions = settle(plan, census.inventory, numeric_text)
    rows = DaskRows(
        tuple(compress(partitions, census.counts)),
        tuple(filter(None, census.counts)),
        PartitionReader(plan, numeric_text, layout),
        layout.count("groups"),
        "weights" in plan.roles,
    )
    study = Study(rows, names, **design_sizes(layout, census.inventory.tally))

    def tables(plans: Sequence[Plan]) -> Tables:
        wider = dict.fromkeys(plan.columns + [name for own in plans for name in own.columns])
        both = frame[[labels[name] for name in wider]]
        # Dask joins partitions by how many columns it reads, so the rows are counted again.
        parts, counts = both.to_delayed(), list[int]()

        def read(task: Callable[[pd.DataFrame], Any]) -> Any:
            return sum_partitions(task, parts, label="Coding the controls", progress=progress)

        def total(task: Callable[[DataTable, Sample], Any]) -> Any:
            found, counts[:] = read(partial(_on_table, plan, numeric_text, task))
            return found

        def rows_with(controls: Sequence[ControlColumn]) -> DaskRows:
            return replace(
                rows,
                partitions=tuple(compress(parts, counts)),
                counts=tuple(filter(None, counts)),
                to_block=PartitionReader(plan, numeric_text, layout, tuple(controls)),
            )

        texts = [n for own in plans for n in own.maybe_numeric if is_text(both[labels[n]])]
        profiles = read(partial(_profile, texts)).results if texts else {}
        return Tables(numeric_among(profiles), total, rows_with)

    def rowwise(own: Plan) -> Plan:
        unscaled, arguments = _without_scalings(own)
        for expression in unscaled.expressions:
            require_rowwise(expression)
        if not arguments:
            return own
        wider = _build(replace(plan, required=(*own.expressions, *plan.required)), frame, progress)
        return own.map(dict(zip(own.expressions, wider.plan.required, strict=False)).__getitem__)

    return Built(study, plan, layout, numeric_text, cautions, tables, rowwise)


def _rewritten(plan: Plan, constants: Callable[[str, Expression], tuple[float, float]]) -> Plan:
    return plan.map(cache(lambda expression: rewrite_scalings(expression, constants)))


def _without_scalings(plan: Plan) -> tuple[Plan, list[Expression]]:
    """The plan with nothing centred or scaled, and what there is to centre or scale."""
    arguments = []

    def collect(_: str, argument: Expression) -> tuple[float, float]:
        arguments.append(argument)
        return 0.0, 1.0

    # The terms as written have a plan of their own.
    return _rewritten(replace(plan, written=()), collect), arguments


def _with_scalings(plan: Plan, moments: dict[Expression, Moments]) -> Plan:
    def constants(name: str, argument: Expression) -> tuple[float, float]:
        found = moments[argument]
        mean, squares = float(found.means[0]), float(found.squares[0])
        if name == "center":
            return mean, 1.0
        if not 0 < squares < math.inf:
            raise DataError(f"{argument.text} scales a constant, which gives 0/0. Leave it out.")
        return mean, math.sqrt(squares / (found.count - (name == "scale")))

    return _rewritten(replace(plan, written=()), constants)


def _sample(plan: Plan, numeric_text: tuple[str, ...], partition: pd.DataFrame) -> Sample:
    return draw_sample(plan, open_table(partition), numeric_text)


def _profile(names: list[str], partition: pd.DataFrame) -> _Each:
    table = open_table(partition)
    return _Each({name: TextProfile.of(table[name]) for name in names})


def _moments(
    plan: Plan, numeric_text: tuple[str, ...], arguments: list[Expression], partition: pd.DataFrame
) -> _Each | None:
    extended = replace(plan, covariates=plan.covariates + tuple((part,) for part in arguments))
    sample = _sample(extended, numeric_text, partition)
    if not sample.tally.used:
        return None
    results = {}
    for argument in arguments:
        values = sample.values[argument]
        if not isinstance(values, Numbers) or len(values.columns) != 1:
            raise FormulaError(f"{argument.text} must be given one column of numbers. Change it.")
        results[argument] = Moments.of(values.column(0))
    return _Each(results)


def _census(plan: Plan, numeric_text: tuple[str, ...], partition: pd.DataFrame) -> _Census:
    sample = _sample(plan, numeric_text, partition)
    return _Census(Inventory.of(sample), [sample.tally.used])


def _on_table(
    plan: Plan,
    numeric_text: tuple[str, ...],
    task: Callable[[DataTable, Sample], Any],
    partition: pd.DataFrame,
) -> _Counted:
    table = open_table(partition)
    sample = draw_sample(plan, table, numeric_text)
    return _Counted(task(table, sample) if sample.tally.used else None, [sample.tally.used])
