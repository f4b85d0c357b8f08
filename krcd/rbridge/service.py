"""The one function that R calls, through reticulate or rpy2: bytes in, bytes out."""

from __future__ import annotations

import math
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import krcd
from krcd.comparison.result import sample_dict
from krcd.design.tables import Table
from krcd.errors import KRCDError, KRCDWarning, MissingDependencyError, OptionError
from krcd.options import refuse_unknown
from krcd.power.results import PowerResults
from krcd.rbridge.design import study_from_design
from krcd.rbridge.objects import frame, r_object, summary_text
from krcd.rbridge.stored import restore, store
from krcd.rbridge.wire import dumps, loads, scalar

# Raise it, here and in R/R/call.R, whenever a request or an answer changes shape.
PROTOCOL = 1

_SILENCE_IN_PYTHON = 'warnings.simplefilter("ignore", krcd.KRCDWarning)'
_SILENCE_IN_R = 'suppressWarnings(..., classes = "krcd_warning")'

Request = dict[str, Any]


def answer(message: Any, kernel: Callable[[bytearray], Any] | None = None) -> bytearray:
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
                    f"The R package does not match krcd {krcd.__version__} in Python. "
                    "Install both from the same source."
                )
            request["kernel"] = kernel and _from_r_kernel(kernel)
            # One BLAS thread keeps every block on this thread, the only one that may call R.
            with threadpool_limits(1, "blas") if kernel else nullcontext():
                reply["value"] = _ACTIONS[scalar(request["action"])](request)
        except Exception as error:
            kind = type(error).__name__
            words = str(error) if isinstance(error, KRCDError) else f"{kind}: {error}"
            if isinstance(error, MissingDependencyError):
                words += f"\nUse the pip of the Python that R is running: {sys.executable} -m pip"
            reply["error"] = {"kind": kind, "message": words}
    warned = (str(item.message).replace(_SILENCE_IN_PYTHON, _SILENCE_IN_R) for item in caught)
    return dumps(reply | {"warnings": list(dict.fromkeys(warned))})


def _from_r_kernel(call: Callable[[bytearray], Any]) -> Callable[..., Any]:
    home = threading.get_ident()

    def kernel(a: np.ndarray, b: np.ndarray) -> Any:
        if threading.get_ident() != home:
            raise OptionError("R cannot run on several threads, so name a built-in kernel")
        reply = loads(call(dumps({"a": a, "b": b})))
        if "error" in reply:
            raise OptionError(scalar(reply["error"]))
        return reply["value"]

    return kernel


def _options(request: Request, given: Any) -> dict[str, Any]:
    options = {name: scalar(value) for name, value in (given or {}).items() if value is not None}
    # NA is a mistake, where NULL asks for the preset.
    options = {name: math.nan if value is None else value for name, value in options.items()}
    if request["kernel"] and options.get("kernel") == "callable":
        options["kernel"] = request["kernel"]
    return options


def _keeps_data(request: Request) -> bool:
    keep = scalar(request["keep_data"])
    if not isinstance(keep, bool):
        raise OptionError(f"keep_data must be TRUE or FALSE, not {keep!r}.")
    return keep


def _test(request: Request) -> Any:
    model = krcd.KRCD.from_study(study_from_design(request["design"]))
    return r_object(model.fit(**_options(request, request["options"])), _keeps_data(request))


def _hausman(request: Request) -> Any:
    options = _options(request, request["options"])
    study: Any = study_from_design(request["design"])
    instruments = study.instruments and study.instruments.names
    entity = study.entity and study.entity.name
    return r_object(krcd.hausman(None, study, instruments, entity=entity, **options))


def _compare(request: Request) -> Any:
    keep = _keeps_data(request)
    study: Any = study_from_design(request["design"])
    comparison = krcd.compare(None, study, **_options(request, request["options"]))
    given = {name: scalar(value) for name, value in request["options"].items()}
    return r_object(comparison, keep, options=given, study=store(study) if keep else None)


def _repeat(request: Request, saved: dict[str, Any], run: Callable[..., Any]) -> Any:
    """A saved result as a Python object again. Its warnings were given the first time."""
    options = _options(request, saved.get("options"))
    if options.get("kernel") == "callable":
        raise OptionError("This result's kernel is a Python function. Use the result in Python.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KRCDWarning)
        return run(restore(saved.get("study")), **options)


def _check_same(saved: Any, repeated: Any) -> None:
    if not math.isclose(scalar(saved), repeated, rel_tol=1e-4, abs_tol=1e-12):
        raise OptionError(
            f"This result has p = {scalar(saved):.4g}, and krcd {krcd.__version__} finds "
            f"{repeated:.4g} on its rows. It was edited, or made by another version. "
            "Run the test again."
        )


def _refit(request: Request) -> Any:
    saved = request["fit"]
    fit = _repeat(request, saved, lambda study, **o: krcd.KRCD.from_study(study).fit(**o))
    _check_same(saved["p.value"], fit.pvalue)
    return fit


def _summary(request: Request) -> Any:
    return summary_text(_refit(request), top=scalar(request["top"]))


def _power(request: Request) -> Any:
    strengths = request["strengths"]
    if isinstance(strengths, np.ndarray):
        strengths = strengths.tolist()
    elif isinstance(strengths, list):
        strengths = [scalar(strength) for strength in strengths]
    return r_object(_refit(request).power(strengths, **_options(request, request["options"])))


def _report(request: Request) -> None:
    fit, comparison, power = _refit(request), None, None
    if saved := request["comparison"]:
        comparison = _repeat(request, saved, lambda study, **o: krcd.compare(None, study, **o))
        if saved["p.value"] is not None:
            _check_same(saved["p.value"], comparison.krcd.pvalue if comparison.krcd else math.nan)
    if saved := request["power"]:
        own = sample_dict(fit.labels, fit.nobs) | {"covariates": scalar([*fit.labels.covariates])}
        if any(scalar(saved[name]) != value for name, value in own.items()):
            raise OptionError("power comes from another study. Pass krcd_power() of this result.")
        table = saved["table"]
        power = PowerResults(
            shares=np.c_[table["treatment_share"], table["outcome_share"]],
            detection=table["detection"],
            labels=fit.labels,
            notes=tuple(saved["notes"]),
            **{k: scalar(saved[k]) for k in ("shape", "noise", "runs", "seed", "alpha", "nobs")},
        )
    from krcd.results.report import write_report

    path, call = scalar(request["path"]), scalar(request["r_call"]) or None
    write_report(fit, path, power=power, comparison=comparison, r_call=call)


def _simulated_study(request: Request) -> Any:
    study = krcd.datasets.simulated_study(**_options(request, request["options"]))
    return frame({name: column.to_numpy() for name, column in study.items()})


def _require_column(request: Request) -> None:
    Table(request["columns"]).require(scalar(request["name"]), scalar(request["option"]))


_ACTIONS: dict[str, Callable[[Request], Any]] = {
    "test": _test,
    "hausman": _hausman,
    "compare": _compare,
    "summary": _summary,
    "power": _power,
    "report": _report,
    "simulated_study": _simulated_study,
    "require_column": _require_column,
    "require_options": lambda request: refuse_unknown(request["given"], request["known"]),
}
