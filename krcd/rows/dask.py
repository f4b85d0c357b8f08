"""Rows held in the partitions of a Dask frame, summed where they lie."""

from __future__ import annotations

import asyncio
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krcd.errors import DataError
from krcd.progress import progress_bar
from krcd.rows.blocks import Block, Sums, add, stacked
from krcd.rows.threads import single_threaded_blas

_FAN_IN = 4  # results that one task holds and adds
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class DaskRows:
    """`Rows` over partitions. Each pass reads them afresh, and returns little."""

    partitions: tuple[Any, ...]  # delayed frames, each with at least one row that is used
    counts: tuple[int, ...]  # of those rows
    to_block: Callable[[Any], Block | None]
    n_groups: int | None = None
    weighted: bool = False

    @property
    def nobs(self) -> int:
        return sum(self.counts)

    def head(self, count: int) -> Block:
        needed = int(np.searchsorted(np.cumsum(self.counts), count)) + 1
        take = partial(_first_rows, self.to_block, count)
        blocks = sum_partitions(
            take, self.partitions[:needed], self.counts[:needed], label="", progress=False
        )
        return stacked(blocks)[:count]

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        task = partial(_sum_blocks, self.to_block, work, block_rows)
        return sum_partitions(task, self.partitions, self.counts, label=label, progress=progress)


def _read(to_block: Callable[[Any], Block | None], partition: Any, expected: int) -> Block:
    block = to_block(partition)
    if block is None or len(block) != expected:
        raise DataError(
            "The Dask frame gave other rows when it was read again. "
            "Fix its rows first, with data.persist() or by writing it to Parquet."
        )
    return block


def _sum_blocks(
    to_block: Callable[[Any], Block | None],
    work: Callable[[Block], Any],
    block_rows: int,
    partition: Any,
    expected: int,
) -> Any:
    total = None
    with single_threaded_blas():
        for block in _read(to_block, partition, expected).split(block_rows):
            total = add(total, work(block))
    return total


def _first_rows(
    to_block: Callable[[Any], Block | None], count: int, partition: Any, expected: int
) -> list[Block]:
    return [stacked([_read(to_block, partition, expected)[:count]])]


class _Sealed:
    """Hides a value from Dask, which would search it for tasks and rebuild its containers."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        # Workers budget their memory by this figure.
        return _array_bytes(self.value)


def _array_bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 64


def _apply(task: _Sealed, *arguments: Any) -> _Sealed:
    return _Sealed(task.value(*arguments))


def _add_all(*parts: _Sealed) -> _Sealed:
    total = None
    for part in parts:
        total = add(total, part.value)
    return _Sealed(total)


def _signal(_: _Sealed) -> None:
    """Reports that a partition is done without keeping its result alive."""


def sum_partitions(
    task: Callable[..., Any],
    partitions: Sequence[Any],
    counts: Sequence[int] | None = None,
    *,
    label: str,
    progress: bool | None,
) -> Any:
    """Add `task(partition)`, or `task(partition, count)`, over a tree that depends on order alone.

    Runs on the current `distributed.Client` if there is one, and on Dask's own scheduler if not.
    """
    from dask import delayed

    token = uuid.uuid4().hex
    shared = delayed(_Sealed(task), name=f"krcd-task-{token}", traverse=False)
    arguments = zip(partitions) if counts is None else zip(partitions, counts, strict=True)
    leaves = [
        delayed(_apply)(shared, *given, dask_key_name=(f"krcd-partition-{token}", number))
        for number, given in enumerate(arguments)
    ]
    level = leaves
    while len(level) > 1:
        level = [delayed(_add_all)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]

    steps = [1] * len(leaves) if counts is None else counts
    unit = "partitions" if counts is None else "rows"
    client = _current_client()
    with progress_bar(sum(steps), label, unit=unit, show=progress) as advance:
        if client is not None:
            return _run_on_cluster(client, level[0], leaves, steps, advance).value
        return _run_locally(level[0], leaves, steps, advance).value


def _current_client() -> Any:
    """The client that `compute` would use, or None if it would use a local scheduler."""
    import dask

    distributed = sys.modules.get("distributed")  # no client exists before it is imported
    if distributed is None:
        return None
    chosen = dask.config.get("scheduler", None)
    if isinstance(chosen, distributed.Client):
        return chosen
    if not chosen or str(chosen).lower() in ("distributed", "dask.distributed"):
        with suppress(ValueError):
            return distributed.get_client()
    return None


def _run_locally(
    root: Any, leaves: list[Any], steps: Sequence[int], advance: Callable[[int], None]
) -> _Sealed:
    from dask.callbacks import Callback

    by_key = {leaf.key: step for leaf, step in zip(leaves, steps, strict=True)}
    with Callback(posttask=lambda key, *_: advance(by_key.get(key, 0))):
        return root.compute(optimize_graph=False)


def _run_on_cluster(
    client: Any, root: Any, leaves: list[Any], steps: Sequence[int], advance: Callable[[int], None]
) -> _Sealed:
    from dask import delayed

    signals = [delayed(_signal)(leaf) for leaf in leaves]
    result, *futures = client.compute([root, *signals], optimize_graph=False)
    waiting = dict(zip(futures, steps, strict=True))
    try:
        while not result.done():
            with suppress(TimeoutError, asyncio.TimeoutError):
                result.exception(timeout=_POLL_SECONDS)  # waits, and fetches no result
            for future in [future for future in waiting if future.done()]:
                advance(waiting.pop(future))
                # A signal still held would have its partition redone if its worker left.
                future.release()
        advance(sum(waiting.values()))
        return result.result()
    finally:
        # After Ctrl-C or an error, this withdraws the partitions that have not started.
        for future in (result, *waiting):
            future.release()
