"""Every docstring's Examples run, and everything in the API reference has some."""

import doctest
import importlib.util
import inspect
import os
import pkgutil
import re
from pathlib import Path

import pytest
from rtools import require_r, unavailable

import krcd

API = Path(__file__).resolve().parents[2] / "docs" / "api.md"
SOURCE = Path(krcd.__file__).parent


def modules_with_examples():
    """Found in the source, since importing every module would need every optional package."""
    for path in sorted(SOURCE.rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            parts = path.relative_to(SOURCE.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


def documented():
    """The functions and classes of the reference. An error class needs no example."""
    for name in re.findall(r"(?m)^::: (\S+)", API.read_text(encoding="utf-8")):
        found = pkgutil.resolve_name(name)
        members = {name: found}
        if inspect.ismodule(found):
            own = [key for key, value in vars(found).items() if inspect.getmodule(value) is found]
            public = [key for key in getattr(found, "__all__", own) if not key.startswith("_")]
            members = {f"{name}.{key}": getattr(found, key) for key in public}
        if name != "krcd.errors":
            yield from (pytest.param(v, id=key) for key, v in members.items() if callable(v))


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_run(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    module = importlib.import_module(name)
    # With no globals, an example must import what it uses, as its reader must.
    tests = doctest.DocTestFinder().find(module, globs={})
    examples = [example for test in tests for example in test.examples]
    assert len(examples) == len(re.findall(r"(?m)^ *>>> ", inspect.getsource(module)))
    if any("rpy2" in example.source for example in examples):
        require_r()
        if importlib.util.find_spec("rpy2") is None:
            unavailable("rpy2 is not installed")
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    # rpy2 adds system folders to this path, where later tests would find another libpython.
    monkeypatch.setenv("LD_LIBRARY_PATH", os.environ.get("LD_LIBRARY_PATH", ""))
    for test in tests:
        runner.run(test, out=report.append)
    pyplot.close("all")
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("public", list(documented()))
def test_the_reference_has_examples(public):
    assert re.search(r"(?m)^Examples\n-+\n(?s:.*)^>>> ", inspect.cleandoc(public.__doc__ or ""))
