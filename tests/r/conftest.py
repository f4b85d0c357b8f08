import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from rtools import require_r, unavailable

ROOT = Path(__file__).parents[2]


def _run(command, script, **variables):
    environment = {k: v for k, v in (os.environ | variables).items() if v is not None}
    done = subprocess.run(
        command, input=script, capture_output=True, encoding="utf-8", env=environment, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def rscript(tmp_path_factory):
    """Run a script in a new R session that has the package, and this Python behind it."""
    program = require_r("reticulate")
    library = tmp_path_factory.mktemp("library")
    install = ["CMD", "INSTALL", "--no-docs", "--no-byte-compile", "--no-test-load"]
    _run([Path(program).with_name("R"), *install, "-l", library, ROOT / "R"], None)
    libraries = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))

    def run(script, *arguments, **variables):
        variables = {"R_LIBS": libraries, "RETICULATE_PYTHON": sys.executable} | variables
        return _run([program, "-", *map(str, arguments)], f"library(krcd)\n{script}", **variables)

    return run


@pytest.fixture(scope="session")
def ro():
    """rpy2's `robjects`, with krcd's functions registered."""
    import krcd

    require_r()
    try:
        # rpy2 puts system folders on LD_LIBRARY_PATH, where the Pythons that later tests start
        # would find another libpython.
        with mock.patch.dict(os.environ):
            krcd.rbridge.register()
    except krcd.MissingDependencyError as error:
        unavailable(str(error))
    from rpy2 import robjects

    return robjects
