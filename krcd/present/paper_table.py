"""One result as a column of a table for a paper: a label and a text for each row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from krcd.number_format import format_interval, format_number, format_pvalue
from krcd.present.checks import NOT_TESTABLE, checks
from krcd.present.effect_rows import (
    CALIBRATED,
    FLEXIBLE,
    INSTRUMENTAL,
    WRITTEN,
    EffectRow,
    effect_rows,
)
from krcd.present.measures import formula_at, measure_name
from krcd.present.sentences import KRCDFindings

CRUDE = "crude"
_ADJUSTMENTS = {
    CRUDE: "crude",
    WRITTEN: "adjusted as written",
    FLEXIBLE: "adjusted flexibly",
    CALIBRATED: "calibrated",
    INSTRUMENTAL: "instrumental",
}
_MEASURES = ("hazard_ratio", "rate_ratio", "risk_ratio", "odds_ratio", "difference")
_ARMS = {
    "rows": "Rows",
    "events": "Events",
    "competing_events": "Competing events",
    "person_time": "Person-time",
    "risk": "Risk{by}, %",
    "adjusted_risk": "Adjusted risk{by}, %",
    "rate": "Rate",
    "adjusted_rate": "Adjusted rate",
    "mean": "Mean",
    "adjusted_mean": "Adjusted mean",
}
# A cell's place among the rows of all the columns: its part of the table, and its rank in that.
Cell = tuple[tuple[int, ...], str, str]


def cells(results: KRCDFindings, crude: KRCDFindings | None) -> Iterator[Cell]:
    """`crude` is the same study with no covariates, if it could be fitted."""
    yield (0, 0), "Outcome", results.labels.outcome
    yield (0, 1), "Treatment", results.labels.treatment
    yield (0, 2), "Rows", f"{results.nobs:,}"
    if results.n_groups is not None:
        yield (0, 3), "Clusters", f"{results.n_groups:,}"
    yield from _of_arms(results)
    for place, pair in enumerate(results.pairs):
        rows = effect_rows(results, pair)
        if crude and rows:
            rows = [*_crude(crude.pairs[place], rows), *rows]
        for row in rows:
            rank = list(_ADJUSTMENTS).index(row.adjustment)
            yield (
                (2, _MEASURES.index(row.measure), rank),
                _label(row, results, pair),
                _estimate(row),
            )
            if row.e_value is not None:
                yield (
                    (2, len(_MEASURES)),
                    "E-value" + _level(results, pair),
                    format_number(row.e_value, 3),
                )
    if results.hausman is not None:
        yield (3, 0), "First-stage F", format_number(results.hausman.strength, 3)
    for check in checks(results):
        text = "not testable" if check.reading == NOT_TESTABLE else format_pvalue(check.pvalue)
        rank = ("Negative", "Hausman", "KRCD").index(check.name.split()[0].rstrip(","))
        yield (4, rank), f"{check.name}, p-value", text


def _of_arms(results: KRCDFindings) -> Iterator[Cell]:
    arms, horizon = results.arms, results.options.horizon
    records: list[Any] = [] if arms is None else arms.to_dict("records")
    by = "" if horizon is None else f" by {horizon:g}"
    for rank, (name, label) in enumerate(_ARMS.items()):
        for arm in (arm for arm in records if name in arm and (name != "rows" or records[1:])):
            value, whose = arm[name], f" ({results.labels.treatment} = {arm['level']})"
            text = format_number(100 * value if name.endswith("risk") else value, 3)
            if name in ("rows", "events", "competing_events") or (
                name == "person_time" and value > 999
            ):
                text = f"{value:,.0f}"
            yield (1, rank), label.format(by=by) + whose * (len(records) > 1), text


def _crude(pair: KRCDFindings, rows: list[EffectRow]) -> Iterator[EffectRow]:
    """In each measure that has an adjusted row, since only the like can be compared."""
    frame = pair.measures
    wanted = dict.fromkeys(row.measure for row in rows if row.adjustment in (WRITTEN, FLEXIBLE))
    for row in () if frame is None else frame[frame.model == WRITTEN].itertuples():
        if row.measure in wanted:
            yield EffectRow(CRUDE, row.measure, row.estimate, row.lower, row.upper)


def _label(row: EffectRow, results: KRCDFindings, pair: KRCDFindings) -> str:
    name, how = measure_name(row.measure, results), _ADJUSTMENTS[row.adjustment]
    if row.adjustment == INSTRUMENTAL and row.measure == "difference":
        how = "2SLS"
    if row.adjustment == FLEXIBLE and row.measure in ("difference", "risk_ratio"):
        how += {"ate": " (ATE)", "att": " (ATT)"}.get(results.options.estimand, "")
    how += formula_at(results) * (row.adjustment in (WRITTEN, INSTRUMENTAL))
    level = "" if results.alpha == 0.05 else f", {100 * (1 - results.alpha):g}% interval"
    return f"{name[0].upper()}{name[1:]}, {how}{level}{_level(results, pair)}"


def _level(results: KRCDFindings, pair: KRCDFindings) -> str:
    """Where no row of an arm shows which way round the comparison is, or there are several."""
    levels = pair.labels.treatment_levels
    return f" ({levels[1]} against {levels[0]})" if levels and levels != ("0", "1") else ""


def _estimate(row: EffectRow) -> str:
    return "{} ({} to {})".format(*format_interval(row.estimate, row.lower, row.upper, 3))
