"""A pyfixest model, which keeps a copy of the rows that it used. It has no public way to them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from krcd.data.fitted.advice import directly, not_taken, offset_not_taken
from krcd.data.fitted.agreement import lent_family
from krcd.data.fitted.held import HeldModel
from krcd.errors import DataError, OptionError

_MODELS = {
    "Feols": ("feols", "gaussian", "identity"),
    "Feiv": ("feols", "gaussian", "identity"),
    "Fepois": ("fepois", "poisson", "log"),
    "Fegaussian": ("feglm", "gaussian", "identity"),
    "Felogit": ("feglm", "binomial", "logit"),
    "Feprobit": ("feglm", "binomial", "probit"),
}
_FACTOR = re.compile(r"(?<![\w.])i\(\s*(\w+)\s*(?:,\s*ref\s*=\s*([^,()]+?)\s*)?\)")


def from_pyfixest(fitted: Any, given: Mapping[str, Any]) -> HeldModel:
    if (name := type(fitted).__name__) == "FixestMulti":
        raise OptionError("This holds several models. Pass one, as in fitted.fetch_model(0).")
    if name not in _MODELS:
        raise not_taken(name, "only pyfixest's feols, fepois and feglm can", without="estimator")
    kind, family, link = _MODELS[name]
    main, *parts = (part.strip() for part in _FACTOR.sub(_as_factor, fitted._fml).split("|"))
    effects = [part for part in parts if "~" not in part and part != "0"]
    if (data := getattr(fitted, "_data", None)) is None or data.empty:
        raise DataError(
            f"The {kind} model holds no rows, as with lean=True or store_data=False. Fit it "
            f"without those, or {_whole_call(fitted, [main, *parts], bool(effects))}."
        )
    held = HeldModel(kind, data, main, np.ones(len(data), bool), family, link)
    for first_stage in (part for part in parts if "~" in part):
        endogenous, instruments = map(str.strip, first_stage.split("~"))
        held.formula += f" + {endogenous}"  # pyfixest instruments one regressor
        held.lend_instruments([endogenous], [instruments])
    outcome = np.asarray(fitted._Y_untransformed, float)
    held.options["family"] = lent_family(family, outcome, fixed_effects=bool(effects))
    if getattr(fitted, "_offset_name", None):
        if effects:
            raise offset_not_taken(kind, absorbed_rate=True)
        held.lend_offset(np.ravel(fitted._offset))
    held.formula = " | ".join([held.formula, *effects])
    if weights := fitted._weights_name:
        held.lend_weights(data[weights], frequencies=fitted._weights_type == "fweights")
    _errors(held, fitted)
    # i(arm) names its columns arm::b.
    terms = {found[1]: _as_factor(found) for found in _FACTOR.finditer(fitted._fml)}
    split = (str(name).partition("::") for name in fitted.coef().index)
    names = [f"{terms.get(term, term)}[{level}]" if level else term for term, _, level in split]
    held.coefficients = dict(zip(names, fitted.coef(), strict=True))
    held.covariance = np.asarray(fitted._vcov)
    if not effects and "Intercept" not in names:
        held.differences.append("no_intercept")
    if getattr(fitted, "convergence", True) is False:
        held.differences.append("unconverged")
    return held


def _whole_call(fitted: Any, parts: list[str], absorbs: bool) -> str:
    _, family, link = _MODELS[type(fitted).__name__]
    same = family == "gaussian" or (link != "probit" and not absorbs)
    role = "frequencies" if fitted._weights_type == "fweights" else "weights"
    ways = fitted._clustervar if fitted._is_clustered else [None]
    options = {
        "family": family if same and family != "gaussian" else None,
        role: fitted._weights_name,
        "groups": ways[0] if len(ways) == 1 else ways,
    }
    without = [f"{link} link"] * (not same)
    without += ["offset"] * bool(getattr(fitted, "_offset_name", None))
    if fitted._vcov_type_detail not in ("iid", "hetero", "HC1", "HC2", "CRV1"):
        without.append(f"{fitted._vcov_type_detail} errors")
    return directly(" | ".join(part for part in parts if part != "0"), options, without)


def _as_factor(found: re.Match[str]) -> str:
    return f"C({found[1]}, Treatment({found[2]}))" if found[2] else f"C({found[1]})"


def _errors(held: HeldModel, fitted: Any) -> None:
    if fitted._is_clustered:
        # vcov() may have been given the clusters in another frame.
        ways = [
            way if way in held.data else fitted._cluster_df.iloc[:, i].to_numpy()
            for i, way in enumerate(fitted._clustervar)
        ]
        held.options["groups"] = ways[0] if len(ways) == 1 else ways
    name = fitted._vcov_type_detail
    held.cov_type = {"iid": "nonrobust", "hetero": "HC1", "CRV1": "cluster"}.get(name, name)
