"""krcd's classes and functions by name, wherever they are defined today."""

from __future__ import annotations

import importlib
import pkgutil
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Nothing of theirs is stored.
_FRONT_ENDS = ("__main__", "cli", "rbridge")


def called(name: str) -> list[Any]:
    return _catalogue().get(name, [])


@cache
def _catalogue() -> dict[str, list[Any]]:
    found = defaultdict(list)
    for home in _modules(Path(__file__).parents[1], "krcd"):
        with suppress(ImportError):  # of an optional package, which no stored result needs
            for name, value in vars(importlib.import_module(home)).items():
                if getattr(value, "__module__", None) == home and callable(value):
                    found[name].append(value)
    return dict(found)


def _modules(folder: Path, package: str) -> list[str]:
    names = []
    for _, name, is_package in pkgutil.iter_modules([str(folder)]):
        if name not in _FRONT_ENDS:
            names.append(f"{package}.{name}")
            names += _modules(folder / name, f"{package}.{name}") if is_package else []
    return names
