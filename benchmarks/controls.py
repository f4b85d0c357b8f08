"""Calibration by negative controls: on OHDSI's real controls, on simulated people, and its cost.

    KRCD_DATA=folder python benchmarks/controls.py [TABLE ...] [--scale 0.1] [--write]

It takes about ten minutes of one core.
"""

import math
import os
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import tables
from scipy import special
from simulate import generator, publish, rate, run_all
from threadpoolctl import threadpool_limits

import krcd
from krcd.effects.controls.calibrated import calibrate_study
from krcd.effects.corrections.calibration import EmpiricalNull

ROWS, MOST, COUNTS = 4000, 100, (10, 30, 100)
EFFECT, MEAN_BIAS, SPREAD = math.log(0.8), 0.3, 0.15
GAP = 0.6  # of the hidden confounder, between the arms
Z = special.ndtri(0.975)


def with_error(by_run):
    """A percentage, with the Monte Carlo error of runs that each give a share."""
    return f"{100 * np.mean(by_run):.1f} ± {100 * np.std(by_run) / len(by_run) ** 0.5:.1f}"


def pvalues(estimate, std_err, estimates, std_errs):
    """Uncalibrated, with the maximum likelihood values plugged in, and integrated."""
    mean, spread = EmpiricalNull(estimates, std_errs).maximum_likelihood()
    plain = [estimate / std_err, (estimate - mean) / math.hypot(spread, std_err)]
    integrated = krcd.calibrate(estimate, std_err, estimates, std_errs, method="empirical")
    return [*(2 * special.ndtr(-np.abs(plain))), integrated.pvalue]


def ohdsi(seed, scale):
    data = pd.read_csv(Path(os.environ["KRCD_DATA"], "ohdsi_controls.csv"))
    studies = {
        name: own[["log_ratio", "std_err"]].to_numpy()
        for name, own in data[data.negative].groupby("study")
    }
    draws, rows = max(round(20 * scale), 2), []
    for count, label in ((None, "All the others"), (10, "Ten at random"), (5, "Five at random")):
        shares = []
        for name, own in studies.items():
            for j, control in enumerate(own):
                rng, others = generator(seed, name, j), np.delete(own, j, axis=0)
                sets = [rng.permutation(others)[:count] for _ in range(draws if count else 1)]
                shares.append(np.mean([np.less(pvalues(*control, *s.T), 0.05) for s in sets], 0))
        rows.append([label, *map(with_error, np.transpose(shares))])
    main = data.query("study == 'sccs' and not negative").iloc[0]
    mean, spread = EmpiricalNull(*studies["sccs"].T).maximum_likelihood()
    _, plugged, integrated = pvalues(main.log_ratio, main.std_err, *studies["sccs"].T)
    table = tables.markdown(["Calibrated on", "Uncalibrated", "Plug-in", "krcd"], rows)
    return (
        f"{table}\n\nThe percentage of {len(shares)} controls, from {len(studies)} studies, that "
        f"are called significant at 5%. For the study `sccs` the plug-in mean is {mean:.4f}, its "
        f"spread {spread:.4f} and p = {plugged:.3f}, as OHDSI publishes. krcd gives "
        f"p = {integrated:.3f}."
    )


def people(rng, censored, risks, rows=ROWS):
    """An outcome and a control for each of `risks`. Each has its own bias, from one confounder."""
    a, b = rng.normal(size=(2, rows))
    t = 1.0 * (rng.random(rows) < special.expit(0.6 * a + 0.4 * np.abs(b) - 1.3))
    hidden = GAP * t + rng.normal(size=rows) / 2
    years = np.minimum(rng.exponential(3 * np.exp(-0.5 * t - 0.3 * a)), 1.5)
    columns, terms = {"t": t, "a": a, "b": b}, []
    for j, risk in enumerate([0.08, *risks]):
        score = rng.normal(0.3, 0.2) * a + 0.3 * np.abs(b) + EFFECT * t * (j == 0)
        hazard = np.exp(score + rng.normal(MEAN_BIAS, SPREAD) / GAP * hidden)
        hazard *= risk / hazard.mean()
        at = rng.exponential(1 / hazard)
        columns[f"time{j}"] = np.minimum(at, years)
        columns[f"y{j}"] = 1 * (at < years if censored else rng.random(rows) < hazard)
        terms.append(f"Surv(time{j}, y{j})" if censored else f"y{j}")
    return pd.DataFrame(columns), terms


def calibrated(task):
    """For each count of controls: the means over as many sets as the study's controls make."""
    seed, censored, highest, run = task
    rng = generator(seed, f"{censored} {highest}", run)
    data, (outcome, *terms) = people(rng, censored, np.exp(rng.uniform(-7.6, highest, MOST)))
    fit = krcd.test(data, f"{outcome} ~ t + a + b", negative_outcomes=terms).fit
    found = []
    for count in COUNTS:
        each = []
        for first in range(0, MOST - count + 1, count):
            controls = fit.controls[first : first + count]
            own = calibrate_study(fit.adjustment, controls, fit.corrections, "overlap")
            if own is None:  # which counts as a miss
                each.append([False, False, math.nan])
                continue
            (low, high), main = own.effect.interval(0.05), own.uncalibrated
            error = main.std_err("effect")
            width = (high - low) / (2 * Z * math.hypot(error, SPREAD))
            each.append([abs(main["effect"] - EFFECT) < Z * error, low < EFFECT < high, width])
        found.append(np.nanmean(each, axis=0))
    return found, np.mean(data.filter(regex=r"^y[1-9]").sum() < 5)


