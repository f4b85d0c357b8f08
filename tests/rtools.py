"""Find R and its packages. Tests skip where they are absent, unless KRCD_REQUIRE_R is set."""

import os
import shutil
import subprocess
from dataclasses import asdict
from functools import cache

import numpy as np
import pytest

import krcd


def unavailable(reason):
    if os.environ.get("KRCD_REQUIRE_R"):
        pytest.fail(f"KRCD_REQUIRE_R is set, but {reason}", pytrace=False)
    pytest.skip(reason)


@cache
def _absent(rscript, packages):
    code = 'for (p in commandArgs(TRUE)) if (!nzchar(system.file(package = p))) cat(p, "")'
    return _run([rscript, "-e", code, *packages]).split()


def _run(command, script=None):
    done = subprocess.run(command, input=script, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def require_r(*packages):
    """The path of Rscript, once it and `packages` are known to be installed."""
    rscript = shutil.which("Rscript")
    if rscript is None:
        unavailable("Rscript is not on the PATH")
    if packages and (absent := _absent(rscript, packages)):
        unavailable(f"R lacks the packages {', '.join(absent)}")
    return rscript


def run_r(script, *arguments, packages=()):
    """What `script` prints. It reads `arguments` with `commandArgs(TRUE)`."""
    return _run([require_r(*packages), "-", *map(str, arguments)], script)


def r_values(script, *arguments, packages=()):
    """A dict of the lists of numbers that `script` passes to `emit(name, numbers)`."""
    emit = 'emit <- function(name, x) cat(name, sprintf("%.17g", as.numeric(unlist(x))), "\\n")\n'
    lines = run_r(emit + script, *arguments, packages=packages).splitlines()
    return {name: [float(value) for value in values] for name, *values in map(str.split, lines)}


def study_of(data, formula, **options):
    return krcd.KRCD.from_formula(formula, data, **options).study


def assert_same_rows(found, expected):
    for name, values in asdict(expected.rows.data).items():
        if values is None:
            assert getattr(found.rows.data, name) is None, name
        else:
            np.testing.assert_allclose(getattr(found.rows.data, name), values, err_msg=name)
