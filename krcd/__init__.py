"""Kernel Regression Confounder Detection: signs of an unmeasured confounder, with no instrument.

Start with `krcd.test(data, "Y ~ T + X").summary()`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from krcd._version import __version__
from krcd.errors import (
    DataError,
    FileError,
    FormulaError,
    KRCDError,
    KRCDWarning,
    LimitError,
    MissingDependencyError,
    OptionError,
)

if TYPE_CHECKING:
    from krcd import baselines, datasets, rbridge
    from krcd.comparison.durbin import hausman
    from krcd.comparison.table import compare
    from krcd.io import read
    from krcd.model import KRCD, test
    from krcd.results.results import KRCDResults

# Loaded on first use, so that `import krcd` does not wait for pandas or statsmodels.
_HOMES = {
    "test": "krcd.model",
    "KRCD": "krcd.model",
    "KRCDResults": "krcd.results.results",
    "hausman": "krcd.comparison.durbin",
    "compare": "krcd.comparison.table",
    "read": "krcd.io",
}
_SUBMODULES = ("baselines", "datasets", "rbridge")

__all__ = [
    "KRCD",
    "DataError",
    "FileError",
    "FormulaError",
    "KRCDError",
    "KRCDResults",
    "KRCDWarning",
    "LimitError",
    "MissingDependencyError",
    "OptionError",
    "__version__",
    "baselines",
    "compare",
    "datasets",
    "hausman",
    "rbridge",
    "read",
    "test",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"krcd.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]
    raise AttributeError(f"module 'krcd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
