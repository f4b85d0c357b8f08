"""Results as the plain lists that R prints, plots and saves. R adds no figure and no sentence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from krcd._version import __version__
from krcd.data.r.wire import Tagged, frame
from krcd.detection.krcd_figures import curves_at, leading_test, measure_rows, standing_alone
from krcd.detection.power.figures import TARGET
from krcd.effects.effect import Effect, Estimate
from krcd.effects.tables import measure_records
from krcd.errors import OptionError
from krcd.present.plots.choice import every_plot
from krcd.present.plots.contours import contours
from krcd.present.plots.power import power_curve
from krcd.present.summary import TITLE
from krcd.present.verdict import lead
from krcd.rbridge.state import Saved, packed, shown_rows
from krcd.results.calibration import CalibrationResults, calibration_panel
from krcd.results.comparison import Comparison
from krcd.results.hausman import HausmanResults, PanelHausmanResults
from krcd.results.krcd_results import KRCDResults
from krcd.results.power import PowerResults
from krcd.results.sensitivity import SensitivityResults

_STATISTICS = {"krcd": ("max |z|", "z-scores"), "directed": ("directed X-squared", "df")}


def r_object(result: Any, keep_data: bool = True, **extra: Any) -> Tagged:
    if isinstance(result, Effect):
        return _effect(result)
    if isinstance(result, pd.DataFrame):
        return Tagged(_frame(result), result.attrs)
    forms = [form for kind, form in _FORMS.items() if isinstance(result, kind)]
    if not forms:
        raise OptionError(
            f"A {type(result).__name__} has no R form. Pass a result of krcd.test, krcd.hausman, "
            "krcd.compare, power(), sensitivity() or leave_out()."
        )
    describe, *classes = forms[0]
    if isinstance(result, KRCDResults):
        result = standing_alone(result)
    fields = describe(result, _fields(result, keep_data), keep_data)
    fields |= {"text": result.summary().as_text(), **extra}
    if drawn := plots(result):
        fields["plots"] = drawn
    # No function takes a Hausman test or a calibration, so they are never needed again.
    if describe not in (_hausman, _calibration):
        fields["state"] = packed(result, fields)
    return Tagged(fields, {"class": classes})


def intervals(result: KRCDResults, alpha: float) -> Saved:
    """The parts of a result that hold the effect's intervals, at another level."""
    fits = [(p.fit.adjustment, p.labels) for p in result.pairs if p.fit.adjustment]
    rows = [row for each in fits for row in measure_records(*each, alpha)]
    curves = curves_at(result, alpha)
    return {
        "alpha": alpha,
        "effect": _effect(fits[0][0].effect(alpha)),
        "measures": _frame(pd.DataFrame(rows)),
        "curves": None if curves is None else _frame(curves),
    }


def plots(result: Any, **options: Any) -> Saved:
    """What R draws, by name and in order."""
    panels = {}
    if isinstance(result, KRCDResults):
        panels = {
            name + f"_{k}" * (k > 1): panel
            for name, each in every_plot(result).items()
            for k, panel in enumerate(each, 1)
        }
    elif isinstance(result, CalibrationResults) and result.method == "empirical":
        panels = {"controls": calibration_panel(result)}
    elif isinstance(result, PowerResults):
        panels = {"power": power_curve(result)}
    elif isinstance(result, SensitivityResults):
        panels = {"contours": contours(result, **options)}
    return {name: panel.to_dict() for name, panel in panels.items()}


def _fields(result: Any, keep_data: bool) -> Saved:
    """`to_dict`, with R's own form of each table and of each result within this one."""
    fields: Saved = result.to_dict()
    for name, value in fields.items():
        own = getattr(result, name, None)
        if isinstance(own, pd.DataFrame):
            fields[name] = _frame(own)
        elif isinstance(own, tuple(_FORMS)):
            fields[name] = r_object(own, keep_data)
        elif isinstance(own, dict) and isinstance(value, dict):
            within = {str(key): one for key, one in own.items() if isinstance(one, tuple(_FORMS))}
            fields[name] = value | {key: r_object(one, keep_data) for key, one in within.items()}
        elif isinstance(value, list) and value and all(map(_is_row, value)):
            fields[name] = _frame(pd.DataFrame(value))
        elif isinstance(own, tuple) and own and all(isinstance(x, float) for x in own):
            fields[name] = np.array(own)  # JSON has null for NaN and infinity, and R has both
        elif value is None and isinstance(own, float):
            fields[name] = own
    return fields


def _is_row(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(v, dict | list) for v in value.values())


def _frame(table: pd.DataFrame) -> Tagged:
    """A named index becomes a column, and an unnamed one of text the row names."""
    if any(table.index.names):
        table = table.reset_index()
    names = table.index.tolist() if table.index.inferred_type == "string" else None
    return frame({str(name): _column(column) for name, column in table.items()}, names)


