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
from dataclasses import replace

import numpy as np

from krcd._typing import Floats
from krcd.effects.corrections.correction import Correction, correlation
from krcd.effects.negative_controls import having_controls
from krcd.effects.residual_columns import ResidualColumns
from krcd.engine.estimates import Estimates
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.rows.threads import single_threaded_blas

T, Y, CONTROL, EXPOSURES = range(4)  # the order of the residual columns
# One measure seldom spreads this much more at one time than at another. A level and its log do.
OTHER_SCALE = 3


def fit_corrections(sample: PreparedStudy, *, flexible: bool = True) -> tuple[Correction, ...]:
    """One for each negative control outcome. What cannot be fitted leaves a note, and no error."""
    kinds = [control.kind for control in sample.study.negative_controls]
    exposures = [j for j, kind in enumerate(kinds) if kind == "exposure"]
    with single_threaded_blas():
        return tuple(
            _correction(sample, j, exposures, flexible)
            for j, kind in enumerate(kinds)
            if kind == "outcome"
        )


class _Fit:
    def __init__(self, columns: ResidualColumns) -> None:
        self.columns, products = columns, columns.products
        if CONTROL not in columns.independent([T, CONTROL]):
            raise DataError("The treatment and the covariates determine it.")
        self.effects = products[T] / products[T, T]
        self.errors = np.eye(len(products))  # each column, less what V explains of it
        self.errors[:, T] -= self.effects
        self.products = self.errors @ products @ self.errors.T
        self.lever = np.eye(len(products))[T] / products[T, T]

    def error(self, ratio: float) -> Floats:
        return self.errors[Y] - ratio * self.errors[CONTROL]

    def figure(self, ratio: float, q: Floats | float = 0.0) -> tuple[float, Floats]:
        shown = self.effects[CONTROL]
        return self.effects[Y] - ratio * shown, self.lever - shown * q

    def fixed(self, name: str, ratio: float) -> dict[str, Estimates]:
        return {name: self.columns.estimates({name: self.figure(ratio)}, self.error(ratio))}

    def adjusted(self) -> dict[str, Estimates]:
        squares = self.products[CONTROL, CONTROL]
        ratio, q = self.products[Y, CONTROL] / squares, self.errors[CONTROL] / squares
        figures = {"adjusted": self.figure(ratio, q), "relation": (ratio, q)}
        return dict.fromkeys(figures, self.columns.estimates(figures, self.error(ratio), fitted=1))

    @property
    def spread_ratio(self) -> float:
        ratio = math.sqrt(self.products[Y, Y] / self.products[CONTROL, CONTROL])
        return math.copysign(ratio, self.products[Y, CONTROL])

    def equal_confounding(self) -> Estimates:
        """With the uncorrected influence beside it. A ratio of spreads has no classical error."""
        ratio = self.spread_ratio
        q = self.error(-ratio) * ratio / (2 * self.products[Y, Y])
        return self.columns.estimates(
            {"equal_confounding": self.figure(ratio, q)},
            self.error(ratio),
            robust=True,
            beside=(self.lever, self.errors[Y]),
        )

    def proximal(self) -> tuple[Estimates, float]:
        """Two-stage least squares with the exposures as the control's instruments, and its F."""
        used = self.columns.independent([T, *range(EXPOSURES, len(self.products))])[1:]
        if not len(used):
            raise DataError("The treatment and the covariates determine the exposures.")
        inverse = np.linalg.inv(self.products[np.ix_(used, used)])
        slopes = inverse @ self.products[used, CONTROL]
        predicted, explained = slopes @ self.errors[used], slopes @ self.products[used, CONTROL]
        if not explained > 0:
            raise DataError("The exposures are exactly uncorrelated with the control.")
        levers = inverse @ self.errors[used]
        stage = {str(j): (slope, levers[j]) for j, slope in enumerate(slopes)}
        first = self.columns.estimates(stage, self.errors[CONTROL] - predicted, fitted=len(used))
        ratio = slopes @ self.products[used, Y] / explained
        figures = {"proximal": self.figure(ratio, predicted / explained)}
        return self.columns.estimates(figures, self.error(ratio), fitted=1), _f_statistic(first)


def _correction(
    sample: PreparedStudy, place: int, exposures: list[int], flexible: bool
) -> Correction:
    study = sample.study
    control, labels = study.negative_controls[place], study.labels
    found = Correction(control.name, control.earlier)

    def fit_on(places: list[int]) -> _Fit:
        own = sample.on(having_controls(study, places, sample.progress))
        return _Fit(ResidualColumns.of(own, "controls", places, flexible))

    def noted(kind: str, words: str) -> Correction:
        return replace(found, notes=(*found.notes, Finding(kind, words, control=control.name)))

    try:
        fit = fit_on([place])
    except DataError as error:
        return noted("no_correction", f"{control.name} gives no correction. {error}")
    equal = fit.equal_confounding()
    figures = fit.fixed("uncorrected", 0) | fit.adjusted() | {"equal_confounding": equal}
    # A time to an event, or a rate, is not on the scale of any earlier column.
    if control.earlier and not (labels.time or labels.offset):
        figures |= fit.fixed("difference_in_differences", 1)
        if not 1 / OTHER_SCALE < fit.spread_ratio < OTHER_SCALE:
            how = f"differ over {OTHER_SCALE}-fold in spread"
            found = noted(
                "other_scale",
                f"{labels.outcome} and {control.name} "
                f"{how if fit.spread_ratio > 0 else 'move in opposite directions'}. If they are "
                "scaled or coded differently, ignore the difference in differences.",
            )
    if flexible and not fit.columns.flexible:
        found = noted(
            "linear_correction",
            f"The corrections by {control.name} adjust linearly, since flexible adjustment leaves "
            f"nothing of {labels.treatment}.",
        )
    found = replace(
        found,
        nobs=fit.columns.model.space.rows.nobs,
        figures=figures,
        correlation=correlation(equal),
        left_out=tuple(labels.covariates[j] for j in control.columns),
    )
    if not exposures:
        return found
    try:
        # A fit of its own, so that naming an exposure moves no other correction.
        fit = fit_on([place, *exposures])
        proximal, first_stage_f = fit.proximal()
    except DataError as error:
        return noted("no_proximal", f"{control.name} gives no proximal estimate. {error}")
    return replace(
        found,
        figures=figures | {"proximal": proximal},
        exposures=tuple(study.negative_controls[j].name for j in exposures),
        proximal_nobs=fit.columns.model.space.rows.nobs,
        first_stage_f=first_stage_f,
    )


def _f_statistic(slopes: Estimates) -> float:
    """NaN where they vary in too few rows or clusters to have a covariance."""
    errors = np.array([slopes.std_err(name) or 1.0 for name in slopes.names])
    z, shape = slopes.values / errors, slopes.covariance / np.outer(errors, errors)
    if np.linalg.matrix_rank(shape, hermitian=True) < len(z):
        return math.nan
    return float(z @ np.linalg.solve(shape, z)) / len(z)
