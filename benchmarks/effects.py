"""Coverage of the effect's interval and of its bounds, and false alarms of negative controls.

python benchmarks/effects.py [TABLE ...] [--scale 0.1] [--write]
"""

import designs
import numpy as np
import tables
from scipy.special import expit
from simulate import generator, publish, rate, run_all

import krcd
from krcd.effects.adjustment import adjust_study
from krcd.options import resolve


def curves(x):
    return np.sin(1.5 * x[:, 0]) + 0.4 * x[:, 1] ** 2


def crossed(x):
    return curves(x) + 0.5 * x[:, 0] * x[:, 2]


def spread_out(x):
    return designs.dense(x) + 0.1 * (x[:, :20] ** 2).sum(1) + np.abs(x[:, 30])


def single_index(x):
    return np.exp(0.5 * designs.summed(x))


def step(x):
    return 2.0 * (x[:, 0] > 0.4)


def retired(x):
    """Age 65, where ages are whole years."""
    return 2.0 * (x[:, 0] >= 65)


def corner(x):
    return step(x) * (x[:, 1] < 0.2)


def slight_corner(x):
    """Near the least that the search finds in 2,000 rows, which is where it leaves most bias."""
    return corner(x) / 4


def three_way(x):
    return x[:, 0] * x[:, 2] * x[:, 3]


def slopes_by_level(x):
    return x[:, 0] * (x[:, 3:] @ np.sin(np.arange(1, 20)))


def oblique(x):
    return 2.0 * (x[:, 0] + x[:, 1] > 0.5)


def risk_score(x):
    return 2.0 * (x[:, :4].sum(1) > 1) + x[:, 0] - x[:, 1]


def with_age(rng, x):
    return np.c_[rng.integers(40, 90, len(x)), x[:, 1:]]


def with_factor(rng, x):
    return np.c_[x, rng.integers(20, size=(len(x), 1)) == np.arange(1, 20)]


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
SIZES = (2000, 20_000, 200_000)
ROUGH = {
    **{f"A threshold in age {n}": (n, 3, retired, {"coded": with_age}) for n in SIZES},
    **{f"A threshold in a number {n}": (n, 3, step, {}) for n in SIZES},
    **{f"Thresholds in a pair {n}": (n, 5, corner, {}) for n in SIZES},
    "The same, a quarter as high": (2000, 5, slight_corner, {}),
    "Thresholds in a pair, binary T": (2000, 5, corner, {"binary": True}),
    "A 20-level factor times a number": (2000, 3, slopes_by_level, {"coded": with_factor}),
    "A product of three numbers": (2000, 8, three_way, {}),
    "A threshold in a sum of two numbers": (2000, 4, oblique, {}),
    "A threshold in a sum of four numbers": (2000, 4, risk_score, {}),
}
BOUNDS = {
    "Independent rows": {},
    "Skewed noise": {"skewed": True},
    "50 clusters": {"clusters": 50},
    "50 clusters and skewed noise": {"clusters": 50, "skewed": True},
    "Weights and skewed noise": {"weighted": True, "skewed": True},
}
RUNS = 400


def draw(
    rng,
    n,
    d,
    surface,
    binary=False,
    clusters=0,
    weighted=False,
    skewed=False,
    hidden=0.0,
    coded=None,
):
    """A model, with a valid negative control of each kind."""
    groups = np.arange(n) % clusters if clusters else None

    def noise():
        own = designs.SHAPES["exponential" if skewed else "normal"]
        return 0.6 * own(rng, clusters)[groups] + 0.8 * own(rng, n) if clusters else own(rng, n)

    x, u = rng.normal(size=(n, d)), hidden * noise()
    x = coded(rng, x) if coded else x
    cause = surface(x)
    t = 1.0 * (rng.random(n) < expit(cause - cause.mean())) if binary else cause + u + noise()
    weights = np.exp(0.4 * x[:, 1] + 0.5 * rng.normal(size=n)) if weighted else None
    y = t + cause + 0.5 * np.abs(x[:, 1]) + u + noise()
    controls = {"negative_outcomes": cause + noise(), "negative_exposures": cause + noise()}
    return krcd.KRCD(y, t, x, groups=groups, weights=weights), controls


def holds(estimate):
    return estimate.conf_int[0] < 1 < estimate.conf_int[1]


def effect_alone(model):
    """The default fit's effect, without the time that the test takes."""
    cov_type = resolve(model.study.rows).cov_type
    return adjust_study(model.study, cov_type, False).effect(0.05)


def covers(task):
    seed, name, run = task
    *shape, options = (DESIGNS | ROUGH)[name]
    effect = effect_alone(draw(generator(seed, name, run), *shape, **options)[0])
    return holds(effect), holds(effect.ols), effect.estimate - 1


def coverage_of(studies, runs):
    """`runs` gives their number from the rows."""

    def measure(seed, scale):
        rows, ols_covers = [], []
        for name, (n, *_) in studies.items():
            count = max(round(runs(n) * scale), 2)
            tasks = [(seed, name, run) for run in range(count)]
            flexible, ols, errors = np.array(run_all(covers, tasks, "")).T
            error = f"{np.mean(errors**2) ** 0.5:.3g}"
            words = name.removesuffix(f" {n}")
            rows.append([words, f"{n:,}", rate(flexible), error])
            if ols.any():
                ols_covers.append(f'"{words}" ({rate(ols)})')
        table = tables.markdown(["Design", "N", "Coverage", "RMS error"], rows)
        exceptions = f", except in {', '.join(ols_covers)}" if ols_covers else ""
        return f"{table}\n\nOLS has a coverage of 0{exceptions}."

    return measure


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


def ranges_of(work, names, sentence, runs):
    """`sentence` has a place for each of `work`'s answers: its lowest to its highest rate."""

    def measure(seed, scale):
        count = max(round(runs * scale), 2)
        found = run_all(work, [(seed, name, run) for name in names for run in range(count)], "")
        answers = np.array(found).reshape(len(names), count, -1).transpose(2, 0, 1)
        ends = [(min(each, key=np.mean), max(each, key=np.mean)) for each in answers]
        ranges = [f"{rate(lowest)}% to {rate(highest)}%" for lowest, highest in ends]
        return f"{sentence.format(*ranges)}, in {len(names)} designs of {count:,} runs."

    return measure


if __name__ == "__main__":
    small = [name for name, (n, d, *_) in DESIGNS.items() if n * d < 20_000]
    measures = {
        "coverage": coverage_of(DESIGNS, lambda n: RUNS),
        "steps": coverage_of(ROUGH, lambda n: RUNS if n == min(SIZES) else RUNS // 4),
        "bounds": ranges_of(
            bound_covers,
            list(BOUNDS),
            "Coverage runs from {} once adjusted, and from {} before",
            4 * RUNS,
        ),
        "controls": ranges_of(control_alarms, small, "False alarms run from {}", RUNS),
    }
    publish(__doc__, "effect.md", measures)
