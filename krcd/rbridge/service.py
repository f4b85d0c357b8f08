"""The one function that R calls, through reticulate or rpy2: bytes in, bytes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import krcd
from krcd.data.imputations import checked_imputations
from krcd.data.r.evaluated import studies_from_designs
from krcd.data.r.questions import QUESTIONS
from krcd.data.r.requests import Request, respond
from krcd.data.r.wire import frame, scalar
from krcd.data.study import Study
from krcd.errors import KRCDWarning, OptionError
from krcd.findings import speaking
from krcd.rbridge import again
from krcd.rbridge.dialect import R
from krcd.rbridge.objects import intervals, plots, r_object
from krcd.rbridge.state import lost_kernel, shown_rows
from krcd.results.krcd_results import KRCDResults
from krcd.results.report import write_report
from krcd.rows.memory import MemoryRows


def answer(message: Any, kernel: Callable[[bytearray], Any] | None = None) -> bytearray:
    """`respond`, with every action that the R functions ask for."""
    with speaking(R):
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


def _studies(request: Request) -> list[Study]:
    studies = studies_from_designs(request["designs"])
    if isinstance(studies, list):
        return checked_imputations(dict(enumerate(studies, 1)))
    return [studies]


def _test(request: Request) -> Any:
    keep = _keeps_data(request)
    fit = krcd.KRCD.from_study(_studies(request)).fit(**_options(request, request["options"]))
    return r_object(fit, keep)


def _hausman(request: Request) -> Any:
    options, studies = _options(request, request["options"]), _studies(request)
    if request["designs"]["each"][0]["settings"].get("family") is not None:
        options["family"] = studies[0].labels.family
    return r_object(krcd.hausman(None, studies, **options))


def _compare(request: Request) -> Any:
    keep, studies = _keeps_data(request), _studies(request)
    comparison = krcd.compare(None, studies, **_options(request, request["options"]))
    given = {name: scalar(value) for name, value in request["options"].items()}
    return r_object(comparison, keep, options=given, study=shown_rows(studies[0]) if keep else None)


def _fit(request: Request, *, needs_rows: bool = False) -> KRCDResults:
    """Release 0.2.0 saved too little of the effect for it to be used without the rows."""
    saved = request["fit"]
    if (needs_rows or ("state" not in saved and saved.get("effect"))) and not again.has_rows(saved):
        raise OptionError(
            "This result holds no rows. Run the test again in R, with keep_data = TRUE."
        )
    fit = again.fit(saved, request["kernel"])
    if needs_rows and fit.options.kernel is lost_kernel:
        raise OptionError("This result's kernel is a Python function. Use the result in Python.")
    return fit


def _summary(request: Request) -> Any:
    return _fit(request).summary(scalar(request["top"]), full=scalar(request["full"])).as_text()


def _table(request: Request) -> Any:
    """The cells, and the table in each format, so that R needs Python no further."""
    fits = {
        name: again.fit(fit) for name, fit in zip(request["names"], request["fits"], strict=True)
    }
    found = krcd.table(fits, crude=scalar(request["crude"]))
    texts = {form: getattr(found, f"to_{form}")() for form in ("latex", "html", "markdown")}
    cells = frame({name: list(column) for name, column in found.items()}, list(found.index))
    return {"cells": cells, "texts": texts | {"csv": found.to_csv(lineterminator="\n")}}


def _plots(request: Request) -> Any:
    """For a result that holds none, or for contours with options."""
    saved, kind = request["result"], scalar(request["class"])
    if kind == "krcd":
        return plots(again.fit(saved, with_effect=False))
    if kind == "krcd_power":
        return plots(again.power(saved))
    power = request.get("power") and again.power(request["power"], again.sensitivity(saved))
    result = again.sensitivity(saved, power)
    if power:
        power.require_fit(result.labels, result.nobs, result.alpha, result.fit_id)
    return plots(result, power=power, **{name: _limits(request, name) for name in ("xlim", "ylim")})


def _limits(request: Request, name: str) -> tuple[float, float] | None:
    if (given := request.get(name)) is None:
        return None
    if not isinstance(given, np.ndarray) or given.size != 2 or not 0 <= given[0] < given[1] <= 1:
        raise OptionError(f"{name} must be two rising shares from 0 to 1, such as c(0, 0.5).")
    return float(given[0]), float(given[1])


def _unstratified(fit: Any) -> Any:
    """A survey design with no strata is held as one stratum, and `power` takes none."""
    study = fit.study
    plain = replace(
        study,
        rows=MemoryRows(replace(study.rows.data, strata=None), study.rows.n_groups),
        labels=replace(study.labels, strata=None),
        stratum_clusters=None,
        instrument_names=None,
        negative_controls=(),
    )
    options = {name: value for name, value in vars(fit.options).items() if name != "cov_type"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KRCDWarning)
        return krcd.KRCD.from_study(plain).fit(progress=False, **options)


def _power(request: Request) -> Any:
    strengths = request["strengths"]
    if isinstance(strengths, np.ndarray):
        strengths = strengths.tolist()
    elif isinstance(strengths, list):
        strengths = [scalar(strength) for strength in strengths]
    fit = _fit(request, needs_rows=True)
    options = _options(request, request["options"])
    strata = fit.study.stratum_clusters
    if strata is not None and len(strata) == 1 and not fit.imputation_pvalues:
        note = "The copies get ordinary robust errors, which differ a little from a survey's."
        power = _unstratified(fit).power(strengths, **options)
        return r_object(
            replace(power, labels=fit.labels, fit_id=fit.fit_id, notes=(*power.notes, note))
        )
    power = fit.power(strengths, **options)
    if fit.version != krcd.__version__:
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
    return r_object(_fit(request).sensitivity(_covariates(request["benchmarks"]), **options))


def _leave_out(request: Request) -> Any:
    options = {"top": None} | _options(request, request["options"])
    fit = _fit(request, needs_rows=True)
    return r_object(fit.leave_out(_covariates(request["covariates"]), **options))


def _calibrate(request: Request) -> Any:
    names = request["names"] if request["names"] and all(request["names"]) else None
    controls = {name: request[name] for name in ("control_estimates", "control_std_errs")}
    if names and np.ndim(controls["control_estimates"]) == 1:
        controls["control_estimates"] = pd.Series(controls["control_estimates"], names)
    return r_object(krcd.calibrate(**controls, **_options(request, request["options"])))


def _recalibrate(request: Request) -> Any:
    return r_object(_fit(request).calibrate(**_options(request, request["options"])))


def _report(request: Request) -> None:
    fit = _fit(request)
    write_report(
        fit,
        scalar(request["path"]),
        power=request["power"] and again.power(request["power"], fit),
        comparison=request["comparison"] and again.comparison(request["comparison"]),
        sensitivity=request["sensitivity"] and again.sensitivity(request["sensitivity"], fit),
        leave_out=request["leave_out"] and again.leave_out(request["leave_out"]),
        r_call=scalar(request["r_call"]) or None,
    )


def _dataset(request: Request, draw: Callable[..., Any]) -> Any:
    study = draw(**_options(request, request["options"]))
    return frame({name: column.to_numpy() for name, column in study.items()})


_ACTIONS: dict[str, Callable[[Request], Any]] = {
    "test": _test,
    "hausman": _hausman,
    "compare": _compare,
    "summary": _summary,
    "table": _table,
    "plots": _plots,
    "intervals": lambda request: intervals(_fit(request), scalar(request["alpha"])),
    "power": _power,
    "sensitivity": _sensitivity,
    "leave_out": _leave_out,
    "calibrate": _calibrate,
    "recalibrate": _recalibrate,
    "report": _report,
    "simulated_study": lambda request: _dataset(request, krcd.datasets.simulated_study),
    "drug_study": lambda request: _dataset(request, krcd.datasets.drug_study),
    **QUESTIONS,
}
