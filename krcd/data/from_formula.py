"""A study from a frame and a formula."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from krcd._typing import Flags
from krcd.data.arrays import check_missing
from krcd.data.assemble import study_in_memory
from krcd.data.coding.groupings import split_groups
from krcd.data.formula.expressions import Expression, caller_scope
from krcd.data.formula.parsing import plan_formula
from krcd.data.frames.table import DataTable, open_table, prefetch
from krcd.data.partitions import study_in_partitions
from krcd.data.roles import COLUMN_OPTIONS
from krcd.data.scanner import variables
from krcd.data.stacking import counter_names, note_stacking
from krcd.data.study import Study
from krcd.errors import OptionError
from krcd.findings import named, option

_FITTED = "the fitted model's variables"


def study_from_formula(
    data: Any,
    formula: str,
    *,
    progress: bool | None = None,
    fitted_rows: Flags | None = None,
    **given: Any,
) -> Study:
    """Evaluate a formula on the rows that are complete in everything named.

    `given` are the options in `ROLES`. Rows outside a model's `fitted_rows` count as incomplete.
    """
    check_missing(given.setdefault("missing", "drop"))
    partitioned = is_dask_frame(data)
    table = DataTable(data.columns, partitioned=True) if partitioned else open_table(data)
    columns = {name: given.get(name) for name in COLUMN_OPTIONS}
    columns |= split_groups(columns["groups"], table)
    roles = {role: _column_for(role, v, table) for role, v in columns.items() if v is not None}
    plan = plan_formula(table, formula, caller_scope(), roles, given)
    if fitted_rows is not None:
        table.attach(_FITTED, np.where(fitted_rows, 0, np.nan))
        plan = replace(plan, required=(*plan.required, Expression.column(_FITTED)))
    counters = counter_names(table.names + table.index_levels)
    if partitioned:
        study = study_in_partitions(plan, data, progress)
        return note_stacking(study, {name: data[name] for name in counters})
    prefetch(table, plan.columns + plan.control_columns + counters)
    study = study_in_memory(plan, table)
    return note_stacking(study, {name: table.raw(name) for name in counters})


def is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def _column_for(role: str, value: Any, table: DataTable) -> str:
    """The name under which the table holds an option's values."""
    if isinstance(value, list | tuple) and value and len(value) <= 3 and len(value) != table.length:
        known = [item for item in value if isinstance(item, str) and item in table]
        if len(known) == len(value) > 1:
            raise OptionError(
                f"{named(role)} takes one column, and got {value!r}. Name one of them."
            )
        value = known[0] if len(known) == len(value) else value
    if isinstance(value, str):
        _refuse_term(role.removeprefix("second_"), value, table)
        table.require(value, role.removeprefix("second_"))
        return value
    own = getattr(value, "name", None)
    name = own if isinstance(own, str) and own else role
    if name in table:
        if table.holds(name, value):
            return name
        name = f"{role} (array)"
    table.attach(name, value)
    return name


def _refuse_term(role: str, text: str, table: DataTable) -> None:
    """The nearest column to "firm + year" or "1/p" is a part of it, and gives another model."""
    names = variables(text)[0]
    known = names and all(name in table for name in names)
    if text in table or not known or names == [text.strip("~ ")]:
        return
    fix = "Compute it as a column, and name that."
    if role == "groups" and len(names) == 2 and not re.search(r"[\^:(#]", text):
        fix = f"For two-way clusters pass {option('groups', names)}."
    raise OptionError(f"{named(role)} takes the name of a column, and {text!r} is a term. {fix}")
