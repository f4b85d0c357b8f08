"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from krcd.errors import FileError, KRCDWarning
from krcd.present.formats.escape import printable


def show(text: str) -> None:
    """Print a result. Raises BrokenPipeError if its reader has gone."""
    if sys.stdout is None:
        raise FileError("Cannot print the result: standard output is closed.")
    try:
        _write_line(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"Cannot print the result: {error.strerror or error}.") from error


def tell(message: str) -> None:
    """Print one line on standard error, if that can be done."""
    if sys.stderr is not None:
        with suppress(OSError):
            _write_line(sys.stderr, printable(message))


@contextmanager
def warnings_as_lines(*, quiet: bool) -> Iterator[None]:
    """Show each warning once, without Python's file name and source line."""
    seen: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if not quiet and str(message) not in seen:
            seen.add(str(message))
            tell(f"krcd: warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", KRCDWarning)
        warnings.showwarning = show_warning
        yield


def _write_line(stream: TextIO, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        # Python flushes again as it exits, and would print that failure.
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
