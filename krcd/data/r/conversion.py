"""rpy2's data frames, formulas and vectors as inputs to a test."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from krcd.data.coding.groupings import split_groups
from krcd.data.formula.plan import instrument_texts
from krcd.data.formula.settings import Settings
from krcd.data.frames.dtypes import as_series, plain
from krcd.data.frames.table import DataTable, open_table
from krcd.data.r.evaluated import studies_from_designs
from krcd.data.r.gaps import restore_gaps
from krcd.data.r.session import namespace, receive, rinterface, send
from krcd.data.r.vectors import to_series, to_vector
from krcd.data.r.wire import frame, scalar
from krcd.data.roles import COLUMN_OPTIONS, ROLES, SETTINGS, TERM_OPTIONS
from krcd.data.study import Study
from krcd.errors import DataError, FormulaError, warn
from krcd.findings import call


def is_r(value: Any) -> bool:
    """Whether `value` is one of rpy2's R objects."""
    return type(value).__module__.startswith("rpy2.") and hasattr(value, "rclass")


def from_r(
    data: Any, formula: Any, options: dict[str, Any], *, panel_test: bool = False
) -> tuple[Any, Any, dict[str, Any]]:
    """The inputs of a test with their R objects converted. Other inputs come back unchanged.

    An R formula or fitted model comes back as the `Study` that R's rules make of it.
    """
    written = " ".join(str(v) for v in (formula, *options.values()) if _is_written(v))
    data = restore_gaps(data, "data", written)
    options = {name: restore_gaps(value, name) for name, value in options.items()}
    columns = data.values() if isinstance(data, dict) else ()
    if not any(map(is_r, (data, formula, *options.values(), *columns))):
        return data, formula, options
    if formula is None and _is_model(data) and "formula" not in data.rclass:
        data, formula = None, data  # alone, as a statsmodels fit comes
    if _is_model(data) and not _is_model(formula):
        raise DataError("The data and the formula are swapped. Call krcd.test(data, formula).")
    if _is_model(formula):
        return None, _study(data, formula, options, panel_test), options
    if is_r(formula):
        formula = _words(formula)
    if is_r(data):
        data = _RFrame(data)
    elif isinstance(data, Mapping):
        data = {name: _series(v, str(name)) if is_r(v) else v for name, v in data.items()}
    return data, formula, {k: _option(k, v) if is_r(v) else v for k, v in options.items()}


def as_imputations(data: Any) -> Any:
    """R's imputations, or the models fitted to them, as a list. Other data comes back unchanged."""
    if not is_r(data) or not (count := scalar(receive("count_imputations", data))):
        return data
    robjects = importlib.import_module("rpy2.robjects")
    items = rinterface().ListSexpVector(namespace()["list_imputations"](data))
    return [robjects.default_converter.rpy2py(items[place]) for place in range(count)]


def arrays_from_r(**arrays: Any) -> list[Any]:
    """The arrays in order, with R's converted: NumPy alone reads an integer NA as -2147483648."""
    return [
        _to_array(value, name) if is_r(value) else restore_gaps(value, name)
        for name, value in arrays.items()
    ]


def _is_written(value: Any) -> bool:
    """Whether `value` is a formula or names columns."""
    if isinstance(value, list | tuple):
        return bool(value) and len(value) < 100 and all(isinstance(v, str) for v in value)
    return isinstance(value, str) or (is_r(value) and "formula" in value.rclass)


def _to_array(value: Any, name: str) -> Any:
    """An R vector, numeric matrix or data frame, as `KRCD` takes its arrays."""
    if value is rinterface().NULL:
        return None
    if "data.frame" in value.rclass:
        return _RFrame(value)
    if "matrix" in value.rclass:
        column = receive("describe_alone", value)
        if scalar(column["kind"]) == "matrix":
            return column["values"]
    return _series(value, name)


def _is_model(value: Any) -> bool:
    """Of any kind, so that R can say which kinds it takes."""
    return is_r(value) and scalar(receive("is_model", value))


def _words(value: Any) -> Any:
    return scalar(receive("as.character", value)) if "character" in value.rclass else value


def _option(name: str, value: Any) -> Any:
    if value is rinterface().NULL:
        return None
    if name == "family":
        return scalar(receive("family_setting", value))
    if name in SETTINGS and "character" not in value.rclass:
        return scalar(receive("identity", value))
    if _is_model(value):
        raise FormulaError(f"{name} is an R formula, so the model must be an R formula too.")
    names_columns = name in (*SETTINGS, *TERM_OPTIONS) or len(value) <= 2
    return _words(value) if names_columns else _series(value, name)


def _series(vector: Any, name: str) -> Any:
    """Without an index, since R matches rows by position."""
    column, notes = receive("describe_alone", vector), list[str]()
    series = to_series(column, name, notes)
    for note in notes:
        warn(note)
    # A Python formula reads text by Python's rules.
    return series.to_numpy(object) if scalar(column["kind"]) == "text" else series.array


class _RFrame(Mapping[str, Any]):
    """An R data frame or named list, whose columns cross when they are asked for."""

    def __init__(self, data: Any) -> None:
        self._names = receive("list_names", data)
        self._data = rinterface().ListSexpVector(data)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return _series(self._data[self._names.index(name)], name)


def _study(data: Any, model: Any, options: dict[str, Any], panel_test: bool) -> Study:
    """R evaluates an R formula, so Python's data and options go there first."""
    table = DataTable() if data is None or is_r(data) else open_table(data)
    given = {}
    for name in ROLES:
        value = options.get(name)
        if name == "case_control" and value is False:  # its default, which a model may replace
            value = None
        if value is not None and not is_r(value):
            if name in TERM_OPTIONS:
                value = instrument_texts(value, name)
            elif name in COLUMN_OPTIONS:
                value = _role(name, value, table)
            elif name == "family":
                value = Settings.of({name: value}).family
            elif isinstance(value, np.generic):
                value = value.item()
        given[name] = value if is_r(value) else send(value)
    listed = rinterface().baseenv["list"](**given, panel_test=send(panel_test or None))
    if not is_r(data):
        named = receive("names_within", model, listed)
        data = send(None if data is None else _r_frame(table, named))
    study = studies_from_designs(receive("designs_from_values", model, data, listed))
    if not isinstance(study, Study):
        raise DataError(f"These are imputations, which only {call('test')} pools. Call that.")
    return study


def _role(role: str, value: Any, table: DataTable) -> Any:
    """Columns' names, or values that line up with the table's rows."""
    ways = list(split_groups(value, table).values()) if role == "groups" else [value]
    if all(isinstance(way, str) for way in ways):
        return ways
    vectors: dict[str, Any] = {}
    for number, way in enumerate(ways, 1):
        own = way if isinstance(way, str) else getattr(way, "name", None)
        name = own if isinstance(own, str) and own not in vectors else f"{role} {number}"
        table.check_index(role, way)
        vectors[name] = to_vector(
            table[way] if isinstance(way, str) else plain(as_series(way, role), role)
        )
    return vectors if len(vectors) > 1 else vectors[name]


def _r_frame(table: DataTable, named: list[str]) -> Any:
    """A column that R cannot hold is an error only if it is `named`, or taken up by a dot."""
    if not table.names:
        raise DataError("The data has no columns.")
    levels = [name for name in named if name in table]  # of a pandas index
    columns = {}
    for name in dict.fromkeys([*table.names, *levels]):
        try:
            columns[name] = to_vector(table[name])
        except DataError:
            if name in named or "." in named:
                raise
    return frame(columns)
