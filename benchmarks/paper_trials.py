"""One trial of each of the paper's experiments."""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from designs import twins_file

import krcd
from krcd import baselines, datasets

TWINS = "Y ~ T + birmon + brstate + dfageq"
BINARY = "Y ~ T + X"
RIDGES = (1e-12, 1e-8, 1e-4, 1)
GAUSSIAN_BASIS = 100
BLOCKS = 20


class Cell(NamedTuple):
    """A design at one setting, and the methods to run on each of its samples."""

    design: str
    rho: float
    n: int
    methods: tuple[str, ...]


@cache
def twins_table() -> pd.DataFrame:
    return pd.read_csv(twins_file())


def on_twins(design: str, rng: np.random.Generator, rho: float, n: int) -> dict[str, Callable]:
    if design == "twins":
        data = datasets.twins(twins_table(), n, rho, rng)
        data["environment"] = data["brstate"]
    else:
        data = datasets.twins_environments(twins_table(), n, rho, rng)
    test = partial(krcd.test, data, TWINS)
    paper = partial(test, method="paper", n_basis=n - 1)
    return {
        "paper": paper,
        "adaptive": test,
        "ROCD": partial(baselines.rocd, data, TWINS),
        "ME-ICM": partial(baselines.me_icm, data, TWINS, "environment"),
        "ME-ICM, kernel": partial(baselines.me_icm, data, TWINS, "environment", test="kernel"),
        "paper, Gaussian": partial(paper, kernel="gaussian", n_basis=GAUSSIAN_BASIS),
        "adaptive, polynomial": partial(test, kernel="polynomial"),
        "adaptive, Gaussian": partial(test, kernel="gaussian"),
        **{f"ridge {ridge:g}": partial(paper, ridge=ridge) for ridge in RIDGES},
    }


def on_binary(design: str, rng: np.random.Generator, rho: float, n: int) -> dict[str, Callable]:
    draw = partial(datasets.binary_synthetic, n, rho, rng, latent=design == "binary")
    arms = [draw(intervene=arm).assign(do_t=arm == "T", do_y=arm == "Y") for arm in (None, *"TY")]
    data = arms[0].assign(block=np.arange(n) % BLOCKS)
    return {
        "paper": partial(krcd.test, data, BINARY, method="paper", n_basis=40),
        "adaptive": partial(krcd.test, data, BINARY),
        "CNF-1": partial(baselines.cnf1, pd.concat(arms), BINARY, "do_t", "do_y"),
        "CNF-2": partial(baselines.cnf2, data, BINARY, "block"),
        "CNF-3": partial(baselines.cnf3, data, BINARY, "block"),
    }


def evidence(result: Any) -> float:
    """What a ROC curve ranks. Bonferroni over P coefficients ties most p-values at 1."""
    if result.pvalue is None:
        return result.score
    if getattr(result, "method", None) == "paper":
        return float(np.nanmax(np.abs(result.zvalues)))
    return -result.pvalue


def trial(task: tuple[Cell, int]) -> list[dict[str, Any]]:
    cell, run = task
    rng = np.random.default_rng([zlib.crc32(repr(cell[:3]).encode()), run])
    prepare = on_binary if cell.design.startswith("binary") else on_twins
    methods = prepare(cell.design, rng, cell.rho, cell.n)
    records = []
    for name in cell.methods:
        record = {"design": cell.design, "rho": cell.rho, "n": cell.n, "method": name}
        start = time.process_time()
        try:
            result = methods[name]()
        except krcd.DataError:  # a refusal is counted in the page, and as no detection
            record |= {"refused": True, "reject": False, "joint": False, "evidence": -np.inf}
        else:
            record |= {
                "refused": False,
                "reject": bool(result.reject),
                "evidence": evidence(result),
            }
            if name.startswith("paper"):
                record["joint"] = result.tests.pvalue["joint"] < result.alpha
        records.append(record | {"seconds": time.process_time() - start})
    return records
