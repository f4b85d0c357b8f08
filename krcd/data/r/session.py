"""The R that rpy2 runs inside Python, with krcd's R functions loaded in it."""

from __future__ import annotations

import atexit
import importlib
import os
import re
import subprocess
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from krcd import errors
from krcd.data.r.requests import respond
from krcd.data.r.wire import dumps, loads, scalar
from krcd.errors import MissingDependencyError, warn

# These set up reticulate.
_PACKAGE_ONLY = ("python.R", "install.R")


def rinterface() -> Any:
    """rpy2's low-level interface, on which the user's conversion rules have no effect."""
    try:
        importlib.import_module("rpy2.robjects")
        return importlib.import_module("rpy2.rinterface")
    except Exception as error:  # an rpy2 that is too new for R fails with cffi's own error
        found = _r_version()
        if isinstance(error, ModuleNotFoundError) and error.name == "rpy2":
            words = "krcd.rbridge needs R and rpy2"
        else:
            words = (
                f"rpy2 {_rpy2_version()} could not start R {found or '(none was found)'}: {error}"
            )
        raise MissingDependencyError(f"{words}. {install_advice(found)}") from error


def install_advice(r_version: str | None) -> str:
    """rpy2 3.6.7 and later need R 4.5, and R 4.6 needs one of them."""
    if r_version is None:
        return "Install R, and put it on the PATH or set R_HOME. Then try again."
    recent = tuple(map(int, r_version.split(".")[:2])) >= (4, 5)
    # From 3.6 rpy2 is three packages, whose files pip would leave mixed with those of 3.5.
    return (
        f"For R {r_version}, run: pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects  and then: "
        f'pip install "rpy2{">=3.6.7" if recent else "==3.5.17"}"'
    )


def _rpy2_version() -> str:
    try:
        return metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        return "(of unknown version)"


def _r_version() -> str | None:
    home = os.environ.get("R_HOME")
    command = [os.path.join(home, "bin", "R") if home else "R", "--version"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(r"\d+\.\d+\.\d+", done.stdout + done.stderr)
    return found[0] if found else None


def _raw(data: bytearray) -> Any:
    return rinterface().ByteSexpVector.from_memoryview(memoryview(data))


def send(value: Any) -> Any:
    """A plain Python value as an R object."""
    return rinterface().baseenv["unserialize"](_raw(dumps(value)))


def source_files() -> list[Path]:
    """The R package's functions, without its set-up of reticulate, and what replaces that."""
    here = Path(__file__).parent
    built = here / "functions"
    folder = built if built.is_dir() else here.parents[2] / "R" / "R"
    shared = [path for path in sorted(folder.glob("*.R")) if path.name not in _PACKAGE_ONLY]
    return [*shared, here / "session.R"]


@cache
def namespace() -> Any:
    """The R environment that holds the functions. Nothing is added to the user's workspace."""
    base = rinterface().baseenv
    space = base["new.env"](parent=base)
    for path in source_files():
        base["sys.source"](send(str(path)), space)
    answer_with(space, respond)
    return space


def answer_with(space: Any, answer: Callable[[Any, Any], bytearray]) -> None:
    """Send the requests of the R functions in `space` to `answer`."""

    def call_python(message: Any, kernel: Any) -> Any:
        def in_r(data: bytearray) -> Any:
            return np.array(kernel(_raw(data)))

        return _raw(answer(np.asarray(message), in_r if callable(kernel) else None))

    # R holds only a pointer, so the callback is kept alive here, and let go before rpy2 ends.
    alive = [rinterface().rternalize(call_python)]
    atexit.register(alive.clear)
    space["call_python"] = alive[0]


def receive(function: str, *arguments: Any) -> Any:
    """The plain value of one of the R functions. Its conditions are raised as Python's."""
    listed = rinterface().ListSexpVector(arguments)
    raw = namespace()["for_python"](send(function), listed)
    reply = loads(np.asarray(raw))
    for words in reply["warnings"]:
        warn(words)
    if reply["error"]:
        kind = getattr(errors, scalar(reply["error"]["kind"]), errors.KRCDError)
        raise kind(scalar(reply["error"]["message"]))
    return reply["value"]
