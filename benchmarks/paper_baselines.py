"""Level and power of the copula test and of ME-ICM, and the CNF scores by strength.

    python benchmarks/paper_baselines.py [copula] [me-icm] [cnf] [--runs 1000] [--write]

ME-ICM is set beside HGIC, whose column needs `pip install causal-falsify`.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util

import numpy as np
import pandas as pd
import tables

from krcd import baselines

MODEL = "y ~ t + x"
STRENGTHS = (0, 0.25, 0.5, 1, 2)


def sites(
    rng: np.random.Generator,
    strength: float,
    count: int = 100,
    size: int = 10,
    *,
    curved: bool = False,
    own_shifts: float = 0.5,
) -> pd.DataFrame:
    """Each site shifts X and U, and by `own_shifts` the treatment and outcome, independently."""
    site = np.repeat(np.arange(count), size)
    of_x, of_u, of_t, of_y = rng.normal(size=(4, count))[:, site]
    in_x, in_u, in_t, in_y = rng.normal(size=(4, len(site)))
    shape = (lambda v: v**2 / 2) if curved else (lambda v: v)
    x, u = of_x + in_x, strength * (of_u + 0.25 * in_u)
    t = own_shifts * of_t + shape(x) + u + 1.5 * in_t
    y = own_shifts * of_y + shape(t) + shape(x) + u + 0.5 * in_y
    return pd.DataFrame({"y": y, "t": t, "x": x, "site": site})


def experiments(rng: np.random.Generator, strength: float, size: int = 1000) -> pd.DataFrame:
    """Observed rows, then rows with the treatment set at random, then with the outcome."""
    set_t, set_y = np.repeat(np.arange(3), size) == np.array([[1], [2]])
    x, u, in_t, in_y, chosen = rng.normal(size=(5, 3 * size))
    t = np.where(set_t, 2 * chosen, x + strength * u + in_t)
    y = np.where(set_y, 4 * chosen, t + x + strength * u + in_y)
    return pd.DataFrame({"y": y, "t": t, "x": x, "set_t": set_t, "set_y": set_y})


def dose_study(
    rng: np.random.Generator, design: str, strength: float, n: int = 1000
) -> pd.DataFrame:
    """The treatment's residual is exp(0.7 U), or U itself if normal. Y has `strength` times U."""
    x, u, noise = rng.normal(size=(3, n))
    site = np.arange(n) % 50
    if design == "50 clusters, weights":
        shared = rng.normal(size=(2, 50))[:, site]
        u, noise = (np.array([u, noise]) + shared) / 2**0.5
    t = x + (u if design == "Normal residuals" else np.exp(0.7 * u))
    noise *= np.sqrt((1 + u**2) / 2) if design == "Unequal variance" else 1
    y = t + x + strength * u + noise + 0.05 * t**2 * (design == "Curved effect")
    return pd.DataFrame({"y": y, "t": t, "x": x, "site": site, "w": rng.uniform(1, 5, n)})


def copula_table(runs: int) -> str:
    designs = ("Skewed residuals", "Unequal variance", "50 clusters, weights")
    rows = []
    for number, design in enumerate((*designs, "Normal residuals", "Curved effect")):
        options = {"groups": "site", "weights": "w"} if "clusters" in design else {}
        rng = np.random.default_rng([2027, number])
        rejected = [
            [
                baselines.copula(dose_study(rng, design, s), MODEL, **options).reject
                for s in (0, 0.3)
            ]
            for _ in range(runs)
        ]
        rows.append([design, *(f"{rate:.3f}" for rate in np.mean(rejected, axis=0))])
    table = tables.markdown(["Design", "False alarms", "Detection"], rows)
    return f"{table}\n\nShare rejected at 5%, of {runs:,} samples of 1,000 rows."


def me_icm_table(runs: int) -> str:
    tests = {
        "partial, Tippett": lambda d: baselines.me_icm(d, MODEL, "site").pvalue,
        "partial, Fisher": lambda d: baselines.me_icm(d, MODEL, "site", combine="fisher").pvalue,
        "kernel, Tippett": lambda d: baselines.me_icm(d, MODEL, "site", test="kernel").pvalue,
    }
    if importlib.util.find_spec("causal_falsify"):
        from causal_falsify.algorithms.hgic import HGIC

        name = f"HGIC {importlib.metadata.version('causal-falsify')}: partial, Tippett"
        tests[name] = lambda d: HGIC("fisherz").test(d, ["x"], "t", "y", "site")
    else:
        print("causal-falsify is not installed, so its column is left out.")
    few = max(1, runs // 5)
    counts = [runs, runs, few, few]  # the last two tests are slow
    rows = []
    for count, size, curved in ((30, 30, False), (100, 10, False), (100, 10, True)):
        for strength in (0, 1):
            rng = np.random.default_rng([count, curved, strength])
            samples = [sites(rng, strength, count, size, curved=curved) for _ in range(runs)]
            rates = [
                np.mean([test(data) < 0.05 for data in samples[:used]])
                for test, used in zip(tests.values(), counts, strict=False)
            ]
            design = f"{count} sites of {size} rows, {'quadratic' if curved else 'linear'}"
            rows.append([design, "yes" if strength else "no", *(f"{rate:.3f}" for rate in rates)])
    table = tables.markdown(["Design", "Confounder", *tests], rows)
    errors = [(0.05 * 0.95 / used) ** 0.5 for used in (runs, few)]
    return (
        f"{table}\n\nShare rejected at 5%: of {runs:,} samples in the first two columns, and of "
        f"the first {few} in the rest.\nA rate of 0.05 has a Monte Carlo error of {errors[0]:.3f} "
        f"and {errors[1]:.3f}."
    )


def cnf_table(runs: int) -> str:
    def on_sites(score, own_shifts):
        return lambda rng, s: score(sites(rng, s, 50, 40, own_shifts=own_shifts), MODEL, "site")

    scores = {
        "CNF-1, three samples of 1,000 rows": lambda rng, s: baselines.cnf1(
            experiments(rng, s), MODEL, "set_t", "set_y"
        ),
        "CNF-2, sites shift only X and U": on_sites(baselines.cnf2, 0),
        "CNF-3, sites shift only X and U": on_sites(baselines.cnf3, 0),
        "CNF-2, sites also shift T and Y": on_sites(baselines.cnf2, 0.5),
        "CNF-3, sites also shift T and Y": on_sites(baselines.cnf3, 0.5),
    }
    rng = np.random.default_rng(0)
    rows = [
        [name, *(f"{np.mean([run(rng, s).score for _ in range(runs)]):.3f}" for s in STRENGTHS)]
        for name, run in scores.items()
    ]
    table = tables.markdown(["Confounder's strength", *STRENGTHS], rows)
    return f"{table}\n\nMean score over {runs} samples. There are 50 sites of 40 rows."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    measures = {
        "copula": copula_table,
        "me-icm": me_icm_table,
        "cnf": lambda runs: cnf_table(max(2, runs // 20)),
    }
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(measures)}; all by default")
    parser.add_argument("--runs", type=int, default=1000, help="samples for each rate")
    parser.add_argument("--write", action="store_true", help="update docs/baselines.md")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(measures):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(measures)}")
    for name in options.tables or measures:
        print(text := measures[name](options.runs), end="\n\n")
        if options.write:
            tables.write("baselines.md", name, text)


if __name__ == "__main__":
    main()
