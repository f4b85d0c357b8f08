"""How long krcd takes to read a CSV file, against pandas.read_csv.

    python benchmarks/reading.py [--rows 500000] [--repeats 5] [--write]

pandas runs with its defaults, so it leaves the times as text and checks nothing.
"""

import argparse
import os
import platform
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tables

from krcd.data.files.reader import read

TIMES = {
    "2024-01-31 09:30:00": "%Y-%m-%d %H:%M:%S",
    "2024-01-31T09:30:00.250000Z": "%Y-%m-%dT%H:%M:%S.%fZ",
    "31/01/2024 09:30:00": "%d/%m/%Y %H:%M:%S",
    "01/31/2024 09:30:00 AM": "%m/%d/%Y %I:%M:%S %p",
}


def files(rows):
    """Each file's description, its table, and the format of its times."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(rows, 3)).round(4), columns=["y", "t", "x"])
    yield "Three numbers", numbers, None
    ids = [f"P{number:08d}" for number in rng.permutation(rows)]
    seconds = rng.choice(10**8, rows, replace=False).astype("m8[s]")
    study = numbers.assign(id=ids, seen=np.datetime64("2021-01-01", "us") + seconds)
    for example, spelling in TIMES.items():
        yield f"With `{example}`", study, spelling


def seconds(calls, repeats):
    """The least processor time of each call. They take turns, so that a busy spell hits all."""
    least = [np.inf] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            start = time.process_time()
            call()
            least[i] = min(least[i], time.process_time() - start)
    return least


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--write", action="store_true", help="put the result in docs/files.md")
    args = parser.parse_args()
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.csv")
        calls = [lambda: pd.read_csv(path), lambda: read(path)]
        for description, frame, spelling in files(args.rows):
            frame.to_csv(path, index=False, date_format=spelling)
            pd.testing.assert_frame_equal(read(path), frame, check_exact=True)
            base, ours = seconds(calls, args.repeats)
            print(f"{description}: {ours:.2f} s, against {base:.2f} s")
            ratios.append(ours / base)
    numbers, *times = ratios
    text = (
        f"`read` takes {numbers:.1f} times as long as `pandas.read_csv` for three numbers, and "
        f"{min(times):.1f} to {max(times):.1f} times with ids and times too. That is processor "
        f"time for {args.rows:,} rows, the least of {args.repeats} runs, with pandas "
        f"{pd.__version__} on {os.cpu_count()} {platform.machine()} cores."
    )
    print(text)
    if args.write:
        tables.write("files.md", "reading", text)


if __name__ == "__main__":
    main()
