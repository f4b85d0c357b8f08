"""R's requests to Python, and the replies: bytes in, bytes out."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from krcd._version import __version__
from krcd.data.r.questions import QUESTIONS
from krcd.data.r.relay import Relay
from krcd.data.r.wire import dumps, loads, scalar
from krcd.errors import KRCDError, KRCDWarning, MissingDependencyError, OptionError

# Raise it, here and in R/R/call.R, whenever a request or an answer changes shape.
PROTOCOL = 5

Request = dict[str, Any]
Actions = Mapping[str, Callable[[Request], Any]]


def respond(
    message: Any,
    kernel: Callable[[bytearray], Any] | None,
    actions: Actions = QUESTIONS,
) -> bytearray:
    """The value or the error that a request leads to, and its warnings.

    `kernel` is an R function from bytes to bytes, if the user gave one.
    """
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KRCDWarning)
        try:
            request = loads(message)
            if scalar(request["protocol"]) != PROTOCOL:
                raise OptionError(
                    f"The R package does not match krcd {__version__} in Python. "
                    "Install both from the same source."
                )
            relay, work = Relay(), partial(actions[scalar(request["action"])], request)
            request["kernel"] = kernel and _from_r_kernel(partial(relay.call, kernel))
            reply["value"] = relay.run(work) if kernel else work()
        except Exception as error:
            kind = type(error).__name__
            words = str(error) if isinstance(error, KRCDError) else f"{kind}: {error}"
            if isinstance(error, MissingDependencyError):
                words += f"\nUse the pip of the Python that R is running: {sys.executable} -m pip"
            reply["error"] = {"kind": kind, "message": words}
    warned = (str(item.message) for item in caught)
    return dumps(reply | {"warnings": list(dict.fromkeys(warned))})


def _from_r_kernel(call: Callable[[bytearray], Any]) -> Callable[..., Any]:
    def kernel(a: np.ndarray, b: np.ndarray) -> Any:
        reply = loads(call(dumps({"a": a, "b": b})))
        if "error" in reply:
            raise OptionError(scalar(reply["error"]))
        return reply["value"]

    return kernel
