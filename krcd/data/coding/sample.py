"""The rows that are used, and the value of every term on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats, Ints
from krcd.data.coding import amounts, intervals
from krcd.data.coding.groupings import Drawn, as_labels, crossed, effect_key
from krcd.data.coding.values import Categories, Numbers, Values, compactly, from_column, from_result
from krcd.data.formula.comparisons import LevelLookup, Sought
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Plan, Term
from krcd.data.frames.dtypes import is_text, to_numbers
from krcd.data.frames.table import DataTable
from krcd.data.roles import is_grouping
from krcd.errors import DataError, FormulaError
from krcd.findings import phrase
from krcd.limits import MAX_ARMS
from krcd.rows.blocks import add
from krcd.rows.times import as_decimals

HAZARD_STRATA = "strata()"  # what they are filed under, beside roles such as "groups"


@dataclass(frozen=True)
class Tally:
    """Where the rows went. Adds up over partitions."""

    rows: int
    used: int
    zero_weight: int
    gaps: Counter[str]  # missing values, by column or term
    drawn: Drawn | None = None  # with strata
    searches: Mapping[Sought, LevelLookup] = field(default_factory=dict)
    collapsed: int = 0  # the rows of a table of counts, whose people are the `rows`
    empty_intervals: int = 0  # rows that exit as they enter
    # Some pairs of a computed event's value and that of the column behind it.
    statuses: frozenset[tuple[Any, Any]] = frozenset()

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.rows + other.rows,
            self.used + other.used,
            self.zero_weight + other.zero_weight,
            self.gaps + other.gaps,
            add(self.drawn, other.drawn),
            {key: mine + other.searches[key] for key, mine in self.searches.items()},
            self.collapsed + other.collapsed,
            self.empty_intervals + other.empty_intervals,
            self.statuses | other.statuses,
        )


@dataclass(frozen=True)
class Sample:
    """With no row used, it has only the tally."""

    tally: Tally
    values: dict[Expression, Values] = field(default_factory=dict)
    weights: Floats | None = None
    factors: dict[str, Categories] = field(default_factory=dict)  # by role or `effect_key`
    kept: Flags | None = None  # which of the rows, once repeated by any frequencies
    trials: Ints | None = None  # with cbind, each person's place among the rows kept


def draw_sample(
    plan: Plan, table: DataTable, numeric_text: Collection[str], among: Flags | None = None
) -> Sample:
    """Apply one mask to everything. `numeric_text` names text columns that hold numbers.

    `among` keeps it to the rows that another sample of the table has `kept`.
    """
    source = _Source.of(plan, table, numeric_text)
    keep = np.ones(source.length, dtype=bool) if among is None else among.copy()
    expressions = list(dict.fromkeys(plan.expressions + plan.effect_parts))
    needed = [name for e in expressions for name in e.columns if name not in e.fills]
    gaps: Counter[str] = Counter()
    for name in dict.fromkeys([*needed, *plan.roles.values()]):
        absent = np.asarray(source.columns[name].array.isna())
        if count := int(np.count_nonzero(absent)):
            gaps[name] = count
            keep &= ~absent

    weights, zero_weight = None, 0
    if "weights" in plan.roles and keep.any():
        weights = amounts.read_weights(source.numbers[plan.roles["weights"]], plan.roles["weights"])
        zero_weight = int(np.count_nonzero(keep & (weights == 0)))
        keep &= weights != 0

    empty = _drop_empty_intervals(plan, source, keep) if plan.entry and keep.any() else 0
    values = _computed([e for e in expressions if e.source is not None], source, keep, gaps)
    searches = {
        sought: LevelLookup.of(sought, source.read_by(e)[sought.column])
        for e in expressions
        for sought in e.sought
    }
    used = int(np.count_nonzero(keep))
    collapsed = (table.length or 0) if source.repeats is not None or plan.failures else 0
    tally = Tally(
        len(keep), used, zero_weight, gaps, _drawn(plan, source), searches, collapsed, empty
    )
    if not used:
        return Sample(tally)
    rows = None if used == len(keep) else keep

    def labels(part: Expression) -> Categories:
        if part.source is not None:
            return as_labels(values[part], part.text)
        column = source.columns[part.columns[0]]
        return Categories.of(column if rows is None else column.iloc[rows])

    def read(name: str) -> Values:
        return (compactly if name in source.plain else from_column)(source.numbers[name], rows)

    evaluated = {
        e: values[e] if e.source is not None else read(e.columns[0]) for e in plan.expressions
    }
    if plan.time and plan.entry:
        evaluated[plan.entry], evaluated[plan.time] = intervals.on_one_clock(
            evaluated[plan.entry], evaluated[plan.time], (plan.entry.text, plan.time.text)
        )
    _check_values(plan, evaluated)
    evaluated |= {e: as_labels(evaluated[e], e.text) for e in plan.as_levels if e in evaluated}
    if plan.time and plan.status:
        tally = replace(tally, statuses=_statuses(labels(plan.status), evaluated[plan.outcome]))
    if weights is not None and rows is not None:
        weights = weights[rows]
    sample = Sample(tally, evaluated, weights, _groupings(plan, labels), keep)
    return _by_person(sample, plan, source) if plan.failures else sample


@dataclass(frozen=True)
class _Source:
    """A plan's columns. Frequencies repeat the rows first, so that a mean or a knot counts them."""

    table: DataTable
    columns: dict[str, pd.Series]
    numbers: dict[str, pd.Series]  # the same, with any numbers in text read
    repeats: Ints | None  # each row's place in the table
    plain: set[str]  # covariates that nothing else reads, which stay in their compact form

    @classmethod
    def of(cls, plan: Plan, table: DataTable, numeric_text: Collection[str]) -> _Source:
        plain, repeats = _plain_covariates(plan), None
        columns = {n: table.compact(n) if n in plain else table[n] for n in plan.columns}
        read = {
            n: to_numbers(columns[n]) for n in numeric_text if n in columns and is_text(columns[n])
        }
        for clock in (n for part in (plan.time, plan.entry) if part for n in part.columns):
            times = read.get(clock, columns[clock])
            if times.dtype.kind == "f":
                read[clock] = pd.Series(
                    as_decimals(times.to_numpy(np.float64, na_value=np.nan)), times.index
                )
        if name := plan.roles.get("frequencies"):
            counts = read.get(name, columns[name])
            # A partition with no value may have no type.
            counts = counts if counts.notna().any() else pd.Series(np.full(len(counts), np.nan))
            repeats = amounts.repeat_rows(amounts.read_frequencies(counts, name), name)
            amounts.check_size(len(repeats), len(columns))
            columns, read = (
                {n: c.iloc[repeats] for n, c in each.items()} for each in (columns, read)
            )
        return cls(table, columns, columns | read, repeats, plain)

    @property
    def length(self) -> int:
        return (self.table.length or 0) if self.repeats is None else len(self.repeats)

    def read_by(self, expression: Expression) -> dict[str, pd.Series]:
        return self.columns if expression.verbatim else self.numbers

    def on_rows(self, name: str, value: Any, keep: Flags) -> Any:
        """A caller's matrix or frame with a row for each row of the data follows the same mask."""
        tabular = isinstance(value, pd.DataFrame | np.ndarray) and value.ndim == 2
        if not tabular or len(value) != self.table.length:
            return value
        self.table.check_index(name, value)
        rows = keep if self.repeats is None else self.repeats[keep]
        return (
            value[rows]
            if isinstance(value, np.ndarray)
            else value.iloc[rows].reset_index(drop=True)
        )


