"""The study that a fitted model stands for, checked against the model's own rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.coding.moments import Moments
from krcd.data.fitted.advice import directly, not_taken, other_treatment
from krcd.data.fitted.agreement import against_reference, with_dispersion, with_model
from krcd.data.fitted.from_lifelines import lifelines_refusal
from krcd.data.fitted.from_linearmodels import from_linearmodels
from krcd.data.fitted.from_pyfixest import from_pyfixest
from krcd.data.fitted.from_statsmodels import from_statsmodels
from krcd.data.fitted.held import HeldModel
from krcd.data.fitted.std_errors import own_cov_type
from krcd.data.from_formula import study_from_formula
from krcd.data.study import FittedModel, Labels, Study
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, call

_LIBRARIES = {
    "statsmodels": from_statsmodels,
    "pyfixest": from_pyfixest,
    "linearmodels": from_linearmodels,
}
_LEVEL = r"\[(?:T\.)?([^][]*)\]"
# Each library takes the mean and the deviation over other rows, or with another divisor.
_STANDARDISED = re.compile(r"\b(center|scale|standardize)\(")
_SPLINE = re.compile(r"\b(bs|cr|cc|poly)\(")


def is_fitted(value: Any) -> bool:
    """Whether `value` is a model of any library, or the result of fitting one."""
    return _library(value) is not None or callable(getattr(type(value), "fit", None))


def _library(value: Any) -> str | None:
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((home for home in homes if home in _LIBRARIES), None)


def study_from_fitted(fitted: Any, given: Mapping[str, Any], *, panel_test: bool = False) -> Study:
    """`given` are options of `study_from_formula`, which replace those that the model lends.

    For the `panel_test`, a model of fixed or random effects lends its units as the entity.
    """
    return _study(_held(fitted, {**given, "panel_test": panel_test}), given)


def study_from_pair(first: Any, second: Any, given: Mapping[str, Any]) -> Study:
    """From a model of fixed effects and one of random effects, in either order."""
    both = [_held(fitted, {**given, "panel_test": True}) for fitted in (first, second)]
    fixed, random = sorted(both, key=lambda held: held.estimator)
    if (fixed.estimator, random.estimator) != ("Fixed effects", "Random effects"):
        raise OptionError(
            "Two models must be one of fixed effects and one of random effects, such as PanelOLS "
            f"and RandomEffects. For instruments, pass {call('hausman')} their model alone."
        )
    shared = [random.options["entity"], random.data.columns[0]]  # and the outcome
    same_rows = fixed.data.reindex(columns=shared).equals(random.data[shared])
    if not same_rows or fixed.options["entity"] != shared[0]:
        raise DataError(
            "The two models differ in their rows, their outcome or their units. Fit both to the "
            "same ones, or pass one model alone."
        )
    if random.cov_type == "nonrobust":  # robust errors in either are a doubt about both
        random.options["groups"] = fixed.options.get("groups")
    study = _study(random, given)
    model = study.labels.fitted
    assert model is not None
    model = model._replace(partner=_record(fixed, study.labels, 1, given))
    return replace(study, labels=replace(study.labels, fitted=model))


def _held(fitted: Any, given: Mapping[str, Any]) -> HeldModel:
    if (library := _library(fitted)) is not None:
        return _LIBRARIES[library](fitted, given)
    if hasattr(fitted, "params_") and hasattr(fitted, "event_col"):
        raise lifelines_refusal(fitted)
    cause = f"only those of {', '.join(_LIBRARIES)} and R can"
    raise not_taken(type(fitted).__name__, cause, without="own estimator")


def _study(held: HeldModel, given: Mapping[str, Any]) -> Study:
    chosen = {name: value for name, value in given.items() if value is not None}
    if chosen.get("case_control") is False:  # its default
        del chosen["case_control"]
    endogenous = held.options.get("treatment") if "instruments" in held.options else None
    if endogenous and chosen.get("treatment", endogenous) != endogenous:
        raise other_treatment(endogenous)
    if held.estimator == "2SLS" and "instruments" in chosen:
        held.differences.append("other_instruments")
    if chosen.keys() & {"weights", "frequencies"}:
        held.differences.append("weights")
        if "weights" in chosen:
            held.weights = None
        if "frequencies" in chosen and "weights" not in chosen:
            held.options["weights"] = held.weights = None  # they were counts after all
    options = {name: value for name, value in held.options.items() if value is not None} | chosen
    if not held.used.all():
        # Marked and not removed, so that lags see them and the count of rows left out has them.
        options["fitted_rows"] = held.used
    study = study_from_formula(held.data, held.formula, **options)
    if "reference" not in chosen and (reference := _other_reference(held, study.labels)):
        study = study_from_formula(held.data, held.formula, reference=reference, **options)

    people = np.ones(held.used.sum(), int) if held.people is None else held.people.astype(int)
    people = people if held.weights is None else people * (held.weights != 0)
    sign = 1
    if held.outcome is not None and study.rows.nobs == people.sum():
        sign = _check_values(study, held, people, recoded="event" in chosen)
    model = _record(held, study.labels, sign, given)
    study = with_dispersion(study) if held.cov_type == "dispersion" else study
    return with_model(study, model, people.sum()).with_notes(*_lacking(study, held))


def _record(held: HeldModel, labels: Labels, sign: int, given: Mapping[str, Any]) -> FittedModel:
    coefficients, errors = _of_treatment(held, labels, sign)
    reclustered = any(given.get(role) is not None for role in ("groups", "strata"))
    return FittedModel(
        held.kind,
        held.family,
        held.link,
        coefficients,
        errors,
        tuple(dict.fromkeys(held.differences)),
        own_cov_type(held.cov_type, reclustered=reclustered),
        held.estimator,
        held.variance_ratio,
    )


def _bare(text: str) -> str:
    """Each library respaces and requotes a term."""
    return re.sub(r"""[\s`'"]""", "", re.sub(r"""\bQ\((['"].*?['"])\)""", r"\1", text))


def _level(text: str) -> float | str:
    """So that 1, 1.0 and True are one level."""
    try:
        return float({"False": "0", "True": "1"}.get(text, text))
    except ValueError:
        return text


def _level_names(names: Any, term: str) -> dict[float | str, str]:
    """Those of the model's columns that stand for a level of `term`, by level."""
    found = (re.fullmatch(rf"(.+){_LEVEL}", name) for name in names)
    return {_level(own[2]): own[0] for own in found if own and _bare(own[1]) == _bare(term)}


def _other_reference(held: HeldModel, labels: Labels) -> str | None:
    """The model's reference, where a pair such as drug and placebo has led the study to another."""
    names = _level_names([*held.columns, *held.coefficients], labels.treatment)
    omitted = [level for level in labels.treatment_levels if _level(level) not in names]
    return omitted[0] if len(omitted) == 1 and omitted[0] != labels.treatment_levels[0] else None


def _of_treatment(
    held: HeldModel, labels: Labels, sign: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The model's coefficients of the treatment as the study codes it, and their errors."""
    if not held.coefficients:
        return (), ()
    levels, names = list(map(_level, labels.treatment_levels)), list(held.coefficients)
    by_level, coding = _level_names(names, labels.treatment), []
    if plain := [name for name in names if _bare(name) == _bare(labels.treatment)]:
        doses = [dose for dose in levels or [0.0, 1.0] if isinstance(dose, float)]
        coding = [[dose * (name == plain[0]) for name in names] for dose in doses]
    elif len(set(levels) - set(by_level)) == 1 or set(levels) == set(by_level):
        coding = [[1.0 * (name == by_level.get(level)) for name in names] for level in levels]
    # Only with these links does the other event give the same model, mirrored.
    if len(coding) < 2 or not sign or (sign < 0 and held.link not in ("identity", "logit")):
        held.differences.append("coding")
        return (), ()
    used = np.flatnonzero(np.any(coding, axis=0))
    weights, values = sign * np.array(coding)[:, used], np.array([*held.coefficients.values()])
    own = None if held.covariance is None else held.covariance[np.ix_(used, used)]
    return against_reference(
        weights @ values[used], None if own is None else weights @ own @ weights.T
    )


def _check_values(study: Study, held: HeldModel, people: Ints, *, recoded: bool) -> int:
    """The formula is evaluated afresh, on a frame that may have been edited since the fit.

    Returns 1, or where the user `recoded` the outcome, -1 for its mirror image and else 0.
    """
    assert held.outcome is not None
    block, labels = study.rows.head(study.rows.nobs), study.labels
    rows = np.repeat(np.arange(len(people)), people)
    outcome: Any = held.outcome[rows]
    if held.formula.startswith("cbind("):  # a row's cases come before its controls
        rank = np.arange(len(rows)) - (np.cumsum(people) - people)[rows]
        outcome = 1.0 * (rank < np.round(outcome * people[rows]))
    sign = 1
    if recoded and not np.array_equal(block.y, outcome):
        sign = -1 if np.array_equal(block.y, 1 - outcome) else 0
    theirs = {_bare(name): values for name, values in held.columns.items()}
    mine: list[tuple[str, Any]] = [(labels.treatment, block.t)]
    mine += [(labels.time, block.time)] if labels.time else []
    if labels.treatment_levels:
        names = _level_names(held.columns, labels.treatment)
        coded = enumerate(map(_level, labels.treatment_levels))
        mine[:1] = [(names[level], 1.0 * (block.t == i)) for i, level in coded if level in names]
    if sign > 0:
        _compare(held, labels.outcome, block.y, outcome, any_units=False)
    for i, (name, column) in enumerate([*mine, *zip(labels.covariates, block.x.T, strict=True)]):
        if _SPLINE.search(name):
            held.differences.append("basis")
        elif _bare(name) in theirs:
            _compare(held, name, column, theirs[_bare(name)][rows], any_units=i >= len(mine))
    return sign


def _compare(held: HeldModel, name: str, mine: Floats, theirs: Floats, *, any_units: bool) -> None:
    # Loose enough for a term that one library computes in single precision.
    if np.allclose(mine, theirs, rtol=1e-5, atol=1e-6 * np.ptp(mine)):
        return
    moments = Moments.of(mine, [np.asarray(theirs, np.float64)])
    if _STANDARDISED.search(name):
        held.differences.append("basis")
        if moments.copies() or ":" in name:
            return
    if not (any_units and moments.copies()):
        raise DataError(
            f"The model's data no longer gives the values of {name} that it was fitted on: it was "
            f"edited, or statsmodels read the term another way. Fit it again, or {directly()}."
        )


def _lacking(study: Study, held: HeldModel) -> list[Finding]:
    """As after drop_cols=, of which the model keeps no record."""
    labels = study.without_follow_up_columns().labels
    ours = max(1, len(labels.treatment_levels) - 1) + len(labels.covariates)
    theirs = len({*held.columns} - {"Intercept", labels.time})
    if not held.columns or ours <= theirs:
        return []
    words = (
        f"The model has {theirs} columns besides its intercept, and the test uses all {ours} that "
        "its formula gives."
    )
    return [Finding("model_columns", words)]
