"""A fitted model's covariance: what carries over, and its standard error as a check on ours."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.fitted.advice import errors_not_taken
from krcd.data.study import FittedModel, Study
from krcd.errors import warn
from krcd.findings import Finding, named, option
from krcd.options import COV_TYPES

# The errors that a study goes on without, and what a model that has them does.
_OTHERS = {
    "CRV3": "leaves out each cluster in turn (CRV3)",
    "dispersion": "estimates a dispersion",
    "finite population": "corrects for a finite population",
    "counted weights": "counts its weights as people",
    "zero weights": "counts rows of no weight among its rows, and assumes constant variance",
    "other clusters": "has other clusters",
}
# A smaller gap, relative to the error, changes no reading of an interval.
_TOLERANCE = 0.02


def own_cov_type(name: str, *, reclustered: bool) -> str:
    """What to record of a model's errors. The user's clusters may stand in for any of them."""
    if reclustered:
        return "other clusters" if name == "cluster" else name
    if name not in (*COV_TYPES, *_OTHERS):
        raise errors_not_taken(name)
    return name


def lent_cov_type(study: Study, given: Any, *, flexible: bool = False) -> Any:
    """The user's `cov_type`, or else the model's robust one.

    A `flexible` fit has too many functions for HC0, and takes errors that allow for them.
    """
    labels, model = study.labels, study.labels.fitted
    designed = labels.strata or (labels.groups and not labels.default_groups)
    if given is not None or model is None or designed:
        return given
    kinds = (own.cov_type for own in (model, model.partner) if own)
    kind = next((kind for kind in kinds if kind.startswith("HC")), None)
    if flexible and kind == "HC0":
        return "HC1" if labels.absorbed else None
    return "HC1" if len(labels.absorbed) > 1 and kind in ("HC2", "HC3") else kind


def check_std_errs(
    study: Study,
    model: FittedModel,
    ours: Floats,
    cov_type: str,
    classical: Callable[[], Floats | None],
) -> Finding | None:
    """Explain a standard error of the treatment that is not the model's, or warn of it.

    `ours` were found under `cov_type`. `classical` gives those of constant variance, if it can.
    """
    theirs, labels = np.array(model.std_errs), study.labels
    if not model.cov_type or theirs.shape != ours.shape or not (np.minimum(theirs, ours) > 0).all():
        return None
    gaps = abs(np.log(ours / theirs))
    if gaps.max() <= _TOLERANCE:
        return None
    worst = int(gaps.argmax())
    level = f" at {labels.treatment_levels[worst + 1]!r}" if len(ours) > 1 else ""
    fields = {"ours": float(ours[worst]), "theirs": float(theirs[worst])}
    of = f"{model.estimator} " if model.estimator == "2SLS" else ""
    gap = (
        f"The {of}standard error of {labels.treatment}{level} is {theirs[worst]:.3g} in the "
        f"{model.kind} model, and {ours[worst]:.3g} in krcd's fit of its formula"
    )
    alike = model.cov_type == cov_type or {model.cov_type, cov_type} == {"HC0", "HC1"}
    if cov_type == "HC3" and model.family != "gaussian":  # a likelihood's take HC1
        alike = False
    if model.cov_type == "nonrobust" and cov_type != "nonrobust":
        by_its_rule = classical()
    else:
        by_its_rule = ours if alike else None
    allowed = _TOLERANCE + _small_sample_gap(study)
    if by_its_rule is not None and abs(np.log(by_its_rule / theirs)).max() > allowed:
        words = (
            f"{gap}, and krcd cannot tell why. If the model allows for clusters, pass them as "
            f"{option('groups')}. If its data has changed since the fit, fit it again."
        )
        warn(words)
        return Finding("std_err_unexplained", words, **fields)
    if by_its_rule is ours:
        return Finding("std_err_factor", f"{gap}: their small-sample factors differ.", **fields)
    words = f"{gap}: the model {_rule(model)}, and krcd {_our_rule(study, cov_type)}."
    designed = labels.strata or (labels.groups and not labels.default_groups)
    if (model.cov_type, model.family) == ("nonrobust", "gaussian") and not designed:
        words += f" Pass {option('cov_type', 'nonrobust')} for the model's."
    return Finding("std_err_differs", words, cov_type=model.cov_type, **fields)


def _small_sample_gap(study: Study) -> float:
    """The log of the largest factor by which packages scale one and the same standard error."""
    written = study.as_written or study
    labels, rows = written.labels, written.rows
    columns = len(labels.covariates) + max(len(labels.treatment_levels), 2)
    left = rows.nobs - columns - sum(study.effect_levels)
    left -= study.entity.n_levels if study.entity else 0
    counts = [count for count in (rows.n_groups, study.n_second_groups) if count and count > 1]
    factor = rows.nobs / max(left, 1) * math.prod(count / (count - 1) for count in counts)
    return math.log(factor) / 2


def _rule(model: FittedModel) -> str:
    if model.cov_type != "nonrobust":
        return _OTHERS.get(model.cov_type, f"has {model.cov_type} errors")
    variance = "of constant variance" if model.family == "gaussian" else "that follow its family"
    return f"assumes independent rows {variance}"


def _our_rule(study: Study, cov_type: str) -> str:
    labels = study.labels
    if labels.strata:
        return "follows the survey's design"
    if cov_type == "cluster":
        ways = [labels.groups or (study.entity and study.entity.name), labels.second_groups]
        return f"clusters on {' and '.join(str(way) for way in ways if way)}"
    return f"follows {named('cov_type')}" if cov_type == "nonrobust" else "has robust errors"