def _plain_covariates(plan: Plan) -> set[str]:
    alone = {e for term in plan.covariates for e in term if e.source is None} - {*plan.as_levels}
    others = {*replace(plan, covariates=()).columns}
    others.update(n for term in plan.covariates for e in term if e not in alone for n in e.columns)
    return {e.columns[0] for e in alone} - others


def _drop_empty_intervals(plan: Plan, source: _Source, keep: Flags) -> int:
    """Those rows are never at risk, so they leave `keep`. Returns how many there were."""
    assert plan.entry and plan.time
    texts = plan.entry.text, plan.time.text
    entry, time = (
        _evaluate(e, source, keep) if e.source else from_column(source.numbers[e.columns[0]], keep)
        for e in (plan.entry, plan.time)
    )
    entry, time = intervals.on_one_clock(entry, time, texts)
    empty, backwards = intervals.empty_and_reversed(entry.column(0), time.column(0))
    if backwards.any():
        rows = np.flatnonzero(keep)[backwards]
        rows = rows if source.repeats is None else np.unique(source.repeats[rows])
        names = zip(source.table.row_names(rows), map(str, rows + 1), strict=True)
        counted = (phrase(name, r=number, shell=number) for name, number in names)
        raise intervals.reversed_intervals(*texts, *counted)
    keep[keep] = ~empty
    return int(empty.sum())


