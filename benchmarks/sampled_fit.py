"""How far a large study's test moves because its outcome is fitted from a sample of the rows.

python benchmarks/sampled_fit.py [--scale 0.1] [--write]
"""

from unittest import mock

import numpy as np
from simulate import DESIGNS, generator, model, publish, run_all, test_alone

from krcd.engine import sampled_gram

ROWS, RUNS = 250_000, 6
NAMES = (
    "interacting",
    "heavy_tails",
    "log_link",
    "binary_treatment",
    "rare_outcome",
    "rare_levels",
)


def both_ways(task):
    seed, name, run = task
    study = model(DESIGNS[name](generator(seed, name, ROWS, run), ROWS)).study
    quick = test_alone(study)
    with mock.patch.object(sampled_gram, "MIN_ROW_RATIO", np.inf):
        exact = test_alone(study)
    return np.mean((quick.zvalues - exact.zvalues) ** 2), quick.reject, exact.reject


def sampled(seed, scale):
    tasks = [(seed, name, run) for name in NAMES for run in range(max(round(RUNS * scale), 1))]
    squares, quick, exact = np.array(run_all(both_ways, tasks, "Sampling", chunk=1)).T
    return (
        f"In {len(tasks)} studies of {ROWS:,} rows with no confounder, from {len(NAMES)} designs, "
        f"the sample moved the z-scores by {squares.mean() ** 0.5:.2f} (root mean square). The "
        f"test rejected {quick.sum():.0f} of them with the sample, and {exact.sum():.0f} without."
    )


if __name__ == "__main__":
    publish(__doc__, "speed.md", {"sampled": sampled})
