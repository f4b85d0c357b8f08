"""Time large studies beside DoubleML with LightGBM, and beside release 0.3.0.

    python benchmarks/large_studies.py [confounded] [codes] [--cpu] [--write]

Each fit is made once, in a process of its own. The time is by the clock, on every core. With
`--cpu` it is processor time on one thread, which a busy machine disturbs less. It needs the `dev`
extra, and about 8 GB.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tables
from large_designs import claims_study, confounded_study

HERE, RELEASE, RELEASED_COLUMNS = Path(__file__).resolve().parent, "d0b5215", 500
CASES = {
    "confounded": {
        "A binary confounder": (confounded_study, 1_000_000),
        "A skewed confounder": (partial(confounded_study, skewed=True), 1_000_000),
    },
    "codes": {
        "490 codes, a continuous outcome": (partial(claims_study, codes=490, binary=False), 20_000),
        "490 codes, a binary outcome": (partial(claims_study, codes=490), 20_000),
        "2,000 codes, a binary outcome": (partial(claims_study, codes=2000), 100_000),
    },
}


def with_krcd(data, formula):
    import krcd

    krcd.test(data, formula, progress=False)


def with_double_ml(data, _formula):
    """The effect alone, at the defaults: the IRM for a binary treatment, and otherwise the PLR."""
    from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR
    from lightgbm import LGBMClassifier, LGBMRegressor

    jobs = int(os.environ.get("OMP_NUM_THREADS", -1))
    kinds = [LGBMClassifier if data[name].nunique() == 2 else LGBMRegressor for name in "yt"]
    model = DoubleMLIRM if kinds[1] is LGBMClassifier else DoubleMLPLR
    model(DoubleMLData(data, "y", "t"), *(kind(verbose=-1, n_jobs=jobs) for kind in kinds)).fit()


def measure(table, case, fit, clock):
    """The seconds, the MB by which the process's peak memory grew, and the data's columns."""
    warnings.simplefilter("ignore")
    (design, rows), work, clock = CASES[table][case], globals()[fit], getattr(time, clock)
    work(*confounded_study(np.random.default_rng(0), 1000))  # so that no import is measured
    data, formula = design(np.random.default_rng(0), rows)[:2]
    if work is with_double_ml:  # which takes no sparse columns
        data = data.apply(np.asarray)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, clock()
    work(data, formula)
    seconds, grown = clock() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, grown / (1e6 if sys.platform == "darwin" else 1e3), data.shape[1]


def in_process(package, cpu, *arguments):
    arguments += ("process_time" if cpu else "perf_counter",)
    script = f"import json, large_studies as s; print(json.dumps(s.measure{arguments!r}))"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") if cpu else {}
    environment = os.environ | threads | {"PYTHONPATH": str(package)}
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, cwd=HERE, env=environment))


def timed(table, released, cpu):
    rows = []
    for case, (_, nobs) in CASES[table].items():
        own, memory, columns = in_process(HERE.parent, cpu, table, case, "with_krcd")
        then = "Refused"
        if columns <= RELEASED_COLUMNS:
            then = f"{own / in_process(released, cpu, table, case, 'with_krcd')[0]:.2f}"
        peer = in_process(HERE.parent, cpu, table, case, "with_double_ml")[0]
        rows.append([case, f"{nobs:,}", f"{own:.1f} s", then, f"{own / peer:.2f}", f"{memory:.0f}"])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    time_heading = "CPU time, one thread" if cpu else f"Time on {os.cpu_count()} cores"
    header = ["Study", "N", time_heading, "Over 0.3.0's", "Over DoubleML's", "MB"]
    return tables.markdown(header, rows)


def main():
    from speed_against import installed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(CASES)}; both by default")
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--release", default=RELEASE, help="its commit, or a folder with it built")
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(CASES):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(CASES)}")
    with installed(arguments.release) as released:
        for table in arguments.tables or CASES:
            print(f"\n{(text := timed(table, released, arguments.cpu))}", flush=True)
            if arguments.write:
                tables.write("speed.md", table, text)


if __name__ == "__main__":
    main()
