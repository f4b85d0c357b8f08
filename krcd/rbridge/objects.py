"""Results as the plain lists that R prints, plots and saves. R adds no figure and no sentence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from krcd._version import __version__
from krcd.data.r.wire import Tagged, frame
from krcd.detection.hausman.durbin import HausmanResults
from krcd.detection.hausman.panel import PanelHausmanResults
from krcd.detection.power.figures import TARGET
from krcd.effects.effect import Effect, Estimate
from krcd.errors import OptionError
from krcd.present.summary import TITLE
from krcd.rbridge.advice import summary_text
from krcd.rbridge.stored import store
from krcd.results.comparison import Comparison
from krcd.results.krcd_results import KRCDResults
from krcd.results.power import PowerResults
from krcd.results.sensitivity import SensitivityResults

_STATISTICS = {"krcd": ("max |z|", "z-scores"), "directed": ("directed X-squared", "df")}


def r_object(result: Any, keep_data: bool = True, **extra: Any) -> Tagged:
    if isinstance(result, Effect):
        return _effect(result)
    if isinstance(result, pd.DataFrame) and result.index.name in ("covariate", "control"):
        return Tagged(_frame(result.reset_index()), result.attrs)
    if isinstance(result, KRCDResults):
        fields, classes = _test(result, keep_data), ["krcd", "htest"]
    elif isinstance(result, HausmanResults | PanelHausmanResults):
        fields, classes = _hausman(result), ["krcd_hausman", "htest"]
    elif isinstance(result, Comparison):
        fields, classes = _comparison(result, keep_data), ["krcd_comparison"]
    elif isinstance(result, PowerResults):
        fields, classes = _power(result), ["krcd_power"]
    elif isinstance(result, SensitivityResults):
        fields, classes = _sensitivity(result), ["krcd_sensitivity"]
    else:
        raise OptionError(
            f"A {type(result).__name__} has no R form. Pass a result of krcd.test, krcd.hausman, "
            "krcd.compare, power(), sensitivity() or leave_out()."
        )
    return Tagged(fields | {"text": summary_text(result)} | extra, {"class": classes})


def _frame(table: pd.DataFrame) -> Tagged:
    return frame(
        {
            name: column.to_numpy(float) if _is_real(column) else column.tolist()
            for name, column in table.items()
        }
    )


def _is_real(column: pd.Series) -> bool:
    """An empty column has no type of its own."""
    return column.dtype.kind == "f" or (column.empty and column.name != "benchmark")


def _records(rows: list[dict[str, Any]] | dict[str, dict[str, Any]]) -> Tagged | None:
    listed = list(rows.values()) if isinstance(rows, dict) else rows
    if not listed:
        return None
    columns = {name: [row[name] for row in listed] for name in listed[0]}
    return frame(columns, list(rows) if isinstance(rows, dict) else None)


def _named(values: dict[str, Any]) -> Tagged:
    return Tagged(np.array(list(values.values()), dtype=np.float64), {"names": list(values)})


def _htest(fields: dict[str, Any], method: str, statistic: Tagged, df: Tagged) -> dict[str, Any]:
    model = fields["formula"] or f"{fields['outcome']} on {fields['treatment']}"
    head = {
        "statistic": statistic,
        "parameter": df,
        "p.value": fields.pop("pvalue"),
        "method": method,
        "data.name": f"{model} ({fields['nobs']:,} rows used, {fields['n_dropped']:,} dropped)",
    }
    return head | {name: value for name, value in fields.items() if name not in head}


def _test(result: KRCDResults, keep_data: bool) -> dict[str, Any]:
    fields, shares = result.to_dict(), result.alpha_shares
    nearest = min(shares, key=lambda name: min(1, fields["tests"][name]["pvalue"] / shares[name]))
    leading, (statistic, df) = fields["tests"][nearest], _STATISTICS[nearest]
    columns = {name: column.to_numpy() for name, column in result.summary_frame().items()}
    trace = fields["trace"] and {k: np.array(v, np.float64) for k, v in fields["trace"].items()}
    controls, pooled = result.negative_controls, result._imputations
    fields |= columns | {
        "table": frame({"basis": list(range(1, result.n_basis + 1)), **columns}),
        "alpha_shares": _named(result.alpha_shares),
        "tests": _records(fields["tests"]),
        "directed_tests": _records(fields["directed_tests"]),
        "trace": trace and frame(trace),
        "hausman": result.hausman and r_object(result.hausman),
        "positions": result.positions,
        "effect": result.effect and _effect(result.effect, fields["effect"]),
        "negative_controls": None if controls is None else r_object(controls),
        "imputation_pvalues": np.array(result.imputation_pvalues, np.float64),
        "fit_id": result.fit_id,
        "text_all": summary_text(result, top=None),
        "study": store(result._study) if keep_data and result._study and not pooled else None,
    }
    if pooled and keep_data and all(stored := [store(study) for study in pooled]):
        fields["studies"] = stored
    return _htest(
        fields,
        f"{TITLE} ({result.method})",
        _named({statistic: leading["statistic"]}),
        _named({df: leading["df"]}),
    )


def _estimate(found: Estimate) -> dict[str, Any]:
    """As arrays, so that a figure that could not be computed is NA and not NULL."""
    figures = Estimate.to_dict(found) | {"alpha": found.alpha}
    return {name: np.array(value, np.float64) for name, value in figures.items()}


def _effect(effect: Effect, described: dict[str, Any] | None = None) -> Tagged:
    fields = (described or {}) | _estimate(effect) | {"ols": _estimate(effect.ols)}
    return Tagged(fields | {"ols_estimate": effect.ols_estimate}, {"class": "krcd_effect"})


def _hausman(result: HausmanResults | PanelHausmanResults) -> dict[str, Any]:
    fields = result.to_dict()
    fields["estimate"] = _named({name: row["coef"] for name, row in fields["estimates"].items()})
    fields["estimates"] = _records(fields["estimates"])
    if isinstance(result, HausmanResults):
        statistic, df = {"F": result.statistic}, {"df1": result.df[0], "df2": result.df[1]}
    else:
        statistic, df = {"X-squared": result.statistic}, {"df": result.df}
    return _htest(fields, f"{result.about.name} test", _named(statistic), _named(df))


def _comparison(result: Comparison, keep_data: bool) -> dict[str, Any]:
    fields = result.to_dict()
    for key in ("krcd", "hausman", "panel_hausman"):
        if key in result.results:
            fields["results"][key] = r_object(result.results[key], keep_data)
    if result.krcd:
        own = fields["results"]["krcd"].value
        fields |= {name: own[name] for name in ("effect", "negative_controls")}
    return fields | {"tests": _records(fields["tests"]), "krcd_version": __version__}


def _power(result: PowerResults) -> dict[str, Any]:
    table = {name: column.to_numpy() for name, column in result.summary_frame().items()}
    return result.to_dict() | {"table": frame(table), "target": TARGET}


def _sensitivity(result: SensitivityResults) -> dict[str, Any]:
    fields = result.to_dict()
    # JSON has null for NaN and infinity, and R has both.
    absent = [name for name, value in fields.items() if value is None and hasattr(result, name)]
    return fields | {
        **{name: getattr(result, name) for name in absent},
        "conf_int": np.array(result.conf_int),
        "bounds": _frame(result.bounds),
        "benchmarks": _frame(result.benchmarks.reset_index()),
        "multiples": np.array(result.multiples),
        "direction": result.direction,
        "fit_id": result.fit_id,
    }
