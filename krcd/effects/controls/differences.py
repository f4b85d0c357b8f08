"""The treatment's effect on each control, as the difference of two weighted means.

With two arms the weights are the overlap weights |T - e|, for the study's logistic propensity e,
and the control's regression corrects for what they leave unbalanced, as in `arm_means.py`.
Otherwise they are |V|, on either side of zero, which gives the partial regression on V.

Cases and controls were sampled on Y, which would link the treatment to any control that shares a
cause with Y. There the control is adjusted for Y too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.effects.controls.kinds import ControlOutcome
from krcd.effects.controls.shared_fit import (
    FIRST_CONTROL,
    BlockColumns,
    Equations,
    SharedFit,
    Solved,
    T,
    Y,
    exposure_column,
)
from krcd.effects.effect import Partialled
from krcd.effects.mid_p import TwoMeans, possible_means
from krcd.effects.negative_controls import control_values
from krcd.effects.outcome import EventScale
from krcd.effects.partialling import Scale
from krcd.effects.propensity import Propensity
from krcd.engine.covariance import Sandwich
from krcd.engine.estimates import Estimates
from krcd.engine.product_scores import ProductSums, product_sums


class Sides(NamedTuple):
    """Sums by control and side. Exposure is 1, or the expected events of a row's own follow-up."""

    exposure: Floats  # weighted
    outcome: Floats  # weighted
    fitted: Floats  # weighted; and a third time, over the population that both sides stand for
    squares: Floats  # of the weights, times the exposure and the size of an event
    events: Floats  # unweighted and by arm, as are the `rows`
    rows: Floats
    population: float
    scores: ProductSums | None


class Difference(NamedTuple):
    fit: Partialled
    means: TwoMeans | None  # of two arms, under overlap weights
    counts: TwoMeans | None  # of two arms, as they were observed
    fewest: float  # events in an arm, or rows without one; of a dose, in all


@dataclass(frozen=True)
class SideSums:
    """The task of a pass, for the controls at these residual `columns`."""

    controls: Sequence[ControlOutcome]
    columns: Sequence[int]
    effects: Floats
    treatment: Scale
    propensity: Propensity | None
    sandwich: Sandwich

    def __call__(self, given: BlockColumns) -> Sides:
        block, fit, residuals = given
        root = np.ones(len(block)) if fit.root_weights is None else fit.root_weights
        pair, columns = self.treatment.values, list(self.columns)
        treated = block.t > sum(pair or (np.inf,)) / 2
        v, errors = residuals[T] / root, residuals[columns]
        if self.propensity is not None:
            v = treated - self.propensity(fit.z)
        weights = root**2 * np.array([np.maximum(-v, 0), np.maximum(v, 0), v**2])
        own = [self.controls[column - FIRST_CONTROL] for column in columns]
        values = control_values(block).T[[each.place for each in own]]
        arms = np.array([~treated, treated], dtype=np.float64)
        lows = [[each.low if each.kind == "binary" else 0] for each in own]
        events = (values > lows) @ arms.T
        exposure = np.tile(weights[:2].sum(axis=1), (len(own), 1))
        squares = np.tile((weights[:2] ** 2).sum(axis=1), (len(own), 1))
        for k, each in enumerate(own):
            if each.has_own_time:
                expected = fit.targets[exposure_column(self.controls, columns[k])]
                exposure[k], squares[k] = weights[:2] @ expected, weights[:2] ** 2 @ expected
            elif each.kind == "rate" and block.offset is not None:
                size = np.exp(-block.offset)
                events[k], squares[k] = arms @ values[k], weights[:2] ** 2 @ size
                values[k] *= size
            elif each.kind == "count":
                events[k] = arms @ values[k] / each.step
        outcome = values @ weights.T
        fitted = outcome - errors @ (weights / root).T
        fitted -= np.outer(self.effects[columns], weights @ block.t)
        scores = None
        if self.propensity is not None:
            ones, firsts = np.ones(len(own)), list(range(len(own)))
            scores = product_sums(self.sandwich, fit, block, v * root, errors, ones, None, firsts)
        figures = exposure, outcome[:, :2], fitted, squares, events, arms.sum(axis=1)
        return Sides(*figures, float(weights[2].sum()), scores)


