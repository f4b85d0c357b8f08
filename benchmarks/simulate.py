"""Run seeded simulations on every core, with a progress bar."""

import argparse
import os
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import designs
import numpy as np
import tables
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krcd
from krcd.data.study import Study
from krcd.detection.fit import run_test
from krcd.engine.prepare import PreparedStudy
from krcd.options import resolve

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


def test_alone(study: Study) -> krcd.KRCDResults:
    """The default test, without the time that its effect takes."""
    options = resolve(study.rows, stratified=study.labels.strata is not None)
    fit = run_test(PreparedStudy(study, options.cov_type), options)
    return krcd.KRCDResults(study, options, fit, None)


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


def publish(
    about: str,
    page: str,
    measures: Mapping[str, Callable[[int, float], str]],
    elsewhere: Mapping[str, str] | None = None,
) -> None:
    """A benchmark's command line. Each measure maps a seed and a scale to a table of `page`.

    `elsewhere` gives the page of any table that is on another.
    """
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(measures)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the runs")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--write", action="store_true", help=f"update docs/{page}")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(measures):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(measures)}")
    for name in arguments.tables or measures:
        text = measures[name](arguments.seed, arguments.scale)
        print(f"\n{name}\n\n{text}", flush=True)
        if arguments.write:
            tables.write((elsewhere or {}).get(name, page), name, text)
