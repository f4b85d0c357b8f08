import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from rtools import require_r, unavailable

import krcd
from krcd.data.r import wire
from krcd.data.r.evaluated import studies_from_designs
from krcd.data.r.session import send
from krcd.data.r.vectors import to_vector
from krcd.rbridge import service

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
    require_r()
    try:
        # rpy2 puts system folders on LD_LIBRARY_PATH, where the Pythons that later tests start
        # would find another libpython.
        with mock.patch.dict(os.environ):
            krcd.rbridge.register()
            own = {name: value for name, value in os.environ.items() if name == "R_HOME"}
        os.environ.update(own)  # R needs it to load LAPACK
    except krcd.MissingDependencyError as error:
        unavailable(str(error))
    from rpy2 import robjects

    return robjects


@pytest.fixture
def study_in_r(ro, monkeypatch):
    """The study, or those of the imputations, that R code's call to `krcd_test` describes."""
    made = []

    def keep(request):
        made.append(studies_from_designs(request["designs"]))

    monkeypatch.setitem(service._ACTIONS, "test", keep)

    def run(code):
        ro.r(f"local({{ {code} }})")
        return made.pop()

    return run


@pytest.fixture
def said_in_r(ro):
    """The message of the condition of class `kind` that R code must raise."""

    def run(code, kind="krcd_error"):
        return ro.r(f"tryCatch(local({{ {code}; 'none raised' }}), {kind} = conditionMessage)")[0]

    return run


@pytest.fixture(scope="session")
def people(ro):
    """A small cohort with an outcome of every kind, which R has as `h`."""
    rng, n = np.random.default_rng(0), 300
    x, z = rng.normal(size=(2, n))
    t = rng.random(n) < 1 / (1 + np.exp(-x))
    rate = np.exp(0.5 * t + 0.4 * x)
    frame = pd.DataFrame({"y": t + x + rng.normal(size=n), "t": t * 1.0, "x": x, "z": z})
    frame["before"] = frame.y + rng.normal(size=n)
    frame["years"] = np.round(rng.exponential(3 / rate), 1) + 0.1
    frame["died"] = 1.0 * (rng.random(n) < rate / (1 + rate))
    frame["visits"] = 1.0 * rng.poisson(rate * frame.years)
    frame["others"], frame["k"] = 1.0 * rng.integers(1, 4, (2, n))
    frame["w"], frame["set"] = rng.uniform(1, 3, n), 1.0 * (np.arange(n) // 5)
    frame["arm"] = pd.Categorical(rng.choice(["none", "low", "high"], n), ["none", "low", "high"])
    frame["answer"] = pd.Categorical(np.where(frame.died, "ill", "well"), ["well", "ill"])
    frame.loc[[3, 50], "x"] = np.nan
    ro.globalenv["h"] = send(wire.frame({name: to_vector(frame[name]) for name in frame}))
    return frame


@pytest.fixture
def panel(ro):
    """A small unsorted panel, which R has as `p`."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(240, 6)), columns=["y", "t", "x", "z", "early", "other"])
    frame = frame.assign(firm=np.tile(np.arange(40), 6), year=np.repeat(np.arange(6), 40))
    frame = frame.assign(region=frame.firm % 5, w=rng.uniform(1, 4, 240))
    frame.loc[[3, 50], "x"] = frame.loc[[7, 8, 9], "early"] = np.nan
    ro.globalenv["p"] = send(wire.frame({name: frame[name].to_numpy() for name in frame}))
    return frame
