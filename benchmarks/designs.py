"""Simulated studies with a known answer. Each maps (rng, n) to a `Sample`.

NULL and SURVEY designs have no hidden confounder. CONFOUNDED designs have one that the data can
reveal. INVISIBLE has one that no test on these columns can reveal, so rejections there must stay
at the test's level. The Twins designs need `twins.csv` in the folder that KRCD_DATA names.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit

Array = np.ndarray
Draw = Callable[[Generator, "int | tuple[int, int]"], Array]
Surface = Callable[[Array, Array], Array]
Outcome = Callable[[Generator, Array], Array]


class Sample(NamedTuple):
    y: Array
    t: Array
    x: Array
    groups: Array | None = None
    weights: Array | None = None
    u: Array | None = None  # the confounder's term in the outcome


Design = Callable[[Generator, int], Sample]

# Mean 0, variance 1.
SHAPES: dict[str, Draw] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "uniform": lambda rng, size: rng.uniform(-(3**0.5), 3**0.5, size),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "binary": lambda rng, size: ((rng.random(size) < 0.3) - 0.3) / 0.21**0.5,
    "t3": lambda rng, size: rng.standard_t(3, size) / 3**0.5,
    "lognormal": lambda rng, size: (rng.lognormal(0, 0.75, size) - 1.325) / 1.151,
}


def twins_file() -> Path | None:
    folder = os.environ.get("KRCD_DATA")
    return Path(folder) / "twins.csv" if folder else None


@cache
def _twins_table() -> Array:
    codes = np.loadtxt(str(twins_file()), delimiter=",", skiprows=1)
    return (codes - codes.mean(0)) / np.ptp(codes, axis=0)


@cache
def _real_table(name: str) -> Array:
    import statsmodels.datasets

    columns = {
        "fair": ["age", "educ", "yrs_married", "children", "religious", "occupation"],
        "randhie": ["disea", "lpi", "fmde", "physlm", "idp", "hlthg", "hlthf", "hlthp"],
    }[name]
    table = getattr(statsmodels.datasets, name).load_pandas().data[columns].to_numpy(float)
    return (table - table.mean(0)) / table.std(0)


def twins(rho: float, outcome_only: bool = False) -> Design:
    """The paper's single-environment design. With `outcome_only`, U is noise and no confounder."""

    def draw(rng: Generator, n: int) -> Sample:
        table = _twins_table()
        rows = table[rng.choice(len(table), n, replace=n > len(table))]
        x2, u = (rows[:, :3] ** 2).sum(1), rho * (rows[:, 3:] ** 2).sum(1)
        t = x2 + (0 if outcome_only else u) + rng.uniform(-0.1, 0.1, n)
        y = t**2 + x2 + u + rng.uniform(-0.1, 0.1, n)
        return Sample(y, t, rows[:, :3], u=u if rho and not outcome_only else None)

    return draw


def covariates(rng: Generator, n: int, kind: str, d: int) -> Array:
    if kind in SHAPES:
        return SHAPES[kind](rng, (n, d))
    if kind == "correlated":
        return 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, d))
    if kind == "categorical":
        shares = 0.55 ** np.arange(10)
        level = rng.choice(10, n, p=shares / shares.sum())
        dummies = level[:, None] == np.arange(1, 10)
        return np.c_[rng.normal(size=n), rng.random(n) < 0.4, rng.poisson(1.5, n), dummies]
    table = _real_table(kind)
    return table[rng.integers(len(table), size=n)]


def study(
    g: Surface,
    f: Callable[[Array], Array],
    *,
    u: str | None = None,
    strength: float = 1.0,
    x: str = "normal",
    d: int = 3,
    t_noise: str = "normal",
    t_sd: Callable[[Array], Array] | None = None,
    dose: Callable[[Array], Array] | None = None,
    y_noise: str = "normal",
    y_sd: Surface | None = None,
    outcome: Outcome | None = None,
) -> Design:
    """T = dose(f(X) + U + noise), and Y = g(T, X) + strength U + noise or a draw around it."""

    def draw(rng: Generator, n: int) -> Sample:
        table = covariates(rng, n, x, d)
        hidden = SHAPES[u](rng, n) if u else np.zeros(n)
        spread = t_sd(table) if t_sd else 0.5 if u else 1.0
        t = f(table) + hidden + SHAPES[t_noise](rng, n) * spread
        t = dose(t) if dose else t
        mean = g(t, table) + strength * hidden
        if outcome:
            y = outcome(rng, mean) * 1.0
        else:
            y = mean + SHAPES[y_noise](rng, n) * (y_sd(t, table) if y_sd else 0.5)
        return Sample(y, t, table, u=strength * hidden if u else None)

    return draw