def _column(column: pd.Series) -> Any:
    """An empty column has no type of its own."""
    if column.dtype.kind == "f" or (column.empty and column.name != "benchmark"):
        return column.to_numpy(float)
    return column.astype(object).where(column.notna(), None).tolist()


def _named(values: Saved) -> Tagged:
    return Tagged(np.array(list(values.values()), dtype=np.float64), {"names": list(values)})


def _htest(fields: Saved, method: str, statistic: Tagged, df: Tagged) -> Saved:
    model = fields["formula"] or f"{fields['outcome']} on {fields['treatment']}"
    head = {
        "statistic": statistic,
        "parameter": df,
        "p.value": fields.pop("pvalue"),
        "method": method,
        "data.name": f"{model} ({fields['nobs']:,} rows used, {fields['n_dropped']:,} dropped)",
    }
    return head | {name: value for name, value in fields.items() if name not in head}


def _test(result: KRCDResults, fields: Saved, keep_data: bool) -> Saved:
    leading, table = leading_test(result), result.summary_frame()
    statistic, df = _STATISTICS[str(leading.name)]
    shown = [shown_rows(study) for study in result._samples if keep_data]
    fields |= {name: column.to_numpy() for name, column in table.items()} | {
        "table": _frame(table),
        "alpha_shares": _named(result.alpha_shares),
        "directed_tests": fields["directed_tests"] if len(result.directed_tests) else None,
        "trace": fields["trace"] and _frame(pd.DataFrame(fields["trace"], dtype=float)),
        # With the standard errors and degrees of freedom that broom's tables have.
        "measures": (rows := measure_rows(result) or None) and _frame(pd.DataFrame(rows)),
        "positions": result.positions,
        "effect": result.effect and _effect(result.effect, fields["effect"]),
        "imputation_pvalues": np.array(result.imputation_pvalues, np.float64),
        "fit_id": result.fit_id,
        "brief": lead(result),
        "text_full": result.summary(full=True).as_text(),
        "text_all": result.summary(top=None).as_text(),
        "study": shown[0] if len(shown) == 1 else None,
    }
    if len(shown) > 1 and all(shown):
        fields["studies"] = shown
    return _htest(
        fields,
        f"{TITLE} ({result.method})",
        _named({statistic: leading["statistic"]}),
        _named({df: leading["df"]}),
    )


def _estimate(found: Estimate) -> Saved:
    """As arrays, so that a figure that could not be computed is NA and not NULL."""
    figures = Estimate.to_dict(found) | {"alpha": found.alpha}
    return {name: np.array(value, np.float64) for name, value in figures.items()}


def _effect(effect: Effect, described: Saved | None = None) -> Tagged:
    fields = (described or {}) | _estimate(effect) | {"ols": _estimate(effect.ols)}
    return Tagged(fields | {"ols_estimate": effect.ols_estimate}, {"class": "krcd_effect"})


def _hausman(result: HausmanResults | PanelHausmanResults, fields: Saved, _: bool) -> Saved:
    fields["estimate"] = _named(result.estimates["coef"].to_dict())
    if isinstance(result.df, tuple):
        statistic, df = {"F": result.statistic}, {"df1": result.df[0], "df2": result.df[1]}
    else:
        statistic, df = {"X-squared": result.statistic}, {"df": result.df}
    return _htest(fields, f"{result.about.name} test", _named(statistic), _named(df))


def _comparison(result: Comparison, fields: Saved, _: bool) -> Saved:
    if result.krcd:
        fields["effect"] = fields["results"]["krcd"].value["effect"]
    return fields | {"krcd_version": __version__}


def _calibration(result: CalibrationResults, fields: Saved, _: bool) -> Saved:
    return fields | {"uncalibrated": _estimate(result.uncalibrated)}


def _power(result: PowerResults, fields: Saved, _: bool) -> Saved:
    return fields | {"target": TARGET}


def _sensitivity(result: SensitivityResults, fields: Saved, _: bool) -> Saved:
    names = ("direction", "fit_id")
    return (
        fields | {"multiples": np.array(result.multiples)} | {n: getattr(result, n) for n in names}
    )


# How each result is described, and its classes in R.
_FORMS: dict[type, tuple[Any, ...]] = {
    KRCDResults: (_test, "krcd", "htest"),
    HausmanResults: (_hausman, "krcd_hausman", "htest"),
    PanelHausmanResults: (_hausman, "krcd_hausman", "htest"),
    Comparison: (_comparison, "krcd_comparison"),
    CalibrationResults: (_calibration, "krcd_calibration"),
    PowerResults: (_power, "krcd_power"),
    SensitivityResults: (_sensitivity, "krcd_sensitivity"),
}
