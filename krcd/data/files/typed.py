"""Formats that declare their columns' types: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import datetime as dt
import functools
import io
import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.files.faults import as_damage, damaged, undecodable
from krcd.data.files.labels import as_categories, as_codes, categories
from krcd.data.files.names import tidy
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import FORMATS, ReadOptions
from krcd.data.files.sentinels import suspects
from krcd.data.files.source import Content
from krcd.errors import FileError, require
from krcd.findings import option
from krcd.limits import EXACT_BELOW

_READERS = {"dta": "read_dta", "sav": "read_sav", "sas7bdat": "read_sas7bdat", "xpt": "read_xport"}
_XPORT_RECORD = 80  # bytes, as the format fixes them
# Display formats of plain numbers and of text, which need no second reading as dates.
_PLAIN = re.compile(r"(?i)(F|A|BEST|\$\w*|NULL)?[\d.]*|%-?[\d.,]+[efgs]c?")


def read_labelled(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read a Stata, SPSS or SAS file. What the file declares missing is missing."""
    frame, meta = _readstat(content, options)
    # pyreadstat widens Stata's `float`, and the widened 5.7 is below the 5.7 of a cut-off.
    singles = [name for name, kind in meta.readstat_variable_types.items() if kind == "float"]
    raw = [_plain(column, single=name in singles) for name, column in frame.items()]
    labels = [meta.variable_value_labels.get(header, {}) for header in frame.columns]
    return typed_table([str(header) for header in frame.columns], raw, labels, options)


def typed_table(
    headers: list[str], raw: list[pd.Series], labels: list[dict[Any, Any]], options: ReadOptions
) -> RawTable:
    """A table of columns that have their types already, and may have value labels."""
    value_labels = {}

    def interpret(place: int, name: str, notes: list[str]) -> pd.Series:
        column = _without_codes(raw[place], name, options)
        if not labels[place] or column.dtype.kind == "M":
            named_in_codes = options.codes is not True and options.wants_codes(name)
            return _level_numbers(raw[place], column, name) if named_in_codes else column
        words = options.missing_codes(name)[0] - {""}
        named = {code: tidy(str(label)) for code, label in labels[place].items()}
        column = column.mask(column.isin([code for code in named if named[code] in words]))
        if options.wants_codes(name) or not (texts := categories(column, named)):
            return as_codes(column, named, name, notes)
        value_labels[place] = texts
        return as_categories(column, texts)

    labelled = {
        place
        for place, column in enumerate(raw)
        if labels[place]
        and column.dtype.kind in "if"
        and set(suspects(column)) <= set(labels[place])
    }
    return RawTable(headers, raw, interpret, value_labels=value_labels, labelled=labelled)


def _level_numbers(stored: pd.Series, column: pd.Series, name: str) -> pd.Series:
    """A factor's codes, as R's as.integer gives them. A number is its own code."""
    if stored.dtype == "category":
        return (stored.cat.codes.astype("int64") + 1).where(column.notna())
    if stored.dtype.kind == "O":
        raise FileError(
            f"Column {name!r} has no value labels, and so no codes to read. "
            f"Leave it out of {option('codes')}."
        )
    return column


