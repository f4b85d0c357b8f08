"""Run seeded simulations on every core, with a progress bar."""

import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import designs
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krcd

DESIGNS = (
    designs.NULL
    | designs.INVISIBLE
    | designs.FURTHER_NULL
    | designs.VARYING_EFFECTS
    | designs.SURVEY
    | designs.HARD
    | designs.CONFOUNDED
    | designs.FURTHER_CONFOUNDED
)


def available(names: Sequence[str]) -> list[str]:
    """Without the Twins table, the designs that need it are left out."""
    return [name for name in names if designs.twins_file() or not name.startswith("twins")]


def generator(seed: int, name: str, *counters: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode()), *counters])


def model(sample: designs.Sample) -> krcd.KRCD:
    return krcd.KRCD(sample.y, sample.t, sample.x, groups=sample.groups, weights=sample.weights)


def _start_worker() -> None:
    import scipy.linalg  # noqa: F401  (a limit reaches only the libraries already loaded)

    threadpool_limits(1)
    warnings.simplefilter("ignore", krcd.KRCDWarning)


def run_all(
    work: Callable[[Any], Any], tasks: Sequence[Any], label: str, chunk: int = 5
) -> list[Any]:
    with ProcessPoolExecutor(os.cpu_count(), initializer=_start_worker) as pool:
        results = pool.map(work, tasks, chunksize=chunk)
        return list(tqdm(results, label, len(tasks), leave=False, disable=None))


def rate(events: Sequence[bool]) -> str:
    """A percentage with its Monte Carlo standard error."""
    share = float(np.mean(events))
    return f"{100 * share:.1f} ± {100 * (share * (1 - share) / len(events)) ** 0.5:.1f}"
