import ast
import importlib
from pathlib import Path

import pytest

import krcd

PACKAGE = Path(krcd.__file__).parent


def test_no_function_hides_an_import_of_krcd():
    hidden = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Import | ast.ImportFrom) and "krcd" in ast.unparse(node)
    ]
    assert hidden == []


def test_modules_that_moved_still_import():
    def module(old):
        return importlib.import_module(f"krcd.{old}")

    assert module("model").KRCD is module("entry.model").KRCD is krcd.KRCD
    assert module("comparison.durbin").hausman is krcd.hausman
    assert module("comparison.table").compare is krcd.compare
    assert module("baselines.hols").rocd is krcd.baselines.rocd
    assert module("io").read is krcd.read
    assert not hasattr(module("io"), "never_released")


@pytest.mark.parametrize(
    "line",
    [
        "import krcd.results.nonsense",
        "import krcd.inference.trace.nonsense",
        "from krcd.baselines import nonsense",
        "from krcd.io import nonsense",
    ],
)
def test_what_no_release_had_does_not_import(line):
    with pytest.raises(ImportError, match="nonsense"):
        exec(line)
