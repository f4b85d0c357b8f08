"""The columns of the design: how each term is coded, under what names, within the limit."""

from __future__ import annotations

import itertools
import math
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats, Ints
from krcd.data.coding.amounts import check_size, one_column
from krcd.data.coding.causes import Causes
from krcd.data.coding.events_and_arms import choose_event, contrast_matrix, order_arms, other_causes
from krcd.data.coding.groupings import effect_key
from krcd.data.coding.inventory import (
    Inventory,
    Levels,
    NumberColumns,
    Origin,
    Summary,
    sort_labels,
)
from krcd.data.coding.levels import level_text
from krcd.data.coding.sample import HAZARD_STRATA, Sample
from krcd.data.coding.values import DAY, Categories, Numbers, Times
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Plan, Term, term_text
from krcd.data.formula.products import product_terms
from krcd.data.scanner import NAME
from krcd.errors import DataError, FormulaError, LimitError
from krcd.findings import option
from krcd.limits import MAX_COLUMNS
from krcd.rows.blocks import Block
from krcd.rows.sparse import matrix_of
from krcd.rows.times import with_ties

# pandas builds an index's hash table on first use, and Dask's threads would race to do so.
_LOOKUP = threading.Lock()


@dataclass(frozen=True)
class Coding:
    """How one expression becomes columns."""

    expression: Expression
    suffixes: tuple[str, ...] = ("",)
    origin: pd.Timestamp | None = None
    levels: tuple[Any, ...] = ()
    contrast: Floats | None = None  # levels by columns; None for one indicator per suffix

    def columns(self, sample: Sample) -> Iterator[Floats]:
        values = sample.values[self.expression]
        if isinstance(values, Numbers):
            yield from map(values.column, range(len(self.suffixes)))
        elif isinstance(values, Times):
            yield ((values.values - self.origin) / DAY).to_numpy(np.float64)
        else:
            position = {level: index for index, level in enumerate(self.levels)}
            seen = np.array([position.get(level, -1) for level in values.seen.tolist()])
            _check_known(seen, self.expression.text)
            count = len(self.levels)
            indicators = np.eye(count, len(self.suffixes), len(self.suffixes) - count)
            for column in (indicators if self.contrast is None else self.contrast).T:
                yield column[seen][values.codes]


@dataclass(frozen=True)
class Layout:
    """Codes any sample of the inventoried rows in the same way."""

    outcome: Coding
    treatment: Coding
    covariates: tuple[tuple[Coding, ...], ...]
    instruments: tuple[tuple[Coding, ...], ...]
    labels: dict[str, pd.Index]  # sorted, by role or `effect_key`
    n_effects: int = 0
    default_groups: bool = False  # the first fixed effect serves as the clusters
    time: Expression | None = None
    offsets: tuple[Expression, ...] = ()
    linear: bool = False  # so an offset is taken from the outcome
    entry: Expression | None = None
    causes: Causes | None = None  # of a censored outcome

    @classmethod
    def settle(cls, plan: Plan, inventory: Inventory) -> Layout:
        summaries = inventory.summaries
        designed = "groups" in plan.roles or "strata" in plan.roles
        status, causes = summaries[plan.outcome], None
        outcome = code_outcome(plan, status)
        if plan.time and isinstance(status, Levels):
            causes = other_causes(plan, status, outcome.levels[-1])
        return cls(
            outcome,
            code_treatment(plan, summaries[plan.treatment]),
            _code_terms(
                plan.covariates,
                ((plan.treatment,),),
                summaries,
                MAX_COLUMNS - 1,
                plan.settings.family,
            ),
            _code_terms(
                plan.instruments, plan.covariates, summaries, MAX_COLUMNS, plan.settings.family
            ),
            {role: sort_labels(labels) for role, labels in inventory.labels.items()},
            len(plan.absorbed),
            not designed and len(inventory.labels.get(effect_key(0), ())) > 1,
            plan.time,
            plan.offsets,
            plan.settings.family == "gaussian",
            plan.entry,
            causes,
        )

    def count(self, role: str) -> int | None:
        """The levels of a grouping, if there is one."""
        role = effect_key(0) if role == "groups" and self.default_groups else role
        return len(self.labels[role]) if role in self.labels else None

    def block(self, sample: Sample) -> Block:
        def grouping(role: str) -> Ints | None:
            return self.codes(role, sample.factors[role]) if role in self.labels else None

        def amount(part: Expression) -> Floats:
            return one_column(sample.values[part], part.text)

        if sample.tally.collapsed:
            check_size(sample.tally.used, len(column_names(self.covariates)))
        y, offset = next(self.outcome.columns(sample)), None
        if self.offsets:
            offset = np.sum([amount(part) for part in self.offsets], axis=0)
            y, offset = (y - offset, None) if self.linear else (y, offset)
        effects = np.empty((sample.tally.used, self.n_effects), np.int64, order="F")
        for position, key in enumerate(map(effect_key, range(self.n_effects))):
            effects[:, position] = self.codes(key, sample.factors[key])
        block = Block(
            y,
            next(self.treatment.columns(sample)),
            fill_matrix(self.covariates, sample, compact=True),
            sample.weights,
            effects[:, 0] if self.default_groups else grouping("groups"),
            grouping("second_groups"),
            grouping("strata"),
            effects if self.n_effects else None,
            offset=offset,
            instruments=fill_matrix(self.instruments, sample) if self.instruments else None,
        )
        if self.time is None or self.causes is None:
            return block
        entry = amount(self.entry).copy() if self.entry else None
        time, entry = with_ties(amount(self.time).copy(), entry)
        competes = [[2.0 * (level in self.causes.competing)] for level in self.outcome.levels]
        cause = y + next(replace(self.outcome, contrast=np.array(competes)).columns(sample))
        strata = grouping(HAZARD_STRATA)
        return replace(block, time=time, entry=entry, cause=cause, hazard_strata=strata)

    def codes(self, role: str, factor: Categories) -> Ints:
        with _LOOKUP:
            seen = self.labels[role].get_indexer(factor.seen).astype(np.int64)
        _check_known(seen, role)
        return seen[factor.codes]