def coverage(seed, scale):
    rows, studies = [], []
    for kind, censored, highest, runs in (
        ("Binary", False, -1.6, 300),
        ("Binary, all rare", False, -5.3, 100),
        ("Censored", True, -1.6, 150),
    ):
        tasks = [(seed, censored, highest, run) for run in range(max(round(runs * scale), 2))]
        studies.append(len(tasks))
        found, few = zip(*run_all(calibrated, tasks, kind), strict=True)
        for count, (plain, holds, width) in zip(
            COUNTS, np.transpose(found, (1, 2, 0)), strict=True
        ):
            shares = f"{np.mean(few):.0%}", with_error(plain), with_error(holds)
            rows.append([kind, count, *shares, f"{np.mean(width):.2f}"])
    header = ["Outcomes", "Controls", "Under 5 events", "Uncalibrated", "Calibrated"]
    return (
        f"{tables.markdown([*header, 'Width'], rows)}\n\nThe percentage of {min(studies)} to "
        f"{max(studies)} studies of {ROWS:,} people whose 95% interval holds the effect. "
        f"Each log ratio's bias has mean {MEAN_BIAS} and spread {SPREAD}. "
        "The width is relative to an interval that knows those two."
    )


def corrects(task):
    seed, risk, prevalences, run = task
    rng = generator(seed, f"noise {risk}", run)
    age, frail = rng.uniform(40, 90, ROWS), rng.random(ROWS) < 0.3
    drug = 1 * (rng.random(ROWS) < age / 300 + 0.4 * frail)
    y = frail + rng.lognormal(size=ROWS)
    y = y if risk is None else 1 * (rng.random(ROWS) < risk * (0.4 + 2 * frail))
    noise = 1 * (rng.random((ROWS, 25 * len(prevalences))) < np.repeat(prevalences, 25))
    data = pd.DataFrame(noise).add_prefix("noise")
    result = krcd.test(
        data.assign(y=y, drug=drug, age=age), "y ~ drug + age", negative_outcomes=list(data)
    )
    return np.reshape([each.related for each in result.fit.corrections], (-1, 25))


def noise(seed, scale):
    prevalences, runs, cells = (0.0005, 0.002, 0.02, 0.3), max(round(40 * scale), 2), []
    for risk in (0.005, 0.02, 0.1, 0.3, None):
        found = np.hstack(
            run_all(corrects, [(seed, risk, prevalences, r) for r in range(runs)], "")
        )
        cells.extend(found)
    return (
        f"Of {25 * runs:,} controls that were pure noise, {rate(max(cells, key=np.mean))}% gave a "
        f"correction in the worst of {len(cells)} designs. Their prevalence ran from "
        f"{min(prevalences):.2%} to {max(prevalences):.0%} among {ROWS:,} people."
    )


def cost(seed, scale):
    rows, count, repeats = [], 50, max(round(3 * scale), 1)
    for kind, censored, options in (
        ("Risk difference", False, {"family": "gaussian"}),
        ("Risk ratio", False, {}),
        ("Odds ratio", False, {"family": "binomial"}),
        ("Hazard ratio", True, {}),
    ):
        data, (outcome, *terms) = people(generator(seed, kind), censored, [0.02] * count, 50_000)
        others = pd.DataFrame(generator(seed, "x").normal(size=(len(data), 3)), columns=[*"cde"])
        data, reads = data.join(others), []

        def seconds(rows, controls, outcome=outcome, options=options):
            start = time.process_time()
            krcd.test(
                rows, f"{outcome} ~ t + a + b + c + d + e", negative_outcomes=controls, **options
            )
            return time.process_time() - start

        with threadpool_limits(1):
            runs = [[seconds(data, own) for own in (None, terms)] for _ in range(repeats)]
        alone, together = np.min(runs, axis=0)
        frame, passes = dd.from_pandas(data, npartitions=1), []
        frame = frame.map_partitions(
            lambda part, reads=reads: reads.append(1) or part, meta=data[:0]
        )
        for own in (None, terms):
            reads.clear()
            seconds(frame, own)
            passes.append(len(reads))
        rows.append([kind, f"{(together - alone) / count / alone:.3f}", passes[1] - passes[0]])
    header = ["Measure", "Each control, over the study's own time", "More Dask passes, for all"]
    return f"{tables.markdown(header, rows)}\n\nCPU time with {count} controls on 50,000 rows."


if __name__ == "__main__":
    measures = {"ohdsi": ohdsi, "people": coverage, "noise": noise, "cost": cost}
    publish(__doc__, "corrections.md", measures, {"cost": "speed.md"})
