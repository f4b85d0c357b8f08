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
    from krcd.api.calibrate import calibrate
    from krcd.api.compare import compare
    from krcd.api.hausman import hausman
    from krcd.api.model import KRCD, test
    from krcd.api.table import table
    from krcd.data.files.reader import read
    from krcd.effects.effect import Effect, Estimate
    from krcd.results.calibration import CalibrationResults
    from krcd.results.comparison import Comparison
    from krcd.results.hausman import HausmanResults, PanelHausmanResults
    from krcd.results.krcd_results import KRCDResults
    from krcd.results.power import PowerResults
    from krcd.results.sensitivity import SensitivityResults
    from krcd.results.table import ResultsTable

# Loaded on first use, so that `import krcd` does not wait for pandas or statsmodels.
_HOMES = {
    "test": "krcd.api.model",
    "KRCD": "krcd.api.model",
    "KRCDResults": "krcd.results.krcd_results",
    "hausman": "krcd.api.hausman",
    "HausmanResults": "krcd.results.hausman",
    "PanelHausmanResults": "krcd.results.hausman",
    "SensitivityResults": "krcd.results.sensitivity",
    "Effect": "krcd.effects.effect",
    "Estimate": "krcd.effects.effect",
    "PowerResults": "krcd.results.power",
    "Comparison": "krcd.results.comparison",
    "compare": "krcd.api.compare",
    "calibrate": "krcd.api.calibrate",
    "CalibrationResults": "krcd.results.calibration",
    "table": "krcd.api.table",
    "ResultsTable": "krcd.results.table",
    "read": "krcd.data.files.reader",
}
_SUBMODULES = ("baselines", "datasets", "rbridge")

__all__ = [
    "KRCD",
    "CalibrationResults",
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
    "ResultsTable",
    "SensitivityResults",
    "__version__",
    "baselines",
    "calibrate",
    "compare",
    "datasets",
    "hausman",
    "rbridge",
    "read",
    "table",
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
