"""The time and memory of a study with events, beside a continuous one, and Cox's fit beside R's.

python benchmarks/measure_speed.py [speed] [cox] [--scale 0.1] [--write]
"""

import subprocess
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import tables
from simulate import generator, publish

import krcd
from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.likelihood.cox import Cox, recorded_follow_up
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors, sample_of

ROWS, REPEATS = 1_000_000, 2
RIGHT = " + ".join("tabcdefghij")
COXPH = """
library(survival)
given <- commandArgs(TRUE)
names <- strsplit(given[2], " ")[[1]]
values <- readBin(given[1], "double", file.size(given[1]) / 8)
d <- setNames(as.data.frame(matrix(values, ncol = length(names), byrow = TRUE)), names)
for (formula in given[-(1:2)]) {
  took <- system.time(fit <- coxph(as.formula(formula), d))
  cat(took[["user.self"]] + took[["sys.self"]], coef(fit)[["t"]], fill = TRUE)
}
"""


def cohort(seed, n, treatment):
    """A censored, a binary and a continuous outcome. All is linear, so the last costs its least."""
    rng = generator(seed, "speed")
    x = rng.normal(size=(10, n))
    score = np.linspace(0.5, 0, 10) @ x
    t = score + rng.logistic(size=n)
    t = 1 * (t > 0.4) if treatment == "binary" else t / 2
    level = score - 0.4 * t + rng.logistic(size=n)
    life, end = rng.exponential(8 / np.exp(0.5 * score - 0.4 * t)), rng.uniform(1, 8, n)
    outcomes = {"level": level, "ill": 1 * (level > 0.8), "y": 1 * (life < end)}
    covariates = dict(zip("abcdefghij", x, strict=True))
    return pd.DataFrame({**covariates, **outcomes, "t": t, "time": np.minimum(life, end)})


def seconds(work):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(REPEATS))


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def cox_alone(frame, formula):
    """From the frame to the treatment's coefficient, as `coxph` goes."""
    study = krcd.KRCD.from_formula(formula, frame).study
    rows = study.without_follow_up_columns().rows
    summary = summarize_columns(rows, False)
    predictors = Predictors.linear(summary)
    start = flat_start(predictors, 0, range(len(predictors)))
    family = partial(Cox, predictors, recorded_follow_up)
    fit = maximise(family, predictors, start, rows, sample_of(rows, summary, False))
    return fit.coefficients[-1] * predictors.per_treatment


def cox(seed, scale):
    n = round(ROWS * scale)
    frame = cohort(seed, n, "binary")
    frame["start"] = generator(seed, "entry").uniform(40, 70, n).round(2)
    frame["stop"] = frame.start + frame.time + 0.01
    formulas = [f"Surv({times}, y) ~ {RIGHT}" for times in ("time", "start, stop")]
    with tempfile.NamedTemporaryFile() as file:
        frame.to_numpy(np.float64).tofile(file.name)
        command = ["Rscript", "-e", COXPH, file.name, " ".join(frame), *formulas]
        said = subprocess.check_output(command, text=True).splitlines()
    shares = []
    for formula, line in zip(formulas, said, strict=True):
        theirs, coefficient = map(float, line.split())
        start = time.process_time()
        assert np.isclose(cox_alone(frame, formula), coefficient, rtol=1e-5)
        shares.append((time.process_time() - start) / theirs)
    return (
        f"At {n:,} rows, Cox's model as written takes {shares[0]:.2f} of the processor time of R's "
        f"`coxph`, and {shares[1]:.2f} with start and stop times."
    )


def speed(seed, scale):
    n, rows = round(ROWS * scale), []
    studies = {
        "Continuous": ("level", {}),
        "Binary": ("ill", {}),
        "Censored": ("Surv(time, y)", {"horizon": 4}),
    }
    for treatment in ("dose", "binary"):
        frame, costs = cohort(seed, n, treatment), []
        for name, (left, options) in studies.items():

            def work(frame=frame, left=left, options=options):
                krcd.test(frame, f"{left} ~ {RIGHT}", progress=False, **options)

            costs.append(np.array([seconds(work), megabytes(work)]))
            ratios = (f"{ratio:.1f}" for ratio in costs[-1] / costs[0])
            rows.append(
                [
                    treatment.capitalize(),
                    name,
                    f"{costs[-1][0]:.1f}",
                    f"{costs[-1][1]:.0f}",
                    *ratios,
                ]
            )
    header = ["Treatment", "Outcome", "Seconds", "MB", "Time, as a ratio", "Memory, as a ratio"]
    return tables.markdown(header, rows) + f"\n\n{n:,} rows and 10 covariates."


if __name__ == "__main__":
    publish(__doc__, "measures.md", {"speed": speed, "cox": cox})
