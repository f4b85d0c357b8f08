"""Corrections by a negative control outcome P. Each is b - lambda bP, for the treatment's effects b
on the outcome and bP on the control.

    adjusted                    lambda is P's coefficient in the outcome's regression
    equal confounding           lambda = sd(eY) / sd(eP), with the sign of their correlation
    difference in differences   lambda = 1
    proximal                    lambda by two-stage least squares, with control exposures for P

V is the treatment's residual, and eY and eP are those of the outcome and the control given the
treatment too. For some column q, the influence of lambda is q (eY - lambda eP), and that of the
correction is (V / sum(V ** 2) - bP q) (eY - lambda eP).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats
from krcd.data.study import Labels, NegativeControl
from krcd.effects.controls.kinds import ControlOutcome
from krcd.effects.controls.shared_fit import FIRST_CONTROL, BlockColumns, Equations, SharedFit, T, Y
from krcd.effects.corrections.correction import Correction, correlation
from krcd.engine.estimates import Estimates
from krcd.errors import DataError
from krcd.findings import Finding

CONTROL, EXPOSURES = FIRST_CONTROL, FIRST_CONTROL + 1  # among one control's own columns
# One measure seldom spreads this much more at one time than at another. A level and its log do.
OTHER_SCALE = 3
# Where so many rows hold each residual's variance, in effect, a robust error cannot collapse.
STEADY_ROWS = 50


class _Fit:
    """A combination of V, eY, eP and any exposures' residuals is a vector of coefficients."""

    def __init__(self, shared: SharedFit, column: int, exposures: Sequence[int] = ()) -> None:
        self.shared, self.columns = shared, [T, Y, column, *exposures]
        if not len(shared.independent([column])):
            raise DataError("The treatment and the covariates determine it.")
        self.products = shared.products[np.ix_(self.columns, self.columns)]
        self.effects, self.errors = shared.effects[self.columns], np.eye(len(self.columns))
        self.effect_weights = self.errors[T] / self.products[T, T]

    def error(self, ratio: float) -> Floats:
        return self.errors[Y] - ratio * self.errors[CONTROL]

    def figure(self, ratio: float, q: Floats | float = 0.0) -> tuple[float, Floats]:
        shown = self.effects[CONTROL]
        return self.effects[Y] - ratio * shown, self.effect_weights - shown * q

    def equations(
        self, figures: dict[str, tuple[float, Floats]], error: Floats, fitted: int = 0
    ) -> Equations:
        values, q = zip(*figures.values(), strict=True)
        named, errors = dict(zip(figures, values, strict=True)), np.tile(error, (len(q), 1))
        return Equations(named, self.columns, np.array(q), errors, fitted)

    def fixed(self, name: str, ratio: float) -> Equations:
        return self.equations({name: self.figure(ratio)}, self.error(ratio))

    def adjusted(self) -> Equations:
        squares = self.products[CONTROL, CONTROL]
        ratio, q = self.products[Y, CONTROL] / squares, self.errors[CONTROL] / squares
        figures = {"adjusted": self.figure(ratio, q), "relation": (ratio, q)}
        return self.equations(figures, self.error(ratio), fitted=1)

    @property
    def spread_ratio(self) -> float:
        ratio = math.sqrt(self.products[Y, Y] / self.products[CONTROL, CONTROL])
        return math.copysign(ratio, self.products[Y, CONTROL])

    def equal_confounding(self) -> Equations:
        """With the uncorrected influence beside it. A ratio of spreads has no classical error."""
        ratio = self.spread_ratio
        q = self.error(-ratio) * ratio / (2 * self.products[Y, Y])
        figures = {"equal_confounding": self.figure(ratio, q), "beside": (0.0, self.effect_weights)}
        errors = np.array([self.error(ratio), self.errors[Y]])
        return self.equations(figures, errors[0])._replace(errors=errors, robust=True)

    def proximal(self) -> list[Equations]:
        """Two-stage least squares with the exposures as instruments, and its first stage."""
        used = EXPOSURES + self.shared.independent(self.columns[EXPOSURES:])
        if not len(used):
            raise DataError("The treatment and the covariates determine the exposures.")
        inverse = np.linalg.inv(self.products[np.ix_(used, used)])
        slopes = inverse @ self.products[used, CONTROL]
        predicted, explained = slopes @ self.errors[used], slopes @ self.products[used, CONTROL]
        if not explained > 0:
            raise DataError("The exposures are exactly uncorrelated with the control.")
        slope_weights = inverse @ self.errors[used]
        stage = {str(j): (slope, slope_weights[j]) for j, slope in enumerate(slopes)}
        ratio = slopes @ self.products[used, Y] / explained
        figures = {"proximal": self.figure(ratio, predicted / explained)}
        return [
            self.equations(figures, self.error(ratio), fitted=1),
            self.equations(stage, self.errors[CONTROL] - predicted, fitted=len(used)),
        ]


