"""A study's formula, fitted by the rules of the user's own model where those are not krcd's.

A known cause of another coefficient is put in place, so that it excuses only the gap that it
produces. Likelihoods are maximised by statsmodels, which shares no code with the fit under check.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.study import FittedModel, Study
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows
from krcd.rows.times import TIMEFIX, with_ties

_CAUSES = {"no_intercept", "variance_components", "breslow", "entry_ties"}
# Past these many rows times columns, or rows of a Cox model, the check would take many seconds.
_MOST_VALUES, _MOST_TIMES = 2_000_000, 100_000


class Refit(NamedTuple):
    """The treatment's coefficients, and their classical standard errors."""

    coefficients: Floats
    std_errs: Floats


def refit(study: Study, model: FittedModel) -> Refit | None:
    """None if any of the model's `differences` cannot be put in place."""
    written, causes = (study.as_written or study).without_follow_up_columns(), {*model.differences}
    if not causes <= _CAUSES | ({"approximate_sets"} if model.ties else set()) or not isinstance(
        written.rows, MemoryRows
    ):
        return None
    block, levels = written.rows.data, np.arange(1, len(study.labels.treatment_levels))
    treatment = block.t[:, None] == levels if len(levels) else block.t[:, None]
    ties = "breslow" if "breslow" in causes else model.ties
    has_intercept = model.family != "cox" and not ties and "no_intercept" not in causes
    columns = np.c_[treatment, block.x, np.ones((len(block), int(has_intercept)))]
    if columns.size > _MOST_VALUES or (block.effects is not None and not ties):
        return None
    if has_intercept or ties:  # the origin is then immaterial, and a distant one loses digits
        varied = np.ptp(columns, axis=0) > 0
        columns = columns - varied * columns.mean(axis=0)
    scales = np.linalg.norm(columns, axis=0) / len(block) ** 0.5 + 1e-300
    columns = _independent(columns / scales)
    found: Refit | None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if model.family == "gaussian":
                found = _least_squares(study, block, columns, treatment.shape[1], model)
            elif model.family == "cox" or ties:
                found = _partial_likelihood(block, columns, ties or "efron", "entry_ties" in causes)
            else:
                found = _generalised_linear(block, columns, model.family)
        except np.linalg.LinAlgError:
            return None
    if found is None:
        return None
    own = slice(treatment.shape[1])
    return Refit(found.coefficients[own] / scales[own], found.std_errs[own] / scales[own])


def _independent(columns: Floats) -> Floats:
    """Without those that the columns before them explain."""
    lengths = abs(np.diag(np.linalg.qr(columns, mode="r")))
    return columns[:, np.flatnonzero(lengths > 1e-8 * len(columns) ** 0.5)]


def _least_squares(
    study: Study, block: Block, columns: Floats, treated: int, model: FittedModel
) -> Refit:
    """Ordinary, two-stage, or with random effects of the model's own variance."""
    root = np.ones((len(block), 1)) if block.weights is None else block.weights[:, None] ** 0.5
    both = np.c_[block.y, columns] * root
    if model.variance_ratio is not None and study.entity is not None:
        codes = study.entity.codes
        sizes = np.bincount(codes)
        shrinkage = (1 - (1 + sizes * model.variance_ratio) ** -0.5) / sizes
        both -= np.array([shrinkage * np.bincount(codes, column) for column in both.T]).T[codes]
    y, x = both[:, 0], both[:, 1:]
    fitted = x
    if model.estimator == "2SLS" and study.instruments is not None:
        exogenous = np.c_[x[:, treated:], study.instruments.values * root]
        fitted = exogenous @ np.linalg.lstsq(exogenous, x, rcond=None)[0]
    inverse = np.linalg.pinv(fitted)
    errors = y - x @ (inverse @ y)
    variance = errors @ errors / max(len(y) - x.shape[1], 1)
    return Refit(inverse @ y, np.sqrt(variance * (inverse**2).sum(axis=1)))


def _generalised_linear(block: Block, columns: Floats, family: str) -> Refit:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    kind = families.Binomial() if family == "binomial" else families.Poisson()
    return _of(GLM(block.y, columns, kind, offset=block.offset, var_weights=block.weights).fit())


def _partial_likelihood(block: Block, columns: Floats, ties: str, at_entry: bool) -> Refit | None:
    """Matched sets are strata in which every row has one time. PHReg counts a row `at_entry`."""
    from statsmodels.duration.hazard_regression import PHReg

    if block.weights is not None or len(block) > _MOST_TIMES:
        return None
    times, entry = np.ones(len(block)), None
    if block.time is not None:
        times, entry = with_ties(block.time, block.entry, TIMEFIX)
    strata = block.hazard_strata if block.effects is None else block.effects[:, 0]
    if entry is not None:  # PHReg takes no time below 0
        entry, times = entry - entry.min(), times - entry.min()
        entry = entry if at_entry else np.nextafter(entry, np.inf)
    return _of(PHReg(times, columns, block.y, entry, strata, ties=ties).fit())


def _of(fitted: Any) -> Refit:
    return Refit(np.asarray(fitted.params), np.asarray(fitted.bse))