def survey(
    g: Surface,
    f: Callable[[Array], Array],
    *,
    clusters: int = 0,
    unequal: bool = False,
    treated_together: bool = False,
    slopes: float = 0.0,
    weight_sd: float = 0.0,
    u: str | None = None,
) -> Design:
    """Clusters share a part of every covariate and of both noises; weights vary with X."""

    def draw(rng: Generator, n: int) -> Sample:
        count = clusters or n
        shares = rng.lognormal(0, 0.8, count)
        groups = rng.choice(count, n, p=shares / shares.sum()) if unequal else np.arange(n) % count

        def noise(shared: float) -> Array:
            own = rng.normal(size=n)
            return shared**0.5 * rng.normal(size=count)[groups] + (1 - shared) ** 0.5 * own

        x = np.c_[noise(1.0), noise(1.0 if treated_together else 0.3), noise(0.3)]
        hidden = SHAPES[u](rng, n) if u else np.zeros(n)
        t = f(x) + hidden + noise(1.0 if treated_together else 0.5) * (0.5 if u else 1)
        y = g(t, x) + hidden + 0.5 * noise(0.5) + slopes * rng.normal(size=count)[groups] * t
        weights = np.exp(weight_sd * (0.6 * x[:, 2] + 0.8 * rng.normal(size=n)))
        return Sample(y, t, x, groups if clusters else None, weights if weight_sd else None)

    return draw


def selected_on_outcome(rng: Generator, n: int) -> Sample:
    """Rows with a high outcome are oversampled, so only the weighted population is a null."""
    whole = study(linear, straight)(rng, 8 * n)
    chance = 0.1 + 0.5 * expit(2 * whole.y)
    rows = np.flatnonzero(rng.random(8 * n) < chance)[:n]
    return Sample(whole.y[rows], whole.t[rows], whole.x[rows], weights=1 / chance[rows])


