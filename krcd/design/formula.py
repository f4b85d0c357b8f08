"""A study from a frame and a formula."""

from __future__ import annotations

import sys
from typing import Any

from krcd.design.arrays import check_missing
from krcd.design.assemble import study_in_memory
from krcd.design.expressions import caller_scope
from krcd.design.frames import Table, open_table
from krcd.design.partitions import study_in_partitions
from krcd.design.plan import instrument_texts, plan_formula
from krcd.design.study import Study
from krcd.errors import OptionError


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
    missing: str = "drop",
    progress: bool | None = None,
) -> Study:
    """Evaluate a formula on the rows that are complete in everything named.

    Parameters
    ----------
    data : frame, dict of columns or record array
        A pandas, polars, pyarrow or Dask frame. It is never modified.
    formula : str
        `"outcome ~ treatment + covariates"`. It is Python code, and may use the caller's
        functions and variables.
    treatment : str, optional
        The term that is the treatment, if not the first.
    groups, weights, entity, environment : str or array-like, optional
        Clusters, sampling weights, panel units and environments: a column's name, or its values.
    instruments : str or list of str, optional
        Columns or terms.
    missing : {"drop", "raise"}
        What to do about a row with a missing value.
    progress : bool, optional
        Whether to show a bar while a Dask frame is read.

    Returns
    -------
    Study
    """
    check_missing(missing)
    given = {"groups": groups, "weights": weights, "entity": entity, "environment": environment}
    texts = instrument_texts(instruments)
    partitioned = _is_dask_frame(data)
    table = Table(data.columns, partitioned=True) if partitioned else open_table(data)
    plan = plan_formula(
        table,
        formula,
        caller_scope(),
        treatment=treatment,
        instruments=texts,
        roles={role: _column_for(role, v, table) for role, v in given.items() if v is not None},
        missing=missing,
    )
    if partitioned:
        return study_in_partitions(plan, data, progress)
    return study_in_memory(plan, table)


def _is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def _column_for(role: str, value: Any, table: Table) -> str:
    """The name under which the table holds an option's values."""
    if isinstance(value, list | tuple) and value and len(value) <= 3 and len(value) != table.length:
        named = [item for item in value if isinstance(item, str) and item in table]
        if len(named) == len(value) > 1:
            raise OptionError(f"{role} takes one column, and got {value!r}. Name one of them.")
        value = named[0] if len(named) == len(value) else value
    if isinstance(value, str):
        table.require(value, role)
        return value
    own = getattr(value, "name", None)
    name = own if isinstance(own, str) and own else role
    if name in table:
        if table.holds(name, value):
            return name
        name = f"{role} (array)"
    table.attach(name, value)
    return name
