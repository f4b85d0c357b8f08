"""A progress bar that appears only for long work, and only where someone can see it."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 0.5


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int, label: str, *, unit: str, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar.

    `show=True` draws it at once and `False` never; `None` draws it on a terminal or in a notebook
    once the work has lasted half a second.
    """
    wanted = _someone_is_watching() if show is None else show
    due = time.monotonic() + (0 if show else QUIET_SECONDS)
    bar: Any = None
    done = 0

    def advance(steps: int) -> None:
        nonlocal bar, done
        done += steps
        if bar is not None:
            bar.update(steps)
        elif wanted and time.monotonic() >= due:
            from tqdm.auto import tqdm

            scaled = total >= 10_000
            bar = tqdm(
                total=total, initial=done, desc=label, unit=unit, unit_scale=scaled, leave=False
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
