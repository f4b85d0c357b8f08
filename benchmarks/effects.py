"""Coverage of the effect's interval and of its bounds, and false alarms of negative controls.

python benchmarks/effects.py [TABLE ...] [--scale 0.1] [--write]
"""

import designs
import numpy as np
import tables
from scipy.special import expit
from simulate import generator, publish, rate, run_all

import krcd


def curves(x):
    return np.sin(1.5 * x[:, 0]) + 0.4 * x[:, 1] ** 2


def crossed(x):
    return curves(x) + 0.5 * x[:, 0] * x[:, 2]


def spread_out(x):
    return designs.dense(x) + 0.1 * (x[:, :20] ** 2).sum(1) + np.abs(x[:, 30])


def single_index(x):
    return np.exp(0.5 * designs.summed(x))


# Words: rows, covariates, what confounds, and the options of `draw`. The effect is always 1.
DESIGNS = {
    "Continuous T, curves": (300, 3, curves, {}),
    "Binary T, curves": (300, 3, curves, {"binary": True}),
    "Continuous T, curves and a product, skewed noise": (2000, 6, crossed, {"skewed": True}),
    "Binary T, curves and a product": (20_000, 4, crossed, {"binary": True}),
    "Continuous T, a log link in 10 covariates": (20_000, 10, single_index, {}),
    "Continuous T, 40 clusters": (2000, 3, curves, {"clusters": 40}),
    "Binary T, weights": (2000, 3, curves, {"binary": True, "weighted": True}),
    "Continuous T, 50 covariates, 21 curved": (1000, 50, spread_out, {}),
    "Binary T, 50 covariates, 21 curved": (3000, 50, spread_out, {"binary": True}),
}
BOUNDS = {
    "Independent rows": {},
    "Skewed noise": {"skewed": True},
    "50 clusters": {"clusters": 50},
    "50 clusters and skewed noise": {"clusters": 50, "skewed": True},
    "Weights and skewed noise": {"weighted": True, "skewed": True},
}
RUNS = 400


def draw(rng, n, d, surface, binary=False, clusters=0, weighted=False, skewed=False, hidden=0.0):
    """A model, with a valid negative control of each kind."""
    groups = np.arange(n) % clusters if clusters else None

    def noise():
        own = designs.SHAPES["exponential" if skewed else "normal"]
        return 0.6 * own(rng, clusters)[groups] + 0.8 * own(rng, n) if clusters else own(rng, n)

    x, u = rng.normal(size=(n, d)), hidden * noise()
    cause = surface(x)
    t = 1.0 * (rng.random(n) < expit(cause - cause.mean())) if binary else cause + u + noise()
    weights = np.exp(0.4 * x[:, 1] + 0.5 * rng.normal(size=n)) if weighted else None
    y = t + cause + 0.5 * np.abs(x[:, 1]) + u + noise()
    controls = {"negative_outcomes": cause + noise(), "negative_exposures": cause + noise()}
    return krcd.KRCD(y, t, x, groups=groups, weights=weights), controls


def holds(estimate):
    return estimate.conf_int[0] < 1 < estimate.conf_int[1]


def covers(task):
    seed, name, run = task
    *shape, options = DESIGNS[name]
    effect = draw(generator(seed, name, run), *shape, **options)[0].fit().effect
    return holds(effect), holds(effect.ols)


def bound_covers(task):
    """U has half the noise's standard deviation in T and in Y, which fixes its true strengths."""
    seed, name, run = task
    model, _ = draw(generator(seed, name, run), 2000, 3, curves, hidden=0.5, **BOUNDS[name])
    analysis = model.fit().sensitivity([])
    return holds(analysis.adjusted(0.2, 0.2 / 1.2)), holds(analysis)


def control_alarms(task):
    seed, name, run = task
    *shape, options = DESIGNS[name]
    model, controls = draw(generator(seed, name, run), *shape, **options)
    return (model.fit(**controls).negative_controls.pvalue_bonferroni.min() < 0.05,)


def table_of(work, names, header, runs):
    def measure(seed, scale):
        count = max(round(runs * scale), 2)
        found = run_all(work, [(seed, name, run) for name in names for run in range(count)], "")
        events = np.array(found).reshape(len(names), count, -1)
        rows = [
            [name, f"{DESIGNS[name][0] if name in DESIGNS else 2000:,}", *map(rate, own.T)]
            for name, own in zip(names, events, strict=True)
        ]
        return tables.markdown(["Design", "N", *header], rows) + f"\n\n{count:,} runs each."

    return measure


if __name__ == "__main__":
    small = [name for name, (n, d, *_) in DESIGNS.items() if n * d < 20_000]
    measures = {
        "coverage": table_of(covers, list(DESIGNS), ["Flexible", "OLS"], RUNS),
        "bounds": table_of(
            bound_covers, list(BOUNDS), ["At the true strengths", "Unadjusted"], 4 * RUNS
        ),
        "controls": table_of(control_alarms, small, ["False alarms"], RUNS),
    }
    publish(__doc__, "effect.md", measures)
