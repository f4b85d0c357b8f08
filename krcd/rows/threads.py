"""Run blocks on every core that BLAS may use, with BLAS itself held to one thread."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the core calls)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _BlasLease:
    """The BLAS thread limit is process-wide: the first holder lowers it, the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits: list[int] = []

    def acquire(self) -> int:
        with self._lock:
            if not self._holders:
                self._limits = [library.get_num_threads() for library in _blas_libraries()]
                for library in _blas_libraries():
                    library.set_num_threads(1)
            self._holders += 1
            return min(self._limits) if self._limits else _usable_cores()

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for library, limit in zip(_blas_libraries(), self._limits, strict=True):
                    library.set_num_threads(limit)


_LEASE = _BlasLease()


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that it was allowed before."""
    threads = _LEASE.acquire()
    try:
        yield threads
    finally:
        _LEASE.release()


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map` on threads. Few items are in flight, which bounds memory and the wait on Ctrl-C."""
    if threads <= 1:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="krcd")
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        pool.shutdown(cancel_futures=True)


def _result(future: Future[Result]) -> Result:
    # A wait without a timeout cannot be interrupted on Windows.
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()
