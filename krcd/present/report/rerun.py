"""Python code that repeats a result, and the versions that gave it."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import pandas as pd

from krcd._version import __version__
from krcd.data.study import Labels
from krcd.detection.power.figures import PowerFigures
from krcd.effects.sensitivity.analysis import median_oster
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.errors import KRCDError
from krcd.findings import of_kind
from krcd.number_format import pvalue_in_prose
from krcd.options import OPTION_NAMES
from krcd.present.comparison import ComparisonFindings
from krcd.present.sentences import KRCDFindings

_PACKAGES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic", "narwhals", "matplotlib")
_LINE = 72


def rerun_code(
    results: KRCDFindings,
    power: PowerFigures | None = None,
    comparison: ComparisonFindings | None = None,
    sensitivity: SensitivityFigures | None = None,
    leave_out: pd.DataFrame | None = None,
) -> str:
    """Every option is spelt out, so that a later change of default cannot alter the result."""
    lines = ["import krcd", "", *_inputs(results)]
    if comparison is not None:
        lines += _compare_call(comparison)
    if comparison is not None and comparison.krcd is results:
        lines.append("result = comparison.krcd")
    else:
        lines.append(_test_call(results))
    lines.append(
        f"print(result.summary())  # {results.nobs:,} rows, {pvalue_in_prose(results.pvalue)}"
    )
    if power is not None:
        strengths = [t if t == y else (t, y) for t, y in power.shares.tolist()]
        options = {name: getattr(power, name) for name in ("shape", "noise", "runs", "seed")}
        lines.append(_call("power = result.power", [repr(strengths), *_keywords(options)]))
    if leave_out is not None:
        hidden = _covariates({name: leave_out.attrs["members"][name] for name in leave_out.index})
        lines += [_call("leave_out = result.leave_out", [hidden])]
    if sensitivity is not None:
        lines += _sensitivity_call(results, sensitivity)
    return "\n".join(lines)


def versions() -> str:
    found = [f"krcd {__version__}", f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:  # a frozen program has no metadata
            found.append(f"{package} of unknown version")
    return ", ".join(found)


def _inputs(results: KRCDFindings) -> list[str]:
    labels, imputations = results.labels, len(results.imputation_pvalues)
    if labels.formula is None:
        lines = [f"# Define {', '.join(_arrays(results))}: the study's arrays."]
    elif imputations:
        lines = [
            f"# Define data: a list of the {imputations} imputed data frames.",
            "# For one stacked frame, add imputation= with the column that numbers them.",
        ]
    else:
        lines = ["# Define data: the study's data frame, or the path of its file."]
    if labels.formula is not None and any(_design(labels).values()):
        lines.append("# Put clusters, strata or weights that were arrays in the columns below.")
    if callable(results.options.kernel):
        lines.append("# Define kernel: the function that was passed.")
    return lines


def _arrays(results: KRCDFindings) -> list[str]:
    given = {
        "exog": results.labels.covariates,
        **_design(results.labels),
        "instruments": results.hausman,
        **_controls(results),
    }
    return ["endog", "treatment", *(name for name, value in given.items() if value)]


def _test_call(results: KRCDFindings) -> str:
    options = _fit_options(results)
    if results.labels.formula is None:
        endog, treatment, *others = _arrays(results)
        arrays = [endog, treatment, *(f"{name}={name}" for name in others)]
        model = _call("model = krcd.KRCD", arrays)
        return f"{model}\n{_call('result = model.fit', _keywords(options))}"
    instruments = _instruments(results.labels) if results.hausman else None
    terms = {"instruments": instruments, **_controls(results)}
    keywords = _keywords(_roles(results.labels) | terms | options)
    call = _call("result = krcd.test", ["data", repr(results.labels.formula), *keywords])
    if _instruments(results.labels) and not results.hausman:  # a part of a comparison
        unused = list(results.labels.instrument_terms)
        return f"# Keep only the rows on which the instruments {unused!r} are complete.\n{call}"
    return call


def _instruments(labels: Labels) -> list[str] | None:
    """Those that the formula does not hold itself."""
    formula = "".join((labels.formula or "").split())
    own = formula.rpartition("~")[2] if formula.count("~") > 1 else ""
    written = re.split(r"[]+|]", own)
    return [t for t in labels.instrument_terms if "".join(t.split()) not in written] or None


def _compare_call(comparison: ComparisonFindings) -> list[str]:
    ran = comparison.results
    hausman, panel, me_icm = (ran.get(key) for key in ("hausman", "panel_hausman", "me_icm"))
    options = _roles(comparison.labels) | {
        "instruments": _instruments(comparison.labels),
        "entity": panel.entity if panel else _factor(comparison, "entity"),
        "environment": me_icm.environment if me_icm else _factor(comparison, "environment"),
        **(_controls(comparison.krcd) if comparison.krcd else {}),
        **(_fit_options(comparison.krcd) if comparison.krcd else {"alpha": comparison.alpha}),
    }
    # Left to itself each test takes its own covariance, and KRCD clusters on the entity.
    cov_type = options.get("cov_type")
    if cov_type == "cluster" or (hausman and hausman.forms[-1].cov_type != cov_type):
        options["cov_type"] = None
    if panel and panel.cov_type != "cluster":
        options["groups"] = None
    owners = {"entity": "panel_hausman", "environment": "me_icm"}
    unrecorded = [
        f"# Add {name}=: its test could not run, but it had a say in the rows used."
        for name, key in owners.items()
        if options[name] is None and not of_kind([comparison.reasons[key]], "needs_input")
    ]
    arguments = ["data", repr(comparison.labels.formula), *_keywords(options)]
    return [*unrecorded, _call("comparison = krcd.compare", arguments)]


def _factor(comparison: ComparisonFindings, role: str) -> str | None:
    """The entity or environment of a test that could not run. Only the rows remember it."""
    try:
        factor = getattr(comparison.krcd.study, role) if comparison.krcd else None
    except KRCDError:
        return None
    return factor.name if factor else None


def _sensitivity_call(results: KRCDFindings, sensitivity: SensitivityFigures) -> list[str]:
    oster, model = sensitivity.oster, sensitivity.model
    lines, benchmarks = list[str](), _covariates(sensitivity.members)
    if model == "linear" and results.fit.adjustment:
        default = median_oster(results.fit.adjustment.linear_moments, None)
        if oster and default and oster.r_max == default.r_max:
            oster = None
    elif of_kind(sensitivity.notes, "rows_removed"):
        lines.append("result.remove_data()  # the benchmarks were measured without the rows")
    options = {
        "multiples": list(sensitivity.multiples),
        "model": model,
        "reduce": sensitivity.reduce,
        "r_max": oster and oster.r_max,
        "rho": sensitivity.rho if sensitivity.rho < 1 else None,
    }
    return [*lines, _call("sensitivity = result.sensitivity", [benchmarks, *_keywords(options)])]


def _covariates(members: Mapping[str, list[str]] | None) -> str:
    """The argument that names these groups."""
    if members is None or any(label != " + ".join(names) for label, names in members.items()):
        return repr(members)
    return repr([names if len(names) > 1 else names[0] for names in members.values()])


def _roles(labels: Labels) -> dict[str, Any]:
    return {"treatment": labels.treatment, **_design(labels), **_reading(labels)}


def _reading(labels: Labels) -> dict[str, Any]:
    """How the outcome and the treatment were read."""
    return {
        "event": labels.event,
        "reference": next(iter(labels.treatment_levels), None),
        "family": None if labels.time else labels.family,
        "case_control": labels.case_control or None,
        "frequencies": labels.frequencies,
    }


def _design(labels: Labels) -> dict[str, Any]:
    groups: Any = None if labels.default_groups else labels.groups
    if labels.second_groups:
        groups = [labels.groups, labels.second_groups]
    return {"groups": groups, "weights": labels.weights, "strata": labels.strata}


def _controls(results: KRCDFindings) -> dict[str, Any]:
    earlier = results.labels.pre_outcome
    others = [c for c in results.pairs[0].fit.controls if c.name != earlier]
    return {"pre_outcome": earlier} | {
        f"negative_{kind}s": [c.name for c in others if c.kind == kind] or None
        for kind in ("outcome", "exposure")
    }


def _fit_options(results: KRCDFindings) -> dict[str, Any]:
    options = {name: getattr(results.options, name) for name in OPTION_NAMES}
    # Asked for by name, the default would bring a note that the formula's ratios cannot have it.
    ratios = results.measures is not None and results.measures.measure.str.endswith("_ratio").any()
    if ratios and options["cov_type"] == "HC2" and not of_kind(results.notes, "other_errors"):
        options["cov_type"] = None
    return options


def _keywords(options: dict[str, Any]) -> list[str]:
    return [
        f"{name}={name if callable(value) else repr(value)}"
        for name, value in options.items()
        if value is not None
    ]


def _call(head: str, arguments: Iterable[str]) -> str:
    listed = list(arguments)
    line = f"{head}({', '.join(listed)})"
    if len(line) <= _LINE:
        return line
    return "\n".join([f"{head}(", *(f"    {argument}," for argument in listed), ")"])
