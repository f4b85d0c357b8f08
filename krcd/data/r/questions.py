"""What R asks of Python while it evaluates a formula, so that it keeps no list or rule twice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from krcd.data.frames.table import DataTable
from krcd.data.r.vectors import read_labels
from krcd.data.r.wire import scalar
from krcd.data.roles import COLUMN_OPTIONS, NUMBER_OPTIONS, TERM_OPTIONS
from krcd.options import refuse_unknown


def _require_column(request: dict[str, Any]) -> None:
    DataTable(request["columns"]).require(scalar(request["name"]), scalar(request["option"]))


QUESTIONS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "roles": lambda _: {
        "columns": COLUMN_OPTIONS,
        "numbers": NUMBER_OPTIONS,
        "terms": TERM_OPTIONS,
    },
    "read_labels": lambda request: read_labels(request["column"], scalar(request["name"])),
    "require_column": _require_column,
    "require_options": lambda request: refuse_unknown(request["given"], request["known"]),
}
