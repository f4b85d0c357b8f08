"""Hausman's test with instruments, in words and tables. The verdict rests on its flexible form."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from krcd.detection.hausman.control_function import RESIDUAL
from krcd.detection.hausman.figures import InstrumentFit
from krcd.detection.hausman.forms import NAMES
from krcd.effects.corrections.correction import WEAK_F
from krcd.effects.measures.measure import Measure
from krcd.effects.sensitivity.e_value import exp
from krcd.effects.tables import LIKELIHOODS
from krcd.engine.estimates import Estimates
from krcd.findings import Finding, of_kind, option
from krcd.number_format import format_level, format_number, pvalue_in_prose
from krcd.present.formats.table import Table

_ROWS = {"formula": "as written", "flexible": "flexible adjustment"}


def form_name(fit: InstrumentFit) -> str:
    return f"Hausman, {NAMES[fit.model]}"


def measure_records(fit: InstrumentFit) -> Iterator[dict[str, Any]]:
    """The rows of `measures`: a ratio first, where a control function ran beside the 2SLS."""
    for form in filter(None, (fit.control_function, fit)):
        for own in form.arms or (form,):
            levels = own.labels.treatment_levels
            for row in own.effects or _released_effects(own):
                found = row.at_level(own.alpha)
                shown = [exp(x) if row.is_ratio else x for x in (found.estimate, *found.conf_int)]
                yield {
                    "level": levels[1] if levels else None,
                    "measure": row.name,
                    "model": row.model,
                    **dict(zip(("estimate", "lower", "upper"), shown, strict=True)),
                    "pvalue": found.pvalue,
                    "estimator": _estimator(own, row),
                    "std_err": found.std_err,
                    "df": found.df,
                }


def _estimator(fit: InstrumentFit, row: Measure) -> str:
    if row.model == "instrumental":
        return "control function" if _has_residual(fit) else "2SLS"
    return LIKELIHOODS.get(row.name, "least squares")


def _released_effects(fit: InstrumentFit) -> Iterator[Measure]:
    """A result of release 0.3.0 or before has only its table of coefficients."""
    models = "flexible" if fit.model == "flexible" else "formula", "instrumental"
    for model, (coef, std_err) in zip(models, fit.estimates.to_numpy(), strict=False):
        figures = np.array([coef]), np.array([[std_err**2]]), fit.first_stage_df[1]
        yield Measure("difference", model, Estimates(("effect",), *figures))


def measures_table(fit: InstrumentFit) -> Table:
    """The estimate that the instruments give, beside the ordinary one."""
    rows, several = [], bool(fit.arms)
    for record in measure_records(fit):
        name = record["measure"].replace("_", " ").capitalize()
        how = _ROWS.get(record["model"]) or record["estimator"]
        level = f" of {record['level']}" if several else ""
        figures = (record[key] for key in ("estimate", "lower", "upper"))
        rows.append([f"{name}{level}, {how}", *map(format_number, figures)])
    ends = f"[{fit.alpha / 2:.4g}", f"{1 - fit.alpha / 2:.4g}]"
    note = f"{strength(fit)} {robust_set(fit) or ''}".strip()
    return Table(["", "estimate", *ends], rows, "With the instruments", note=note)


def _has_residual(fit: InstrumentFit) -> bool:
    """Whether a control function was fitted as such, and not as the classical test."""
    return RESIDUAL in (fit.arms or (fit,))[0].estimates.index


def strength(fit: InstrumentFit) -> str:
    """The first-stage F of each fit, by name."""
    said = f"The first-stage F is {format_number(fit.first_stage_f)}"
    if fit.conditional_f is not None:
        others = ", ".join(fit.endogenous) if not fit.arms else "the other arms"
        said += f", and {format_number(fit.conditional_f)} given {others}"
    if fit.model == "flexible":
        return f"{said} in the flexible fit."
    if fit.flexible is None or fit.conditional_f is not None:
        return f"{said}."
    return (
        f"{said} as written, and {format_number(fit.flexible.first_stage_f)} in the flexible fit."
    )


def estimate_sentence(fit: InstrumentFit) -> str:
    """The instrumental estimate in the formula's own measure, and the first stage's strength."""
    said = []
    for record in measure_records(fit):
        if record["model"] == "instrumental":
            name = f"instrumental {record['measure']}".replace("_", " ")
            if record["estimator"] == "2SLS":
                name = f"{'flexible ' * (fit.model == 'flexible')}2SLS estimate"
            level = f" for {record['level']}" if fit.arms else ""
            estimate, low, high = (format_number(record[k]) for k in ("estimate", "lower", "upper"))
            said.append(
                f"The {name}{level} is {estimate} ({format_level(1 - fit.alpha)} interval {low} to "
                f"{high})."
            )
    return " ".join([*said, strength(fit)])


def verdict(fit: InstrumentFit) -> str:
    """Each form's p-value, with the one that decides first, and the doubts that bear on it."""
    *others, test = fit.forms
    rejects, treatment = test.pvalue < test.alpha, fit.labels.treatment
    name = f"The {NAMES[test.model]} Hausman test"
    said = [f"{name} {'rejects' if rejects else 'does not reject'} ({_p(test)})."]
    if rejects:
        said.append(
            f"If the instruments are valid, that points to a confounder of {treatment} or to error "
            "in its measurement."
        )
    if others:
        each = " and ".join(f"the {NAMES[form.model]} form gives {_p(form)}" for form in others)
        said.append(f"{each[0].upper()}{each[1:]}.")
    if not rejects and any(form.pvalue < form.alpha for form in others):
        said.append(_only_as_written(fit, test))
    if fit.weak:
        what = (
            "a rejection more likely means that one is invalid"
            if rejects
            else "these tests have little power"
        )
        said.append(f"The instruments are weak, so {what}.")
    elif test.weak and not rejects:
        said.append(
            "Curves in the covariates explain most of the instruments, which leaves the flexible "
            "test little power."
        )
    if any(of_kind(form.notes, "instruments_disagree") for form in fit.forms):
        said.append("The instruments disagree with each other, so one may be invalid.")
    return " ".join(filter(None, said))


