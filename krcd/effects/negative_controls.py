"""Tests of negative controls (Lipsitch, Tchetgen Tchetgen and Cohen 2010).

A control outcome P takes the place of Y, in E[P | T, X] = b T + g(X). A control exposure Q takes
the place of T, in E[Y | Q, T, X] = b Q + g(T, X). Without confounding b is zero. It is estimated as
the effect is, on the rows that have the control.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krcd._typing import Flags
from krcd.data.study import Study
from krcd.effects.adjustment import adjust_study
from krcd.effects.effect import Partialled
from krcd.effects.own_scale import on_own_scale
from krcd.effects.subset import on_rows
from krcd.errors import DataError
from krcd.options import Options
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows

# Below this share of noise, a control's residuals are only what the basis misses.
LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class ControlFit:
    name: str
    kind: str  # "outcome" or "exposure"
    fit: Partialled
    linear: bool  # since flexible adjustment left nothing of its treatment


def fit_control(study: Study, place: int, options: Options, progress: bool | None) -> ControlFit:
    """Of the control at `place`. `study` has its outcome as it was recorded."""
    control = study.negative_controls[place]
    if control.time is not None or control.offset is not None:
        raise DataError(f"The negative control {control.name!r} cannot have its own follow-up.")
    try:
        own = on_own_scale(control_study(study, place, progress), options.horizon, progress)
        adjustment = adjust_study(own, options.cov_type, progress)
    except DataError as error:
        raise DataError(
            f"The negative control {control.name!r} cannot be tested. {error}"
        ) from None
    if adjustment.flexible.noise < LEAST_NOISE * adjustment.outcome.sd**2:
        raise DataError(
            f"The negative control {control.name!r} cannot be tested, since the other columns all "
            "but determine its outcome. Choose another."
        )
    return ControlFit(control.name, control.kind, adjustment.flexible, adjustment.linear_only)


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
        labels = replace(labels, time=None, offset=None)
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


def _complete(places: list[int], block: Block) -> Flags:
    if block.controls is None:
        raise DataError("These rows were prepared by an earlier krcd. Run the test from the data.")
    return np.asarray(~np.isnan(block.controls[:, places]).any(axis=1))


def _as_outcome(place: int, block: Block) -> Block:
    assert block.controls is not None
    follow_up = dict.fromkeys(("time", "entry", "cause", "offset", "controls"))
    return replace(block, y=block.controls[:, place].copy(), **follow_up)  # type: ignore[arg-type]


def _as_treatment(place: int, width: int, block: Block) -> Block:
    """The main treatment becomes the last covariate, or an indicator for each of `width` arms."""
    assert block.controls is not None
    main = block.t[:, None] if width == 1 else block.t[:, None] == np.arange(1, width + 1)
    x = np.hstack([block.x, main])
    return replace(block, t=block.controls[:, place].copy(), x=x, controls=None)
