"""Array-likes that carry names, labels or gaps, put through the same steps as a formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.assemble import study_in_memory
from krcd.data.coding.groupings import split_groups
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Term, assign_roles
from krcd.data.formula.settings import Settings
from krcd.data.frames.table import DataTable, open_table
from krcd.data.roles import COLUMN_OPTIONS, TERM_OPTIONS
from krcd.data.study import Study
from krcd.errors import DataError, LimitError
from krcd.limits import MAX_COLUMNS


def study_from_array_likes(
    endog: Any, treatment: Any, exog: Any, given: Mapping[str, Any], missing: str
) -> Study:
    """`given` holds the other arrays of `study_from_arrays`, by name."""
    table = DataTable()

    def attach(values: Any, name: str) -> str:
        # Two inputs under one name are one variable only if their values agree.
        while name in table:
            if table.holds(name, values):
                return name
            name += "'"
        table.attach(name, values)
        return name

    def single(values: Any, option: str, default: str) -> str:
        _check_in_memory(values, option)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        return attach(values, _own_name(values) or default)

    def terms(values: Any, option: str, stem: str) -> list[Term]:
        columns = [] if values is None else _split(values, option, stem)
        return [(Expression.column(attach(column, name)),) for name, column in columns]

    outcome = Expression.column(single(endog, "endog", "y"))
    treated = Expression.column(single(treatment, "treatment", "t"))
    covariates = list(dict.fromkeys(terms(exog, "exog", "x")))
    if (treated,) in covariates:
        raise DataError(f"The treatment {treated.text!r} is also in exog. Remove it there.")
    stems = {name: name.removesuffix("s") for name in TERM_OPTIONS} | {"instruments": "z"}
    listed: dict[str, Any] = {name: terms(given[name], name, stem) for name, stem in stems.items()}
    if given["groups"] is not None:
        _check_in_memory(given["groups"], "groups")
    arrays = {role: given.get(role) for role in COLUMN_OPTIONS} | split_groups(
        given["groups"], table
    )
    roles = {role: single(v, role, role) for role, v in arrays.items() if v is not None}
    plan = assign_roles(
        outcome,
        treated,
        covariates,
        roles=roles,
        missing=missing,
        settings=Settings.of(given),
        **listed,
    )
    return study_in_memory(plan, table)


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{number}" for number in range(1, count + 1))


def _own_name(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) else None


def _check_in_memory(values: Any, option: str) -> None:
    if hasattr(values, "__dask_graph__"):
        raise DataError(
            f"{option} is a Dask collection. Use krcd.test(dask_frame, formula), which never "
            "collects the data, or pass .compute()."
        )
    if values is None or isinstance(values, str):
        raise DataError(
            f"{option} must be an array of values, not {values!r}. "
            "To use column names, call krcd.test(data, formula)."
        )


def _split(values: Any, option: str, stem: str) -> list[tuple[str, Any]]:
    """The named columns of a matrix, a frame or a single column."""
    _check_in_memory(values, option)
    if isinstance(values, pd.DataFrame):
        _check_width(values.shape[1], option)
        defaults = numbered(stem, values.shape[1])
        unnamed = isinstance(values.columns, pd.RangeIndex)
        return [
            (default if unnamed else str(label), column)
            for default, (label, column) in zip(defaults, values.items(), strict=True)
        ]
    fields = getattr(getattr(values, "dtype", None), "names", None)
    if fields or isinstance(values, Mapping) or hasattr(values, "schema"):
        source = open_table(values)
        _check_width(len(source.names), option)
        if isinstance(values, Mapping):
            return [(str(name), column) for name, column in values.items()]
        return [(name, source[name].array) for name in source.names]
    if hasattr(values, "toarray"):
        _check_width(values.shape[1], option)
        values = values.toarray()
    if isinstance(values, list | tuple):
        values = np.array(values, dtype=object)
    if np.ndim(values) == 1:
        return [(_own_name(values) or f"{stem}1", values)]
    matrix = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if matrix.ndim != 2:
        raise DataError(f"{option} has shape {matrix.shape}. Pass a matrix of rows by columns.")
    _check_width(matrix.shape[1], option)
    return list(zip(numbered(stem, matrix.shape[1]), matrix.T, strict=True))


def _check_width(width: int, option: str) -> None:
    if width > MAX_COLUMNS:
        raise LimitError(
            f"{option} has {width:,} columns, and the limit is {MAX_COLUMNS}. Pass fewer, "
            "or transpose it if its rows are the variables."
        )
