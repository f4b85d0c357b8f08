"""The corrections, in simulations and where the truth is known.

    KRCD_DATA=folder python benchmarks/corrections.py [TABLE ...] [--scale 0.1] [--write]

It takes about six minutes of one core.
"""

from functools import cache

import numpy as np
import pandas as pd
import tables
from known_truth import STUDIES, TRIALS, further
from simulate import generator, publish, rate, run_all

import krcd
from krcd.effects.corrections.correction import METHODS

N, CLUSTERS, EFFECT = 1000, 40, 1.0
NAMES = ["Adjusted", "Equal confounding", "Difference in differences", "Proximal"]
SAMPLING = {"independent": {}, f"{CLUSTERS} clusters": {"groups": "site"}}
# The intervals whose assumption holds in each design.
DESIGNS = {
    "A noisy earlier outcome": (*METHODS[1:], "bracket"),
    "Selection on the earlier outcome": ("adjusted", "bracket"),
    "A confounder that grows": ("proximal",),
}


def noises(rng, count, clustered):
    """Standard normal columns. In clusters, 30% of each one's variance is the cluster's."""
    own, shared = rng.normal(size=(count, N)), rng.normal(size=(count, CLUSTERS))
    return 0.7**0.5 * own + 0.3**0.5 * shared[:, np.arange(N) % CLUSTERS] if clustered else own


def earlier_outcome(rng, design, clustered):
    a, b, u, in_t, in_y, in_p, in_z = noises(rng, 7, clustered)
    curve = np.abs(a) + 0.5 * b
    p = curve + u + in_p
    chosen_on = p - curve if design.startswith("Selection") else u
    t = 1.0 * (0.5 * curve + 0.7 * chosen_on + in_t > 0.4)
    y = EFFECT * t + 1.5 * curve + (2 * u + 0.5 * in_y if design.endswith("grows") else u + in_y)
    columns = {"y": y, "t": t, "a": a, "b": b, "p": p, "z": u + in_z}
    return pd.DataFrame(columns).assign(site=np.arange(N) % CLUSTERS)


def covered(task):
    seed, design, sampling, run = task
    options = SAMPLING[sampling]
    rows = earlier_outcome(generator(seed, design + sampling, run), design, bool(options))
    result = krcd.test(rows, "y ~ t + a + b", pre_outcome="p", negative_exposures="z", **options)
    (found,) = result.fit.corrections
    limits = [found.at_level(name, 0.05).conf_int for name in ("uncorrected", *METHODS)]
    return [low <= EFFECT <= high for low, high in (*limits, found.bracket(0.05))]


def coverage(seed, scale):
    runs, rows, uncorrected = max(round(500 * scale), 2), [], []
    for design, holding in DESIGNS.items():
        for sampling in SAMPLING:
            tasks = [(seed, design, sampling, run) for run in range(runs)]
            plain, *corrected = np.transpose(run_all(covered, tasks, design))
            uncorrected.append(100 * plain.mean())
            cells = zip((*METHODS, "bracket"), map(rate, corrected), strict=True)
            rows.append([design, sampling, *(f"**{s}**" if m in holding else s for m, s in cells)])
    table = tables.markdown(["Design", "Rows", *NAMES, "Bracket"], rows)
    return (
        f"{table}\n\nThe percentage of {runs} samples of {N:,} rows in which the 95% interval "
        "holds the effect. It is bold where the method's assumption is true. "
        f"Uncorrected, it is at most {max(uncorrected):.1f}."
    )


@cache
def analyses():
    """For each set: every study's name, kind of rows, result as a difference, and truth."""
    sets = {
        "First analyses": ("observational", STUDIES),
        "Further analyses": ("observational", further()),
        "Randomised rows": ("trial", TRIALS),
    }
    return {
        title: [
            (name, kind, study, study.test(kind, family="gaussian"), study.truth(kind))
            for name, study in some.items()
        ]
        for title, (kind, some) in sets.items()
    }


def tallies(cells_of):
    """For each set, each study's cells and each column's count. A cell is its text, and a verdict
    to count or None."""
    for title, found in analyses().items():
        cells = {name: cells_of(*analysis) for name, *analysis in found}
        columns = zip(*cells.values(), strict=True)
        counted = [[v for _, v in column if v is not None] for column in columns]
        yield title, cells, [f"{sum(v)} of {len(v)}" if v else "" for v in counted]


def checks(seed, scale):
    def cells(kind, study, result, truth):
        low, high = result.effect.conf_int
        controls = result.negative_controls.pvalue
        try:
            rocd = krcd.baselines.rocd(study.rows(kind), study.formula(kind)).pvalue
        except krcd.DataError:  # every column has two values
            rocd = None
        pvalues = result.pvalue, rocd, *map(controls.get, (study.control, study.exposure))
        return not low <= truth[0] <= high, [None if p is None else p < 0.05 for p in pvalues]

    rows = []
    for title, found in analyses().items():
        verdicts = [cells(*analysis[1:]) for analysis in found]
        for missed in (True, False):
            if own := [flags for biased, flags in verdicts if biased == missed]:
                counted = [
                    [v for v in column if v is not None] for column in zip(*own, strict=True)
                ]
                counts = (f"{sum(v)} of {len(v)}" if v else "" for v in counted)
                rows.append([title, "misses" if missed else "holds", *counts])
    header = ["", "The ordinary interval", "KRCD", "ROCD", "Control outcome", "Control exposure"]
    return tables.markdown(header, rows)


def intervals(seed, scale):
    def cell(limits, truth):
        if limits is None:
            return "", None
        holds, (low, high) = limits[0] <= truth <= limits[1], map(figure, limits)
        return f"{low} to {high}" if holds else f"**{low} to {high}**", holds

    def limits(frame):
        return None if frame is None else (frame.lower[0], frame.upper[0])

    def cells(kind, study, result, truth):
        frame, as_ratio = result.corrected, ("", None)
        found = {} if frame is None else {r.method: (r.lower, r.upper) for r in frame.itertuples()}
        if "risk_ratio" in set(result.measures.measure):
            treated = result.arms.filter(like="adjusted").iloc[1, 0]
            as_ratio = cell(limits(study.test(kind).calibrated), treated / (treated - truth[0]))
        every = [result.effect.conf_int, limits(result.calibrated), result.bracket]
        every = [cell(own, truth[0]) for own in (*every, *map(found.get, METHODS))]
        return [("{} ({})".format(*map(figure, truth)), None), *every, as_ratio]

    header = ["Truth (error)", "Uncorrected", "Calibrated", "Bracket"]
    rows, counts = [], []
    for title, found, counted in tallies(cells):
        counts.append([title, *counted[1:]])
        if title != "Randomised rows":
            rows += [[name, *(text for text, _ in own[:3])] for name, own in found.items()]
    names = ["Holds the truth", *header[1:], *NAMES, "Calibrated, as a risk ratio"]
    turned = zip(names, *counts, strict=True)
    return f"{tables.markdown(next(turned), turned)}\n\n{tables.markdown(['', *header[:3]], rows)}"


def figure(value):
    return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.{2 if abs(value) >= 0.1 else 3}f}"


if __name__ == "__main__":
    measures = {
        "coverage": coverage,
        "checks": checks,
        "intervals": intervals,
    }
    pages = {"checks": "real-data.md", "intervals": "real-data.md"}
    publish(__doc__, "corrections.md", measures, pages)
