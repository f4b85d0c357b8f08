"""A model that was fitted in R, from the record that R/R/models.R makes of it."""

from __future__ import annotations

import math
from typing import Any

from krcd.data.fitted.agreement import lent_family, not_taken, own_errors, with_model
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
    if absorbs:
        raise not_taken(
            kind, "krcd fits no rate beside fixed effects", "with them as + factor(name)"
        )
    cause = "krcd takes an offset only for a rate of counts, or in a linear model"
    raise not_taken(kind, cause, "with the offset as a covariate")


def _outcome(design: Record) -> Record:
    place = int(scalar(design["response"]["outcome"]).removeprefix("v")) - 1
    column: Record = design["variables"][place]["column"]
    return column


def checked_by_model(study: Study, design: Record) -> Study:
    """With the model's own coefficients of the treatment, for the fit to be held against."""
    model, labels = design["model"], study.labels
    kind, family, link = (scalar(model[name]) for name in ("kind", "family", "link"))
    if (endogenous := scalar(model.get("endogenous"))) not in (None, labels.treatment):
        raise not_taken(kind, f"its instruments are for {endogenous}")
    differences = [*model["differences"], *["weights"] * scalar(model["replaced"])]
    own, sign = model["effects"].get(labels.treatment), _direction(design, labels)
    effects = _effects(own, labels) if own else []
    # Only with these links does the other event give the same model, mirrored.
    if not sign or (sign < 0 and link not in ("identity", "logit")):
        effects = []
    coefficients = tuple(sign * (effect - effects[0]) for effect in effects[1:])
    if not coefficients:
        differences.append("coding")
    errors = tuple(float(scalar(own["std_err"])) for _ in coefficients)
    fitted = FittedModel(kind, family, link, coefficients, errors, tuple(differences))
    study = with_model(study, fitted, round(scalar(model["nobs"])))
    if asked := model["errors"]:
        return study.with_notes(
            own_errors(scalar(asked["name"]), sandwich=scalar(asked["sandwich"]))
        )
    return study


def _number(level: str) -> float:
    try:
        return float(_TRUTH.get(level.lower(), level))
    except ValueError:
        return math.nan


def _effects(own: Record, labels: Labels) -> list[float]:
    """What each level of the study's treatment, or a dose of 0 and of 1, adds in the model."""
    values, levels = own["values"].tolist(), labels.treatment_levels or ("0", "1")
    if own["levels"] is None:
        return [values[0] * _number(level) for level in levels]
    by_level = dict(zip(own["levels"], values, strict=True))
    by_number = {_number(level): value for level, value in by_level.items()}
    return [by_level.get(level, by_number.get(_number(level), math.nan)) for level in levels]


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
