import shlex
from typing import NamedTuple

import numpy as np
import pytest

import krcd
from krcd.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A frame that is also study.csv, in an otherwise empty working folder."""
    rng = np.random.default_rng(0)
    data = krcd.datasets.simulated_study(300, confounded=True)
    data = data.rename(columns={"blood_pressure": "y", "exercise": "t"}).assign(
        z=np.round(data.exercise + rng.normal(size=300), 2),
        noise=np.round(rng.normal(size=300), 2),
        site=rng.integers(0, 30, 300),
        w=rng.integers(1, 4, 300),
    )
    monkeypatch.chdir(tmp_path)
    data.to_csv("study.csv", index=False)
    return data


@pytest.fixture
def run(study, capsys):
    return lambda line: Run(main(shlex.split(line)), *capsys.readouterr())
