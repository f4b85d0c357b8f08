"""The one function that R calls, through reticulate or rpy2: bytes in, bytes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import krcd
from krcd.base.result import sample_dict
from krcd.entry.imputations import check_alike
from krcd.entry.r.evaluated import studies_from_designs
from krcd.entry.r.requests import BASIC_ACTIONS, Request, respond
from krcd.entry.r.wire import frame, scalar
from krcd.errors import DataError, KRCDWarning, OptionError
from krcd.power.results import PowerResults
from krcd.rbridge.earlier import EarlierResults, earlier_comparison, is_earlier
from krcd.rbridge.objects import r_object, summary_text
from krcd.rbridge.stored import restore, store
from krcd.results.report import write_report


def answer(message: Any, kernel: Callable[[bytearray], Any] | None = None) -> bytearray:
    """`respond`, with every action that the R functions ask for."""
    return respond(message, kernel, _ACTIONS)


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
    keep, studies = _keeps_data(request), studies_from_designs(request["designs"])
    rows = {}
    if isinstance(studies, list):
        check_alike(dict(enumerate(studies, 1)))
        rows["studies"] = [store(study) for study in studies] if keep else None
    fit = krcd.KRCD.from_study(studies).fit(**_options(request, request["options"]))
    return r_object(fit, keep and not rows, **rows)


def _one_study(request: Request, function: str) -> Any:
    if scalar(request["designs"]["imputed"]):
        raise DataError(
            f"{function}() cannot pool imputations, as krcd_test() does. Pass one completed data "
            "frame, whose result will ignore the uncertainty of the imputed values."
        )
    return studies_from_designs(request["designs"])


def _hausman(request: Request) -> Any:
    options = _options(request, request["options"])
    study = _one_study(request, "krcd_hausman")
    instruments = study.instruments and study.instruments.names
    entity = study.entity and study.entity.name
    return r_object(krcd.hausman(None, study, instruments, entity=entity, **options))


def _compare(request: Request) -> Any:
    keep = _keeps_data(request)
    study = _one_study(request, "krcd_compare")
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
        if saved.get("studies"):
            return run([restore(study) for study in saved["studies"]], **options)
        return run(restore(saved.get("study")), **options)


def _check_same(saved: Any, repeated: Any) -> None:
    if not math.isclose(scalar(saved), repeated, rel_tol=1e-4, abs_tol=1e-12):
        raise OptionError(
            f"This result has p = {scalar(saved):.4g}, and krcd {krcd.__version__} finds "
            f"{repeated:.4g} on its rows. It was edited. Run the test again."
        )


def _refit(request: Request) -> Any:
    saved = request["fit"]
    if is_earlier(saved):
        fit = EarlierResults(saved, request["kernel"])
    else:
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
    fit = _refit(request)
    power = fit.power(strengths, **_options(request, request["options"]))
    if isinstance(fit, EarlierResults):
        note = f"This is the power of krcd {krcd.__version__}. The result is from {fit.version}."
        power = replace(power, notes=(*power.notes, note))
    return r_object(power)


def _report(request: Request) -> None:
    fit, comparison, power = _refit(request), None, None
    if saved := request["comparison"]:
        if is_earlier(saved):
            comparison = earlier_comparison(saved, request["kernel"])
        else:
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

    path, call = scalar(request["path"]), scalar(request["r_call"]) or None
    write_report(fit, path, power=power, comparison=comparison, r_call=call)


def _simulated_study(request: Request) -> Any:
    study = krcd.datasets.simulated_study(**_options(request, request["options"]))
    return frame({name: column.to_numpy() for name, column in study.items()})


_ACTIONS: dict[str, Callable[[Request], Any]] = {
    "test": _test,
    "hausman": _hausman,
    "compare": _compare,
    "summary": _summary,
    "power": _power,
    "report": _report,
    "simulated_study": _simulated_study,
    **BASIC_ACTIONS,
}