@dataclass(frozen=True)
class Corrector:
    """One control's `equations`, which are solved with those of the others, and what is known."""

    control: ControlOutcome
    equations: list[Equations]
    known: Correction

    @classmethod
    def of(cls, shared: SharedFit, column: int, labels: Labels) -> Corrector:
        fit, each = _Fit(shared, column), shared.controls[column - FIRST_CONTROL]
        name, earlier, notes = each.control.name, each.control.earlier, []
        equations = [fit.equal_confounding(), fit.adjusted(), fit.fixed("uncorrected", 0)]
        # None of these has a difference that could be corrected.
        as_differences = not (labels.case_control or labels.several_rows or each.has_own_time)
        # A time to an event, or a rate, is not on the scale of any earlier column.
        if earlier and as_differences and not (labels.time or labels.offset):
            equations.append(fit.fixed("difference_in_differences", 1))
            if not 1 / OTHER_SCALE < fit.spread_ratio < OTHER_SCALE:
                how = f"differ over {OTHER_SCALE}-fold in spread"
                said = (
                    f"{labels.outcome} and {name} "
                    f"{how if fit.spread_ratio > 0 else 'move in opposite directions'}. If they "
                    "are scaled or coded differently, ignore the difference in differences."
                )
                notes.append(Finding("other_scale", said, control=name))
        if shared.chosen is None:
            said = (
                f"The corrections by {name} adjust linearly, since flexible adjustment leaves "
                f"nothing of {labels.treatment}."
            )
            notes.append(Finding("linear_correction", said, control=name))
        sandwich = shared.model.sandwich
        on_y, on_control = np.sqrt(fit.products.diagonal()[Y:] / shared.nobs).tolist()
        # A rate's person-time makes its row precise, where a sampling weight does not.
        design_effect = 1 if labels.offset else sandwich.sampling.design_effect
        known = Correction(
            name,
            earlier,
            shared.nobs,
            left_out=each.left_out,
            notes=tuple(notes),
            null_std_err=on_y / on_control * math.sqrt(design_effect / max(sandwich.rows_left, 1)),
            spreads=(on_y, on_control),
            as_differences=as_differences,
        )
        return cls(each, equations, known)

    def correction(self, solved: Sequence[Estimates], powers: Floats) -> Correction:
        """`powers` are the control's column of `fourth_powers`."""
        figures = {name: own for own in solved for name in own.names if name != "beside"}
        found = replace(self.known, figures=figures, correlation=correlation(solved[0]))
        assert found.spreads is not None
        squares = found.nobs * np.square(found.spreads)
        if self.control.has_events:
            # One or two events fit their outcomes exactly, so take the residuals under no relation.
            score_error = float(np.sqrt(powers[2]) / squares[1])
            return replace(found, null_std_err=max(found.null_std_err, score_error))
        steady = (squares**2 >= STEADY_ROWS * powers[:2]).all()
        return replace(found, null_std_err=0.0) if steady else found


def fourth_powers(given: BlockColumns) -> Floats:
    """The task of a pass. For each residual e, the sums of eY^4, e^4 and (eY e)^2."""
    squares = given.residuals**2
    with_y = squares @ squares[Y]
    return np.array([np.full_like(with_y, with_y[Y]), (squares**2).sum(axis=1), with_y])


def no_correction(control: NegativeControl, error: DataError) -> Correction:
    said = f"{control.name} gives no correction. {error}"
    note = Finding("no_correction", said, control=control.name)
    return Correction(control.name, control.earlier, notes=(note,))


def with_proximal(
    corrections: Sequence[Correction], shared: SharedFit | DataError, exposures: tuple[str, ...]
) -> list[Correction]:
    """`shared` has the controls of these `corrections` and then the exposures, or why it failed."""
    found, equations = list(corrections), dict[int, list[Equations]]()
    first = FIRST_CONTROL + len(found)
    for k, each in enumerate(found):
        try:
            if isinstance(shared, DataError):
                raise shared
            fit = _Fit(shared, FIRST_CONTROL + k, range(first, first + len(exposures)))
            equations[k] = fit.proximal()
        except DataError as error:
            said = f"{each.control} gives no proximal estimate. {error}"
            note = Finding("no_proximal", said, control=each.control)
            found[k] = replace(each, notes=(*each.notes, note))
    if equations and isinstance(shared, SharedFit):
        solved, _ = shared.solve([own for pair in equations.values() for own in pair])
        for k, proximal, stage in zip(equations, solved[::2], solved[1::2], strict=True):
            found[k] = replace(
                found[k],
                figures={**found[k].figures, "proximal": proximal.estimates},
                exposures=exposures,
                proximal_nobs=shared.nobs,
                first_stage_f=_f_statistic(stage.estimates),
            )
    return found


def _f_statistic(slopes: Estimates) -> float:
    """NaN where they vary in too few rows or clusters to have a covariance."""
    errors = np.array([slopes.std_err(name) or 1.0 for name in slopes.names])
    z, shape = slopes.values / errors, slopes.covariance / np.outer(errors, errors)
    if np.linalg.matrix_rank(shape, hermitian=True) < len(z):
        return math.nan
    return float(z @ np.linalg.solve(shape, z)) / len(z)
