"""The rows that are used, and the value of every term on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats
from krcd.data.coding.groupings import Drawn, as_labels, crossed, effect_key
from krcd.data.coding.values import Categories, Numbers, Values, from_column, from_result
from krcd.data.formula.comparisons import LevelLookup, Sought
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Plan, Term
from krcd.data.frames.dtypes import is_text, to_numbers
from krcd.data.frames.table import DataTable
from krcd.data.roles import NUMBER_OPTIONS
from krcd.errors import DataError, FormulaError
from krcd.rows.blocks import add


@dataclass(frozen=True)
class Tally:
    """Where the rows went. Adds up over partitions."""

    rows: int
    used: int
    zero_weight: int
    gaps: Counter[str]  # missing values, by column or term
    drawn: Drawn | None = None  # with strata
    searches: Mapping[Sought, LevelLookup] = field(default_factory=dict)

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.rows + other.rows,
            self.used + other.used,
            self.zero_weight + other.zero_weight,
            self.gaps + other.gaps,
            add(self.drawn, other.drawn),
            {key: mine + other.searches[key] for key, mine in self.searches.items()},
        )


@dataclass(frozen=True)
class Sample:
    """With no row used, it has only the tally."""

    tally: Tally
    values: dict[Expression, Values] = field(default_factory=dict)
    weights: Floats | None = None
    factors: dict[str, Categories] = field(default_factory=dict)  # by role or `effect_key`


def draw_sample(plan: Plan, table: DataTable, numeric_text: Collection[str]) -> Sample:
    """Apply one mask to everything. `numeric_text` names text columns that hold numbers."""
    columns = {name: table[name] for name in plan.columns}
    numbers = columns | {
        name: to_numbers(columns[name]) for name in numeric_text if is_text(columns[name])
    }
    length = table.length or 0
    expressions = list(dict.fromkeys(plan.expressions + plan.effect_parts))
    needed = [name for e in expressions for name in e.columns if name not in e.fills]
    gaps: Counter[str] = Counter()
    keep = np.ones(length, dtype=bool)
    for name in dict.fromkeys([*needed, *plan.roles.values()]):
        absent = np.asarray(pd.isna(columns[name].array))
        if count := int(np.count_nonzero(absent)):
            gaps[name] = count
            keep &= ~absent

    weights, zero_weight = None, 0
    if "weights" in plan.roles and keep.any():
        weights = _weights(numbers[plan.roles["weights"]], plan.roles["weights"])
        zero_weight = int(np.count_nonzero(keep & (weights == 0)))
        keep &= weights != 0

    def evaluate(expression: Expression) -> Values:
        return _evaluate(expression, columns if expression.verbatim else numbers, table, keep)

    computed = [expression for expression in expressions if expression.source is not None]
    values = {expression: evaluate(expression) for expression in computed} if keep.any() else {}
    made_missing = {e: value.missing() for e, value in values.items() if value.missing().any()}
    if made_missing:
        gaps.update({e.text: int(absent.sum()) for e, absent in made_missing.items()})
        keep[keep] = ~np.logical_or.reduce(list(made_missing.values()))
        # Again, so that means, knots and levels are those of the rows that remain.
        values = {expression: evaluate(expression) for expression in computed} if keep.any() else {}

    drawn = None
    if "strata" in plan.roles:
        clusters = columns[plan.roles["groups"]] if "groups" in plan.roles else None
        drawn = Drawn.of(columns[plan.roles["strata"]], clusters)
    searches = {
        sought: LevelLookup.of(sought, (columns if e.verbatim else numbers)[sought.column])
        for e in expressions
        for sought in e.sought
    }
    tally = Tally(length, int(np.count_nonzero(keep)), zero_weight, gaps, drawn, searches)
    if not tally.used:
        return Sample(tally)
    rows = None if tally.used == length else keep
    for expression in computed:
        if made_missing and values[expression].missing().any():
            raise FormulaError(
                f"Which rows of {expression.text} are missing depends on the other rows. "
                "Compute it as a column first."
            )
    for expression in plan.expressions:
        if expression.source is None:
            values[expression] = from_column(numbers[expression.columns[0]], rows)
        _check_finite(values[expression], expression.text)

    def labels(part: Expression) -> Categories:
        if part.source is not None:
            return as_labels(values[part], part.text)
        column = columns[part.columns[0]]
        return Categories.of(column if rows is None else column[rows])

    factors = _groupings(plan, labels)
    if weights is not None and rows is not None:
        weights = weights[rows]
    evaluated = {expression: values[expression] for expression in plan.expressions}
    return Sample(tally, evaluated, weights, factors)


def _groupings(plan: Plan, labels: Callable[[Expression], Categories]) -> dict[str, Categories]:
    roles = {role: name for role, name in plan.roles.items() if role not in NUMBER_OPTIONS}
    terms = {role: (Expression.column(name),) for role, name in roles.items()}
    groupings: dict[str, Term] = {effect_key(i): term for i, term in enumerate(plan.absorbed)}
    groupings |= terms
    if "strata" in terms and "groups" in terms:
        # Surveys number the clusters afresh in each stratum.
        groupings["groups"] = terms["strata"] + terms["groups"]
    once = cache(labels)
    return {key: crossed([once(part) for part in term]) for key, term in groupings.items()}


def _weights(series: pd.Series, name: str) -> Floats:
    if series.dtype.kind not in "iufb":
        raise DataError(f"The weights {name!r} must be numbers, not {series.dtype}. Convert them.")
    weights = series.to_numpy(np.float64, na_value=np.nan)
    wrong = (weights < 0) | np.isinf(weights)
    if wrong.any():
        raise DataError(
            f"The weights {name!r} include {weights[wrong][0]:g}. Sampling weights cannot be "
            "negative or infinite: correct them, or set them to 0 to leave those rows out."
        )
    return weights


def _evaluate(
    expression: Expression, columns: dict[str, pd.Series], table: DataTable, keep: Flags
) -> Values:
    used = int(np.count_nonzero(keep))
    inputs = {n: columns[n] if used == len(keep) else columns[n][keep] for n in expression.columns}
    names = {name: _on_rows(name, value, table, keep) for name, value in expression.names.items()}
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


def _on_rows(name: str, value: Any, table: DataTable, keep: Flags) -> Any:
    """A caller's matrix or frame with a row for each row of the data follows the same mask."""
    if isinstance(value, pd.DataFrame) and len(value) == len(keep):
        table.check_index(name, value)
        return value[keep].reset_index(drop=True)
    if isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == len(keep):
        return value[keep]
    return value


def _check_finite(values: Values, text: str) -> None:
    if not isinstance(values, Numbers):
        return
    for index, column in enumerate(values.columns):
        if np.isinf(column).any() and np.isinf(values.column(index)).any():
            raise DataError(
                f"{text!r} has infinite values, such as log(0) or a division by zero gives. "
                "Correct them, or set them to missing to leave those rows out."
            )
