"""A study from a frame and a formula."""

from __future__ import annotations

import json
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
from krcd.data.formula.plan import instrument_texts
from krcd.data.frames.table import DataTable, open_table, prefetch
from krcd.data.partitions import study_in_partitions
from krcd.data.scanner import variables
from krcd.data.stacking import counter_names, note_stacking
from krcd.data.study import Study
from krcd.errors import OptionError

_FITTED = "the fitted model's variables"


def study_from_formula(
    data: Any,
    formula: str,
    *,
    treatment: str | None = None,
    groups: Any = None,
    weights: Any = None,
    instruments: Any = None,
    entity: Any = None,
    environment: Any = None,
    strata: Any = None,
    negative_outcomes: Any = None,
    negative_exposures: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
    fitted_rows: Flags | None = None,
) -> Study:
    """Evaluate a formula on the rows that are complete in everything named.

    Parameters
    ----------
    data : frame, dict of columns or record array
        A pandas, polars, pyarrow or Dask frame. It is never modified.
    formula : str
        `"outcome ~ treatment + covariates | fixed effects"`. It is Python code, and may use the
        caller's functions and variables.
    treatment : str, optional
        The term that is the treatment, if not the first.
    groups, weights, entity, environment, strata : str or array-like, optional
        Clusters, sampling weights, panel units, environments and a survey's strata: a column's
        name, or its values. `groups` may be two of them.
    instruments, negative_outcomes, negative_exposures : str or list of str, optional
        Columns or terms.
    missing : {"drop", "raise"}
        What to do about a row with a missing value.
    progress : bool, optional
        Whether to show a bar while a Dask frame is read.
    fitted_rows : array of bool, optional
        The rows that a fitted model used. The others count as incomplete.

    Returns
    -------
    Study
    """
    check_missing(missing)
    texts = instrument_texts(instruments)
    partitioned = is_dask_frame(data)
    table = DataTable(data.columns, partitioned=True) if partitioned else open_table(data)
    given = {"weights": weights, "entity": entity, "environment": environment, "strata": strata}
    given = {**split_groups(groups, table), **given}
    plan = plan_formula(
        table,
        formula,
        caller_scope(),
        treatment=treatment,
        instruments=texts,
        roles={role: _column_for(role, v, table) for role, v in given.items() if v is not None},
        missing=missing,
        negative_outcomes=instrument_texts(negative_outcomes, "negative_outcomes"),
        negative_exposures=instrument_texts(negative_exposures, "negative_exposures"),
    )
    if fitted_rows is not None:
        table.attach(_FITTED, np.where(fitted_rows, 0, np.nan))
        plan = replace(plan, required=(Expression.column(_FITTED),))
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
        named = [item for item in value if isinstance(item, str) and item in table]
        if len(named) == len(value) > 1:
            raise OptionError(f"{role} takes one column, and got {value!r}. Name one of them.")
        value = named[0] if len(named) == len(value) else value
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


def _refuse_term(option: str, text: str, table: DataTable) -> None:
    """The nearest column to "firm + year" or "1/p" is a part of it, and gives another model."""
    names = variables(text)[0]
    known = names and all(name in table for name in names)
    if text in table or not known or names == [text.strip("~ ")]:
        return
    fix = "Compute it as a column, and name that."
    if option == "groups" and len(names) == 2 and not re.search(r"[\^:(#]", text):
        fix = f"For two-way clusters pass groups={json.dumps(names, ensure_ascii=False)}."
    raise OptionError(f"{option} takes the name of a column, and {text!r} is a term. {fix}")