def _statuses(status: Categories, event: Values) -> frozenset[tuple[Any, Any]]:
    """Nothing where the column has too many values to be codes for causes."""
    if len(status.seen) > MAX_ARMS or not isinstance(event, Categories):
        return frozenset()
    known = status.codes >= 0
    pairs = np.unique(event.codes[known] * MAX_ARMS + status.codes[known])
    own, theirs = event.seen[pairs // MAX_ARMS], status.seen[pairs % MAX_ARMS]
    return frozenset(zip(own.tolist(), theirs.tolist(), strict=True))


def _computed(
    expressions: list[Expression], source: _Source, keep: Flags, gaps: Counter[str]
) -> dict[Expression, Values]:
    """Their values on the rows kept. A row that one makes missing leaves `keep`, for `gaps`."""

    def evaluate() -> dict[Expression, Values]:
        return {e: _evaluate(e, source, keep) for e in expressions} if keep.any() else {}

    values = evaluate()
    made_missing = {e: value.missing() for e, value in values.items() if value.missing().any()}
    if not made_missing:
        return values
    gaps.update({e.text: int(absent.sum()) for e, absent in made_missing.items()})
    keep[keep] = ~np.logical_or.reduce(list(made_missing.values()))
    values = evaluate()  # again, so that means, knots and levels are those of the rows that remain
    for expression, value in values.items():
        if value.missing().any():
            raise FormulaError(
                f"Which rows of {expression.text} are missing depends on the other rows. "
                "Compute it as a column first."
            )
    return values


def _check_values(plan: Plan, values: dict[Expression, Values]) -> None:
    counted = plan.settings.family == "poisson"
    for offset in plan.offsets:
        amounts.check_offset(values[offset], offset.text, logged=counted)
    for expression, value in values.items():
        _check_finite(value, expression.text)
    if plan.time and not plan.entry:
        amounts.check_time(values[plan.time], plan.time.text)
    if counted and plan.outcome not in plan.as_levels:
        amounts.check_events(values[plan.outcome], plan.outcome.text)


def _by_person(sample: Sample, plan: Plan, source: _Source) -> Sample:
    """Each row's cases and then its controls. As in R, the terms were computed on the table."""
    assert plan.failures and sample.kept is not None
    counts = []
    for part in (plan.outcome, plan.failures):
        subject, fix = f"In cbind, the counts {part.text!r}", "Write cbind(cases, total - cases)."
        counts.append(
            amounts.as_counts(amounts.one_column(sample.values[part], subject), subject, fix)
        )
    cells = amounts.repeat_rows(np.column_stack(counts).ravel(), plan.outcome.text)
    rows, sizes = cells // 2, np.ones(source.length)
    sizes[sample.kept] = people = counts[0] + counts[1]
    tally = replace(
        sample.tally,
        rows=sample.tally.rows - len(people) + len(rows),
        used=len(rows),
        drawn=_drawn(plan, source, sizes),
    )
    if not len(rows):
        return Sample(tally)
    values = {expression: value.take(rows) for expression, value in sample.values.items()}
    return Sample(
        tally,
        values | {plan.outcome: Numbers(((cells % 2 == 0).astype(np.float64),))},
        None if sample.weights is None else sample.weights[rows],
        {role: factor.take(rows) for role, factor in sample.factors.items()},
        sample.kept & (sizes > 0),
        (np.cumsum(people > 0) - 1)[rows],
    )


def _drawn(plan: Plan, source: _Source, sizes: Floats | None = None) -> Drawn | None:
    given = {role: source.columns[name] for role, name in plan.roles.items()}
    if "strata" not in given:
        return None
    if "drawn" in given:
        return Drawn.stated(given["strata"], given["drawn"])
    return Drawn.of(given["strata"], given.get("groups"), sizes)


def _groupings(plan: Plan, labels: Callable[[Expression], Categories]) -> dict[str, Categories]:
    terms = {
        role: (Expression.column(name),) for role, name in plan.roles.items() if is_grouping(role)
    }
    groupings: dict[str, Term] = {effect_key(i): term for i, term in enumerate(plan.absorbed)}
    groupings |= terms
    if plan.hazard_strata:
        groupings[HAZARD_STRATA] = plan.hazard_strata
    if "strata" in terms and "groups" in terms:
        # Surveys number the clusters afresh in each stratum.
        groupings["groups"] = terms["strata"] + terms["groups"]
    once = cache(labels)
    return {key: crossed([once(part) for part in term]) for key, term in groupings.items()}


def _evaluate(expression: Expression, source: _Source, keep: Flags) -> Values:
    columns = source.read_by(expression)
    used = int(np.count_nonzero(keep))
    inputs = {
        n: columns[n] if used == len(keep) else columns[n].iloc[keep] for n in expression.columns
    }
    names = {name: source.on_rows(name, value, keep) for name, value in expression.names.items()}
    undefined: list[str] = []
    with np.errstate(all="ignore", invalid="call", call=lambda kind, _: undefined.append(kind)):
        values = from_result(expression.run(inputs, names), expression.text, used)
    if undefined and values.missing().any():
        for name, series in inputs.items():
            _check_finite(from_column(series), name)
        raise DataError(
            f"{expression.text} is undefined on some rows, as the logarithm of a negative number "
            "or 0/0 is. Change the term, or set those values to missing to leave the rows out."
        )
    return values


def _check_finite(values: Values, text: str) -> None:
    if not isinstance(values, Numbers):
        return
    for index, column in enumerate(values.columns):
        if (
            column.dtype.kind == "f"
            and np.isinf(column).any()
            and np.isinf(values.column(index)).any()
        ):
            raise DataError(
                f"{text!r} has infinite values, such as log(0) or a division by zero gives. "
                "Correct them, or set them to missing to leave those rows out."
            )
