"""Claims studies with many sparse codes: the intervals' coverage, and the test's false alarms.

python benchmarks/claims.py [--scale 0.1] [--write]
"""

import numpy as np
import tables
from large_designs import CONFOUNDING, claims_study
from simulate import generator, publish, rate, run_all, test_alone

import krcd
from krcd.effects.adjustment import adjust_study
from krcd.effects.tables import measure_records

# Rows, codes and runs.
FOR_COVERAGE, FOR_ALARMS = (20_000, 2000, 100), (4000, 400, 500)
MEASURES = {"difference": "Risk difference", "risk_ratio": "Risk ratio", "odds_ratio": "Odds ratio"}


def drawn(seed, run, rows, codes):
    data, _, truth = claims_study(generator(seed, "claims", rows, run), rows, codes)
    y, t, *x = (np.asarray(column) for _, column in data.items())
    return krcd.KRCD(y, t, np.transpose(x)).study, truth


def covered(task):
    """Whether each row's interval holds the truth, without the time that the test takes."""
    study, truth = drawn(*task)
    found = measure_records(adjust_study(study, "HC2", False, measures=True), study.labels, 0.05)
    return {
        (r["measure"], r["model"]): r["lower"] < truth[r["measure"]] < r["upper"] for r in found
    }


def rejected(task):
    return test_alone(drawn(*task)[0]).reject


def claims(seed, scale):
    def each(work, rows, codes, runs):
        tasks = [(seed, run, rows, codes) for run in range(max(round(runs * scale), 1))]
        about = f"{len(tasks)} studies of {rows:,} people with {codes:,} codes"
        return run_all(work, tasks, work.__name__, chunk=1), about

    (held, large), (alarms, small) = each(covered, *FOR_COVERAGE), each(rejected, *FOR_ALARMS)
    rows = [
        [model.capitalize(), *(rate([run[name, model] for run in held]) for name in MEASURES)]
        for model in ("flexible", "formula")
    ]
    return (
        f"False alarms were {rate(alarms)}% in {small}. This is the percentage of 95% intervals "
        f"that held the truth in {large}, of which {CONFOUNDING} confound:\n\n"
    ) + tables.markdown(["Model", *MEASURES.values()], rows)


if __name__ == "__main__":
    publish(__doc__, "speed.md", {"claims": claims})
