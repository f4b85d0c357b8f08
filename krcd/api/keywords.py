"""Refuse a keyword that a comparison test does not have."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any

from krcd.errors import OptionError
from krcd.options import refuse_unknown

# Options of krcd.test that describe the study. They are no misspelling, so no hint would help.
_FEATURES = {
    "groups": "clusters",
    "weights": "weights",
    "strata": "strata",
    "imputation": "imputed data",
    "negative_outcomes": "negative controls",
    "negative_exposures": "negative controls",
}


def refuse_foreign(
    given: Collection[str], function: Callable[..., Any], passed_on: Collection[str] = ()
) -> None:
    """`given` are the keywords that `function` does not name. It hands `passed_on` to another."""
    named = [
        p.name
        for p in inspect.signature(function).parameters.values()
        if p.kind is not p.VAR_KEYWORD
    ]
    for name in given:
        if name in _FEATURES:
            raise OptionError(
                f"{function.__name__} cannot take {_FEATURES[name]}, so it has no {name}=. "
                "krcd.test can."
            )
    refuse_unknown(given, list(dict.fromkeys([*named, *passed_on])))
