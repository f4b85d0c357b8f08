"""krcd and R, both ways. Importing this module neither imports rpy2 nor starts R."""

from __future__ import annotations

from typing import Any


def from_r(data: Any, formula: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The inputs of a test, unchanged."""
    return data, formula, options
