"""The likelihood of the formula's own model, as the Hausman tests need it.

It is logistic for a binary outcome, Poisson's with any offset for a count, Cox's for a censored
time, and otherwise normal: l = -sum w (Y / sd(Y) - linear predictor)^2 / 2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.effects.partialling import Distinct
from krcd.engine.likelihood.cox import Cox
from krcd.engine.likelihood.glm import Response
from krcd.engine.likelihood.newton import Likelihood
from krcd.errors import DataError
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.memory import MemoryRows


class NoFiniteFit(DataError):
    """A coefficient runs to infinity."""


class Family(NamedTuple):
    measure: str  # what the treatment's coefficient is, or is the logarithm of
    cut: float | None = None  # of a binary outcome: the event lies above it
    whole: bool = False  # the outcome is a count, whether or not it is modelled as one


class _Values(NamedTuple):
    distinct: Distinct
    zeros: int
    others: int  # the values that no count can take


def _values(block: Block) -> _Values:
    y = block.y
    return _Values(Distinct.of(y), int((y == 0).sum()), int(((y < 0) | (y != np.floor(y))).sum()))


def family_of(study: Study) -> Family:
    """By the rules of the effect's measures: a count is one if it is said to be, or is mostly 0."""
    labels, rows = study.labels, study.rows
    if labels.time is not None:
        return Family("hazard_ratio")
    if labels.offset is not None or labels.family == "poisson":
        return Family("rate_ratio")
    values = rows.total(_values, block_rows=rows_per_block(4), label="", progress=False)
    if (pair := values.distinct.pair) and labels.family != "gaussian":
        return Family("odds_ratio", sum(pair) / 2)
    if not values.others and labels.family is None and values.zeros > rows.nobs / 2:
        return Family("rate_ratio")
    return Family("difference", whole=not values.others and values.zeros > 0)


@dataclass(frozen=True)
class FormulaResponse(Response):
    """On the rows as they were given: a count has its offset, and a number is normal.

    That number is first divided by its standard deviation, `sd`.
    """

    sd: float | None = None

    def terms(self, block: Block, predictor: Floats) -> tuple[float, Floats, Floats]:
        if self.sd is None:
            offset = 0 if block.offset is None else block.offset
            return super().terms(block, predictor + offset)
        weights = np.ones(len(block)) if block.weights is None else block.weights / self.weight_unit
        errors = block.y / self.sd - predictor
        return float(-weights @ errors**2 / 2), weights * errors, weights


def scores_along(
    likelihood: Likelihood, coefficients: Floats, directions: Floats
) -> tuple[Rows, Callable[[Block], Floats]]:
    """Rows, and the function that gives their scores: a row of them for each of `directions`."""
    each = [likelihood.scores(coefficients, direction) for direction in directions]
    rows = each[0][0]
    if not isinstance(likelihood, Cox):
        return rows, partial(_stacked, [scores for _, scores in each])
    # Cox's scores depend on other rows, and so come in the rows themselves.
    values = np.column_stack([scores(own.head(own.nobs)) for own, scores in each])
    return MemoryRows(replace(rows.head(rows.nobs), controls=values), rows.n_groups), _carried


def _stacked(functions: Sequence[Callable[[Block], Floats]], block: Block) -> Floats:
    return np.array([function(block) for function in functions])


def _carried(block: Block) -> Floats:
    assert block.controls is not None
    return block.controls.T.copy()
