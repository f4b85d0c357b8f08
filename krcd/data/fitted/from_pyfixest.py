"""A pyfixest model, which keeps a copy of the rows that it used. It has no public way to them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from krcd.data.fitted.agreement import directly, lent_family, not_taken, own_errors
from krcd.data.fitted.held import HeldModel, quoted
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
        raise not_taken(name, "only pyfixest's feols, fepois and feglm can")
    kind, family, link = _MODELS[name]
    main, *parts = (part.strip() for part in _FACTOR.sub(_as_factor, fitted._fml).split("|"))
    effects = [part for part in parts if "~" not in part and part != "0"]
    if (data := getattr(fitted, "_data", None)) is None or data.empty:
        raise DataError(
            f"The {kind} model holds no rows, as with lean=True or store_data=False. Fit it "
            f"without those, or {directly(' | '.join([main, *effects]))}."
        )
    held = HeldModel(kind, data, main, np.ones(len(data), bool), family, link)
    for first_stage in (part for part in parts if "~" in part):
        treatment, instruments = map(str.strip, first_stage.split("~"))
        held.formula += f" + {treatment}"
        held.options |= {"treatment": treatment, "instruments": instruments}
        held.differences.append("instruments")
    outcome = np.asarray(fitted._Y_untransformed, float)
    held.options["family"] = lent_family(family, outcome, fixed_effects=bool(effects))
    if offset := getattr(fitted, "_offset_name", None):
        if effects:
            way_out = f"with the factors as + C(name), and + offset({quoted(offset)})"
            raise not_taken(kind, "krcd fits no rate beside fixed effects", way_out)
        held.lend_offset(np.ravel(fitted._offset))
    held.formula = " | ".join([held.formula, *effects])
    if weights := fitted._weights_name:
        held.lend_weights(data[weights], frequencies=fitted._weights_type == "fweights")
    if given.get("groups") is None:
        _errors(held, fitted)
    # i(arm) names its columns arm::b.
    terms = {found[1]: _as_factor(found) for found in _FACTOR.finditer(fitted._fml)}
    split = (str(name).partition("::") for name in fitted.coef().index)
    names = [f"{terms.get(term, term)}[{level}]" if level else term for term, _, level in split]
    held.coefficients = dict(zip(names, fitted.coef(), strict=True))
    held.std_errs = dict(zip(names, fitted.se(), strict=True))
    if not effects and "Intercept" not in names:
        held.differences.append("no_intercept")
    if getattr(fitted, "convergence", True) is False:
        held.differences.append("unconverged")
    return held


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
    elif fitted._vcov_type != "iid":
        sandwich = fitted._vcov_type == "hetero"
        held.notes.append(
            own_errors(fitted._vcov_type_detail.replace("hetero", "HC1"), sandwich=sandwich)
        )
