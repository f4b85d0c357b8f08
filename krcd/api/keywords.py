"""Refuse a keyword that a comparison test does not have."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any

from krcd.data.roles import ROLES, TEST_OPTIONS
from krcd.errors import OptionError
from krcd.findings import call, option
from krcd.options import refuse_unknown

# Options of krcd.test that describe the study. They are no misspelling, so no hint would help.
_FEATURES = {name: ROLES[name].feature for name in TEST_OPTIONS} | {"imputation": "imputed data"}


def refuse_foreign(
    given: Collection[str], function: Callable[..., Any], passed_on: Collection[str] = ()
) -> None:
    """`given` are the keywords that `function` does not name. It hands `passed_on` to another."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
    for name in given:
        if _FEATURES.get(name) and name not in passed_on:
            raise OptionError(
                f"{function.__name__} cannot take {_FEATURES[name]}, so it has no {option(name)}. "
                f"{call('test')} can."
            )
    refuse_unknown(given, list(dict.fromkeys([*known, *passed_on])))
