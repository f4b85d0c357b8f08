"""The HTML report: what may go in it, and where it may be written."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from krcd import output
from krcd._version import __version__
from krcd.data.files.read_options import FORMAT_ALIASES, FORMATS
from krcd.errors import FileError, KRCDError, OptionError, require
from krcd.findings import call
from krcd.present.comparison import ComparisonFindings
from krcd.present.report.contents import Contents
from krcd.present.report.page import render
from krcd.present.report.sections import sections
from krcd.present.sentences import KRCDFindings
from krcd.present.summary import TITLE
from krcd.results.leave_out import COLUMNS
from krcd.results.power import PowerResults, another_fit
from krcd.results.sensitivity import SensitivityResults, sensitivity_of

_DATA_ENDINGS = {*FORMATS, *FORMAT_ALIASES, "txt", "dat", "xls", "gz", "bz2", "xz", "zip"}
_DOCUMENT_ENDINGS = {"pdf", "doc", "docx", "odt", "rtf", "tex", "png", "jpg", "jpeg", "svg"}


def write_report(
    results: KRCDFindings,
    path: output.Path,
    *,
    power: PowerResults | None = None,
    comparison: ComparisonFindings | None = None,
    sensitivity: SensitivityResults | None = None,
    leave_out: pd.DataFrame | None = None,
    command: str | None = None,
    r_call: str | None = None,
) -> None:
    """Write the page. `command` or `r_call` is what gave the result in the shell or in R."""
    check_report(path)
    _check_types(power=power, comparison=comparison, sensitivity=sensitivity, leave_out=leave_out)
    _check_study(results, power, comparison)
    if leave_out is not None:
        _check_leave_out(results, leave_out)
    if sensitivity is not None:
        _check_sensitivity(results, sensitivity)
    elif results.effect is not None:
        sensitivity = _default_sensitivity(results)
    contents = Contents(results, power, comparison, sensitivity, leave_out, command, r_call)
    subject = f"{results.labels.treatment} and {results.labels.outcome}"
    output.write_whole(path, render(TITLE, subject, sections(contents), results.options))


def check_report(path: output.Path, spare: Mapping[str, output.Path | int] | None = None) -> None:
    """Raise if no report can be written to `path`. `spare` is as in `output.check_writable`."""
    require("matplotlib", extra="plot", purpose="A report")
    output.check_writable(path, spare)
    name = os.fsdecode(path)
    if os.path.splitext(name)[1][1:].lower() in _DOCUMENT_ENDINGS:
        raise FileError(
            f"A report is HTML, and would not open as {name!r}. Choose a name that ends in .html; "
            "a browser can print that to PDF."
        )
    # Data that came through a frame or a pipe cannot be traced to its file.
    target = os.path.realpath(os.path.expanduser(name))
    if os.path.exists(target) and target.lower().rpartition(".")[2] in _DATA_ENDINGS:
        raise FileError(
            f"Will not write a report over {name!r}, which is named like a data file. "
            "Choose a name that ends in .html."
        )


def _check_types(**given: Any) -> None:
    makers = {
        "power": (PowerResults, "power"),
        "comparison": (ComparisonFindings, "compare"),
        "sensitivity": (SensitivityResults, "sensitivity"),
        "leave_out": (pd.DataFrame, "leave_out"),
    }
    for name, value in given.items():
        kind, maker = makers[name]
        if value is not None and not isinstance(value, kind):
            got = type(value).__name__
            raise OptionError(f"{name} must be what {call(maker)} returns, not {got}.")


def _check_study(
    results: KRCDFindings, power: PowerResults | None, comparison: ComparisonFindings | None
) -> None:
    own = results.labels
    for name, other in (("power", power), ("comparison", comparison)):
        if other and (other.labels.outcome, other.labels.treatment) != (own.outcome, own.treatment):
            raise OptionError(
                f"{name} is of {other.labels.outcome!r} on {other.labels.treatment!r}, and this "
                f"result of {own.outcome!r} on {own.treatment!r}. Run both on one study."
            )
    if power:
        power.require_fit(own, results.nobs, results.alpha, results.fit_id)


# A fit_id is the same in any units, and the effect is not, so these two check both.
def _check_sensitivity(results: KRCDFindings, sensitivity: SensitivityResults) -> None:
    effect, labels = results.effect, sensitivity.labels
    own = effect and (effect.ols if sensitivity.model == "linear" else effect)
    if (
        own is None
        or (sensitivity.fit_id, labels.covariates) != (results.fit_id, results.labels.covariates)
        or (labels.outcome, labels.treatment) != (results.labels.outcome, results.labels.treatment)
        or not math.isclose(sensitivity.estimate, own.estimate, abs_tol=1e-4 * own.std_err)
    ):
        raise another_fit("sensitivity")


def _check_leave_out(results: KRCDFindings, frame: pd.DataFrame) -> None:
    if frame.empty or "fit_id" not in frame.attrs or not set(COLUMNS) <= set(frame.columns):
        raise OptionError(
            f"leave_out must be what {call('leave_out')} returns, with its columns, its attrs and "
            f"at least one row. Call {call('leave_out')} on this result."
        )
    effect = results.effect
    if effect is None or frame.attrs["fit_id"] != results.fit_id:
        raise another_fit("leave_out")
    # An earlier release's result is fitted again for its shifts, which may move it a little.
    slack = effect.std_err * (0.1 if results.version == __version__ else 2)
    if np.abs(frame.estimate - frame["shift"] - effect.estimate).max() > slack:
        raise another_fit("leave_out")


def _default_sensitivity(results: KRCDFindings) -> SensitivityResults:
    """The result is reported even if its rows have since changed, or their files are gone."""
    try:
        return sensitivity_of(results, use_rows=True)
    except (KRCDError, OSError):
        found = sensitivity_of(results, use_rows=False)
        why = "The benchmark could not be fitted on the rows, so they were set aside for it."
        return replace(found, notes=(why, *found.notes))
