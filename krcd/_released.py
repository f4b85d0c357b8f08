"""The one place that knows where released code and pickles look for what has since moved.

A field added to a pickled class needs a plain default on the class, which old pickles then read.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module of 0.1.0 that is gone, those that hold its names now.
_MOVED: dict[str, tuple[str, ...]] = {
    "comparison": (),
    "baselines.contexts": ("baseline_methods.contexts", "baselines"),
    "baselines.hols": ("baseline_methods.hols", "baselines"),
    "baselines.independence": ("baseline_methods.independence",),
    "baselines.interventions": ("baseline_methods.interventions", "baselines"),
    "baselines.mechanisms": ("baseline_methods.mechanisms", "baselines"),
    "baselines.score": ("baseline_methods.score",),
    "basis.ladder": ("basis.sieve",),
    "basis.survey": ("basis.column_summary",),
    "comparison.agreement": ("results.agreement",),
    "comparison.checks": ("base.checks",),
    "comparison.durbin": ("exogeneity.durbin", "entry.hausman"),
    "comparison.estimates": ("exogeneity.estimates",),
    "comparison.panel": ("exogeneity.panel",),
    "comparison.regression": ("least_squares",),
    "comparison.result": ("base.result", "display.numbers"),
    "comparison.side_by_side": ("results.comparison",),
    "comparison.table": ("entry.compare",),
    "design.survey": ("design.inventory",),
    "design.tables": ("design.frames",),
    "io.columns": ("io.cells",),
    "io.layout": ("io.grid",),
    "io.options": ("io.read_options",),
    "io.table": ("io.raw_table",),
    "model": ("entry.model",),
    "rbridge.columns": ("entry.r.vectors",),
    "rbridge.design": ("entry.r.evaluated",),
    "rbridge.embedded": ("entry.r.session",),
    "rbridge.inputs": ("entry.r.conversion",),
    "rbridge.wire": ("entry.r.wire",),
    "results.lettering": ("display.lettering",),
    "results.results": ("results.krcd_results",),
}


class _MovedModules:
    """An import hook, consulted only for a module that no file provides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "krcd" or old not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=not _MOVED[old])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(_MOVED[module.__name__.partition(".")[2]]):
            names = vars(importlib.import_module(f"krcd.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_MovedModules())
