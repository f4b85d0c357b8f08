"""Work on any number of threads that calls R, which runs on one thread alone."""

from __future__ import annotations

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import redirect_stderr, suppress
from contextvars import copy_context
from functools import partial
from queue import Empty, SimpleQueue
from threading import get_ident
from typing import Any

_PATIENCE = 0.05  # seconds; a wait without a timeout cannot be interrupted on Windows


class Relay:
    """R's thread hands the work to another, and makes every call into R on its behalf."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._ended = False

    def run(self, work: Callable[[], Any]) -> Any:
        """On R's thread: the value of `work`."""
        console: Any = _Console(sys.stderr, self)
        with redirect_stderr(console), ThreadPoolExecutor(1, "krcd") as pool:
            try:
                done = pool.submit(copy_context().run, work)
                done.add_done_callback(lambda _: self._calls.put(None))
                while not done.done():
                    with suppress(Empty):
                        self._serve(self._calls.get(timeout=_PATIENCE))
            finally:
                self._ended = True
        return done.result()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """On any thread of the work: the value of `function`, computed on R's thread."""
        answer: Future[Any] = Future()
        self._calls.put((partial(function, *arguments), answer))
        while not wait([answer], _PATIENCE).done:
            if self._ended:
                raise KeyboardInterrupt
        return answer.result()

    @staticmethod
    def _serve(call: tuple[Callable[[], Any], Future[Any]] | None) -> None:
        if call is not None:
            try:
                call[1].set_result(call[0]())
            except Exception as error:
                call[1].set_exception(error)


class _Console:
    """Under reticulate a progress bar may write through R."""

    def __init__(self, stream: Any, relay: Relay) -> None:
        self._stream, self._relay, self._home = stream, relay, get_ident()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)
        relayed = name in ("write", "flush") and get_ident() != self._home
        return partial(self._relay.call, found) if relayed else found
