"""What is said of a fitted model in any language, and its coefficient as a check on ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.data.fitted.advice import directly
from krcd.data.fitted.refit import refit
from krcd.data.fitted.std_errors import check_std_errs
from krcd.data.study import FittedModel, Labels, Study
from krcd.errors import DataError
from krcd.findings import Finding, of_kind, phrase

# The link of each model that krcd fits to the formula as written.
_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "cox": "log"}
_CAUSES = {
    "no_intercept": "the model has no intercept, and krcd always fits one",
    "breslow": "the model breaks tied times by Breslow's rule, and krcd by Efron's",
    "exact_ties": "the model treats tied times exactly, and krcd by Efron's rule",
    "untied_times": "the model keeps apart times that differ by round-off, and krcd ties them",
    "entry_ties": "the model counts a row as at risk at its own entry time, and krcd just after it",
    "approximate_sets": "the model approximates the conditional likelihood, and krcd does not",
    "penalty": "the model is penalised",
    "unconverged": "the model's fit did not converge",
    "instruments": "the model uses instruments, and krcd's estimate does not",
    "other_instruments": "the model's instruments were replaced",
    "other_estimator": "the model's estimator is not two-stage least squares",
    "variance_components": "the model estimates the variance of its random effects in another way",
    "unweighted_means": "the model removes each unit's plain mean, and krcd its weighted one",
    "random_periods": "the model's periods are random effects, and krcd's are fixed",
    "weights": "the model's weights were replaced",
    "rows": "the rows differ",
    "basis": "a spline or a standardised term is built in another way",
    "coding": "the model codes the treatment or the outcome in another way",
}
# Optimisers stop within a small part of a standard error, and a gap that small changes no report.
_IN_STANDARD_ERRORS = 0.01
_ROUNDING = 1e-6  # relative, for a fit so exact that it has no standard error


class Coefficient(NamedTuple):
    """The treatment's in krcd's fit of the formula, on the link's scale."""

    estimate: float
    std_err: float
    classical: float = np.nan  # the error under constant variance, where it is at hand


def with_dispersion(study: Study) -> Study:
    """For a family with a dispersion, whose errors are then never the plain likelihood's."""
    if study.labels.groups or study.labels.weights:
        return study
    words = "The family allows for overdispersion, so the errors are robust ones by default."
    return study.with_notes(Finding("model_errors", words))


def is_whole(values: Any) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=0, atol=1e-7))


def lent_family(family: str, outcome: Any, *, fixed_effects: bool = False) -> str | None:
    """The `family` to ask for. A proportion or an amount is taken on its own scale instead."""
    if family == "binomial" and np.isin(outcome, (0, 1)).all():
        return family
    counts = family in ("poisson", "negative binomial") and is_whole(outcome)
    return "poisson" if counts and not fixed_effects else None


