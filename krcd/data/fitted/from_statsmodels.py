"""A statsmodels formula model, which keeps the user's frame and its own design matrix."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.fitted.advice import directly, not_taken
from krcd.data.fitted.agreement import is_whole, lent_family
from krcd.data.fitted.held import HeldModel, quoted
from krcd.data.frames.table import open_table
from krcd.errors import DataError, FormulaError
from krcd.findings import option
from krcd.rows.times import TIMEFIX, with_ties

_MODELS = {
    "OLS": ("gaussian", "identity"),
    "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"),
    "ConditionalLogit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative binomial", "log"),
    "PHReg": ("cox", "log"),
}
_CORRELATED = {
    "GEE": "working correlation",
    "GLS": "covariance of the errors",
    "GLSAR": "autocorrelation",
    "MixedLM": "random effects",
}


def from_statsmodels(fitted: Any, given: Mapping[str, Any]) -> HeldModel:
    """`fitted` is a model, or the result of fitting one."""
    model = getattr(fitted, "model", fitted)
    held = _rows(model)
    if held.kind == "GLM":
        held.family, held.link = _in_words(model.family), _in_words(model.family.link)
    else:
        held.family, held.link = _MODELS[held.kind]
    held.outcome = np.asarray(model.endog, float)
    held.columns = dict(zip(model.data.xnames, model.exog.T, strict=False))
    held.options["family"] = lent_family(held.family, held.outcome)
    if held.kind == "WLS":
        held.lend_weights(model.weights)
    elif held.kind == "GLM":
        _glm(held, model)
        if held.family in ("binomial", "poisson") and getattr(fitted, "scale", 1) != 1:
            held.cov_type = "dispersion"
    elif held.kind == "PHReg":
        _cox(held, model)
    offsets = [getattr(model, name, None) for name in ("offset", "exposure")]
    if np.any(offset := sum(np.asarray(part) for part in offsets if part is not None)):
        held.lend_offset(offset)
    if held.kind == "ConditionalLogit":
        held.formula += f" | {quoted(held.column(np.asarray(model.groups), 'matched_set'))}"
        held.options["case_control"] = True
    elif held.kind != "PHReg" and not model.k_constant:
        held.differences.append("no_intercept")
    _errors(held, fitted, model, lend=given.get("groups") is None)
    if fitted is not model:
        _coefficients(held, fitted)
    return held


def _rows(model: Any) -> HeldModel:
    kind = type(model).__name__
    if kind not in (*_MODELS, "GLM"):
        cause = f"only statsmodels' GLM, {', '.join(_MODELS)} can"
        if kind not in _CORRELATED:
            raise not_taken(kind, cause, without="own likelihood or estimator")
        way_out = f"Pass {option('groups')} for the units whose rows are correlated"
        way_out += ', or write fixed effects as in "Y ~ T + X | g"' * (kind == "MixedLM")
        raise not_taken(kind, cause, way_out, f"{_CORRELATED[kind]}, so the estimate may differ")
    if not isinstance(getattr(model, "formula", None), str):
        raise FormulaError(
            "The model was not made from a formula in text, so it does not say which column is "
            f"the treatment. Fit it with statsmodels.formula.api, or {directly()}. For arrays, "
            "krcd.KRCD(endog, treatment, exog) takes the same options."
        )
    if model.endog is None or (frame := getattr(model.data, "frame", None)) is None:
        raise DataError(
            "The model no longer holds its data. Fit it again, and pass it before remove_data()."
        )
    if not isinstance(frame, pd.DataFrame):
        table = open_table(frame)
        frame = pd.DataFrame({name: table[name].array for name in table.names})
    used = ~np.isin(np.arange(len(frame)), getattr(model.data, "missing_row_idx", ()))
    if used.sum() != len(model.endog):
        raise DataError(
            "The model's data no longer has the rows that it was fitted on. Fit it again, or "
            f"{directly()}."
        )
    return HeldModel(kind, frame, model.formula, used)


def _in_words(part: Any) -> str:
    name = type(part).__name__
    return re.sub("(?<=e)(?=[A-Z])", " ", name).lower()  # NegativeBinomial, but CLogLog


def _glm(held: HeldModel, model: Any) -> None:
    """Its `weights` are those of the last iteration, and are not lent."""
    share, trials, weights = np.asarray(model.endog), model.n_trials, model.var_weights
    frequencies, right = model.freq_weights, held.formula.partition("~")[2]
    names = model.data.ynames if isinstance(model.data.ynames, list) else []
    levels = [re.fullmatch(r"(.+)\[(?:T\.)?(.+)\]", name) for name in names]
    if len(levels) == 2 and levels[0] and levels[1] and levels[0][1] == levels[1][1]:
        # A category gives a column for each level, and the first is the success.
        held.options["event"] = levels[0][2]
    elif held.family == "binomial" and (names or held.options["family"] is None):
        # Beside a proportion, whole weights are the numbers of trials.
        counted = not names and is_whole(weights) and np.all(frequencies == 1)
        people = trials * (weights if counted else frequencies)
        if is_whole(people) and is_whole(share * people):
            cases, people = np.round(share * people), np.round(people)
            pair = held.column(cases, "successes"), held.column(people - cases, "failures")
            held.formula = f"cbind({', '.join(map(quoted, pair))}) ~{right}"
            held.options["family"], held.people = "binomial", people
            held.lend_weights(1 if counted else weights)
            return
        if names:
            raise not_taken("GLM", "its successes and failures are not whole numbers")
    held.lend_weights(weights)
    held.lend_weights(frequencies, frequencies=True)
    if not is_whole(frequencies):
        held.cov_type = "counted weights"


def _cox(held: HeldModel, model: Any) -> None:
    time, _, right = map(str.strip, held.formula.partition("~"))
    times, status = np.asarray(model.endog, float), np.asarray(model.status, float)
    held.outcome, held.columns = 1.0 * (status == 1), {**held.columns, time: times}
    if not np.isin(status, (0, 1)).all():  # the model's event is 1, and other codes compete with it
        held.options["event"] = 1
    left = [time, quoted(held.column(status, "event"))]
    if model.entry is not None and np.any(model.entry):
        left.insert(0, quoted(held.column(model.entry, "entry")))
        if np.isin(model.entry, times[status == 1]).any():
            held.differences.append("entry_ties")
    if model.strata is not None and len(pd.unique(model.strata)) > 1:
        right += f" + strata({quoted(held.column(model.strata, 'stratum'))})"
    held.formula = f"Surv({', '.join(left)}) ~ {right}"
    every = times if model.entry is None else np.append(times, model.entry)
    if len(np.unique(with_ties(every, None, TIMEFIX)[0])) < len(np.unique(every)):
        held.differences.append("untied_times")
    if model.ties == "breslow" and pd.Series(times[held.outcome == 1]).duplicated().any():
        held.differences.append("breslow")


def _errors(held: HeldModel, fitted: Any, model: Any, *, lend: bool) -> None:
    name, clusters = getattr(fitted, "cov_type", "nonrobust"), None
    if held.kind == "PHReg":  # the model's own are those of its latest fit
        clusters = getattr(fitted, "groups", model.groups)
    elif name.lower() == "cluster":
        clusters = fitted.cov_kwds["groups"]
    elif name.upper().startswith("HC") and held.formula.startswith("cbind("):
        clusters = np.arange(held.used.sum())  # the people of one row have one score
    elif name != "nonrobust":
        held.cov_type = name.upper() if name.upper().startswith("HC") else name
    elif held.family == "gaussian" and held.weights is not None and not held.weights.all():
        held.cov_type = "zero weights"
    if clusters is not None:
        held.cov_type = "cluster"
        if lend:
            held.lend_clusters(clusters)


def _coefficients(held: HeldModel, fitted: Any) -> None:
    if getattr(fitted, "constraints", None) is not None:
        way_out = "Write the constraint into the formula, as in I(a + b) for a = b"
        raise not_taken(held.kind, "it was fitted under a constraint", way_out)
    names = fitted.model.data.xnames
    held.coefficients = dict(zip(names, np.asarray(fitted.params), strict=False))
    if re.match("L1|Regularized", type(fitted).__name__) or hasattr(fitted, "regularized"):
        held.differences.append("penalty")
        return
    held.covariance = np.asarray(fitted.cov_params())
    ended = getattr(fitted, "mle_retvals", None) or {}
    if not ended.get("converged", getattr(fitted, "converged", True)):
        held.differences.append("unconverged")
