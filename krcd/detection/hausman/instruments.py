"""What the instruments add to the covariates."""

from __future__ import annotations

import re

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Columns, Labels
from krcd.detection.hausman.linear_study import LinearStudy, absorbed_column
from krcd.engine.least_squares import length, residual, span, vanishes
from krcd.errors import DataError
from krcd.findings import Finding

_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in a[T.x]:b[y], a column of the term a:b
_SHOWN = 5


def instrument_basis(
    given: Columns, model: LinearStudy, labels: Labels
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """An orthonormal basis, the names of the columns that it took, and a note on the rest.

    Each instrument that the user named must add something. The columns that a factor expands
    into need not all do so: a crossing has empty cells, and its cells sum to the intercept.
    """
    outside = residual(model.controls, model.instruments)
    basis, kept = span(outside, length(model.instruments))
    written = {_squeezed(term) for term in labels.instrument_terms}
    terms = [n if _squeezed(n) in written else _LEVEL.sub("", n) for n in given.names]
    useful = {terms[index] for index in kept}
    left_out = []
    for index in np.setdiff1d(np.arange(len(terms)), kept):
        name, term = given.names[index], terms[index]
        implied = len(kept) and _squeezed(term) not in written  # as a is by a*b
        if name != term and (term in useful or implied):
            left_out.append(name)
            continue
        columns = [position for position, other in enumerate(terms) if other == term]
        values = model.instruments[:, columns].ravel()
        if name in labels.covariates:
            fault = "is also a covariate. An instrument must be left out of the formula"
        elif not np.ptp(given.values[:, columns], axis=0).any():
            fault = "is constant in the rows used. Take it out"
        elif not values.any():
            raise absorbed_column("instrument", term, labels.absorbed)
        elif vanishes(outside[:, columns].ravel(), values):
            fault = "is collinear with the covariates, so it adds nothing to them. Take it out"
        else:
            fault = "is collinear with the other instruments and the covariates. Take it out"
        raise DataError(f"The instrument {term!r} {fault}.")
    return basis, tuple(given.names[index] for index in kept), _note(left_out)


def _squeezed(term: str) -> str:
    return "".join(term.replace("`", "").split())


def _note(left_out: list[str]) -> tuple[str, ...]:
    if not left_out:
        return ()
    more = f" and {len(left_out) - _SHOWN:,} more" if len(left_out) > _SHOWN else ""
    words = f"Instrument columns left out as redundant: {', '.join(left_out[:_SHOWN])}{more}."
    return (Finding("redundant_instruments", words, columns=left_out),)
