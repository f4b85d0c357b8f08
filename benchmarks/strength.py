"""Check `strength` and `power()` in simulations where the confounder is known.

KRCD_DATA=folder python benchmarks/strength.py [--scale 0.1] [--write]
"""

import argparse
import time

import designs
import numpy as np
import tables
from descriptions import ABOUT
from designs import additive, curved, linear, quadratic, straight, study
from simulate import DESIGNS, available, generator, model, rate, run_all

N = 1000
SEED = 2026
RISING = {f"binary_u_{s}": study(linear, straight, u="binary", strength=s) for s in (0.25, 0.5, 2)}
BOUNDED = [
    *("linear", "heteroskedastic", "interacting", "binary_outcome", "linear_gaussian"),
    *("binary_u_0.25", "binary_u_0.5", "linear_binary_u", "binary_u_2"),
    *("linear_skewed_u", "linear_uniform_u", "additive_skewed_u", "twins_rho_1"),
]
# Surfaces of Y and T, the confounder's shape for `designs` and for power(), and its effect on Y.
PLANTED = {
    "linear, skewed": (linear, straight, "exponential", "skewed", 0.7),
    "quadratic, binary": (quadratic, curved, "binary", "binary", 0.15),
    "additive, uniform": (additive, curved, "uniform", "uniform", 0.6),
    "linear, Gaussian": (linear, straight, "normal", "gaussian", 1.0),
}


def true_share(name):
    """The confounder's partial R-squared, given Y's true surface and the linear part in V."""
    if name == "linear_gaussian" or name.startswith(("binary_u", "linear_", "additive_")):
        strength = float(name.rpartition("_")[2]) if name.startswith("binary_u") else 1
        return outcome_share(strength)
    if name.startswith("twins"):
        big = DESIGNS[name](generator(SEED, name), 30_000)
        given = np.c_[np.ones(len(big.y)), big.t, big.t**2, big.x, big.x**2]
        left = np.linalg.lstsq(given, big.y, rcond=None)[1][0]
        return 1 - np.linalg.lstsq(np.c_[given, big.u], big.y, rcond=None)[1][0] / left
    return 0.0


def outcome_share(strength):
    """In `designs.study`, V leaves U a variance of 0.2, and Y's noise has 0.25."""
    return 0.2 * strength**2 / (0.2 * strength**2 + 0.25)


def strength_of(task):
    name, run = task
    found = model((DESIGNS | RISING)[name](generator(SEED, name, run), N)).fit().strength
    return found.estimate, found.lower


def bounds(runs):
    rows, above = [], []
    for name in available(BOUNDED):
        estimate, lower = np.array(run_all(strength_of, [(name, r) for r in range(runs)], name)).T
        truth = true_share(name)
        rows.append([ABOUT[name], *(f"{v:.3f}" for v in (truth, estimate.mean(), lower.mean()))])
        above.append(lower > truth)
    table = tables.markdown(["Design", "True share", "Mean estimate", "Mean lower"], rows)
    return (
        f"{table}\n\n{runs} runs each. In the worst design, `lower` was above the truth in "
        f"{rate(max(above, key=np.mean))}%."
    )


def true_design(name, confounded):
    g, f, u, _, strength = PLANTED[name]
    if confounded:
        return study(g, f, u=u, strength=strength)
    # The same residual variances, with no confounder: a study that would not reject.
    spread = (0.2 * strength**2 + 0.25) ** 0.5
    return study(g, f, t_sd=lambda x: 1.25**0.5, y_sd=lambda t, x: spread)


def fresh_sample(task):
    name, run = task
    return model(true_design(name, True)(generator(SEED, name, run), N)).fit().reject


def predicted(task):
    name, confounded, run, runs = task
    *_, shape, strength = PLANTED[name]
    results = model(true_design(name, confounded)(generator(SEED, name, run, 1), N)).fit()
    shares = [(0.8, outcome_share(strength))]
    return results.power(shares, shape=shape, runs=runs, seed=run, progress=False).detection[-1]


def powers(runs):
    for name in PLANTED:
        fresh = run_all(fresh_sample, [(name, run) for run in range(runs)], name)
        tasks = [(name, confounded, run, runs // 4) for confounded in (0, 1) for run in range(3)]
        found = np.array(run_all(predicted, tasks, name, chunk=1)).reshape(2, -1)
        yield [name, rate(fresh), *(", ".join(f"{100 * v:.0f}" for v in row) for row in found)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the runs")
    parser.add_argument("--write", action="store_true", help="update docs/power.md")
    arguments = parser.parse_args()
    runs = max(round(400 * arguments.scale), 4)
    results = model(designs.NULL["quadratic"](generator(SEED, "time"), N)).fit()
    start = time.perf_counter()
    results.power(progress=False)
    took = f"With its defaults, `power()` took {time.perf_counter() - start:.0f} s at N = {N:,}."
    columns = [
        "Design",
        "Fresh samples",
        "power(), unconfounded studies",
        "power(), confounded studies",
    ]
    texts = {
        "strength": bounds(runs),
        "power": tables.markdown(columns, powers(runs))
        + f"\n\n{runs} fresh samples, and {runs // 4} runs for each `power()`. {took}",
    }
    for name, text in texts.items():
        print(f"\n{text}")
        if arguments.write:
            tables.write("power.md", name, text)


if __name__ == "__main__":
    main()
