"""The time and memory of this checkout over those of another commit, taking turns in one run.

python benchmarks/speed_against.py COMMIT
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import tables
from speed import BANDWIDTH, STUDIES, fit, megabytes, sample, seconds, shown

ROOT, ROUNDS = Path(__file__).resolve().parent.parent, 2
CASES = [
    ("quadratic", 1000, {"method": "paper", "n_basis": 999}),
    ("quadratic", 1_000_000, {"method": "paper", "n_basis": 40}),
    ("quadratic", 1_000_000, {"method": "paper", "n_basis": 200, "bandwidth": BANDWIDTH}),
    *((name, n, {}) for n in (1000, 1_000_000) for name in STUDIES),
]


def measure(case, with_memory):
    name, n, options = CASES[case]
    fit(sample(name, 1000), **options)  # so that no import is measured
    data = sample(name, n)

    def work():
        return fit(data, **options)

    return seconds(work, budget=1)[0], megabytes(work) if with_memory else None


def in_process(package, case, with_memory):
    script = f"import json, speed_against as s; print(json.dumps(s.measure({case}, {with_memory})))"
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, cwd=ROOT / "benchmarks", env=environment))


@contextmanager
def installed(commit):
    """A folder that holds that commit's package. `commit` may itself be such a folder."""
    if Path(commit, "krcd").is_dir():
        yield Path(commit).resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.check_call([*install, folder, f"git+{ROOT.as_uri()}@{commit}"])
        yield folder


def main(commit):
    rows = []
    with installed(commit) as other:
        for case, (name, n, options) in enumerate(CASES):
            turns = [[in_process(p, case, not r) for p in (ROOT, other)] for r in range(ROUNDS)]
            now, then = (min(turn[side][0] for turn in turns) for side in (0, 1))
            times, memory = (shown(now), shown(then)), (own[1] for own in turns[0])
            rows.append([name, f"{n:,}", options or "", *times, f"{now / then:.2f}", *memory])
    header = ["Design", "N", "Options", "Now", commit, "Ratio", "MB now", "MB then"]
    print(tables.markdown(header, rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
