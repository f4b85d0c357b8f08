"""False alarms and detection at alpha = 0.05, in percent, with Monte Carlo errors.

    KRCD_DATA=folder python benchmarks/calibration.py [TABLE ...] [--scale 0.1] [--write]

The Twins designs need twins.csv in that folder. In full it takes about half an hour on two cores.
"""

import argparse

import designs
import numpy as np
import tables
from simulate import DESIGNS, available, generator, model, rate, run_all

import krcd

# For each table: its designs, and the runs at each N.
TABLES = {
    "null": (designs.NULL | designs.INVISIBLE, {200: 500, 1000: 1000, 10_000: 200}),
    "confounded": (designs.CONFOUNDED, {1000: 500}),
    "survey": (designs.SURVEY, {1000: 500}),
    "further_null": (designs.FURTHER_NULL, {200: 400, 1000: 400, 10_000: 50}),
    "further_confounded": (designs.FURTHER_CONFOUNDED, {1000: 200}),
    "hard": (designs.HARD, {1000: 200, 10_000: 50}),
}
PAPER_ROWS = 1000


def rejects(task):
    """Whether each method rejects; None for a sample that is refused, as with a constant column."""
    seed, name, n, run = task
    study = model(DESIGNS[name](generator(seed, name, n, run), n))
    try:
        return study.fit().reject, n == PAPER_ROWS and study.fit("paper").reject
    except krcd.DataError:
        return None


def measure(table, seed, scale):
    group, sizes = TABLES[table]
    names = available(group)
    runs = {n: max(round(count * scale), 2) for n, count in sizes.items()}
    cells = [(name, n) for name in names for n in runs]
    tasks = [(seed, name, n, run) for name, n in cells for run in range(runs[n])]
    found = {cell: [] for cell in cells}
    verdicts = run_all(rejects, tasks, table)
    for (_, name, n, _), verdict in zip(tasks, verdicts, strict=True):
        if verdict is not None:
            found[name, n].append(verdict)
    columns = [(n, 0) for n in runs] + [(PAPER_ROWS, 1)]
    events = {
        name: [np.array(found[name, n])[:, method] for n, method in columns] for name in names
    }
    rows = [[f"`{name}`", *map(rate, events[name])] for name in names]
    if table != "hard":
        pooled = [np.concatenate(column) for column in zip(*events.values(), strict=True)]
        rows.append(["Mean", *map(rate, pooled)])
    header = [f"N = {n:,} ({runs[n]:,} runs)" for n in runs]
    text = tables.markdown(["Design", *header, f"Paper's method, N = {PAPER_ROWS:,}"], rows)
    refused = verdicts.count(None)
    return text + (
        f"\n\nSamples refused with an error, and left out: {refused}." if refused else ""
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the runs")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    if not designs.twins_file():
        if arguments.write:
            parser.error("--write needs KRCD_DATA, or the Twins designs would be lost")
        print("KRCD_DATA is not set, so the Twins designs are left out.")
    for table in arguments.tables or TABLES:
        text = measure(table, arguments.seed, arguments.scale)
        print(f"\n{table}\n\n{text}", flush=True)
        if arguments.write:
            tables.write("calibration.md", table, text)


if __name__ == "__main__":
    main()
