"""The one function that R calls, through reticulate or rpy2: bytes in, bytes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import krcd
from krcd.data.imputations import checked_imputations
from krcd.data.r.evaluated import studies_from_designs
from krcd.data.r.requests import BASIC_ACTIONS, Request, respond
from krcd.data.r.wire import frame, scalar
from krcd.errors import DataError, KRCDWarning, OptionError
from krcd.rbridge.additions import saved_leave_out, saved_power, saved_sensitivity
from krcd.rbridge.advice import in_r, summary_text
from krcd.rbridge.earlier import EarlierResults, earlier_comparison, is_earlier
from krcd.rbridge.objects import r_object
from krcd.rbridge.stored import restore, store
from krcd.results.report import write_report
from krcd.rows.memory import MemoryRows


def answer(message: Any, kernel: Callable[[bytearray], Any] | None = None) -> bytearray:
    """`respond`, with every action that the R functions ask for."""
    return respond(message, kernel, _ACTIONS, in_r)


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
    if isinstance(studies, list):
        studies = checked_imputations(dict(enumerate(studies, 1)))
    fit = krcd.KRCD.from_study(studies).fit(**_options(request, request["options"]))
    return r_object(fit, keep)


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
    if scalar((request.get("options") or {}).get("progress")) is False:
        options["progress"] = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KRCDWarning)
        if saved.get("studies"):
            return run([restore(study) for study in saved["studies"]], **options)
        return run(restore(saved.get("study")), **options)


def _check_same(saved: Any, repeated: float, name: str = "p", within: float = 1e-12) -> None:
    if not math.isclose(scalar(saved), repeated, rel_tol=1e-4, abs_tol=within):
        raise OptionError(
            f"This result has {name} = {scalar(saved):.4g}, and krcd {krcd.__version__} finds "
            f"{repeated:.4g} on its rows. It was edited. Run the test again."
        )


def _refit(request: Request) -> Any:
    saved = request["fit"]
    if is_earlier(saved):
        fit = EarlierResults(saved, request["kernel"])
    else:
        fit = _repeat(request, saved, lambda study, **o: krcd.KRCD.from_study(study).fit(**o))
    _check_same(saved["p.value"], fit.pvalue)
    # A p-value of 1 survives many edits.
    if fit.effect and saved.get("effect"):
        effect = fit.effect
        _check_same(saved["effect"]["estimate"], effect.estimate, "effect", 1e-6 * effect.std_err)
    return fit


def _summary(request: Request) -> Any:
    return summary_text(_refit(request), top=scalar(request["top"]))


def _unstratified(request: Request, fit: Any) -> Any:
    """A survey design with no strata is held as one stratum, and `power` takes none."""
    study = fit.study
    plain = replace(
        study,
        rows=MemoryRows(replace(study.rows.data, strata=None), study.rows.n_groups),
        labels=replace(study.labels, strata=None),
        stratum_clusters=None,
        instruments=None,
        negative_controls=(),
    )
    options = _options(request, request["fit"]["options"])
    del options["cov_type"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KRCDWarning)
        return krcd.KRCD.from_study(plain).fit(progress=False, **options)


def _power(request: Request) -> Any:
    strengths = request["strengths"]
    if isinstance(strengths, np.ndarray):
        strengths = strengths.tolist()
    elif isinstance(strengths, list):
        strengths = [scalar(strength) for strength in strengths]
    fit = _refit(request)
    options = _options(request, request["options"])
    if fit.labels.strata and not fit.imputation_pvalues and len(fit.study.stratum_clusters) == 1:
        note = "The copies get ordinary robust errors, which differ a little from a survey's."
        power = _unstratified(request, fit).power(strengths, **options)
        return r_object(
            replace(power, labels=fit.labels, fit_id=fit.fit_id, notes=(*power.notes, note))
        )
    power = fit.power(strengths, **options)
    if isinstance(fit, EarlierResults):
        note = f"This is the power of krcd {krcd.__version__}. The result is from {fit.version}."
        power = replace(power, notes=(*power.notes, note))
    return r_object(power)


def _covariates(given: list[dict[str, Any]] | None) -> dict[str, Any] | None:
    """R sends each covariate or group as its `name`, which may be empty, and its `members`."""
    if given is None:
        return None
    return {scalar(unit["name"]) or " + ".join(unit["members"]): unit["members"] for unit in given}


def _sensitivity(request: Request) -> Any:
    options = _options(request, request["options"])
    return r_object(_refit(request).sensitivity(_covariates(request["benchmarks"]), **options))


def _leave_out(request: Request) -> Any:
    options = {"top": None} | _options(request, request["options"])
    return r_object(_refit(request).leave_out(_covariates(request["covariates"]), **options))


def _report(request: Request) -> None:
    fit, comparison = _refit(request), None
    if saved := request["comparison"]:
        if is_earlier(saved):
            comparison = earlier_comparison(saved, request["kernel"])
        else:
            comparison = _repeat(request, saved, lambda study, **o: krcd.compare(None, study, **o))
        if saved["p.value"] is not None:
            _check_same(saved["p.value"], comparison.krcd.pvalue if comparison.krcd else math.nan)
    rebuild = {"power": saved_power, "sensitivity": saved_sensitivity, "leave_out": saved_leave_out}
    added: dict[str, Any] = {
        name: again(request[name], fit) for name, again in rebuild.items() if request[name]
    }
    path, call = scalar(request["path"]), scalar(request["r_call"]) or None
    write_report(fit, path, comparison=comparison, r_call=call, **added)


def _simulated_study(request: Request) -> Any:
    study = krcd.datasets.simulated_study(**_options(request, request["options"]))
    return frame({name: column.to_numpy() for name, column in study.items()})


_ACTIONS: dict[str, Callable[[Request], Any]] = {
    "test": _test,
    "hausman": _hausman,
    "compare": _compare,
    "summary": _summary,
    "power": _power,
    "sensitivity": _sensitivity,
    "leave_out": _leave_out,
    "report": _report,
    "simulated_study": _simulated_study,
    **BASIC_ACTIONS,
}
