"""False alarms and detection at alpha = 0.05, in percent, with Monte Carlo errors.

    KRCD_DATA=folder python benchmarks/calibration.py [TABLE ...] [--scale 0.1] [--write]

The Twins designs need twins.csv in that folder. In full it takes about half an hour on two cores.
"""

import sys
from functools import partial

import designs
import numpy as np
import tables
from descriptions import ABOUT
from simulate import DESIGNS, available, generator, model, publish, rate, run_all, test_alone

import krcd

# For each table: its designs, and the runs at each N.
TABLES = {
    "null": (designs.NULL | designs.INVISIBLE, {200: 300, 1000: 600, 10_000: 60}),
    "confounded": (designs.CONFOUNDED, {1000: 400}),
    "varying": (designs.VARYING_EFFECTS, {1000: 200, 5000: 40}),
    "survey": (designs.SURVEY, {1000: 600}),
    "further_null": (designs.FURTHER_NULL, {200: 200, 1000: 300, 10_000: 60}),
    "further_confounded": (designs.FURTHER_CONFOUNDED, {1000: 150}),
    "hard": (designs.HARD, {1000: 200, 10_000: 50}),
}
USUAL_ROWS = 1000
# A fault that strikes one sample in fifty hides in the rate at 5%, and stands out in this one.
FAR_TAIL = 0.001
FURTHER_COLUMNS = ("Called blind", "Paper's method")
# The manual lists the misses of these tables, and the designs that its text discusses.
ABRIDGED = ("null", "further_null", "varying", "confounded", "further_confounded")
DISCUSSED = ("twins", "twins_outcome_only", "linear_gaussian")


def verdicts_of(task):
    """The default's, the z table's, `FURTHER_COLUMNS` and the far tail's; None if refused."""
    seed, name, n, run = task
    study = model(DESIGNS[name](generator(seed, name, n, run), n))
    try:
        result = test_alone(study.study)
        paper = n == USUAL_ROWS and study.fit("paper").reject
    except krcd.DataError:
        return None
    by_table = result.pvalues_simultaneous.min() < 0.05
    return result.reject, by_table, bool(result.blind), paper, result.pvalue < FAR_TAIL


def measure(table, seed, scale):
    group, sizes = TABLES[table]
    names = available(group)
    runs = {n: max(round(count * scale), 2) for n, count in sizes.items()}
    cells = [(name, n) for name in names for n in runs]
    tasks = [(seed, name, n, run) for name, n in cells for run in range(runs[n])]
    found = {cell: [] for cell in cells}
    verdicts = run_all(verdicts_of, tasks, table)
    for (_, name, n, _), verdict in zip(tasks, verdicts, strict=True):
        if verdict is not None:
            found[name, n].append(verdict)
    columns = [(n, 0) for n in runs] + [(USUAL_ROWS, j) for j in (2, 3)]
    events = {name: [np.array(found[name, n])[:, j] for n, j in columns] for name in names}

    def row(title, columns):
        further = (f"{100 * np.mean(column):.0f}" for column in columns[len(runs) :])
        return [title, *map(rate, columns[: len(runs)]), *further]

    def is_listed(name):
        *rejected, blind, _ = (100 * np.mean(column) for column in events[name])
        if table.endswith("confounded"):
            return min(rejected) < 99
        unexpectedly_blind = blind >= 10 and table != "varying"
        return round(max(rejected), 1) > 5 or unexpectedly_blind or name in DISCUSSED

    abridged = table in ABRIDGED and "--write" in sys.argv
    rows = [row(ABOUT[name], events[name]) for name in names if not abridged or is_listed(name)]
    if table != "hard":
        mean = f"Mean of all {len(names)} designs" if abridged else "Mean"
        rows.append(row(mean, [np.concatenate(c) for c in zip(*events.values(), strict=True)]))
    header = [f"N = {n:,} ({runs[n]:,} runs)" for n in runs]
    text = tables.markdown(["Design", *header, *FURTHER_COLUMNS], rows)
    worst = min if table.endswith("confounded") else max
    by_design = worst(100 * np.array(found[name, USUAL_ROWS])[:, 1].mean() for name in names)
    if table == "hard":
        text += f"\n\nThe z table alone rejected {by_design:.0f}% in its worst design."
    else:
        default, by_table, blind = np.vstack([found[name, USUAL_ROWS] for name in names]).T[:3]
        text += (
            f"\n\nOf the {np.sum(~blind):,} runs at N = {USUAL_ROWS:,} that were not called "
            f"blind, the test rejected {rate(default[~blind])}%, "
            f"and the z table alone {rate(by_table[~blind])}% "
            f"({by_design:.0f}% in its worst design)."
        )
    if table in ("null", "further_null", "varying", "survey"):
        tail = [verdict[-1] for verdict in verdicts if verdict is not None]
        text += f"\n\nOf all {len(tail):,} p-values, {np.mean(tail):.2%} are under {FAR_TAIL}."
    refused = verdicts.count(None)
    return text + (
        f"\n\nSamples refused with an error, and left out: {refused}." if refused else ""
    )


if __name__ == "__main__":
    if not designs.twins_file():
        if "--write" in sys.argv:
            sys.exit("--write needs KRCD_DATA, or the Twins designs would be lost")
        print("KRCD_DATA is not set, so the Twins designs are left out.")
    publish(__doc__, "calibration.md", {table: partial(measure, table) for table in TABLES})
