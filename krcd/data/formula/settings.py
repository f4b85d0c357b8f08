"""What the options say of the outcome and the treatment, and which models that rules out."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from krcd.errors import FormulaError, OptionError, did_you_mean
from krcd.findings import named, option
from krcd.foreign_syntax import unbuilt_named

# Each family's link, and its other names.
_FAMILIES = {
    "binomial": ("logit", "binary bernoulli logit logistic"),
    "poisson": ("log", "count counts rate rates"),
    "gaussian": ("identity", "normal linear ols continuous"),
    "cox": ("log", "coxph survival"),
}
_BY_NAME = {name: own for own, (_, names) in _FAMILIES.items() for name in (own, *names.split())}


@dataclass(frozen=True)
class Settings:
    event: Any = None  # the outcome's level that counts as 1
    reference: Any = None  # the treatment's level that the others are compared with
    family: str | None = None
    case_control: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Settings:
        """From the caller's options, among which any may be absent or None."""
        for name in ("event", "reference"):
            value = given.get(name)
            if value is not None and (not pd.api.types.is_scalar(value) or pd.isna(value)):
                raise OptionError(f"{named(name)} takes one level, as in {option(name, 'Yes')}.")
        sampled = given.get("case_control")
        if not isinstance(sampled, bool | np.bool_ | None):
            raise OptionError(
                f"{named('case_control')} says whether rows were sampled by their outcome. Pass "
                f'{option("case_control", True)}, with any matched sets after a bar: "Y ~ T | set".'
            )
        family = _family(given.get("family"))
        return cls(given.get("event"), given.get("reference"), family, bool(sampled))

    def for_formula(self, *, censored: bool, trials: bool, offset: bool, effects: int) -> Settings:
        """With the family that the formula implies. `effects` counts the factors after its bar."""
        implied = [
            (family, cause)
            for holds, family, cause in (
                (censored, "cox", "Surv(time, event)"),
                (trials, "binomial", "cbind(cases, controls)"),
                (self.case_control, "binomial", option("case_control", True)),
                (self.family, self.family, option("family", self.family)),
            )
            if holds
        ]
        family, cause = implied[0] if implied else ("poisson" if offset else None, "an offset")
        for other, rival in implied:
            if other != family:
                raise OptionError(f"{rival} does not go with {cause}. Leave out {rival}.")
        if family == "cox" and not censored:
            raise FormulaError("A Cox model's outcome is a time and an event: Surv(time, event).")
        if offset and family in ("cox", "binomial"):
            raise FormulaError(
                f"An offset beside {cause} is a model that krcd does not fit. It takes an offset "
                'for rates, as in "events ~ T + X + offset(log(years))", and in a linear model.'
            )
        if effects and family in ("cox", "poisson"):
            way = "as strata(name)" if censored else "with few levels as a category"
            raise FormulaError(
                f"Fixed effects after | cannot be absorbed with {cause}. Keep the rest of the "
                f"formula, and write a factor {way}, before the bar. To "
                f"cluster on one without adjusting for it, pass it as {option('groups')}."
            )
        if effects > 1 and self.case_control:
            raise FormulaError(
                "In a case-control study the | is followed by the matched sets alone. Write "
                "the other factors before it, or cross those that were matched on: age^sex."
            )
        return replace(self, family=family)

    @property
    def binary(self) -> bool:
        """Whether the outcome is an event, even if it is stored as numbers."""
        return self.event is not None or self.family in ("binomial", "cox")


def _family(given: Any) -> str | None:
    """From a name, or from a statsmodels family or its class."""
    if given is None:
        return None
    kind = given if isinstance(given, type) else type(given)
    name = kind.__name__ if kind.__module__.startswith("statsmodels.") else given
    family = _BY_NAME.get(re.sub(r"[\W_]", "", name).lower()) if isinstance(name, str) else None
    if family is None:
        hint = unbuilt_named(name) or did_you_mean(name, _FAMILIES)
        if re.search(r"quasi.?p|^neg|^nb", str(name).lower()):
            hint = f" For overdispersed counts pass {option('family', 'poisson')}, with a robust "
            hint += f"{named('cov_type')}."
        raise OptionError(
            f'{named("family")} must be "binomial", "poisson" or "gaussian", not {name!r}.{hint}'
        )
    usual = _FAMILIES[family][0]
    link = type(given.link).__name__.lower() if kind is not given and name is not given else usual
    if link != usual:
        raise OptionError(
            f"The {family} family is fitted with the {usual} link, and not {link}. Pass "
            f"{option('family', family)}: the result has each measure that suits the outcome."
        )
    return family
