"""What is said of a fitted model in any language, and its coefficient as a check on ours."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from krcd.data.study import FittedModel, Labels, Study
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, call, named, of_kind, option, phrase

# The link of each model that krcd fits to the formula as written.
_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "cox": "log"}
_CAUSES = {
    "no_intercept": "the model has no intercept, and krcd always fits one",
    "breslow": "the model breaks tied times by Breslow's rule, and krcd by Efron's",
    "exact_ties": "the model treats tied times exactly, and krcd by Efron's rule",
    "approximate_sets": "the model approximates the conditional likelihood, and krcd does not",
    "penalty": "the model is penalised",
    "unconverged": "the model's fit did not converge",
    "instruments": "the model uses instruments, and krcd's estimate does not",
    "weights": "the model's weights were replaced",
    "rows": "the rows differ",
    "basis": "a spline or a standardised term is built in another way",
    "coding": "the model codes the treatment or the outcome in another way",
}
# Optimisers stop within a small part of a standard error, and a gap that small changes no report.
_IN_STANDARD_ERRORS = 0.01
_ROUNDING = 1e-6  # relative, for a fit so exact that it has no standard error


def directly(formula: str | None = None) -> str:
    """The call that needs no fitted model."""
    spelt = json.dumps(formula, ensure_ascii=False) if formula else "formula"
    return f"call {call('test')}(data, {spelt})"


def not_taken(kind: str, cause: str = "", way_out: str = "") -> OptionError:
    """`cause` follows "as", and `way_out` follows the call to make."""
    return OptionError(
        f"The {kind} model cannot be carried over{cause and ', as ' + cause}. "
        f"Instead {directly()}{way_out and ' ' + way_out}."
    )


def own_errors(name: str, *, sandwich: bool) -> Finding:
    """A note on a model's HC errors. Those that allow for correlation in time or space raise."""
    if not sandwich:
        raise OptionError(
            f"The model's {name} errors cannot be carried over. Pass {option('groups')} for the "
            "units, or the long stretches of time, within which rows are correlated."
        )
    words = f"The errors follow {named('cov_type')}, and not the model's {name}."
    return Finding("model_errors", words)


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
    study = replace(study, labels=replace(labels, fitted=model)).with_notes(*notes)
    return with_dispersion(study) if model.family == "negative binomial" else study


def check_against_model(
    labels: Labels, ours: Mapping[str, float | Sequence[float]]
) -> Finding | None:
    """Explain a coefficient of the treatment that is not the fitted model's, or refuse the study.

    `ours` has that of the formula as written, on the link's scale, for each family that was fitted:
    one for each level of the treatment but the reference.
    """
    model = labels.fitted
    if model is None:
        return None
    absorbed = labels.absorbed and not labels.case_control and model.family != "gaussian"
    same_family = model.family in ("gaussian", labels.family, *ours)
    if absorbed or not same_family or _LINKS.get(model.family) != model.link:
        return Finding("model_link", _other_model(labels, model, ours), link=model.link)
    if model.family not in ours or of_kind(labels.notes, "not_as_written"):
        return None  # the result does not claim to have that coefficient
    mine, theirs = np.atleast_1d(ours[model.family]), np.array(model.coefficients)
    causes = "; ".join(_CAUSES[cause] for cause in dict.fromkeys(model.differences))
    if mine.shape != theirs.shape or not np.isfinite([mine, theirs]).all():
        words = f"The {model.kind} model's coefficient was not checked, as {causes}."
        return Finding("model_unchecked", words) if causes else None
    errors = np.nan_to_num(model.std_errs or 0.0)
    excess = abs(mine - theirs) - _IN_STANDARD_ERRORS * errors - _ROUNDING * abs(theirs)
    if excess.max() <= 0:
        return None
    worst = int(excess.argmax())
    level = f" at {labels.treatment_levels[worst + 1]!r}" if len(mine) > 1 else ""
    gap = (
        f"The coefficient of {labels.treatment}{level} is {theirs[worst]:.4g} in the {model.kind} "
        f"model, and {mine[worst]:.4g} when krcd fits its formula"
    )
    if causes:
        return Finding("model_differs", f"{gap}: {causes}.", causes=list(model.differences))
    raise DataError(
        f"{gap} to its rows. So the model is not that formula alone: it has a constraint, lacks a "
        "column or stopped short of its optimum, or its data has changed since the fit. Fit it "
        f"again, or {directly()} with the formula that you mean."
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
