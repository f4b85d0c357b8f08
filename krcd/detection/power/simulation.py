"""Monte Carlo power: the whole test, bases and all, is run on plasmode copies of a study.

    detection(a, b) = the share of the runs with p < alpha,

where `planting` draws each run with a confounder whose partial R-squareds with the treatment and
the outcome are a and b. Every strength has the same draws (common random numbers), and (0, 0) gives
the rate of false alarms. A copy on which the test cannot run counts as not rejected.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from krcd.data.study import Labels, Study
from krcd.detection.fit import run_test
from krcd.detection.power.figures import PowerFigures
from krcd.detection.power.planting import NOISES, SHAPES, Planter
from krcd.engine.prepare import PreparedStudy
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, named, option, phrase
from krcd.limits import MAX_POWER_FITS
from krcd.options import Options, check_choice, check_count
from krcd.progress import progress_bar
from krcd.rows.memory import MemoryRows
from krcd.rows.threads import ordered_map, single_threaded_blas

STRENGTHS = (0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Past this many rows one fit keeps every core busy.
PARALLEL_ROWS = 20_000
# Or the draws would replay those of a study that was itself simulated with the same seed.
SALT = 0x6B726364


def simulate_power(
    study: Study,
    options: Options,
    strengths: Any,
    *,
    shape: str,
    noise: str,
    runs: int,
    seed: int,
    progress: bool | None,
    fit_id: str,
) -> PowerFigures:
    shares = _shares(STRENGTHS if strengths is None else strengths)
    shape, noise = check_choice("shape", shape, tuple(SHAPES)), check_choice("noise", noise, NOISES)
    runs = check_count("runs", runs, MAX_POWER_FITS // len(shares))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise OptionError(f"{named('seed')} must be a whole number of at least 0, not {seed!r}.")

    def rejects(task: tuple[int, int]) -> bool | None:
        # Every strength sees the same draws, so the curve is smoother than its errors suggest.
        data = planter.draw(np.random.default_rng([SALT, seed, task[1]]), *shares[task[0]])
        copy = replace(study, rows=MemoryRows(data, study.rows.n_groups))
        try:
            return run_test(PreparedStudy(copy, options.cov_type), options).pvalue < options.alpha
        except DataError:
            return None

    tasks = [(level, run) for level in range(len(shares)) for run in range(runs)]
    detected, refused = np.zeros(len(shares)), 0
    with single_threaded_blas() as threads:
        planter = Planter(study, shape, noise)
        if noise == "residuals" and planter.latent_treatment:
            raise OptionError(
                f"{option('noise', 'residuals')} needs a continuous treatment, and "
                f"{study.labels.treatment!r} has few values or many ties. Leave noise out."
            )
        workers = threads if study.rows.nobs <= PARALLEL_ROWS else 1
        with (
            progress_bar(len(tasks), "Simulating", unit="fits", show=progress) as advance,
            closing(ordered_map(rejects, tasks, workers)) as verdicts,
        ):
            for (level, _), verdict in zip(tasks, verdicts, strict=True):
                detected[level] += bool(verdict)
                refused += verdict is None
                advance(1)
    return PowerFigures(
        shares=np.array(shares),
        detection=detected / runs,
        shape=shape,
        noise=noise,
        runs=runs,
        seed=int(seed),
        alpha=options.alpha,
        nobs=study.rows.nobs,
        labels=study.labels,
        notes=_notes(planter, study.labels, refused),
        fit_id=fit_id,
    )


def _shares(strengths: Any) -> list[tuple[float, float]]:
    """(T's share, Y's share) for each strength, weakest first, from strength 0."""
    listed = [strengths] if isinstance(strengths, Real | str) else strengths
    pairs = {(0.0, 0.0)}
    for strength in listed if isinstance(listed, Iterable) else [listed]:
        pair = tuple(strength) if isinstance(strength, Iterable) else (strength, strength)
        if len(pair) != 2 or not all(isinstance(s, Real) and 0 <= float(s) < 1 for s in pair):
            example = phrase("(0.5, 0.2)", r="cbind(0.5, 0.2)", shell="0.5:0.2")
            raise OptionError(
                f"{named('strengths')} has {strength!r}. Give shares of residual variance from 0 "
                "to below 1: one number for both the treatment and the outcome, or a pair such as "
                f"{example}."
            )
        pairs.add((float(pair[0]), float(pair[1])))
    return sorted(pairs, key=lambda pair: (pair[0] * pair[1], pair))


def _notes(planter: Planter, labels: Labels, refused: int) -> tuple[str, ...]:
    said = (
        "has few values or many ties, so its share is that of a latent push towards higher values."
    )
    latent = {labels.treatment: planter.latent_treatment, labels.outcome: planter.latent_outcome}
    notes: list[str] = [
        Finding("latent_share", f"{name} {said}") for name in latent if latent[name]
    ]
    if planter.by_cluster:
        notes.append(f"{labels.treatment} is set by cluster, and so is the planted confounder.")
    if refused:
        notes.append(f"The test could not run on {refused} copies. They count as not rejected.")
    return tuple(notes)
