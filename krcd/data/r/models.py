"""A model that was fitted in R, from the record that R/R/models.R makes of it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.fitted.advice import offset_not_taken, other_treatment
from krcd.data.fitted.agreement import against_reference, lent_family, with_model
from krcd.data.fitted.std_errors import own_cov_type
from krcd.data.r.wire import scalar
from krcd.data.study import FittedModel, Labels, Study

Record = dict[str, Any]

_TRUTH = {"false": 0.0, "true": 1.0}


def lent_settings(design: Record, treatment: str) -> Record:
    """Those that the model implies, once it is seen to be one that can be carried over."""
    model, response = design["model"], design["response"]
    kind, family = scalar(model["kind"]), scalar(model["family"])
    column = _outcome(design)
    counted = "failures" in response or scalar(column["kind"]) == "factor"
    absorbs = bool(design["effects"]) and kind != "clogit"
    lent = family if counted and family == "binomial" else None
    if not counted and family != "cox":
        lent = lent_family(family, column.get("values", math.nan), fixed_effects=absorbs)
    if design["offsets"]:
        lent = _with_offset(kind, lent or family, scalar(model["link"]), absorbs, counts=bool(lent))
    settings = {name: scalar(value) for name, value in (design["lent"] or {}).items()}
    if (own := model["effects"].get(treatment)) and own["levels"]:
        # The level that adds nothing is the model's reference. Some contrasts have none.
        settings["reference"] = own["levels"][int((own["values"] == 0).argmax())]
    return {"family": lent, **settings}


def _with_offset(kind: str, family: str, link: str, absorbs: bool, *, counts: bool) -> str:
    if (family, link) == ("gaussian", "identity") or (
        counts and (family, link) == ("poisson", "log")
    ):
        return family
    raise offset_not_taken(kind, absorbed_rate=absorbs and (family, link) == ("poisson", "log"))


def _outcome(design: Record) -> Record:
    place = int(scalar(design["response"]["outcome"]).removeprefix("v")) - 1
    column: Record = design["variables"][place]["column"]
    return column


def checked_by_model(study: Study, design: Record) -> Study:
    """With the model's own coefficients of the treatment, for the fit to be held against."""
    model, labels = design["model"], study.labels
    if (endogenous := scalar(model.get("endogenous"))) not in (None, labels.treatment):
        raise other_treatment(endogenous)
    if causes := model["causes"]:  # the event is the one cause, or the user has named it
        fitted = _record(causes.get(labels.event) or next(iter(causes.values())), labels, 1)
    else:
        fitted = _record(model, labels, _direction(design, labels))
    if partner := model.get("partner"):
        fitted = fitted._replace(partner=_record(partner, labels, 1))
    return with_model(study, fitted, round(scalar(model["nobs"])))


def _record(model: Record, labels: Labels, sign: int) -> FittedModel:
    kind, family, link = (scalar(model[name]) for name in ("kind", "family", "link"))
    differences = [*model["differences"], *["weights"] * scalar(model["replaced"])]
    own = model["effects"].get(labels.treatment)
    coefficients: tuple[float, ...] = ()
    errors = coefficients
    # Only with these links does the other event give the same model, mirrored.
    if own and (sign > 0 or (sign < 0 and link in ("identity", "logit"))):
        coding, covariance = sign * _coding(own, labels), own["covariance"]
        if covariance is not None:
            covariance = coding @ covariance.reshape(len(own["values"]), -1) @ coding.T
        coefficients, errors = against_reference(coding @ own["values"], covariance)
    return FittedModel(
        kind,
        family,
        link,
        coefficients,
        errors,
        (*differences, *["coding"] * (not coefficients)),
        own_cov_type(scalar(model["cov_type"]), reclustered=scalar(model["reclustered"])),
        scalar(model["estimator"]),
        scalar(model.get("variance_ratio")),
        scalar(model.get("ties")) or "",
    )


def _number(level: str) -> float:
    try:
        return float(_TRUTH.get(level.lower(), level))
    except ValueError:
        return math.nan


def _coding(own: Record, labels: Labels) -> Floats:
    """From the model's values to what each level of the study's, or a dose of 0 and 1, adds."""
    levels = labels.treatment_levels or ("0", "1")
    if own["levels"] is None:
        return np.array([[_number(level)] for level in levels])
    by_level = dict(zip(own["levels"], np.eye(len(own["levels"])), strict=True))
    by_number = {_number(level): row for level, row in by_level.items()}
    absent = np.full(len(by_level), math.nan)
    return np.array([by_level.get(lv, by_number.get(_number(lv), absent)) for lv in levels])


def _direction(design: Record, labels: Labels) -> int:
    """1 if the study codes the outcome as the model did, -1 if the other way, and else 0."""
    column = _outcome(design)
    kind = scalar(column["kind"])
    if kind not in ("number", "logical", "factor"):
        return 0
    if labels.event is None:
        return 1
    if kind == "factor":
        return 1 if labels.event == column["levels"][-1] else -1
    low, high = column["values"].min(), column["values"].max()
    return 0 if high - low != 1 else 1 if _number(labels.event) == high else -1
