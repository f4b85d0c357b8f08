"""Tests of negative controls (Lipsitch, Tchetgen Tchetgen and Cohen 2010).

A control outcome P takes the place of Y, in E[P | T, X] = b T + g(X). A control exposure Q takes
the place of T, in E[Y | Q, T, X] = b Q + g(T, X). Without confounding b is zero. It is estimated as
the effect is, on the rows that have the control.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from krcd._typing import Flags, Floats
from krcd.data.follow_up import PERIOD
from krcd.data.study import Study
from krcd.effects.adjustment import adjust_study
from krcd.effects.effect import Estimate, Partialled, pooled
from krcd.effects.measures.measure import Measure
from krcd.effects.own_scale import on_own_scale
from krcd.effects.subset import on_rows
from krcd.errors import DataError
from krcd.options import Options
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows
from krcd.rows.sparse import concatenated

# Below this share of noise, a control's residuals are only what the basis misses.
LEAST_NOISE = 1e-4


class Determined(DataError):
    """The other columns leave a control no variation to test."""


@dataclass(frozen=True)
class ControlFit:
    """`fit` is the difference, which a control with its own follow-up does not have.

    One that could not be tested has no `ratio` either, and its `notes` say why.
    """

    name: str
    kind: str  # "outcome" or "exposure"
    fit: Partialled | None
    linear: bool  # since flexible adjustment left nothing of its treatment
    ratio: Measure | None = None
    nobs: int = 0  # where there is no `fit` to say
    timed: bool = False  # it is counted over follow-up
    notes: tuple[str, ...] = ()

    @property
    def rows(self) -> int:
        return self.fit.rows if self.fit else self.nobs

    @property
    def measure(self) -> str | None:
        return self.ratio.name if self.ratio else "difference" if self.fit else None

    def at_level(self, alpha: float) -> Estimate | None:
        """In its `measure`, of which a ratio is on the log scale."""
        found = self.ratio or self.fit
        return found.at_level(alpha) if found else None

    @classmethod
    def pooled(cls, parts: Sequence[ControlFit]) -> ControlFit:
        """Rubin's rules, for what every imputation gave."""
        fits = [part.fit for part in parts if part.fit]
        ratios = [part.ratio for part in parts if part.ratio and part.measure == parts[0].measure]
        return replace(
            parts[0],
            fit=pooled(fits) if len(fits) == len(parts) else None,
            ratio=Measure.pooled(ratios) if len(ratios) == len(parts) else None,
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )


def fit_exposure(study: Study, place: int, options: Options, progress: bool | None) -> ControlFit:
    """Of the control exposure at `place`. `study` has its outcome as it was recorded."""
    name, horizon = study.negative_controls[place].name, options.horizon
    try:
        own = on_own_scale(control_study(study, place, progress), horizon, progress)
        more: dict[str, Any] = {"horizon": horizon, "measures": True, "curves": False}
        adjustment = adjust_study(own, options.cov_type, progress, **more)
    except DataError as error:
        raise untestable(name, error) from None
    if adjustment.flexible.noise < LEAST_NOISE * adjustment.outcome.sd**2:
        raise determined(name)
    measures = adjustment.measures
    lead = measures and measures.best(measures.lead)
    ratio = lead if lead and lead.is_ratio else None
    return ControlFit(name, "exposure", adjustment.flexible, adjustment.linear_only, ratio)


def untestable(name: str, error: DataError) -> DataError:
    return DataError(f"The negative control {name!r} cannot be tested. {error}")


def determined(name: str) -> Determined:
    return Determined(
        f"The negative control {name!r} cannot be tested, since the other columns all but "
        "determine its outcome. Choose another."
    )


def control_values(block: Block) -> Floats:
    if block.controls is None:
        raise DataError("These rows were prepared by an earlier krcd. Run the test from the data.")
    return block.controls


def having_controls(study: Study, places: Sequence[int], progress: bool | None) -> Study:
    """The rows that have all these controls, without the covariates that read them."""
    reading = {j for place in places for j in study.negative_controls[place].columns}
    return on_rows(study, partial(_complete, list(places)), progress).without_covariates(reading)


def control_study(study: Study, place: int, progress: bool | None = False) -> Study:
    """The study in which the control is the outcome, or the treatment."""
    control, study = study.negative_controls[place], having_controls(study, [place], progress)
    labels = replace(study.labels, treatment_terms=(), caution=None, fitted=None, pre_outcome=None)
    if control.kind == "outcome":
        change = partial(_as_outcome, place)
        labels = replace(labels, outcome=control.name, event=None, family=None, case_control=False)
        labels = replace(labels, time=None, entry=None, offset=None, period_cuts=None)
    else:
        term, levels = labels.treatment, labels.treatment_levels
        names = tuple(f"{term}[{level}]" for level in levels[1:]) if levels[2:] else (term,)
        change = partial(_as_treatment, place, len(names))
        labels = replace(
            labels,
            treatment=control.name,
            treatment_levels=(),
            covariates=labels.covariates + names,
            column_terms=(labels.column_terms or labels.covariates) + (term,) * len(names),
            factor_terms=labels.factor_terms + (term,) * bool(levels),
        )
    rows = map_rows(study.rows, change)
    return replace(study, rows=rows, labels=labels, negative_controls=(), written=None)


def without_follow_up(study: Study) -> Study:
    """The study of each row's event, whenever it came. A row's period is then no covariate."""
    terms = study.labels.column_terms
    study = study.without_covariates([j for j, term in enumerate(terms) if term == PERIOD])
    labels = replace(study.labels, time=None, entry=None, family=None)
    return replace(study, rows=map_rows(study.rows, _as_event), labels=labels, written=None)


def _as_event(block: Block) -> Block:
    return replace(block, time=None, entry=None, cause=None)


def _complete(places: list[int], block: Block) -> Flags:
    return np.asarray(~np.isnan(control_values(block)[:, places]).any(axis=1))


def _as_outcome(place: int, block: Block) -> Block:
    assert block.controls is not None
    follow_up = dict.fromkeys(("time", "entry", "cause", "offset"))
    return replace(block, y=block.controls[:, place].copy(), **follow_up)  # type: ignore[arg-type]


def _as_treatment(place: int, width: int, block: Block) -> Block:
    """The main treatment becomes the last covariate, or an indicator for each of `width` arms."""
    assert block.controls is not None
    main = block.t[:, None] if width == 1 else block.t[:, None] == np.arange(1, width + 1)
    x = concatenated([block.x, main], axis=1)
    return replace(block, t=block.controls[:, place].copy(), x=x, controls=None)
