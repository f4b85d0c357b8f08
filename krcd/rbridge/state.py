"""The state that a result keeps in R, from which a later session has the result again.

It is the state of `krcd.stored` as JSON, so reading it runs no code. Its real numbers lie beside
it, where `all.equal` can allow for round-off, and its rows are those that R shows in `study`.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.r.wire import Tagged, dumps, loads, scalar
from krcd.data.study import Study
from krcd.errors import OptionError
from krcd.rows.memory import MemoryRows
from krcd.stored.migrations import VERSION
from krcd.stored.state import TAG, from_state, to_state

Saved = dict[str, Any]
Path = tuple[str | int, ...]
# Above what another machine's sum, or the 15 digits of dput(), can change.
_ROUND_OFF = 1e-12


def shown_rows(study: Study) -> Saved | None:
    """A study as R shows it, with its columns at the top. None for rows that are not in memory."""
    if not isinstance(study.rows, MemoryRows):
        return None
    parts = vars(study.rows.data) | vars(study)
    parts |= {"instruments": study.instruments, "as_written": study.as_written}
    return {name: _shown(part) for name, part in parts.items() if name not in ("rows", "written")}


def _shown(part: Any) -> Any:
    if isinstance(part, Study):
        return shown_rows(part)
    if dataclasses.is_dataclass(part):
        return {name: _shown(value) for name, value in vars(part).items()}
    return [_shown(item) for item in part] if isinstance(part, tuple) else part


def packed(result: Any, fields: Saved) -> Saved:
    """`fields` are all else that R will hold. The sums of each show if it is later edited."""
    writer = _Writer(fields)
    outline = json.dumps(writer.plain(to_state(result)))
    sums = {name: _sums(loads(dumps(value))) for name, value in fields.items() if name != "plots"}
    return {
        "version": VERSION,
        "outline": outline,
        "numbers": np.concatenate(writer.numbers),
        "sums": {name: found for name, found in sums.items() if found.size},
    }


def unpacked(saved: Saved, kernel: Callable[..., Any] | None = None) -> Any:
    """The result. Where R no longer holds a study's rows, it has None for the study."""
    state = saved["state"]
    for name, then in state["sums"].items():
        now = then if saved.get(name) is None else _sums(saved[name])
        if now.shape != then.shape or (abs(now - then) > _ROUND_OFF * then[:, :1]).any():
            raise edited(f"other figures in {name} than krcd gave it")
    try:
        nodes = json.loads(scalar(state["outline"]), object_hook=lambda n: _leaf(n, saved, kernel))
        return from_state(nodes, scalar(state["version"]), trusted=False)
    except (json.JSONDecodeError, LookupError, TypeError) as error:
        raise edited("a state that krcd cannot read") from error


def edited(what: str) -> OptionError:
    return OptionError(f"This result has {what}. It was edited. Run the test again.")


def lost_kernel(a: Any, b: Any) -> Any:
    raise ValueError("it was a Python function, and R did not save it")


def _arrays(value: Any, path: Path) -> Iterator[tuple[Path, np.ndarray]]:
    if isinstance(value, Tagged):
        yield from _arrays(value.value, path)
    elif isinstance(value, np.ndarray):
        yield path, value
    elif isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _arrays(part, (*path, key))


def _sums(value: Any) -> np.ndarray:
    """For each vector of numbers, its size and a sum that tells their order. R may add words."""
    vectors = (array[np.isfinite(array)] for _, array in _arrays(value, ()))
    return np.array([(abs(v).sum(), (v * np.sin(np.arange(len(v)) + 1)).sum()) for v in vectors])


class _Writer:
    def __init__(self, fields: Saved) -> None:
        arrays = _arrays(fields, ())
        self.rows = {id(array): path for path, array in arrays if {"study", "studies"} & {*path}}
        self.numbers: list[np.ndarray] = []
        self.count = 0

    def plain(self, node: Any) -> Any:
        if isinstance(node, list):
            return list(map(self.plain, node))
        if isinstance(node, dict):
            return self._record(node)
        if isinstance(node, pd.DataFrame | pd.Series):
            return {TAG: "frame", "parts": self.plain(to_state(_frame_parts(node)))}
        if isinstance(node, np.ndarray | float | np.floating):
            return self._array(np.asarray(node))
        return None if node is pd.NA else node.item() if isinstance(node, np.generic) else node

    def _record(self, node: Saved) -> Saved | None:
        if node[TAG] == "Study" and id(node["rows"].get("data", {}).get("y")) not in self.rows:
            return None
        if node[TAG] == "Options" and not isinstance(node["kernel"], str | None):
            node = node | {"kernel": {TAG: "kernel"}}
        # The sums guard the rows in place of the fingerprints, which allow for no round-off.
        return {name: self.plain(part) for name, part in node.items() if name != "_fingerprints"}

    def _array(self, array: np.ndarray) -> Saved:
        form = {TAG: "array", "dtype": array.dtype.str, "shape": array.shape}
        if id(array) in self.rows:
            return form | {"place": self.rows[id(array)]}
        if array.dtype.kind not in "biuf":
            return form | {"values": self.plain(to_state(array.tolist()))}
        self.numbers.append(array.ravel())
        self.count += array.size
        return form | {"numbers": (self.count - array.size, self.count)}


def _frame_parts(table: pd.DataFrame | pd.Series) -> list[Any]:
    series = isinstance(table, pd.Series)
    named = [(table.name, table)] if series else table.items()
    columns = [[name, str(column.dtype), column.tolist()] for name, column in named]
    return [series, list(table.index.names), table.index.tolist(), columns, table.attrs]


def _frame(series: bool, names: list[Any], rows: list[Any], columns: list[Any], attrs: Any) -> Any:
    index = pd.Index(rows).set_names(names)
    made = {name: pd.Series(values, index, dtype, name) for name, dtype, values in columns}
    table = made.popitem()[1] if series else pd.DataFrame(made, index)
    table.attrs.update(attrs)
    return table


def _leaf(node: Saved, saved: Saved, kernel: Any) -> Any:
    def read(state: Any) -> Any:
        return from_state(state, scalar(saved["state"]["version"]), trusted=False)

    if node[TAG] == "kernel":
        return kernel or lost_kernel
    if node[TAG] == "Study":
        return None if node["rows"]["data"]["y"] is None else node
    if node[TAG] == "frame":
        return _frame(*read(node["parts"]))
    if node[TAG] != "array":
        return node
    found: Any = saved
    if "numbers" in node:
        found = saved["state"]["numbers"][slice(*node["numbers"])]
    elif "values" in node:
        found = read(node["values"])
    for key in node.get("place", ()):
        if (found := found[key] if isinstance(key, int) else found.get(key)) is None:
            return None
    array = np.asarray(found, node["dtype"]).reshape(node["shape"])
    return array if array.ndim else array.item()
