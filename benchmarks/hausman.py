"""False alarms and detection of KRCD, ROCD and Hausman with a valid, weak and invalid instrument.

python benchmarks/hausman.py [--runs 400] [--write]
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
import tables
from designs import SHAPES
from simulate import run_all

import krcd

N = 1000
MODEL = "y ~ t + x1 + x2"
INSTRUMENTS = ("valid", "weak", "invalid")

# The outcome's shape, the confounder's distribution, and whether it reaches the outcome.
DESIGNS = {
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


def trial(task: tuple[int, int]) -> list[bool]:
    data = sample(np.random.default_rng(task), *list(DESIGNS.values())[task[0]])
    results = [krcd.test(data, MODEL), krcd.baselines.rocd(data, MODEL)]
    results += [krcd.hausman(data, MODEL, name, cov_type="HC1") for name in INSTRUMENTS]
    return [result.reject for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=400, help="samples of each design")
    parser.add_argument("--write", action="store_true", help="update docs/hausman.md")
    options = parser.parse_args()
    tasks = [(design, run) for design in range(len(DESIGNS)) for run in range(options.runs)]
    rejected = np.reshape(run_all(trial, tasks, "Trials"), (len(DESIGNS), options.runs, -1))
    rows = [
        [name, *(f"{rate:.2f}" for rate in rates)]
        for name, rates in zip(DESIGNS, rejected.mean(1), strict=True)
    ]
    header = ["Design", "KRCD", "ROCD", *(f"Hausman, {name}" for name in INSTRUMENTS)]
    text = (
        f"{tables.markdown(header, rows)}\n\nShare of {options.runs} samples of {N:,} rows "
        f"rejected at 5%. The Monte Carlo error is at most {0.5 / options.runs**0.5:.3f}."
    )
    print(text)
    if options.write:
        tables.write("hausman.md", "hausman", text)


if __name__ == "__main__":
    main()
