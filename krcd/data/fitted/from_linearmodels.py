"""A linearmodels model, which keeps its columns as numbers and not the frame that gave them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.fitted.advice import not_taken, random_effects_not_taken
from krcd.data.fitted.held import HeldModel, quoted
from krcd.data.scanner import split_sides
from krcd.errors import OptionError
from krcd.findings import option

_PANELS = ("PanelOLS", "PooledOLS", "RandomEffects")
_OTHERS = ("OLS", "AbsorbingLS", "IV2SLS", "IVLIML", "IVGMM", "IVGMMCUE")


def from_linearmodels(fitted: Any, given: Mapping[str, Any]) -> HeldModel:
    """`fitted` is a model, or the result of fitting one."""
    model = getattr(fitted, "model", fitted)
    if (kind := type(model).__name__.removeprefix("_")) not in _PANELS + _OTHERS:
        cause = f"only linearmodels' {', '.join(_PANELS + _OTHERS)} can"
        raise not_taken(
            kind, cause, 'Write any fixed effects as in "Y ~ T + X | firm"', "estimator"
        )
    outcome, exog, endog, instruments, weights = (
        _frame(getattr(model, part, None))
        for part in ("dependent", "exog", "endog", "instruments", "weights")
    )
    varied = exog.loc[:, exog.nunique() > 1]
    data = pd.concat([outcome, endog, varied, instruments], axis=1)
    if kind in _PANELS:
        index = model.dependent.index
        units = [
            str(name or role) for name, role in zip(index.names, ("entity", "time"), strict=True)
        ]
        data = data.assign(
            **{n: index.get_level_values(i) for i, n in enumerate(units) if n not in data}
        )
    right = " + ".join(map(quoted, [*endog, *varied] if endog.shape[1] == 1 else varied))
    formula = f"{quoted(outcome.columns[0])} ~ {right or 1}"
    held = HeldModel(kind, data, formula, np.ones(len(data), bool))
    effects = [held.column(*factor) for factor in _effects(model, kind)]
    if not effects and not model.has_constant:
        held.differences.append("no_intercept")
    if kind == "RandomEffects" or (given.get("panel_test") and kind == "PanelOLS" and effects):
        _panel_test(held, fitted, effects or [units[0]], given)
    elif effects:
        held.formula += f" | {' + '.join(map(quoted, effects))}"
    if endog.shape[1]:
        held.lend_instruments([*map(quoted, endog)], [*map(quoted, instruments)])
        if kind != "IV2SLS" and (instruments.shape[1] > endog.shape[1] or kind == "IVLIML"):
            held.differences.append("other_estimator")
    elif given.get("treatment") is None:
        held.options["treatment"] = _first_term(model, kind, list(varied))
    if not weights.empty:
        held.lend_weights(weights)
    if fitted is not model:
        held.coefficients, held.covariance = dict(fitted.params), fitted.cov.to_numpy()
        _errors(held, fitted)
    return held


def _panel_test(held: HeldModel, fitted: Any, effects: list[str], given: Mapping[str, Any]) -> None:
    """The first of `effects` is tested, and any others become covariates."""
    entity, *others = effects
    if not given.get("panel_test"):
        raise random_effects_not_taken(held.kind, entity)
    held.formula += "".join(f" + C({quoted(name)})" for name in others)
    held.options["entity"] = entity
    held.estimator = "Fixed effects" if held.kind == "PanelOLS" else "Random effects"
    if held.kind == "RandomEffects" and hasattr(fitted, "theta"):
        variances = fitted.variance_decomposition
        held.variance_ratio = float(variances["Effects"] / variances["Residual"])
        held.differences.append("variance_components")


def _frame(part: Any) -> pd.DataFrame:
    frame = getattr(part, "dataframe", getattr(part, "pandas", pd.DataFrame()))
    return frame.reset_index(drop=True).rename(columns=str)


def _effects(model: Any, kind: str) -> list[tuple[Any, str]]:
    """The values and the name of each factor of the fixed effects."""
    found, others = [], pd.DataFrame()
    if kind == "PanelOLS":
        index = model.dependent.index
        for i, role in enumerate(("entity", "time")):
            if getattr(model, f"{role}_effects"):
                found.append((index.get_level_values(i).to_numpy(), str(index.names[i] or role)))
        others = _frame(model._other_effect_cats)
    elif kind == "AbsorbingLS":
        if model._interaction_list or model._absorb_inter.cont.shape[1]:
            raise not_taken(kind, "it absorbs slopes", "Write those as in + C(firm):year")
        others = model._absorb_inter.cat
    return found + [(column.to_numpy(), str(name)) for name, column in others.items()]


def _first_term(model: Any, kind: str, columns: list[str]) -> str:
    if not isinstance(formula := getattr(model, "formula", None), str):
        raise OptionError(
            f"The {kind} model was not made from a formula, so it does not say which column is the "
            f"treatment. Name it, as in {option('treatment', ''.join(columns[:1]))}."
        )
    terms = [token for token in split_sides(formula)[1] if re.match(r"[^\W\d]|`", token)]
    first = next((term for term in terms if not term.endswith("Effects")), "").strip("`")
    own = [name for name in columns if _bare(re.sub(r"\[[^][]*\]$", "", name)) == _bare(first)]
    if len(own) != 1:
        raise not_taken(kind, f"it holds the treatment {first} as {len(own)} columns")
    return own[0]


def _bare(text: str) -> str:
    return re.sub(r"[\s'\"]", "", text)


def _errors(held: HeldModel, fitted: Any) -> None:
    # A panel's result keeps its clusters only in the estimator that will give its covariance.
    estimator = getattr(getattr(fitted, "_deferred_cov", None), "__self__", None)
    name = str(getattr(fitted, "cov_type", None) or fitted._cov_type)
    robust = "HC1" if fitted._debiased else "HC0"
    if name.lower() in ("clustered", "one-way"):
        held.cov_type = robust  # unless its clusters hold more than a row each
        labels = fitted.cov_config.get("clusters") if estimator is None else estimator._clusters
        if labels is not None and len(np.unique(labels)) < held.used.sum():
            held.lend_clusters(labels)
    elif name.lower() not in ("unadjusted", "homoskedastic"):
        held.cov_type = robust if name.lower() in ("robust", "heteroskedastic") else name