def partial_regression(shared: SharedFit, column: int, case_control: bool) -> Equations:
    """Of one control on V. It serves where there is no propensity."""
    products, (b, shown) = shared.products, shared.effects[[Y, column]]
    slope = products[Y, column] / products[Y, Y] if case_control else 0.0
    q = np.array([[1 / products[T, T], -b / products[Y, Y] * case_control, 0]])
    errors = np.array([[0, -slope, 1]])
    return Equations({"effect": shown - slope * b}, [T, Y, column], q, errors, int(case_control))


def differences(
    shared: SharedFit, task: SideSums, sides: Sides, regressions: Sequence[Solved]
) -> list[Difference]:
    """For each of the task's controls. `regressions` are their `partial_regression`s, if any."""
    count, pair, found = len(task.columns), task.treatment.values, []
    variances = [solved.variance for solved in regressions]
    if sides.scores is not None:
        variances = shared.variances(sides.scores, [1] * count, [0] * count)
    sandwich, gap = shared.model.sandwich, pair[1] - pair[0] if pair else 1.0
    for k, (column, variance) in enumerate(zip(task.columns, variances, strict=True)):
        control, exposure = shared.controls[column - FIRST_CONTROL], sides.exposure[k]
        exposure, scale = np.maximum(exposure, 1e-100), _scale(control, sides.events[k].sum())
        plain, event_weights = sides.outcome[k] / exposure, sides.squares[k] / exposure**2
        classical = sandwich.sampling.cov_type == "nonrobust" and scale is None
        levels, sizes = plain, exposure / shared.products[T, T]
        if sides.scores is None:
            estimates = regressions[k].estimates
        else:
            if not control.has_own_time:
                levels = plain + sides.fitted[k, 2] / sides.population
                levels -= sides.fitted[k, :2] / exposure
            if scale is not None:
                risks = [(each - scale.origin) / scale.step for each in (levels, plain)]
                possible = possible_means(risks[0], risks[1], event_weights, scale.bounded)
                levels = scale.origin + scale.step * possible
            covariance = variance.covariance
            if classical:
                noise = shared.products[column, column] / sandwich.rows_left
                covariance = np.array([[noise * sides.population]])
            # The regression takes from T whatever a penalised propensity leaves of it in the basis.
            covariance = covariance * max(sides.population * gap**2 / shared.products[T, T], 1)
            effect, sizes = np.array([levels[1] - levels[0]]), np.full(2, 1 / gap)
            estimates = Estimates(
                ("effect",), effect, covariance / exposure.mean() ** 2, variance.df
            )
            estimates = estimates.scaled(np.array([1 / gap]))
        fit = Partialled(
            estimates,
            rows_left=sandwich.rows_left,
            rows=shared.nobs,
            classical=classical,
            outcome_level=float(levels.mean()),
            units=variance.units,
            one_way=variance.one_way,
            sides=np.array([sizes, levels, event_weights]),
        )
        counts, seen = None, sides.events[k]
        rarer = np.minimum(seen, sides.rows - seen) if control.kind == "binary" else seen
        fewest = float(rarer[sides.rows > 0].min())
        if scale is not None and event_weights.all():  # an arm may have no time at risk
            fit = scale.limited(fit, task.treatment, mid_p=True)
            if pair and sides.rows.all():
                risks_seen, bounded = seen / sides.rows, control.kind == "binary"
                counts = TwoMeans.independent(risks_seen, 1 / sides.rows, bounded)
        found.append(
            Difference(replace(fit, sides=None), sides.scores and fit.means, counts, fewest)
        )
    return found


def _scale(control: ControlOutcome, events: float) -> EventScale | None:
    binary = control.kind == "binary"
    origin = control.low if binary else 0
    return EventScale(origin, control.step, binary, events) if control.has_events else None
