"""Covariates whose values show that they were computed from the treatment.

Such a column tells the test what the treatment is, and leaves it nothing to look at. It is left
out as the term `I(T**2)` is. Where the values allow another reading, the column stays and the
result says that it may be blind.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats
from krcd.data.stored_functions.monotone import FEWEST_ROWS, Argument, Verdict, is_linear
from krcd.data.stored_functions.probe import probe_rows
from krcd.data.stored_functions.products import (
    Product,
    find_multiples,
    find_products,
    find_surfaces,
)
from krcd.data.stored_functions.rounding import PRECISION
from krcd.data.study import Study
from krcd.rows.threads import single_threaded_blas

NO, PERHAPS, YES = Verdict
_MOST_CURVES = 8


@dataclass(frozen=True)
class StoredFunctions:
    terms: tuple[str, ...] = ()  # to leave out
    doubts: tuple[str, ...] = ()  # clauses for `Labels.blind`

    def noted_in(self, study: Study) -> Study:
        if not self.doubts:
            return study
        return replace(study, labels=replace(study.labels, blind=study.labels.blind + self.doubts))


def find_derived(study: Study) -> StoredFunctions:
    labels = study.labels
    if not labels.covariates or study.rows.nobs < 2 * FEWEST_ROWS:
        return StoredFunctions()
    block = probe_rows(study.rows)
    # Values too large to square are refused later, by name.
    if not max(np.abs(part).max() for part in (block.y, block.t, block.x)) < 1e50:
        return StoredFunctions()
    terms = labels.column_terms or labels.covariates
    columns = defaultdict(list)
    for column in np.flatnonzero(np.ptp(block.x, axis=0)).tolist():
        columns[terms[column]].append(column)
    factors = [columns[t] for t in labels.factor_terms if len(columns.get(t, ())) > 1]
    with np.errstate(all="ignore"), single_threaded_blas():
        verdicts = _judge(block.t, block.x, factors)
        outcome = Argument(block.y)
        echoes = [t for t, x in zip(terms, block.x.T, strict=True) if outcome.determines(x) is YES]

    found = {term: {verdicts[j] for j in own} for term, own in columns.items()}
    derived = tuple(term for term in found if found[term] == {YES})
    doubtful = [term for term in found if found[term] not in ({YES}, {NO})]
    doubts = (
        f"{_listed(names)} may have been computed from {source}, to judge by the values"
        for names, source in ((doubtful, labels.treatment), (echoes, labels.outcome))
        if names
    )
    return StoredFunctions(derived, tuple(doubts))


def _listed(terms: list[str]) -> str:
    names = list(dict.fromkeys(terms))
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _judge(t: Floats, x: Floats, factors: list[list[int]]) -> list[Verdict]:
    """A verdict for each column. Each of `factors` lists the columns that are judged as one."""
    argument, indicators = Argument(t), {j for factor in factors for j in factor}
    verdicts = [NO if j in indicators else argument.determines(c) for j, c in enumerate(x.T)]
    for factor in factors:
        verdict = argument.determines(_ranked_levels(t, x[:, factor]))
        for j in factor:
            verdicts[j] = verdict

    of_t = [x[:, j] for j, verdict in enumerate(verdicts) if verdict is YES][:_MOST_CURVES]
    partners: dict[int, int] = {}
    for product in find_products(t, x, of_t):
        column = product.column
        if column in indicators or verdicts[column] is YES or _leads_to(partners, product):
            continue
        partners[column] = product.partner
        sure = product.precision and not _makes_treatment(t, x, product)
        verdicts[column] = YES if sure else PERHAPS
    if YES not in verdicts:
        for column, verdict in find_surfaces(t, x).items():
            verdicts[column] = verdict
        for column in _zero_with(t, x) + find_multiples(t, x):
            verdicts[column] = PERHAPS if verdicts[column] is NO else verdicts[column]
    if set(verdicts) != {NO} and _is_spanned_by_indicators(t, x):
        return [NO] * len(verdicts)
    return verdicts


def _ranked_levels(t: Floats, columns: Floats) -> Floats:
    """A factor as one column, which ranks its levels by their mean treatment."""
    tags = (columns * np.sqrt(np.arange(columns.shape[1]) + np.pi)).sum(axis=1)
    level = np.unique(tags, return_inverse=True)[1]
    means = np.bincount(level, t) / np.bincount(level)
    return np.argsort(np.argsort(means))[level].astype(np.float64)


def _leads_to(partners: dict[int, int], product: Product) -> bool:
    """Whether the partner was itself computed from the column. One of the two must stay."""
    source = product.partner
    while source != product.column and source in partners:
        source = partners[source]
    return source == product.column


def _makes_treatment(t: Floats, x: Floats, product: Product) -> bool:
    """Whether it is as likely that t is the column times its partner, as with pack-years."""
    column, partner = x[:, product.column], x[:, product.partner]
    if product.precision == 4 and not np.array_equal(t, column * partner):
        return False
    as_fine = len(np.unique(t)) >= len(np.unique(column))
    return not product.plain and as_fine and np.allclose(t, column * partner, 4 * PRECISION, 0)


def _zero_with(t: Floats, x: Floats) -> list[int]:
    """The columns that are zero just where t is, as t times an unseen column would be."""
    zero = t == 0
    if not FEWEST_ROWS <= zero.sum() <= len(t) - FEWEST_ROWS:
        return []
    return np.flatnonzero(((x == 0) == zero[:, None]).all(axis=0)).tolist()


def _is_spanned_by_indicators(t: Floats, x: Floats) -> bool:
    """As with an indicator of each cluster that t is given to. The fit refuses that by name."""
    two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    return is_linear(x[:, two_valued], t, PRECISION * t.std()) if two_valued.any() else False
