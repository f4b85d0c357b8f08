"""Rerun the experiments of the KRCD paper: Figures 2a-c and 3a-c, Tables 1 and 2.

    KRCD_DATA=folder python benchmarks/paper.py --quick|--full [--joint] [--write]

The folder holds twins.csv. Without it only the synthetic design runs.
"""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import pandas as pd
import tables
from designs import twins_file
from paper_trials import RIDGES, Cell, trial
from scipy.stats import mannwhitneyu
from simulate import run_all

RHOS = (0, 0.25, 0.5, 1, 2)
N = 1000
RUNS = {"quick": 3, "full": 200}
SMALLER = {"quick": (200,), "full": (100, 200, 500)}

OURS = ("paper", "adaptive")
SINGLE = (*OURS, "ROCD", "ME-ICM")
KERNELS = ("paper", "paper, Gaussian", "adaptive, polynomial", "adaptive, Gaussian")
MULTIPLE = (*OURS, "ME-ICM", "ME-ICM, kernel")
JOINT = {
    ("twins", "paper"): "Twins",
    ("twins", "paper, Gaussian"): "Twins, Gaussian kernel",
    ("binary_observed", "paper"): "Synthetic, recorded T",
}
SCORES = ("CNF-1", "CNF-2", "CNF-3")

# As the paper prints them.
PRINTED_AUC = {
    0.25: (0.468, 0.507, 0.473, 0.404),
    0.5: (0.959, 0.980, 0.981, 0.257),
    1: (0.998, 1.000, 1.000, 0.720),
    2: (1.000, 1.000, 1.000, 1.000),
}
PRINTED_SECONDS = {
    ("environments", "paper"): 68.748,
    ("environments", "ME-ICM, kernel"): 2657.838,
    ("binary", "paper"): 0.184,
    ("binary", "CNF-1"): 0.072,
    ("binary", "CNF-2"): 0.048,
    ("binary", "CNF-3"): 0.046,
}


def cells(mode: str, with_twins: bool) -> list[Cell]:
    settings = [("binary", N, OURS + SCORES), ("binary_observed", N, OURS + SCORES)]
    if with_twins:
        ridges = tuple(f"ridge {ridge:g}" for ridge in RIDGES)
        settings += [("twins", N, SINGLE + KERNELS[1:] + ridges), ("environments", N, MULTIPLE)]
        settings += [("twins", n, OURS) for n in SMALLER[mode]]
    return [Cell(design, rho, n, methods) for design, n, methods in settings for rho in RHOS]


def for_joint_table(cell: Cell) -> Cell:
    return cell._replace(methods=tuple(m for m in cell.methods if (cell.design, m) in JOINT))


def joint_table(trials: pd.DataFrame) -> str:
    """On the very samples of the other tables."""
    rows = {
        f"{name}, {n:,} rows": own.groupby("rho").joint.mean().astype(float)
        for (design, method), name in JOINT.items()
        for n, own in trials[(trials.design == design) & (trials.method == method)].groupby("n")
    }
    return by_rho(pd.DataFrame(rows).T, "Design")


def rates(trials: pd.DataFrame, methods: tuple[str, ...], values: str = "reject") -> pd.DataFrame:
    return trials.pivot_table(values, "method", "rho").loc[list(methods)]


def with_score_thresholds(trials: pd.DataFrame) -> pd.DataFrame:
    """A CNF score "rejects" when it passes the 95th percentile of its scores at rho = 0."""
    limits = trials[trials.rho == 0].groupby("method").evidence.quantile(0.95)
    passed = trials.evidence > trials.method.map(limits)
    return trials.assign(reject=trials.reject.where(~trials.method.isin(SCORES), passed))


def auc(trials: pd.DataFrame, method: str, rho: float) -> float:
    chosen = trials[trials.method == method]
    confounded, null = (chosen.evidence[chosen.rho == value] for value in (rho, 0))
    return mannwhitneyu(confounded, null).statistic / (len(confounded) * len(null))


def by_rho(table: pd.DataFrame, first: str = "Method") -> str:
    rows = [[name, *(f"{value:.2f}" for value in row)] for name, row in table.iterrows()]
    return tables.markdown([first, *(f"rho = {rho:g}" for rho in table.columns)], rows)


def ridge_table(twins: pd.DataFrame) -> str:
    def cell(rho: float, ridge: float, printed: float) -> str:
        return f"{auc(twins, f'ridge {ridge:g}', rho):.3f} ({printed:.3f})"

    rows = [
        [rho, *(cell(rho, *pair) for pair in zip(RIDGES, printed, strict=True))]
        for rho, printed in PRINTED_AUC.items()
    ]
    return tables.markdown(["rho", *(f"ridge {ridge:g}" for ridge in RIDGES)], rows)