def read_parquet(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read a Parquet file. A named index of pandas comes back as columns."""
    parquet = require("pyarrow.parquet", extra="io", purpose="Reading a Parquet file")
    with as_damage(content.label):
        stored = parquet.ParquetFile(io.BytesIO(content.data)).read()
        frame = stored.to_pandas(date_as_object=False)
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    raw = [_with_every_digit(column, stored) for _, column in frame.items()]
    return RawTable(
        [str(header) for header in frame.columns],
        raw,
        lambda place, name, notes: _without_codes(raw[place], name, options),
    )


def _with_every_digit(column: pd.Series, stored: Any) -> pd.Series:
    """pyarrow turns whole numbers with a gap into floats, in which long identifiers merge."""
    if column.dtype != np.float64 or not (column.abs() >= EXACT_BELOW).any():
        return column
    place = stored.schema.get_field_index(str(column.name))
    if place < 0 or str(stored[place].type) not in ("int64", "uint64"):
        return column
    whole = stored[place].fill_null(0).to_numpy()
    return pd.Series(pd.arrays.IntegerArray(whole, column.isna().to_numpy(), copy=True))


def _readstat(content: Content, options: ReadOptions) -> tuple[pd.DataFrame, Any]:
    data, format, label = content
    pyreadstat = require("pyreadstat", extra="io", purpose=f"Reading {FORMATS[format]}")
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-1024:]:
        raise damaged(label, "its closing tag is missing")
    # Older versions of pyreadstat take only a path, and not every path on Windows.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"table.{format}")
        path.write_bytes(data)
        read = functools.partial(
            getattr(pyreadstat, _READERS[format]), str(path), encoding=options.encoding
        )
        try:
            frame, meta = read(disable_datetime_conversion=True)
        except MemoryError:
            raise
        except Exception as error:  # besides its own errors, it passes on those of Python
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                raise undecodable(label, error) from error
            raise damaged(label, error) from error
        formats = meta.original_variable_types
        special = [name for name in frame if not _PLAIN.fullmatch(formats.get(name) or "")]
        dates = _dates(read, special) if special else {}
    for name, column in dates.items():
        frame[name] = column
    if format == "xpt":
        _check_transport(data, sum(meta.variable_storage_width.values()), len(frame), label)
    return frame, meta


def _dates(read: Callable[..., Any], names: list[str]) -> dict[str, pd.Series]:
    """Those of the columns that are dates, as dates.

    Durations and times of day keep their stored numbers, since pyreadstat would drop their whole
    days. So does a column with a date that no calendar has.
    """
    try:
        frame = read(usecols=names)[0]
    except (OverflowError, ValueError):
        halves = (names[::2], names[1::2]) if len(names) > 1 else ()
        return {name: column for half in halves for name, column in _dates(read, half).items()}
    return {
        name: column
        for name, column in frame.items()
        if column.dtype.kind == "M" or any(isinstance(c, dt.date) for c in column.dropna()[:1])
    }


def _check_transport(data: bytes, row_bytes: int, rows: int, label: str) -> None:
    """A transport file has no row count, but only padding may follow its last row."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", data)) > 1:
        raise FileError(f"There are several data sets in {label}. Export the one to read.")
    start = data.find(b"HEADER RECORD*******OBS") + _XPORT_RECORD
    if len(data) % _XPORT_RECORD or data[start + rows * row_bytes :].strip(b" \0"):
        raise damaged(label, "it ends in the middle of a row")


def _plain(column: pd.Series, single: bool) -> pd.Series:
    """Give a proper type to what pyreadstat leaves as Python objects."""
    if column.dtype.kind == "M":
        return column.astype("datetime64[us]")
    if column.dtype.kind != "O":
        return column.astype(np.float32) if single else column
    present = column.dropna()
    first = present.iloc[0] if len(present) else np.nan
    if isinstance(first, str):
        return pd.Series([(tidy(c) or np.nan) if isinstance(c, str) else np.nan for c in column])
    if isinstance(first, dt.date):
        return pd.Series(np.array([None if pd.isna(c) else c for c in column], "datetime64[us]"))
    return column.astype(np.float32 if single else float)


def _without_codes(column: pd.Series, name: str, options: ReadOptions) -> pd.Series:
    words, numbers = options.missing_codes(name)
    if not words or column.dtype.kind in "Mmb":
        return column
    if column.dtype.kind in "iuf":
        # In the column's own precision, or 99.9 would match no `float` of Stata's.
        precision = np.float32 if column.dtype == np.float32 else np.float64
        return column.mask(column.isin(np.array(numbers, precision)))
    column = column.mask(column.astype(object).isin([*words, *numbers]))
    return column.cat.remove_unused_categories() if column.dtype == "category" else column
