"""Time krcd beside dense NumPy in one run, and print ratios and memory.

    python benchmarks/speed.py [--quick] [--write]

It needs the `dev` extra, and about 8 GB. `--quick` divides the large cases' rows by ten.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import designs
import numpy as np
import tables
from dense_baselines import adaptive_test, algorithm_one
from descriptions import ABOUT, described
from threadpoolctl import threadpool_info

import krcd

BANDWIDTH = 2.0
STUDIES = {
    "quadratic": designs.NULL["quadratic"],
    "interacting": designs.NULL["interacting"],
    "fifty_sparse": designs.FURTHER_NULL["fifty_sparse"],
}


def sample(name, n):
    return STUDIES[name](np.random.default_rng(0), n)


def fit(data, **options):
    return krcd.KRCD(data.y, data.t, data.x).fit(progress=False, **options)


def seconds(*works, budget=6.0):
    """The best time of each work. They take turns, so that a busy spell slows them alike."""
    best, start, rounds = [np.inf] * len(works), time.perf_counter(), 0
    while rounds < 1 or time.perf_counter() - start < budget:
        for j, work in enumerate(works):
            turn = time.perf_counter()
            # BLAS threads spin for a while after a call, and would slow whatever comes next.
            while (began := time.perf_counter()) - turn < 0.3:
                work()
                best[j] = min(best[j], time.perf_counter() - began)
        rounds += 1
    return best


def megabytes(work):
    """Peak memory allocated by `work`, above what was there before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:,.0f}"


def shown(duration):
    return f"{duration * 1e3:.3g} ms" if duration < 1 else f"{duration:.3g} s"


def against_numpy(large):
    cases = [
        ("quadratic", 1000, {"method": "paper", "n_basis": 999}),
        ("quadratic", large, {"method": "paper", "n_basis": 40}),
        ("quadratic", large, {"method": "paper", "n_basis": 200, "bandwidth": BANDWIDTH}),
        *((name, n, {}) for n in (1000, 20_000) for name in ("quadratic", "interacting")),
    ]
    for name, n, options in cases:
        data = sample(name, n)

        def ours(data=data, options=options):
            return fit(data, **options)

        def theirs(data=data, options=options):
            if not options:
                return adaptive_test(data.y, data.t, data.x)
            with np.errstate(all="ignore"):
                return algorithm_one(*data[:3], options["n_basis"], options.get("bandwidth"))

        own, other = seconds(ours, theirs)
        kind = "Gaussian, " if "bandwidth" in options else ""
        case = f"Paper's, {kind}P = {options['n_basis']}" if options else f"Default. {ABOUT[name]}"
        yield [
            case,
            f"{n:,}",
            shown(other),
            shown(own),
            f"{other / own:.1f}",
            megabytes(ours),
        ]


def paper_scaling(large):
    for name in ("quadratic", "fifty_sparse"):
        works = [
            lambda data=sample(name, n): fit(data, method="paper")  # noqa: B008
            for n in (large // 10, large)
        ]
        smaller, own = seconds(*works)
        yield [described(name), shown(own), f"{own / smaller:.1f}", *map(megabytes, works)]


def import_time():
    command = "import time; t = time.perf_counter(); import krcd; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", command]))


def hardware():
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    blas = threadpool_info()[0]
    return (
        f"{processor}, {os.cpu_count()} logical cores; {blas['internal_api']} {blas['version']} "
        f"({blas.get('architecture')} kernels) on {blas['num_threads']} threads; "
        f"Python {platform.python_version()}, NumPy {np.__version__}. "
        f"`import krcd` takes {shown(import_time())}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    parser.add_argument("--only", choices=["numpy", "scaling"])
    arguments = parser.parse_args()
    large = 100_000 if arguments.quick else 1_000_000
    growth = ["Time for 10 times the rows", "MB at N / 10", "MB at N"]
    parts = {
        "numpy": (
            ["Case", "N", "NumPy", "krcd", "Times faster", "krcd MB"],
            against_numpy,
        ),
        "scaling": (["Design", "krcd", *growth], paper_scaling),
    }
    texts = {"hardware": hardware()}
    print(texts["hardware"], flush=True)
    for name, (header, measure) in parts.items():
        if arguments.only in (None, name):
            texts[name] = tables.markdown(header, [list(map(str, row)) for row in measure(large)])
            print(f"\n{texts[name]}", flush=True)
    for name, text in texts.items() if arguments.write else ():
        tables.write("speed.md", name, text)


if __name__ == "__main__":
    main()