def runtime_table(trials: pd.DataFrame) -> str:
    names = {"environments": "Twins, many environments", "binary": "Synthetic"}
    timed = trials[trials.design.isin(names)].groupby(["design", "method"], sort=False).seconds
    rows = [
        [names[key[0]], key[1], f"{100 * seconds:.2f}", PRINTED_SECONDS.get(key, "")]
        for key, seconds in timed.median().items()
    ]
    table = tables.markdown(["Design", "Method", "Seconds for 100 trials", "The paper"], rows)
    return f"{table}\n\nProcessor time on one thread of {processor()}, from the median trial."


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    named = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return named[0] if named else platform.processor() or platform.machine()


def runs_note(trials: pd.DataFrame, runs: int) -> str:
    refusals = trials[trials.refused].groupby(["method", "design"]).size()
    listed = "; ".join(f"{method} on {design}, {n}" for (method, design), n in refusals.items())
    return (
        f"Each figure rests on {runs} samples, so a rate has a Monte Carlo error of at most "
        f"{0.5 / runs**0.5:.3f}.\nSamples that a method refused, counted as not rejected: "
        f"{listed or 'none'}."
    )


def report(trials: pd.DataFrame, runs: int, figures: Path | None) -> dict[str, str]:
    design = dict(list(trials[trials.n == N].groupby("design")))
    binary, observed = (with_score_thresholds(design[key]) for key in ("binary", "binary_observed"))
    blocks = {
        "runs": runs_note(trials, runs),
        "figure-3b": by_rho(rates(binary, OURS + SCORES), "Y follows the latent T0"),
        "figure-3b-observed": by_rho(rates(observed, OURS + SCORES), "Y follows the recorded T"),
        "table-1": runtime_table(trials),
        "joint": joint_table(trials),
    }
    if "twins" not in design:
        return blocks
    twins = design["twins"]
    areas = pd.DataFrame({rho: {name: auc(twins, name, rho) for name in OURS} for rho in RHOS[1:]})
    sized = trials[(trials.design == "twins") & trials.method.isin(OURS)]
    sizes = sized.pivot_table("reject", ["method", "n"], "rho").loc[list(OURS)]
    smaller = sizes.drop(N, level="n")
    smaller.index = [f"{method}, {n} rows" for method, n in smaller.index]
    kernels = rates(twins, KERNELS).rename({"paper": "paper, polynomial"})
    single, multiple = rates(twins, SINGLE), rates(design["environments"], MULTIPLE)
    blocks |= {
        "figure-2a": by_rho(areas, "Area under the curve"),
        "figure-2b": by_rho(single),
        "figure-2c": by_rho(smaller),
        "figure-3a": by_rho(multiple),
        "figure-3c": by_rho(kernels[1:]),
        "table-2": ridge_table(twins),
    }
    if figures:
        from paper_figures import rate_panel, roc_panel, save, size_panel

        save(
            figures / "paper-figure-2.png",
            (roc_panel, twins, "2a. ROC curves"),
            (rate_panel, single, "2b. One environment"),
            (size_panel, sizes, "2c. Sample size"),
        )
        save(
            figures / "paper-figure-3.png",
            (rate_panel, multiple, "3a. Many environments"),
            (rate_panel, rates(binary, OURS + SCORES), "3b. Binary synthetic design"),
            (rate_panel, kernels, "3c. Kernels"),
        )
    return blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    modes = parser.add_mutually_exclusive_group(required=True)
    for mode, runs in RUNS.items():
        modes.add_argument(
            f"--{mode}", dest="mode", action="store_const", const=mode, help=f"{runs} samples each"
        )
    parser.add_argument("--runs", type=int, help="another number of samples")
    parser.add_argument("--joint", action="store_true", help="only the joint test's table")
    parser.add_argument("--write", action="store_true", help="update docs/paper.md and its figures")
    options = parser.parse_args()
    with_twins = twins_file() is not None and twins_file().exists()
    if not with_twins:
        message = "KRCD_DATA does not name a folder with twins.csv"
        if options.write:
            parser.error(f"{message}, so the page cannot be written.")
        print(f"{message}: skipping the Twins experiments.\n")

    runs = options.runs or RUNS[options.mode]
    chosen = cells(options.mode, with_twins)
    if options.joint:
        chosen = [cell for cell in map(for_joint_table, chosen) if cell.methods]
    tasks = [(cell, run) for run in range(runs) for cell in chosen]
    trials = pd.DataFrame([row for rows in run_all(trial, tasks, "Trials") for row in rows])
    figures = tables.DOCS if options.write else None
    blocks = {"joint": joint_table(trials)} if options.joint else report(trials, runs, figures)
    for name, text in sorted(blocks.items()):
        print(f"{name}\n\n{text}\n")
        if options.write:
            tables.write("paper.md", name, text)


if __name__ == "__main__":
    main()
