"""The first stage: least squares of each endogenous regressor on the instruments and covariates.

Its F tests that the instruments' coefficients are zero for the treatment. With m endogenous
regressors and k instruments, Sanderson and Windmeijer's conditional F asks whether the instruments
move the treatment apart from the others: it is the same Wald statistic, over k - m + 1, for what
two-stage least squares on those others leaves of the treatment.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from krcd._typing import Floats, Ints
from krcd.data.study import Labels
from krcd.detection import checks
from krcd.detection.hausman.linear_study import LinearStudy, absorbed_column
from krcd.engine.least_squares import length, residual, span, vanishes
from krcd.errors import DataError
from krcd.findings import Finding

_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in a[T.x]:b[y], a column of the term a:b
_SHOWN = 5


class TooFewInstruments(DataError):
    """Fewer instruments than there are columns to instrument."""


class FirstStage(NamedTuple):
    """`regressors` and their `predicted` parts are net of the covariates, the treatment first."""

    excluded: Floats  # an orthonormal basis of the instruments, along the prediction first
    used: Ints  # the instruments' columns in it
    regressors: Floats
    predicted: Floats
    fields: dict[str, Any]  # of `InstrumentFit`
    notes: tuple[str, ...]

    def slopes(self, model: LinearStudy) -> Floats:
        """The coefficients of the instruments that are `used`, a row for each regressor."""
        instruments = residual(model.controls, model.instruments[:, self.used])
        sizes = length(instruments)
        return np.linalg.lstsq(instruments / sizes, self.predicted, rcond=None)[0].T / sizes


def first_stage(model: LinearStudy, names: tuple[str, ...], labels: Labels) -> FirstStage:
    """`names` are those of the model's instruments."""
    controls, regressions = model.controls, model.regressions
    given = model.t[:, None] if model.endogenous is None else np.c_[model.t, model.endogenous]
    regressors, count = residual(controls, given), given.shape[1]
    if vanishes(regressors[:, 0], model.t):
        raise checks.explained_treatment(labels)
    if len(span(regressors, length(given))[1]) < count:
        raise DataError(
            f"The instrumented columns ({_listed(labels.treatment, *model.endogenous_names)}) are "
            "collinear, given the covariates. Take out the one that repeats the others."
        )
    excluded, used, notes = _instrument_basis(names, model, labels)
    names = tuple(names[j] for j in used)
    taken = regressions.sampling.absorbed + regressions.partialled + controls.shape[1]
    checks.require_rows(regressions.sampling.nobs, taken + max(len(used), 2 * count), checks.DWH)
    loadings = excluded.T @ regressors
    predicted = excluded @ loadings
    _check_identified(predicted, regressors, names, (labels.treatment, *model.endogenous_names))
    # Degrees of freedom are those of the first column, which must not depend on their order.
    excluded = excluded @ np.linalg.qr(loadings[:, :1], mode="complete")[0]
    wald, df = regressions.test(excluded, controls, model.t)
    first_f, conditional_f = wald / len(used), None
    if count > 1:
        others = np.linalg.lstsq(predicted[:, 1:], model.t, rcond=None)[0]
        wald = regressions.wald(excluded, controls, model.t - regressors[:, 1:] @ others)
        conditional_f = wald / (len(used) - count + 1)
    fields = {
        "instruments": names,
        "endogenous": model.endogenous_names,
        "first_stage_f": first_f,
        "first_stage_df": (len(used), df),
        "first_stage_pvalue": float(special.fdtrc(len(used), df, first_f)),
        "conditional_f": conditional_f,
        "n_groups": regressions.sampling.fewest_groups,
    }
    return FirstStage(excluded, used, regressors, predicted, fields, (*notes, *model.notes))


def _check_identified(
    predicted: Floats, regressors: Floats, names: tuple[str, ...], instrumented: tuple[str, ...]
) -> None:
    listed, own = _listed(*names), _listed(*instrumented)
    if len(names) < len(instrumented):
        raise TooFewInstruments(
            f"Too few instruments: {own} need at least {len(instrumented)}, and there "
            f"{'is' if len(names) == 1 else 'are'} {len(names)} ({listed}). Add instruments, or "
            "instrument fewer columns."
        )
    if vanishes(regressors[:, 0] - predicted[:, 0], regressors[:, 0]):
        raise DataError(
            f"The treatment {instrumented[0]!r} is collinear with the instruments ({listed}) and "
            "the covariates, so 2SLS equals OLS. Take out the instrument that repeats it."
        )
    if len(span(predicted, length(regressors))[1]) < len(instrumented):
        apart = "a combination of " * (len(instrumented) > 1)
        raise DataError(
            f"The instruments ({listed}) are exactly uncorrelated with {apart}{own} given "
            "the covariates, so 2SLS does not exist. Use an instrument that moves the treatment."
        )


def _listed(*names: str) -> str:
    return ", ".join(map(repr, names))


def _instrument_basis(
    names: tuple[str, ...], model: LinearStudy, labels: Labels
) -> tuple[Floats, Ints, tuple[str, ...]]:
    """An orthonormal basis, the columns that it took, and a note on the rest.

    Each instrument that the user named must add something. The columns that a factor expands
    into need not all do so: a crossing has empty cells, and its cells sum to the intercept.
    """
    outside = residual(model.controls, model.instruments)
    basis, kept = span(outside, length(model.instruments))
    written = {_squeezed(term) for term in labels.instrument_terms}
    terms = [n if _squeezed(n) in written else _LEVEL.sub("", n) for n in names]
    useful = {terms[index] for index in kept}
    left_out = []
    for index in np.setdiff1d(np.arange(len(terms)), kept):
        name, term = names[index], terms[index]
        implied = len(kept) and _squeezed(term) not in written  # as a is by a*b
        if name != term and (term in useful or implied):
            left_out.append(name)
            continue
        columns = [position for position, other in enumerate(terms) if other == term]
        values = model.instruments[:, columns].ravel()
        if name in labels.covariates:
            fault = "is also a covariate. An instrument must be left out of the formula"
        elif not values.any() and not labels.absorbed:
            fault = "is constant in the rows used. Take it out"
        elif not values.any():
            raise absorbed_column("instrument", term, labels.absorbed)
        elif vanishes(outside[:, columns].ravel(), values):
            fault = "is collinear with the covariates, so it adds nothing to them. Take it out"
        else:
            fault = "is collinear with the other instruments and the covariates. Take it out"
        raise DataError(f"The instrument {term!r} {fault}.")
    return basis, kept, _note(left_out)


def _squeezed(term: str) -> str:
    return "".join(term.replace("`", "").split())


def _note(left_out: list[str]) -> tuple[str, ...]:
    if not left_out:
        return ()
    more = f" and {len(left_out) - _SHOWN:,} more" if len(left_out) > _SHOWN else ""
    words = f"Instrument columns left out as redundant: {', '.join(left_out[:_SHOWN])}{more}."
    return (Finding("redundant_instruments", words, columns=left_out),)