def _check_known(positions: Ints, text: str) -> None:
    if (positions < 0).any():
        raise DataError(f"{text!r} changed while it was being read. Pass data that stays fixed.")


def column_names(terms: tuple[tuple[Coding, ...], ...]) -> tuple[str, ...]:
    def names(coding: Coding) -> list[str]:
        return [coding.expression.text + suffix for suffix in coding.suffixes]

    return tuple(
        ":".join(parts) for term in terms for parts in itertools.product(*map(names, term))
    )


def term_labels(terms: tuple[tuple[Coding, ...], ...]) -> dict[str, Any]:
    """The fields of `Labels` that say which columns belong together."""
    by_text = {":".join(coding.expression.text for coding in term): term for term in terms}
    # A factor that gave up a level has a reference, which the user may choose.
    coded = {
        text: [len(coding.suffixes) < len(coding.levels) for coding in term]
        for text, term in by_text.items()
    }
    products = product_terms([[coding.expression.text for coding in term] for term in terms])
    slopes = tuple(text for text, parts in coded.items() if any(parts) and len(parts) > 1)
    return {
        "column_terms": tuple(
            text for text, term in by_text.items() for _ in column_names((term,))
        ),
        "factor_terms": tuple(text for text, parts in coded.items() if parts == [True]),
        "slope_terms": slopes,
        "product_terms": tuple((t, *lower) for t, lower in products.items() if t not in slopes),
    }


def fill_matrix(
    terms: tuple[tuple[Coding, ...], ...], sample: Sample, compact: bool = False
) -> Floats:
    width = sum(math.prod(len(coding.suffixes) for coding in term) for term in terms)
    return matrix_of(lambda: term_columns(terms, sample), sample.tally.used, width, compact)


def term_columns(terms: tuple[tuple[Coding, ...], ...], sample: Sample) -> Iterator[Floats]:
    return (column for term in terms for column in _products(term, sample))


def _products(term: tuple[Coding, ...], sample: Sample) -> Iterator[Floats]:
    if len(term) == 1:
        yield from term[0].columns(sample)
        return
    for first in term[0].columns(sample):
        for rest in _products(term[1:], sample):
            with np.errstate(over="ignore"):
                product = first * rest
            if np.isinf(product).any():
                text = ":".join(coding.expression.text for coding in term)
                raise DataError(f"{text!r} overflows. Rescale its columns.")
            yield product


