"""rpy2's data frames, formulas and vectors as inputs to a test."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from krcd.design.dtypes import as_series, plain
from krcd.design.frames import open_table
from krcd.design.plan import instrument_texts
from krcd.design.study import Study
from krcd.entry.r.evaluated import study_from_design
from krcd.entry.r.session import receive, rinterface, send
from krcd.entry.r.vectors import to_series, to_vector
from krcd.entry.r.wire import frame, scalar
from krcd.errors import DataError, FormulaError, warn

_ROLES = ("groups", "weights", "entity", "environment")


def is_r(value: Any) -> bool:
    """Whether `value` is one of rpy2's R objects."""
    return type(value).__module__.startswith("rpy2.") and hasattr(value, "rclass")


def from_r(data: Any, formula: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The inputs of a test with their R objects converted. Other inputs come back unchanged.

    An R formula or fitted model comes back as the `Study` that R's rules make of it.
    """
    columns = data.values() if isinstance(data, dict) else ()
    if not any(map(is_r, (data, formula, *options.values(), *columns))):
        return data, formula, options
    if _is_model(data) and not _is_model(formula):
        raise DataError("The data and the formula are swapped. Call krcd.test(data, formula).")
    if _is_model(formula):
        return None, _study(data, formula, options), options
    if is_r(formula):
        formula = _words(formula)
    if is_r(data):
        data = _RFrame(data)
    elif isinstance(data, Mapping):
        data = {name: _series(v, str(name)) if is_r(v) else v for name, v in data.items()}
    return data, formula, {k: _option(k, v) if is_r(v) else v for k, v in options.items()}


def arrays_from_r(**arrays: Any) -> list[Any]:
    """The arrays in order, with R's converted: NumPy alone reads an integer NA as -2147483648."""
    return [_to_array(value, name) if is_r(value) else value for name, value in arrays.items()]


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
    return is_r(value) and bool({"formula", "lm"} & set(value.rclass))


def _words(value: Any) -> Any:
    return scalar(receive("as.character", value)) if "character" in value.rclass else value


def _option(name: str, value: Any) -> Any:
    if value is rinterface().NULL:
        return None
    if _is_model(value):
        raise FormulaError(f"{name} is an R formula, so the model must be an R formula too.")
    names_columns = name in ("treatment", "instruments", "missing") or len(value) == 1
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


def _study(data: Any, model: Any, options: dict[str, Any]) -> Study:
    """R evaluates an R formula, so Python's data and options go there first."""
    given = {}
    for name in (*_ROLES, "treatment", "instruments", "missing"):
        value = options.get(name)
        if name == "instruments" and value is not None and not is_r(value):
            value = instrument_texts(value)
        elif name in _ROLES and not (value is None or isinstance(value, str) or is_r(value)):
            value = to_vector(plain(as_series(value, name), name))
        given[name] = value if is_r(value) else send(value)
    if not is_r(data):
        data = send(None if data is None else _r_frame(data))
    listed = rinterface().baseenv["list"](**given)
    return study_from_design(receive("design_from_values", model, data, listed))


def _r_frame(data: Any) -> Any:
    table = open_table(data)
    if not table.names:
        raise DataError("The data has no columns.")
    return frame({name: to_vector(table[name]) for name in table.names})