def against_reference(
    effects: Floats, covariance: Floats | None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """What each level adds to the first, and the standard errors of that."""
    contrasts = np.eye(len(effects))[1:] - np.eye(len(effects))[0]
    variances = [] if covariance is None else (contrasts @ covariance @ contrasts.T).diagonal()
    return tuple((contrasts @ effects).tolist()), tuple(np.sqrt(np.abs(variances)).tolist())


def with_model(study: Study, model: FittedModel, nobs: int) -> Study:
    """`nobs` counts the model's rows of non-zero weight, each as often as its frequency says."""
    labels, notes = study.labels, []
    if study.rows.nobs != nobs:
        words = f"The model was fitted on {nobs:,} rows, and the test can use {study.rows.nobs:,}."
        notes.append(Finding("model_rows", words))
        model = model._replace(differences=(*model.differences, "rows"))
    for lent, meaning in (
        (labels.frequencies, "frequencies"),
        (labels.weights, "sampling weights"),
    ):
        if lent and "weights" not in model.differences:
            notes.append(Finding("model_weights", f"The model's weights are taken as {meaning}."))
    if model.cov_type == "HC0" and model.family != "gaussian":
        words = "The model has robust errors, so by default its ratio has them here too."
        notes.append(Finding("model_errors", words))
    study = replace(study, labels=replace(labels, fitted=model)).with_notes(*notes)
    return with_dispersion(study) if model.family == "negative binomial" else study


def check_against_model(
    study: Study, ours: Mapping[str, Sequence[Coefficient]], cov_type: str
) -> list[Finding]:
    """Explain a coefficient or an error that is not the fitted model's, or refuse the study.

    `ours` has, for each family that was fitted, one for each level of the treatment but the
    reference. They were found under `cov_type`.
    """
    labels, model = study.labels, study.labels.fitted
    if model is None:
        return []
    absorbed = labels.absorbed and not labels.case_control and model.family != "gaussian"
    same_family = model.family in ("gaussian", labels.family, *ours)
    if absorbed or not same_family or _LINKS.get(model.family) != model.link:
        return [Finding("model_link", _other_model(labels, model, ours), link=model.link)]
    if model.family not in ours or of_kind(labels.notes, "not_as_written"):
        return []  # the result does not claim to have that coefficient
    if model.estimator == "2SLS":  # which `check_estimates` sees to
        model = model._replace(differences=(*model.differences, "instruments"), cov_type="")
    notes = _check(study, model, ours[model.family], cov_type)
    if model.cov_type == cov_type and cov_type.startswith("HC"):
        notes.append(Finding("model_errors", f"The errors follow the model's {cov_type}."))
    return notes


def check_estimates(study: Study, estimates: pd.DataFrame, cov_type: str) -> list[Finding]:
    """The same for Hausman's tests, whose `estimates` have a row for each estimator."""
    model, notes = study.labels.fitted, []
    for own in filter(None, (model, model and model.partner)):
        if own.estimator in estimates.index:
            coefficient, std_err = estimates.loc[own.estimator].iloc[:2]
            notes += _check(study, own, [Coefficient(coefficient, std_err)], cov_type)
    return notes


def _check(
    study: Study, model: FittedModel, ours: Sequence[Coefficient], cov_type: str
) -> list[Finding]:
    (mine, errors, classical), theirs = np.array(ours).T, np.array(model.coefficients)
    causes = "; ".join(dict.fromkeys(_CAUSES[cause] for cause in model.differences))
    if mine.shape != theirs.shape or not np.isfinite([mine, theirs]).all():
        words = f"The {model.kind} model's coefficient was not checked, as {causes}."
        return [Finding("model_unchecked", words)] if causes else []
    again = cache(lambda: refit(study, model))
    allowed = _IN_STANDARD_ERRORS * np.nan_to_num(model.std_errs or 0.0) + _ROUNDING * abs(theirs)

    def gap(found: Floats) -> str:
        excess = abs(found - theirs) - allowed
        worst = int(excess.argmax())
        level = f" at {study.labels.treatment_levels[worst + 1]!r}" if len(found) > 1 else ""
        digits = 4 if f"{theirs[worst]:.4g}" != f"{found[worst]:.4g}" else 7
        words = (
            f"The coefficient of {study.labels.treatment}{level} is {theirs[worst]:.{digits}g} in "
            f"the {model.kind} model, and {found[worst]:.{digits}g} when krcd fits its formula"
        )
        return words if excess[worst] > 0 else ""

    def classical_errors() -> Floats | None:
        if np.isfinite(classical).all():
            return classical
        return found.std_errs if (found := again()) else None

    if not (words := gap(mine)):
        same_rows = not {"weights", "rows", "unweighted_means"} & {*model.differences}
        note = same_rows and check_std_errs(study, model, errors, cov_type, classical_errors)
        return [note] if note else []
    if not causes:
        raise _not_its_formula(f"{words} to its rows")
    if (found := again()) and (left := gap(found.coefficients)):
        raise _not_its_formula(f"{left} to its rows, even allowing that {causes}")
    notes = [Finding("model_differs", f"{words}: {causes}.", causes=list(model.differences))]
    if found and model.cov_type == "nonrobust":  # the error is checked with the cause in place too
        own = check_std_errs(study, model, found.std_errs, "nonrobust", classical_errors)
        notes += of_kind([own] if own else [], "std_err_unexplained")
    return notes


def _not_its_formula(gap: str) -> DataError:
    return DataError(
        f"{gap}. So the model is not that formula alone: it has a constraint, lacks a column or "
        "stopped short of its optimum, or its data has changed since the fit. Fit it again, or "
        f"{directly()}."
    )


def _other_model(labels: Labels, model: FittedModel, ours: Mapping[str, Any]) -> str:
    own = f"{model.family} family and {model.link} link"
    if labels.absorbed and not labels.case_control:
        terms = " ".join(f"+ {phrase('C', r='factor')}({name})" for name in labels.absorbed)
        used = (
            "beside fixed effects, the outcome is taken on its own scale. For a ratio, write them "
            f"as {terms}"
        )
    elif "binomial" in ours and model.link == "log":
        used = "krcd's risk ratio is that of a Poisson model with robust errors"
    elif "binomial" in ours:
        used = "krcd's odds ratio is that of a logistic model"
    elif "poisson" in ours:
        used = "krcd's rate ratio is that of a Poisson model"
    else:
        used = "the outcome is taken on its own scale"
        if model.family == "poisson":
            used += ". For a rate ratio, write the events as the outcome, with + offset(log(time))"
    return (
        f"The {model.kind} model lends its formula and rows, but not its {own}: {used}. "
        "The model's coefficient is not among krcd's, and was not checked."
    )