def code_outcome(plan: Plan, summary: Summary) -> Coding:
    if not isinstance(summary, Levels):
        return _one_column(plan.outcome, summary, "outcome")
    levels, event = choose_event(plan, summary)
    ones = np.array([[level == event] for level in levels], np.float64)
    return Coding(plan.outcome, levels=tuple(levels), contrast=ones)


def code_treatment(plan: Plan, summary: Summary) -> Coding:
    if not isinstance(summary, Levels):
        return _one_column(plan.treatment, summary, "treatment")
    levels = order_arms(plan, summary)
    positions = np.arange(len(levels), dtype=np.float64)[:, None]
    return Coding(plan.treatment, levels=tuple(levels), contrast=positions)


def _one_column(expression: Expression, summary: Summary, role: str) -> Coding:
    coding = _code(expression, summary, reduced=True)
    if len(coding.suffixes) != 1:
        raise FormulaError(
            f"The {role} must be one column, and {expression.text} has {len(coding.suffixes)}. "
            "Write it without the transform: the test fits its own curves."
        )
    return coding


def _code_terms(
    terms: tuple[Term, ...],
    beside: tuple[Term, ...],
    summaries: dict[Expression, Summary],
    room: int,
    family: str | None,
) -> tuple[tuple[Coding, ...], ...]:
    # As in R, a factor gives up a level when the rest of its term is itself a term.
    present = {frozenset(), *map(frozenset, terms + beside)}
    coded = tuple(
        tuple(
            _code(part, summaries[part], frozenset(term) - {part} in present, family)
            for part in term
        )
        for term in terms
    )
    widths = [math.prod(len(coding.suffixes) for coding in term) for term in coded]
    if sum(widths) > room:
        widest = term_text(terms[widths.index(max(widths))])
        blame = f", {max(widths):,} of them from {widest!r}" if max(widths) > 1 else ""
        raise LimitError(
            f"The design would have {sum(widths) + MAX_COLUMNS - room:,} columns{blame}, and the "
            f"limit is {MAX_COLUMNS}. Use fewer terms, or merge rare levels. "
            + _without_columns("a factor", "firm", family)
        )
    return coded


def _code(
    expression: Expression, summary: Summary, reduced: bool, family: str | None = None
) -> Coding:
    if isinstance(summary, NumberColumns):
        return Coding(expression, summary.suffixes)
    if isinstance(summary, Origin):
        return Coding(expression, origin=summary.first)
    if len(summary.seen) > MAX_COLUMNS:
        raise LimitError(
            f"{expression.text!r} has over {MAX_COLUMNS} levels, such as {summary.seen[0]!r}, and "
            f"the limit is {MAX_COLUMNS} columns. "
            f"{_without_columns('it', _bare_name(expression), family)} To cluster on it without "
            f"adjusting, pass it as {option('groups')}. If it holds numbers or dates, convert it."
        )
    levels = summary.ordered()
    contrast = None
    if reduced and summary.contrast is not None and len(levels) > 1:
        suffixes, contrast = contrast_matrix(expression.text, summary.contrast, levels)
    elif reduced:
        suffixes = tuple(f"[T.{level_text(level)}]" for level in levels[1:])
    else:
        suffixes = tuple(f"[{level_text(level)}]" for level in levels)
    return Coding(expression, suffixes, levels=tuple(levels), contrast=contrast)


def _without_columns(factor: str, name: str, family: str | None) -> str:
    """How this kind of model adjusts for a factor of many levels."""
    if family == "cox":
        return f"To adjust for {factor} by a baseline hazard in each level, write strata({name})."
    if family == "poisson":
        return f"A model of rates cannot absorb {factor} as fixed effects."
    ratios = " That gives no ratio, except in a case-control study." * (family == "binomial")
    return f'To adjust for {factor}, absorb it as fixed effects: "Y ~ T + X | {name}".{ratios}'


def _bare_name(expression: Expression) -> str:
    """`id` for `C(id)`, as a formula spells it."""
    if len(expression.columns) != 1 or not re.match(r"C\(\w+[,)]|$", expression.source or ""):
        return expression.text
    name = expression.columns[0]
    return name if re.fullmatch(NAME, name) else f"`{name}`"
