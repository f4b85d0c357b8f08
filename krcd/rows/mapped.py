"""A study's rows with a change made to every block, wherever they live."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from krcd.rows.blocks import Block, Rows
from krcd.rows.changed import ChangedRows
from krcd.rows.dask import DaskRows
from krcd.rows.memory import MemoryRows


def map_rows(rows: Rows, change: Callable[[Block], Block], **fields: Any) -> Rows:
    """`change` is picklable and keeps every row. `fields` are those of the rows that it alters."""
    if isinstance(rows, DaskRows):
        return replace(rows, to_block=partial(composed, rows.to_block, change), **fields)
    if isinstance(rows, ChangedRows):
        inner: Any = rows.rows
        if "weighted" in fields:
            inner = replace(inner, weighted=fields.pop("weighted"))
        return replace(rows, rows=inner, change=partial(composed, rows.change, change), **fields)  # type: ignore[arg-type]
    assert isinstance(rows, MemoryRows)
    return replace(rows, data=change(rows.data), **fields)


def composed(
    to_block: Callable[[Any], Block | None], change: Callable[[Block], Block], partition: Any
) -> Block | None:
    block = to_block(partition)
    return None if block is None else change(block)
