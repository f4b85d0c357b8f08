"""The corrections, in simulations and where the truth is known.

    KRCD_DATA=folder python benchmarks/corrections.py [TABLE ...] [--scale 0.1] [--write]

It takes about six minutes of one core.
"""

from functools import cache

import numpy as np
import pandas as pd
import tables
from known_truth import STUDIES, TRIALS
from simulate import generator, publish, rate, run_all

import krcd
from krcd.effects.corrections.correction import METHODS
from krcd.number_format import format_pvalue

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
    runs, rows = max(round(500 * scale), 2), []
    for design, holding in DESIGNS.items():
        for sampling in SAMPLING:
            tasks = [(seed, design, sampling, run) for run in range(runs)]
            shares = map(rate, np.transpose(run_all(covered, tasks, design)))
            cells = zip(("uncorrected", *METHODS, "bracket"), shares, strict=True)
            rows.append([design, sampling, *(f"**{s}**" if m in holding else s for m, s in cells)])
    table = tables.markdown(["Design", "Rows", "Uncorrected", *NAMES, "Bracket"], rows)
    return (
        f"{table}\n\nThe percentage of {runs} samples of {N:,} rows in which the 95% interval "
        "holds the effect. It is bold where the method's assumption is true."
    )


@cache
def analyses():
    """For the observational rows and the randomised: each study's name, result and truth."""
    return {
        kind: [(name, study, study.test(kind), study.truth(kind)) for name, study in some.items()]
        for kind, some in (("observational", STUDIES), ("trial", TRIALS))
    }


def tallied(header, cells_of, total):
    """A table for each kind of rows. A cell is its text, and a verdict to count or None."""
    parts = []
    for kind, found in analyses().items():
        cells = [cells_of(kind, *analysis[1:]) for analysis in found]
        rows = [[a[0], *(text for text, _ in row)] for a, row in zip(found, cells, strict=True)]
        counted = [[v for _, v in column if v is not None] for column in zip(*cells, strict=True)]
        rows.append([total, *(f"{sum(v)} of {len(v)}" if v else "" for v in counted)])
        title = "Observational rows" if kind == "observational" else "Randomised rows"
        parts.append(tables.markdown([title, *header], rows))
    return "\n\n".join(parts)


def checks(seed, scale):
    def cell(pvalue, blind=False):
        if pvalue is None:
            return "", None
        text = f"**{format_pvalue(pvalue)}**" if pvalue < 0.05 else format_pvalue(pvalue)
        return text + " (blind)" * bool(blind), pvalue < 0.05

    def cells(kind, study, result, truth):
        low, high = result.effect.conf_int
        biased, controls = not low <= truth[0] <= high, result.negative_controls.pvalue
        try:
            rocd = krcd.baselines.rocd(study.rows(kind), study.formula(kind))
        except krcd.DataError:  # every column has two values
            rocd = None
        return [
            (f"{result.nobs:,}", None),
            ("yes" if biased else "no", biased),
            cell(result.pvalue, result.blind),
            cell(rocd and rocd.pvalue, rocd and rocd.blind),
            *(cell(controls.get(name)) for name in (study.control, study.exposure)),
        ]

    header = ["N", "Misses the truth", "KRCD", "ROCD", "Control outcome", "Control exposure"]
    return tallied(header, cells, "Count")


def intervals(seed, scale):
    def cells(kind, study, result, truth):
        def cell(limits):
            if limits is None:
                return "", None
            holds, (low, high) = limits[0] <= truth[0] <= limits[1], map(figure, limits)
            return f"{low} to {high}" if holds else f"**{low} to {high}**", holds

        frame = result.corrected
        found = {} if frame is None else {r.method: (r.lower, r.upper) for r in frame.itertuples()}
        every = [result.effect.conf_int, result.bracket, *map(found.get, METHODS)]
        return [("{} ({})".format(*map(figure, truth)), None), *map(cell, every)]

    return tallied(["Truth (error)", "Uncorrected", "Bracket", *NAMES], cells, "Holds the truth")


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