def varying_slopes(rng: Generator, n: int) -> Sample:
    """The treatment's effect differs over a factor with a level for every 20 rows, up to 50."""
    count = min(n // 20, 50)
    level, (of_t, of_y, slope) = rng.integers(count, size=n), rng.normal(size=(3, count))
    t = of_t[level] + rng.normal(size=n)
    y = of_y[level] + t * (1 + 0.5 * slope[level]) + rng.normal(size=n)
    return Sample(y, t, 1.0 * (level[:, None] == np.arange(1, count)))


def unrecoded(rng: Generator, n: int) -> Sample:
    """One covariate value is a code for missing."""
    sample = study(additive, curved)(rng, n)
    sample.x[0, 1] = 999_999
    return sample


def varying_effect(
    effect: Callable[[Array], Array], f: Callable[[Array], Array], *, d: int, x: str = "normal"
) -> Design:
    """A binary treatment among many covariates, whose effect on a row is `effect` there."""

    def g(t: Array, table: Array) -> Array:
        return t * effect(table) + table[:, 0] + (table[:, 1] > 0) + 0.5 * dense(table[:, ::-1])

    return study(g, f, d=d, x=x, dose=treated)


def stepped(x: Array) -> Array:
    return (x[:, 0] > 0.3) - 1.0 * (x[:, 2] < -0.5) + 0.8 * (x[:, 4] > 0) * (x[:, 5] > 0) - 0.5


def straight(x: Array) -> Array:
    return 0.6 * x[:, 0] - 0.4 * x[:, 1]


def curved(x: Array) -> Array:
    return np.sin(1.5 * x[:, 0]) + 0.4 * x[:, 1] ** 2


def crossed(x: Array) -> Array:
    return 0.5 * x[:, 0] + 0.6 * x[:, 1] * x[:, 2]


def dense(x: Array) -> Array:
    return x @ np.cos(np.arange(x.shape[1])) * (1.5 / x.shape[1]) ** 0.5


def unrelated(x: Array) -> Array:
    return np.zeros(len(x))


def linear(t: Array, x: Array) -> Array:
    return t + x[:, 0] + 0.5 * x[:, 2]


def quadratic(t: Array, x: Array) -> Array:
    return t + 0.3 * t**2 + 0.5 * t * x[:, 0] + x[:, 1] ** 2


def additive(t: Array, x: Array) -> Array:
    return 2 * np.sin(t) + np.exp(x[:, 0] / 2) + np.abs(x[:, 1])


def interacting(t: Array, x: Array) -> Array:
    return t * np.tanh(x[:, 0]) + np.sqrt(1 + (t + x[:, 1]) ** 2)


def log_link(t: Array, x: Array) -> Array:
    return np.exp(0.3 * linear(t, x))


def modified(t: Array, x: Array) -> Array:
    return t * (1 + np.sin(x[:, 0]) + 0.3 * x[:, 1] ** 2) + x[:, 2]


def saturating(t: Array, x: Array) -> Array:
    return 3 * t / (1 + t) * (1 + 0.3 * np.tanh(x[:, 0])) + 0.5 * x[:, 1]


def threshold(t: Array, x: Array) -> Array:
    return (t > 0.5) + np.maximum(x[:, 0], 0) + 0.5 * (x[:, 1] > 0)


def broad(t: Array, x: Array) -> Array:
    index = x.sum(1) / x.shape[1] ** 0.5 + dense(x)
    return 0.5 * t + index + 0.4 * t * np.tanh(index)


def last_two(t: Array, x: Array) -> Array:
    return interacting(t, x[:, ::-1]) + x[:, 0]


def many_bends(t: Array, x: Array) -> Array:
    return t + 0.5 * np.sin(x).sum(1) + 0.15 * t * x.sum(1)


def jointly_modified(t: Array, x: Array) -> Array:
    return t * (1 + 0.3 * x[:, 0] * x[:, 1]) + x[:, 2]


def explosive(t: Array, x: Array) -> Array:
    return np.exp(0.5 * t + 0.5 * straight(x) + 0.2 * x[:, 2] ** 2)


def summed(x: Array) -> Array:
    return x.sum(1) / x.shape[1] ** 0.5


def treated(t: Array) -> Array:
    return (t > 0) * 1.0


def five_doses(t: Array) -> Array:
    return np.array([0, 0.5, 1, 2, 4])[np.digitize(t, [-1, -0.2, 0.5, 1.3])]


def coin(offset: float) -> Outcome:
    return lambda rng, mean: rng.random(len(mean)) < expit(mean + offset)


def counts(rng: Generator, mean: Array) -> Array:
    return rng.poisson(np.exp(0.4 * mean))


def sparse_counts(rng: Generator, mean: Array) -> Array:
    return rng.poisson(np.exp(0.5 * mean - 1) * rng.gamma(1, 1, len(mean)))


def costs(rng: Generator, mean: Array) -> Array:
    return np.exp(0.4 * mean + rng.normal(size=len(mean)))


NULL: dict[str, Design] = {
    "twins": twins(0),
    "twins_outcome_only": twins(1, outcome_only=True),
    "linear": study(linear, straight),
    "heteroskedastic": study(linear, straight, y_sd=lambda t, x: 0.3 + 0.4 * np.abs(t)),
    "skewed": study(linear, straight, x="lognormal", t_noise="lognormal", y_noise="exponential"),
    "heavy_tails": study(linear, straight, t_noise="t3", y_noise="t3"),
    "quadratic": study(quadratic, curved),
    "additive": study(additive, curved),
    "interacting": study(interacting, curved),
    "log_link": study(log_link, straight),
    "binary_treatment": study(additive, curved, dose=treated),
    "binary_outcome": study(linear, straight, outcome=coin(0)),
    "ten_covariates": study(additive, curved, d=10),
}
FURTHER_NULL: dict[str, Design] = {
    "counts": study(linear, straight, outcome=counts),
    "sparse_counts": study(linear, curved, outcome=sparse_counts),
    "rare_outcome": study(linear, straight, outcome=coin(-4.5)),
    "costs": study(linear, straight, outcome=costs),
    "five_doses": study(saturating, curved, dose=five_doses),
    "zero_inflated_dose": study(saturating, straight, dose=lambda t: np.maximum(t, 0)),
    "lognormal_dose": study(lambda t, x: linear(np.log(t), x), straight, dose=np.exp),
    "effect_modification": study(modified, curved, dose=treated),
    "rare_treatment": study(modified, straight, dose=lambda t: treated(t - 2)),
    "joint_modification": study(jointly_modified, straight, dose=treated),
    "count_dose": study(saturating, straight, dose=lambda t: np.floor(np.exp(0.6 * t + 0.5))),
    "threshold": study(threshold, straight),
    "precise_outcome": study(log_link, curved, y_sd=lambda t, x: np.full(len(t), 0.05)),
    "crossed_treatment": study(modified, crossed, d=5, t_sd=lambda x: np.exp(0.3 * x[:, 0])),
    "rare_levels": study(quadratic, dense, x="categorical"),
    "varying_slopes": varying_slopes,
    "unrecoded": unrecoded,
    "survey_table": study(interacting, dense, x="fair"),
    "health_table": study(linear, dense, x="randhie", dose=treated, outcome=counts),
    "ten_interacting": study(interacting, curved, x="correlated", d=10),
    "twenty_interacting": study(last_two, summed, d=20),
    "fifteen_bends": study(many_bends, summed, d=15),
    "fifty_sparse": study(additive, curved, d=50),
    "fifty_dense": study(broad, dense, d=50),
    "randomised": study(interacting, unrelated),
    "one_covariate": study(lambda t, x: np.sin(t) * expit(x[:, 0]), lambda x: x[:, 0], d=1),
    "no_covariates": study(lambda t, x: np.sin(2 * t), unrelated, d=0),
}
VARYING_EFFECTS: dict[str, Design] = {
    "steps": varying_effect(lambda x: 2.0 * (x[:, 0] > 0.5) - (x[:, 1] < 0), straight, d=20),
    "shared_steps": varying_effect(
        lambda x: 1 + (x[:, 0] > 0.3) + 2.0 * (x[:, 4] > 0) * (x[:, 5] > 0), stepped, d=25
    ),
    "products": varying_effect(lambda x: 1 + x[:, 1] * x[:, 2] + 0.5 * x[:, 3], crossed, d=20),
    "many_small_steps": varying_effect(lambda x: 0.4 * (x[:, :12] > 0.5).sum(1), summed, d=30),
    "subgroup": varying_effect(
        lambda x: 3.0 * (x[:, 0] > 0) * (x[:, 1] < 0), straight, d=20, x="correlated"
    ),
    "skewed_steps": varying_effect(
        lambda x: (x[:, 0] > 0) * (1 + x[:, 3]) - (x[:, 6] > 1), dense, d=40, x="lognormal"
    ),
}
SURVEY: dict[str, Design] = {
    "50_clusters": survey(linear, straight, clusters=50),
    "50_unequal_clusters": survey(additive, curved, clusters=50, unequal=True, slopes=0.3),
    "50_treated_clusters": survey(linear, straight, clusters=50, treated_together=True),
    "50_weighted_clusters": survey(quadratic, curved, clusters=50, unequal=True, weight_sd=0.7),
    "12_clusters": survey(linear, straight, clusters=12),
    "weights": survey(additive, curved, weight_sd=1.0),
    "selected_on_outcome": selected_on_outcome,
}
# No confounder, and yet the test may reject: these mark the limits of the method.
HARD: dict[str, Design] = {
    "outcome_follows_v": study(lambda t, x: t + 0.2 * (t - straight(x)) ** 2, straight),
    "effect_follows_propensity": study(lambda t, x: t * (1 + curved(x)), curved, dose=treated),
    "explosive_outcome": study(explosive, straight, dose=treated),
    "little_overlap": study(
        lambda t, x: t + (1 - t) * np.clip(8 * x[:, 0] - 12, 0, 1),
        lambda x: 10 * x[:, 0] - 16,
        x="uniform",
        d=1,
        dose=treated,
        y_sd=lambda t, x: np.full(len(t), 0.05),
    ),
}
INVISIBLE: dict[str, Design] = {"linear_gaussian": study(linear, straight, u="normal")}
CONFOUNDED: dict[str, Design] = {
    **{f"twins_rho_{rho}": twins(rho) for rho in (0.25, 0.5, 1, 2)},
    "linear_skewed_u": study(linear, straight, u="exponential"),
    "linear_binary_u": study(linear, straight, u="binary"),
    "linear_uniform_u": study(linear, straight, u="uniform"),
    "quadratic_skewed_u": study(quadratic, curved, u="exponential"),
    "additive_skewed_u": study(additive, curved, u="exponential"),
    "interacting_binary_u": study(interacting, curved, u="binary"),
    "interacting_skewed_u": study(interacting, curved, u="exponential"),
    "ten_covariates_binary_u": study(additive, curved, u="binary", d=10),
    "binary_treatment_skewed_u": study(linear, curved, u="exponential", dose=treated),
}
FURTHER_CONFOUNDED: dict[str, Design] = {
    "counts_binary_u": study(linear, straight, u="binary", strength=1.5, outcome=counts),
    "binary_outcome_binary_u": study(linear, curved, u="binary", strength=2, outcome=coin(0)),
    "survey_table_skewed_u": study(linear, dense, u="exponential", x="fair"),
    "fifty_sparse_binary_u": study(additive, curved, u="binary", d=50),
    "50_clusters_binary_u": survey(linear, straight, clusters=50, u="binary"),
    "weights_binary_u": survey(linear, straight, weight_sd=0.7, u="binary"),
}
