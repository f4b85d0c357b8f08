"""Where released programs and pickles look for what has since moved.

A released module that is gone becomes a shell, which finds each name wherever it is defined today.
"""

from __future__ import annotations

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from krcd.stored.catalogue import called
from krcd.stored.kinds import name_of
from krcd.stored.migrations import current_kind

_BASELINES = "contexts hols independence interventions mechanisms score"
# The modules of 0.1.0 and 0.2.0 that held what a program could import, or a pickle name.
_MODULES = {
    "": "base baseline_methods comparison design display entry exogeneity inference io model power "
    "sensitivity",
    "base": "result",
    "baseline_methods": _BASELINES,
    "baselines": _BASELINES,
    "comparison": "durbin panel result side_by_side table",
    "design": "arrays assemble comparisons controls derived expressions formula frames groupings "
    "inventory layout mapped named partitions plan planning sample stacking study survey tables "
    "transforms values",
    "display": "document table",
    "entry": "compare fitted hausman imputations inputs model",
    "exogeneity": "durbin panel",
    "inference": "adaptive adjustment contrast directed effect fit partial_r2 partialling strength "
    "trace treatment",
    "io": "reader",
    "power": "results",
    "results": "comparison krcd_results results",
    "rows": "blocks changed dask memory",
    "sensitivity": "oster sensitivity_results",
}


class _Shells:
    """An import hook, consulted only for a module that no file provides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        folder, _, module = old.rpartition(".")
        if package != "krcd" or module not in _MODULES.get(folder, "").split():
            return None
        return ModuleSpec(name, self, is_package=not folder)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, module.__name__)


def _find(old: str, name: str) -> Any:
    """Of two with one name, that which has kept the name of its file."""
    found = [] if name.startswith("__") else called(name_of(current_kind(name, 0)))
    if not found:
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
    return max(found, key=lambda value: value.__module__.endswith(old[old.rindex(".") :]))


def install() -> None:
    sys.meta_path.append(_Shells())
