"""What every reader hands over: headers, and columns that are interpreted on demand."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd


@dataclasses.dataclass
class RawTable:
    """A file's columns, before the caller has said which of them matter.

    `interpret(position, name, notes)` returns a column, appends its warnings to `notes`, and raises
    FileError if it is ambiguous. `raw` holds the columns as they were stored. `value_labels`
    holds, by position, the category of each code in the columns that `interpret` made categorical.
    `labelled` are the columns in which any value that stands apart has a label to explain it.
    `left_out` says what each column is that has no single value a row. `padded_code(position)`
    gives a cell such as 01001, if the column has one.
    """

    headers: list[str]
    raw: list[pd.Series]
    interpret: Callable[[int, str, list[str]], pd.Series]
    index: pd.Index | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    value_labels: dict[int, dict[Any, str]] = dataclasses.field(default_factory=dict)
    labelled: Collection[int] = ()
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    padded_code: Callable[[int], str | None] = lambda place: None
