"""The study that a fitted model stands for, checked against the model's own rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.coding.moments import Moments
from krcd.data.fitted.agreement import directly, not_taken, with_dispersion, with_model
from krcd.data.fitted.from_linearmodels import from_linearmodels
from krcd.data.fitted.from_pyfixest import from_pyfixest
from krcd.data.fitted.from_statsmodels import from_statsmodels
from krcd.data.fitted.held import HeldModel, quoted
from krcd.data.from_formula import study_from_formula
from krcd.data.study import FittedModel, Labels, Study
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, option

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


def study_from_fitted(fitted: Any, given: Mapping[str, Any]) -> Study:
    """`given` are options of `study_from_formula`, which replace those that the model lends."""
    if (library := _library(fitted)) is None:
        _refuse_rowless(fitted)
    held = _LIBRARIES[library](fitted, given)
    chosen = {name: value for name, value in given.items() if value is not None}
    if chosen.get("case_control") is False:  # its default
        del chosen["case_control"]
    endogenous = held.options.get("treatment") if "instruments" in held.options else None
    if endogenous and chosen.get("treatment", endogenous) != endogenous:
        raise not_taken(held.kind, f"its instruments are for {endogenous}")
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
    coefficients, errors = _of_treatment(held, study.labels, sign)
    differences = tuple(dict.fromkeys(held.differences))
    model = FittedModel(held.kind, held.family, held.link, coefficients, errors, differences)
    study = with_dispersion(study) if held.dispersed else study
    return with_model(study, model, people.sum()).with_notes(*held.notes, *_lacking(study, held))


def _refuse_rowless(fitted: Any) -> NoReturn:
    kind = type(fitted).__name__
    if not hasattr(fitted, "duration_col") or not hasattr(fitted, "params_"):
        raise not_taken(kind, f"only those of {', '.join(_LIBRARIES)} and R can")
    # lifelines keeps the times and the events, and no covariate.
    right = fitted.formula or " + ".join(map(quoted, map(str, fitted.params_.index)))
    left = ", ".join(quoted(str(name)) for name in (fitted.duration_col, fitted.event_col) if name)
    lent = {"groups": getattr(fitted, "cluster_col", None), "weights": fitted.weights_col}
    options = "".join(f", and {option(role, name)}" for role, name in lent.items() if name)
    raise OptionError(
        f"The {kind} model does not hold its rows. Instead {directly(f'Surv({left}) ~ {right}')}, "
        f"with the treatment first{options}."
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
    levels, effects = list(map(_level, labels.treatment_levels)), []
    names = _level_names(held.coefficients, labels.treatment)
    if plain := [name for name in held.coefficients if _bare(name) == _bare(labels.treatment)]:
        doses = levels or [0.0, 1.0]
        effects = [held.coefficients[plain[0]] * dose for dose in doses if isinstance(dose, float)]
    elif len(set(levels) - set(names)) == 1 or set(levels) == set(names):
        effects = [held.coefficients.get(names.get(level, ""), 0.0) for level in levels]
    # Only with these links does the other event give the same model, mirrored.
    if len(effects) < 2 or not sign or (sign < 0 and held.link not in ("identity", "logit")):
        held.differences.append("coding")
        return (), ()
    error = max(float(held.std_errs.get(name, 0.0)) for name in plain or names.values())
    coefficients = tuple(sign * float(effect - effects[0]) for effect in effects[1:])
    return coefficients, (error,) * len(coefficients)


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
    labels = study.labels
    ours = max(1, len(labels.treatment_levels) - 1) + len(labels.covariates)
    theirs = len({*held.columns} - {"Intercept", labels.time})
    if not held.columns or ours <= theirs:
        return []
    words = (
        f"The model has {theirs} columns besides its intercept, and the test uses all {ours} that "
        "its formula gives."
    )
    return [Finding("model_columns", words)]