def _only_as_written(fit: InstrumentFit, test: InstrumentFit) -> str:
    if test.weak and not fit.weak:
        return "That rejection rests on the formula's straight lines."
    return "A curved or varying effect, or curves in the covariates, may explain that rejection."


def _p(fit: InstrumentFit) -> str:
    return pvalue_in_prose(fit.pvalue)


def reading(fit: InstrumentFit) -> str:
    """What one form's own p-value means."""
    treatment, rejects = fit.labels.treatment, fit.pvalue < fit.alpha
    who = " or ".join([treatment, *fit.endogenous]) if not fit.arms else treatment
    if fit.model == "flexible":
        found = f"The instruments predict the outcome, given {treatment} and the covariates, by"
    elif _has_residual(fit):
        found = "The ordinary and the instrumental estimates differ by"
    else:
        found = "OLS and 2SLS differ by"
    if not rejects:
        return (
            f"{found} no more than chance. That does not show that {treatment} is exogenous: the "
            "test is only as sharp as the instrumental estimate."
        )
    if fit.model == "flexible":
        return (
            f"{found} more than chance. If they are valid, {who} is endogenous, through a "
            "confounder, measurement error or reverse causation. An invalid instrument gives the "
            "same result."
        )
    check = "" if fit.flexible else f": check with {option('model', 'flexible')}"
    return (
        f"{found} more than chance. If the instruments are valid and the model is right, {who} is "
        "endogenous, through a confounder, measurement error or reverse causation. An invalid "
        "instrument can give the same result. So can an effect that is curved or differs between "
        f"people, or covariates that act through curves, which a line misses{check}."
    )


def with_doubts(fit: InstrumentFit) -> InstrumentFit:
    """With notes of weak instruments, and of instruments that disagree."""
    notes = list(fit.notes)
    if fit.weak:
        notes.insert(0, _weakness(fit))
    if fit.hansen_pvalue is not None and fit.hansen_pvalue < fit.alpha:
        words = (
            f"The instruments disagree about the effect ({overidentification(fit)}, "
            f"{pvalue_in_prose(fit.hansen_pvalue)}). One may be invalid, or they move people whose "
            "effects differ."
        )
        notes.append(Finding("instruments_disagree", words, pvalue=fit.hansen_pvalue))
    if fit.model == "flexible" and fit.arms:
        words = (
            "The flexible Hausman test takes each arm with the reference, and its p-value has "
            f"Bonferroni's correction for those {len(fit.arms)} tests."
        )
        notes.append(Finding("hausman_by_arm", words))
    return replace(fit, notes=tuple(notes))


def _weakness(fit: InstrumentFit) -> Finding:
    which = "first-stage F" if fit.conditional_f is None else "conditional first-stage F"
    which = f"the flexible fit's {which}" if fit.model == "flexible" else f"the {which}"
    note = (
        "The instruments may be weak: they vary in too few rows or clusters for a first-stage F."
        if math.isnan(fit.strength)
        else f"Weak instruments: {which} is {format_number(fit.strength)}, below {WEAK_F}. "
        "The instrumental estimate is unreliable and the Hausman test has little power."
    )
    return Finding("weak_instruments", note, first_stage_f=fit.strength)


def overidentification(fit: InstrumentFit) -> str:
    return "Sargan's test" if fit.cov_type == "nonrobust" else "Hansen's J"


def robust_set(fit: InstrumentFit) -> str | None:
    if fit.anderson_rubin_set is None:
        return None
    what = "difference" if fit.control_function else "effect"
    name = f"Anderson and Rubin's {format_level(1 - fit.alpha)} confidence set for the {what}"
    if not fit.anderson_rubin_set:
        return f"{name} is empty: no one effect fits all the instruments, so one may be invalid."
    pieces = []
    for low, high in fit.anderson_rubin_set:
        start, end = format_number(low), format_number(high)
        words = [f"{start} to {end}", f"{start} or more", f"{end} or less", "every value"]
        pieces.append(words[2 * math.isinf(low) + math.isinf(high)])
    if math.isinf(fit.anderson_rubin_set[0][0]):
        return f"{name} is unbounded, since the instruments are too weak: {', and '.join(pieces)}."
    return f"{name}, which allows for weak instruments, is {', and '.join(pieces)}."
