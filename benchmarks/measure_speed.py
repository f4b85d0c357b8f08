"""The time and memory of a study with events, beside a continuous one, and Cox's fit beside R's.

python benchmarks/measure_speed.py [--scale 0.1] [--write]
"""

import shutil
import subprocess
import tempfile
import time
import tracemalloc

import numpy as np
import pandas as pd
import tables
from simulate import generator, publish

import krcd
from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.likelihood.cox import Cox
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors, sample_of

ROWS, REPEATS = 1_000_000, 2
RIGHT = " + ".join("tabcdefghij")
COXPH = f"""
d <- read.csv(commandArgs(TRUE))
fit <- function() survival::coxph(survival::Surv(time, y) ~ {RIGHT}, d)
cat(min(replicate({REPEATS}, system.time(fit())[["elapsed"]])), coef(fit())[["t"]])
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


def cox_alone(frame):
    """From the frame to the treatment's coefficient, as `coxph` goes."""
    rows = krcd.KRCD.from_formula(f"Surv(time, y) ~ {RIGHT}", frame).study.rows
    summary = summarize_columns(rows, False)
    predictors = Predictors.linear(summary)

    def family(own):
        return Cox(predictors, lambda block: (block.time, block.y > 0), own)

    start = flat_start(predictors, 0, range(len(predictors)))
    fit = maximise(family, predictors, start, rows, sample_of(rows, summary, False))
    return fit.coefficients[-1] * predictors.per_treatment


def beside_coxph(frame):
    if shutil.which("Rscript") is None:
        return ""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        said = subprocess.check_output(["Rscript", "-e", COXPH, file.name], text=True)
    theirs, coefficient = map(float, said.split())
    assert np.isclose(cox_alone(frame), coefficient, rtol=1e-4)
    ours = seconds(lambda: cox_alone(frame))
    return f" Cox's model as written takes {ours / theirs:.2f} of the time of R's `coxph`."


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
    return tables.markdown(header, rows) + f"\n\n{n:,} rows and 10 covariates.{beside_coxph(frame)}"


if __name__ == "__main__":
    publish(__doc__, "measures.md", {"speed": speed})
