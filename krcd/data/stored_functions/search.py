"""Covariates that are an exact algebraic function of the treatment, and so are terms like T**2.

Values cannot show which column caused which, so every other covariate stays: a trend, a threshold,
any monotone function. The fit says when those leave it nothing of the treatment.
"""

from __future__ import annotations

from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats
from krcd.data.stored_functions.matches import find_curves, find_products
from krcd.data.stored_functions.probe import probe_rows
from krcd.data.study import Study
from krcd.findings import Finding
from krcd.rows.blocks import Block
from krcd.rows.threads import single_threaded_blas

_FEWEST_ROWS = 20  # fewer may match by chance
_MOST_CURVES = 4  # whose products are sought too, at the cost of a search each
_FEW_COLUMNS = 8  # on which BLAS keeps to one thread, without the cost of being told to


@dataclass(frozen=True)
class StoredFunctions:
    terms: tuple[str, ...] = ()  # to leave out
    doubts: tuple[str, ...] = ()  # clauses for `Labels.blind`

    def noted_in(self, study: Study) -> Study:
        if not self.doubts:
            return study
        return replace(study, labels=replace(study.labels, blind=study.labels.blind + self.doubts))


def find_stored(study: Study) -> StoredFunctions:
    labels = study.labels
    if (block := _probe(study)) is None:
        return StoredFunctions()
    threads = single_threaded_blas() if block.x.shape[1] > _FEW_COLUMNS else nullcontext()
    with np.errstate(all="ignore"), threads:
        sure, doubtful = _of_treatment(block.t, block.x, len(labels.treatment_levels))
        echoes = find_curves(block.y, block.x)
    doubts = tuple(
        Finding(
            "computed",
            f"{', '.join(terms)} may have been computed from {source}, to judge by the values",
            terms=list(terms),
            source=source,
        )
        for columns, source in ((doubtful, labels.treatment), (set(echoes), labels.outcome))
        if (terms := _terms(study, columns - sure))
    )
    return StoredFunctions(_terms(study, sure), doubts)


def functions_of_outcome(study: Study) -> tuple[str, ...]:
    """The covariates that are the outcome in other units, or an exact curve of it."""
    if (block := _probe(study)) is None:
        return ()
    with np.errstate(all="ignore"), single_threaded_blas():
        return _terms(study, set(find_curves(block.y, block.x, lines=True)))


def _probe(study: Study) -> Block | None:
    if not study.labels.covariates or study.rows.nobs < _FEWEST_ROWS:
        return None
    block = probe_rows(study.rows)
    # Values too large to square are refused later, by name.
    return block if max(np.abs(part).max() for part in (block.y, block.t, block.x)) < 1e50 else None


def _terms(study: Study, columns: set[int]) -> tuple[str, ...]:
    """The terms that are one of these columns and no more, which a factor or a spline is not."""
    if not columns:
        return ()
    terms = study.labels.column_terms or study.labels.covariates
    widths = Counter(terms)
    return tuple(terms[j] for j in sorted(columns) if widths[terms[j]] == 1)


def _of_treatment(t: Floats, x: Floats, arms: int) -> tuple[set[int], set[int]]:
    """The columns that were computed from t, and the pairs of which either may have been."""
    curves = [] if arms else find_curves(t, x)
    bent = [x[:, j] for j in curves[:_MOST_CURVES]]
    factors = [1.0 * (t == arm) for arm in range(arms)] or [t, *bent]
    found = [product for factor in factors for product in find_products(factor, x)]
    sure, doubtful = set(curves), set()
    found = [product for product in found if sure.isdisjoint((product.column, product.partner))]
    pairs = {(product.column, product.partner) for product in found}
    for column, partner, plain in found:
        if plain and (partner, column) not in pairs:
            sure.add(column)
        else:
            doubtful |= {column, partner}
    return sure, doubtful
