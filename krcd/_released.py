"""Where released programs and pickles look for what has since moved.

A module that is gone becomes a shell, which finds each name wherever it is defined today.
"""

from __future__ import annotations

import importlib
import pkgutil
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# What is gone, with everything below it, and the folders that hold its names now.
_GONE = {
    "base": "results detection",
    "baseline_methods": "results detection",
    "baselines": "baselines results detection",
    "basis": "engine detection",
    "comparison": "api results detection engine present",
    "design": "data rows",
    "display": "present",
    "entry": "api data",
    "exogeneity": "results detection",
    "inference": "detection effects engine",
    "io": "data.files",
    "model": "api",
    "power": "results detection present",
    "rbridge": "data.r rbridge",
    "results": "results present",
    "sensitivity": "results effects present",
}
_RENAMED = {
    "krcd.inference.adaptive.Search": "TraceFit",
    "krcd.inference.contrast.Contrast": "ZScores",
    "krcd.inference.partial_r2.Moments": "CovariateMoments",
}


class _Shells:
    """An import hook, consulted only for a module that no file provides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "krcd" or old.partition(".")[0] not in _GONE:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, module.__name__)


def _find(old: str, name: str) -> Any:
    wanted = _RENAMED.get(f"{old}.{name}", name)
    for folder in () if name.startswith("__") else _GONE[old.split(".")[1]].split():
        package = importlib.import_module(f"krcd.{folder}")
        below = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for home in (package.__name__, *(found.name for found in below)):
            value = vars(importlib.import_module(home)).get(wanted)
            if getattr(value, "__module__", None) == home:
                return value
    raise AttributeError(f"module {old!r} has no attribute {name!r}")


def install() -> None:
    sys.meta_path.append(_Shells())
