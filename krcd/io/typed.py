"""Formats that declare their columns' types: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import datetime as dt
import io
import re
import tempfile
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krcd.errors import FileError, require
from krcd.io.names import tidy
from krcd.io.raw_table import Table
from krcd.io.read_options import FORMATS, Options
from krcd.io.source import Content, damaged

_READERS = {"dta": "read_dta", "sav": "read_sav", "sas7bdat": "read_sas7bdat", "xpt": "read_xport"}
_NO_ANSWER = re.compile(
    r"(?i)\W*(-?\d+\W+)?(missing( data| values?)?|refus(ed|al)( to answer)?|(don.?t|do not) know"
    r"|dk|n/?a|unknown|no (answer|response|data)|inapplicable|declined|niu"
    r"|not (applicable|answered|asked|ascertained|available|known|stated|recorded|in universe))"
    r"\s*([/(,;].*)?"
)
_XPORT_RECORD = 80


def read_labelled(content: Content, options: Options, wanted: Collection[str]) -> Table:
    """Read a Stata, SPSS or SAS file. What the file declares missing is missing."""
    frame, meta = _readstat(content, options)
    raw = [_plain(column) for _, column in frame.items()]
    labels = [meta.variable_value_labels.get(header, {}) for header in frame.columns]

    def interpret(place: int, name: str, notes: list[str]) -> pd.Series:
        words = options.missing_codes(name)[0]
        column = _without_codes(raw[place], name, options)
        if not labels[place] or column.dtype.kind == "M":
            return column
        named = {code: tidy(str(label)) for code, label in labels[place].items()}
        column = column.mask(column.isin([code for code in named if named[code] in words - {""}]))
        return apply_labels(column, named, name, notes)

    return Table([str(header) for header in frame.columns], raw, interpret)


def read_parquet(content: Content, options: Options, wanted: Collection[str]) -> Table:
    """Read a Parquet file. A named index of pandas comes back as columns."""
    parquet = require("pyarrow.parquet", extra="io", purpose="Reading a Parquet file")
    try:
        frame = parquet.ParquetFile(io.BytesIO(content.data)).read().to_pandas(date_as_object=False)
    except MemoryError:
        raise
    except Exception as error:  # pyarrow's errors have no common base
        raise damaged(content.label, error) from error
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    raw = [column for _, column in frame.items()]
    return Table(
        [str(header) for header in frame.columns],
        raw,
        lambda place, name, notes: _without_codes(raw[place], name, options),
    )


def _readstat(content: Content, options: Options) -> tuple[pd.DataFrame, Any]:
    data, format, label = content
    pyreadstat = require("pyreadstat", extra="io", purpose=f"Reading {FORMATS[format]}")
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-1024:]:
        raise damaged(label, "its closing tag is missing")
    # Older versions of pyreadstat take only a path, and not every path on Windows.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"table.{format}")
        path.write_bytes(data)
        try:
            frame, meta = getattr(pyreadstat, _READERS[format])(
                str(path), encoding=options.encoding
            )
        except MemoryError:
            raise
        except Exception as error:  # besides its own errors, it passes on those of Python
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                raise FileError(
                    f"Cannot decode the text in {label} ({error}). Name its encoding, as in "
                    'encoding="cp1252".'
                ) from error
            raise damaged(label, error) from error
    if format == "xpt":
        _check_transport(data, sum(meta.variable_storage_width.values()), len(frame), label)
    return frame, meta


def _check_transport(data: bytes, row_bytes: int, rows: int, label: str) -> None:
    """A transport file has no row count, but only padding may follow its last row."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", data)) > 1:
        raise FileError(f"There are several data sets in {label}. Export the one to read.")
    start = data.find(b"HEADER RECORD*******OBS") + _XPORT_RECORD
    if len(data) % _XPORT_RECORD or data[start + rows * row_bytes :].strip(b" \0"):
        raise damaged(label, "it ends in the middle of a row")


def _plain(column: pd.Series) -> pd.Series:
    """Give a proper type to what pyreadstat leaves as Python objects."""
    if column.dtype.kind != "O":
        return column.astype("datetime64[us]") if column.dtype.kind == "M" else column
    present = column.dropna()
    first = present.iloc[0] if len(present) else np.nan
    if isinstance(first, str):
        return pd.Series([(tidy(c) or np.nan) if isinstance(c, str) else np.nan for c in column])
    if isinstance(first, dt.date):
        return pd.Series(np.array([None if pd.isna(c) else c for c in column], "datetime64[us]"))
    if isinstance(first, dt.time):  # seconds, as SPSS and SAS hold a time of day
        return pd.to_timedelta(column.map(str, na_action="ignore")).dt.total_seconds()
    return column.astype(float)


def _without_codes(column: pd.Series, name: str, options: Options) -> pd.Series:
    words, numbers = options.missing_codes(name)
    if not words or column.dtype.kind in "Mmb":
        return column
    if column.dtype.kind in "iuf":
        return column.mask(column.isin(numbers))
    column = column.mask(column.astype(object).isin([*words, *numbers]))
    return column.cat.remove_unused_categories() if column.dtype == "category" else column


def apply_labels(
    column: pd.Series, labels: dict[Any, str], name: str, notes: list[str]
) -> pd.Series:
    """Categories, in the order of their codes, if the labels name most values; else numbers."""
    seen = sorted(column.dropna().unique())
    unanswered = [code for code in seen if _NO_ANSWER.fullmatch(labels.get(code, ""))]
    answers = [code for code in seen if code not in unanswered]
    # A label that repeats its number, as in 12 "12" or 89 "89 or older", marks a quantity.
    named = [code for code in answers if labels.get(code) and not _repeats(code, labels[code])]
    if (named and len(named) == len(answers)) or len(named) > max(2, len(answers) / 2):
        texts = [labels.get(code) or _spelt(code) for code in seen]
        uses = Counter(texts)
        texts = [
            t if uses[t] == 1 else f"{t} ({_spelt(c)})" for t, c in zip(texts, seen, strict=True)
        ]
        return pd.Series(pd.Categorical.from_codes(pd.Index(seen).get_indexer(column), texts))
    if column.dtype.kind not in "iuf":
        return column
    if unanswered:
        listed = ", ".join(f"{_spelt(code)} ({labels[code]})" for code in unanswered)
        notes.append(f"In column {name!r}, these labelled codes were read as missing: {listed}.")
        column = column.mask(column.isin(unanswered))
    for code in named:
        if code in (answers[0], answers[-1]) and re.fullmatch(r"-\d+|9+[6-9]", _spelt(code)):
            notes.append(
                f"In column {name!r}, {_spelt(code)} is labelled {labels[code]!r} and was read as "
                f"a number. If it means missing, pass na_values={_spelt(code)}."
            )
    return column


def _spelt(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _repeats(code: Any, label: str) -> bool:
    quantity = rf"{re.escape(_spelt(code))}(\+| or \w+| (year|month|week|day|hour|time)s?( old)?)?"
    return bool(re.fullmatch(quantity, label, re.IGNORECASE))
