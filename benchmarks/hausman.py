"""Hausman's test: its false alarms, detection and coverage, and its verdicts on real studies.

python benchmarks/hausman.py [alarms detection ratios studies hausman] [--scale 1] [--write]
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import tables
from designs import SHAPES
from instrument_designs import DESIGNS, LOG_RATIO
from instrument_studies import STUDIES, rows_of
from simulate import generator, publish, rate, run_all

import krcd
from krcd.number_format import format_pvalue

NULL_RUNS = {500: 500, 4000: 200, 20_000: 60}
N = 1000
MODEL = "y ~ t + x1 + x2"
INSTRUMENTS = ("valid", "weak", "invalid")

# The outcome's shape, the confounder's distribution, and whether it reaches the outcome.
CONFOUNDERS = {
    "No confounder, linear": (False, "normal", False),
    "No confounder, curved": (True, "normal", False),
    "Gaussian confounder, linear": (False, "normal", True),
    "Skewed confounder, linear": (False, "exponential", True),
    "Binary confounder, linear": (False, "binary", True),
    "Binary confounder, curved": (True, "binary", True),
}


def sample(rng: np.random.Generator, curved: bool, shape: str, confounded: bool) -> pd.DataFrame:
    x1, x2, valid, weak, in_t, in_y, other = rng.normal(size=(7, N))
    u = SHAPES[shape](rng, N)
    t = 0.8 * x1 - 0.6 * x2 + 0.3 * valid + 0.04 * weak + u + 0.4 * in_t
    y = t + x1 + 0.5 * x2 + confounded * u + 0.5 * in_y
    if curved:
        y += 0.3 * t**2 + np.sin(2 * x1)
    # Measured with an error that is shared with the outcome's own noise.
    invalid = valid + 0.3 * in_y + 0.3 * other
    instruments = dict(zip(INSTRUMENTS, (valid, weak, invalid), strict=True))
    return pd.DataFrame({"y": y, "t": t, "x1": x1, "x2": x2, **instruments})


def rivals_trial(task):
    data = sample(np.random.default_rng(task), *list(CONFOUNDERS.values())[task[0]])
    results = [krcd.test(data, MODEL), krcd.baselines.rocd(data, MODEL)]
    results += [krcd.hausman(data, MODEL, name, cov_type="HC1") for name in INSTRUMENTS]
    return [result.reject for result in results]


def rivals(seed, scale):
    """Each sample is seeded by its own number."""
    runs, rows = max(round(400 * scale), 2), []
    for design, name in enumerate(CONFOUNDERS):
        rejected = run_all(rivals_trial, [(design, run) for run in range(runs)], name)
        rows.append([name, *(f"{share:.2f}" for share in np.mean(rejected, axis=0))])
    header = ["Design", "KRCD", "ROCD", *(f"Hausman, {name}" for name in INSTRUMENTS)]
    return (
        f"{tables.markdown(header, rows)}\n\nShare of {runs} samples of {N:,} rows "
        f"rejected at 5%. The Monte Carlo error is at most {0.5 / runs**0.5:.3f}."
    )


def pvalues(task):
    """Of each form that is asked for. One that cannot take the design gives NaN."""
    seed, name, n, hidden, run, models = task
    draw, formula, options = DESIGNS[name]
    data, found = draw(generator(seed, name, n, round(100 * hidden), run), n, hidden), []
    for model in models:
        try:
            found.append(krcd.hausman(data, formula, "z", model=model, **options or {}).pvalue)
        except krcd.OptionError:
            found.append(np.nan)
    return found


def _trials(seed, name, n, hidden, runs, *models):
    tasks = [(seed, name, n, hidden, run, models) for run in range(max(round(runs), 2))]
    return np.transpose(run_all(pvalues, tasks, name))


def _rate(found):
    return "" if np.isnan(found).all() else rate(found < 0.05)


def alarms(seed, scale):
    rows, pooled = [], {n: [] for n in NULL_RUNS}
    for name in DESIGNS:
        cells, others = [], []
        for n, runs in NULL_RUNS.items():
            models = ("flexible", *("linear", "control_function") * (n == 4000))
            flexible, *rest = _trials(seed, name, n, 0, runs * scale, *models)
            pooled[n] += list(flexible)
            cells, others = [*cells, _rate(flexible)], [*others, *map(_rate, rest)]
        rows.append([name, *others, *cells])
    rows.append(["All", "", "", *(_rate(np.array(each)) for each in pooled.values())])
    header = ["Design", "Classical, 4,000", "Control function, 4,000"]
    header += [f"Flexible, {n:,}" for n in NULL_RUNS]
    runs = ", ".join(f"{round(runs * scale):,}" for runs in NULL_RUNS.values())
    note = f"Percentages by number of rows, of {runs} samples, with their Monte Carlo errors."
    return f"{tables.markdown(header, rows)}\n\n{note}"


def detection(seed, scale):
    """The linear design has weak confounders too, at which a loss of power would show."""
    cases = [("Linear", 500, 1.5, 600), ("Linear", 4000, 0.5, 300)]
    cases += [(name, 4000, 1, 100) for name in ("Logistic", "Count", "Curved dose-response")]
    cases += [("Effect that varies", 4000, 1.5, 200), ("Censored by the instrument", 4000, 1, 50)]
    rows = []
    for name, n, hidden, runs in cases:
        found = _trials(seed, name, n, hidden, runs * scale, "linear", "flexible")
        rows.append([name, f"{n:,}", found.shape[1], *map(_rate, found)])
    return tables.markdown(["Design", "Rows", "Samples", "Classical", "Flexible"], rows)


def covers(task):
    seed, ratio, name, run = task
    draw, formula, options = DESIGNS[name]
    data = draw(generator(seed, ratio, run), 2000, 1)
    found = krcd.hausman(data, formula, "z", model="control_function", **options or {}).measures
    truth = np.exp(LOG_RATIO[ratio])
    return [*((found.lower < truth) & (truth < found.upper)), found.estimate.iloc[1]]


def ratios(seed, scale):
    runs, rows = max(round(500 * scale), 2), []
    for ratio, name in (("rate", "Count"), ("odds", "Logistic"), ("hazard", "Censored")):
        tasks = [(seed, ratio, name, run) for run in range(runs)]
        ordinary, instrumental, estimates = np.transpose(run_all(covers, tasks, name))
        figures = f"{np.exp(LOG_RATIO[ratio]):.2f}", f"{np.median(estimates):.2f}"
        rows.append([f"{ratio.capitalize()} ratio", *figures, rate(instrumental), rate(ordinary)])
    header = ["", "True", "Median instrumental", "Its interval covers", "The ordinary one covers"]
    return f"{tables.markdown(header, rows)}\n\nPercentages of {runs:,} samples of 2,000 rows."


def studies(seed, scale):
    def cell(result):
        if result is None:
            return ""
        if not getattr(result, "testable", True):
            return "untestable"
        text = format_pvalue(result.pvalue)
        return f"**{text}**" if result.reject else text

    rows = []
    for name, (about, formula, options) in STUDIES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", krcd.KRCDWarning)
            ran = krcd.compare(rows_of(name), formula, **options or {}).results
        hausman = ran["hausman"]
        forms = {form.model: form for form in hausman.forms}
        tests = [forms.get(model) for model in ("linear", "control_function", "flexible")]
        tests += [ran.get(key) for key in ("krcd", "rocd", "copula")]
        facts = f"{about} (`{name}`)", f"{hausman.nobs:,}", f"{hausman.first_stage_f:,.0f}"
        rows.append([*facts, *map(cell, tests)])
    header = ["Study", "Rows", "F", "Classical", "Control function", "Flexible"]
    return tables.markdown([*header, "KRCD", "ROCD", "Copula"], rows)


if __name__ == "__main__":
    measures = {"alarms": alarms, "detection": detection, "ratios": ratios, "studies": studies}
    publish(__doc__.splitlines()[0], "hausman.md", measures | {"hausman": rivals})
