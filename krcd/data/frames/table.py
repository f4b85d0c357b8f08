"""Named columns from any kind of frame, converted when first asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.frames.dtypes import as_series, plain
from krcd.errors import DataError, FormulaError, OptionError, did_you_mean
from krcd.findings import option


class DataTable:
    """Columns of equal length, matched by position. A partitioned table has only their names."""

    def __init__(
        self,
        labels: Iterable[Any] = (),
        fetch: Callable[[Any], Any] | None = None,
        *,
        length: int | None = None,
        index: pd.Index | None = None,
        partitioned: bool = False,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
    ) -> None:
        labels = list(labels)
        self.names = [str(label) for label in labels]
        self.labels = dict(zip(self.names, labels, strict=True))
        self.length = length
        self.partitioned = partitioned
        self.value_labels = value_labels or {}  # of each labelled column: its labels, by code
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self._fetch = fetch
        self._index = index
        self.index_levels = [] if index is None else [n for n in index.names if isinstance(n, str)]
        self._columns: dict[str, pd.Series] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.labels or name in self._columns or name in self.index_levels

    def __getitem__(self, name: str) -> pd.Series:
        column = self.compact(name)
        return plain(column, name) if _is_compact(column) else column

    def compact(self, name: str) -> pd.Series:
        """The same, but sparse or single-precision numbers stay as they are."""
        if name not in self._columns:
            self.require(name)
            if name in self.labels and self._fetch is not None:
                self.attach(name, self._fetch(self.labels[name]))
            elif self._index is not None:
                self.attach(name, self._index.get_level_values(name))
        return self._columns[name]

    def raw(self, name: str) -> Any:
        """A column as it came, which is not checked and need not be usable."""
        if self._fetch is None or name not in self.labels:
            return self[name]
        return self._fetch(self.labels[name])

    def row_names(self, rows: Any) -> list[str]:
        """Of the rows at these positions: their index labels, if the table has any."""
        return list(map(str, rows if self._index is None else self._index[rows]))

    def require(self, name: str, role: str | None = None) -> None:
        if name in self._repeated:
            raise DataError(f"The data has more than one column named {name!r}. Rename them.")
        if name not in self:
            shown = ", ".join(map(repr, self.names[:12])) + (", ..." * (len(self.names) > 12))
            hint = did_you_mean(name, self.names) or f" Its columns are: {shown}."
            if role:
                raise OptionError(f"{option(role, name)} is not a column of the data.{hint}")
            raise FormulaError(f"The data has no column {name!r}.{hint}")

    def attach(self, name: str, values: Any) -> None:
        """Add an array under `name`, once it is known to line up with the other columns."""
        if self.partitioned:
            raise OptionError(
                f"With a Dask frame, {name!r} must be one of its columns. "
                "Add it with data.assign(...), and give its name."
            )
        series = as_series(values, name)
        if self.length is None:
            self.length = len(series)
        if len(series) != self.length:
            raise DataError(
                f"{name!r} has {len(series):,} rows and the rest of the data has {self.length:,}. "
                "Give every input the same rows; missing values are handled for you."
            )
        self.check_index(name, values)
        self._columns[name] = series if _is_compact(series) else plain(series, name)

    def holds(self, name: str, values: Any) -> bool:
        """Whether the column `name` is these very values."""
        if self.partitioned or name not in self:
            return False
        mine, theirs = self[name], plain(as_series(values, name), name)
        self.check_index(name, values)
        return bool(mine.reset_index(drop=True).equals(theirs.reset_index(drop=True)))

    def check_index(self, name: str, values: Any) -> None:
        if not isinstance(values, pd.Series | pd.DataFrame):
            return
        if self._index is None:
            self._index = values.index
        elif not values.index.equals(self._index):
            raise DataError(
                f"The index of {name!r} differs from that of the rest of the data, so their rows "
                "may not match. Align them, or pass .to_numpy() to match rows by position."
            )


def _is_compact(series: pd.Series) -> bool:
    dtype = series.dtype
    return dtype.kind in "iuf" if isinstance(dtype, pd.SparseDtype) else dtype == np.float32


def open_table(data: Any) -> DataTable:
    """A pandas, polars or pyarrow frame, a mapping of columns or a record array."""
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise DataError("The data's columns have several levels. Give each a single name.")
        return DataTable(
            data.columns,
            data.__getitem__,
            length=len(data),
            index=data.index,
            value_labels=_value_labels(data),
        )
    if isinstance(data, Mapping):
        return DataTable(data, data.__getitem__)
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return DataTable(data.dtype.names, data.__getitem__, length=len(data))
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return DataTable(data.column_names, data.column, length=data.num_rows)

    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return _LazyTable(frame)
    if isinstance(frame, narwhals.DataFrame):
        return DataTable(frame.columns, lambda name: frame[name].to_native(), length=len(frame))
    raise DataError(
        f"The data is a {type(data).__name__}. Pass a pandas, polars, pyarrow or Dask frame, a "
        "dict of columns or a path first, and the formula second. For arrays, use krcd.KRCD."
    )


def _value_labels(data: pd.DataFrame) -> dict[str, Mapping[Any, str]]:
    """As `krcd.read` leaves them, for the columns that still hold those labels."""
    stored = data.attrs.get("value_labels")
    found = {}
    for name, labels in stored.items() if isinstance(stored, Mapping) else ():
        dtype = getattr(data.get(name), "dtype", None)
        labelled = isinstance(dtype, pd.CategoricalDtype) and isinstance(labels, Mapping)
        if labelled and set(data[name].cat.categories) <= set(labels.values()):
            found[name] = labels
    return found


class _LazyTable(DataTable):
    """A query. It runs once for all columns, because two runs may order the rows differently."""

    def __init__(self, query: Any) -> None:
        super().__init__(query.collect_schema().names(), self._column)
        self._query = query
        self._collected: Any = None

    def collect(self, names: Iterable[str] | None = None) -> None:
        if self._collected is None:
            wanted = self.names if names is None else [n for n in names if n in self.labels]
            self._collected = self._query.select(wanted).collect()

    def _column(self, name: str) -> Any:
        self.collect()
        return self._collected[name].to_native()


def prefetch(table: DataTable, names: Iterable[str]) -> None:
    """Tell a lazy table which columns will be read, so that it computes no others."""
    if isinstance(table, _LazyTable):
        table.collect(names)
