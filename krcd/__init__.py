"""Kernel Regression Confounder Detection: signs of an unmeasured confounder, with no instrument.

Start with `krcd.test(data, "Y ~ T + X").summary()`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from krcd import _released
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
    from krcd.entry.compare import compare
    from krcd.entry.hausman import hausman
    from krcd.entry.model import KRCD, test
    from krcd.exogeneity.durbin import HausmanResults
    from krcd.exogeneity.panel import PanelHausmanResults
    from krcd.inference.effect import Effect, Estimate
    from krcd.io import read
    from krcd.power.results import PowerResults
    from krcd.results.comparison import Comparison
    from krcd.results.krcd_results import KRCDResults
    from krcd.sensitivity.sensitivity_results import SensitivityResults

# Loaded on first use, so that `import krcd` does not wait for pandas or statsmodels.
_HOMES = {
    "test": "krcd.entry.model",
    "KRCD": "krcd.entry.model",
    "KRCDResults": "krcd.results.krcd_results",
    "hausman": "krcd.entry.hausman",
    "HausmanResults": "krcd.exogeneity.durbin",
    "PanelHausmanResults": "krcd.exogeneity.panel",
    "SensitivityResults": "krcd.sensitivity.sensitivity_results",
    "Effect": "krcd.inference.effect",
    "Estimate": "krcd.inference.effect",
    "PowerResults": "krcd.power.results",
    "Comparison": "krcd.results.comparison",
    "compare": "krcd.entry.compare",
    "read": "krcd.io",
}
_SUBMODULES = ("baselines", "datasets", "rbridge")

__all__ = [
    "KRCD",
    "Comparison",
    "DataError",
    "Effect",
    "Estimate",
    "FileError",
    "FormulaError",
    "HausmanResults",
    "KRCDError",
    "KRCDResults",
    "KRCDWarning",
    "LimitError",
    "MissingDependencyError",
    "OptionError",
    "PanelHausmanResults",
    "PowerResults",
    "SensitivityResults",
    "__version__",
    "baselines",
    "compare",
    "datasets",
    "hausman",
    "rbridge",
    "read",
    "test",
]

_released.install()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"krcd.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]
    raise AttributeError(f"module 'krcd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
