"""Both methods on Parquet files, with two Dask workers limited to 1 GB each.

    python benchmarks/dask_parquet.py [--rows 30000000] [--partition-rows 500000] [--write]

The files go in a temporary folder (40 bytes a row) and are removed afterwards.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import tables
from distributed import Client, LocalCluster
from tqdm import tqdm

import krcd
from krcd.data import partitions
from krcd.rows import dask as dask_rows

FORMULA = "Y ~ T + X1 + X2 + X3"
WORKERS = 2
MEMORY_LIMIT = "1GB"


def write_parquet(folder, rows, partition_rows):
    """A linear study with no confounder."""
    starts = range(0, rows, partition_rows)
    for number, start in enumerate(tqdm(starts, desc="Writing", disable=None, leave=False)):
        rng = np.random.default_rng([0, number])
        size = min(partition_rows, rows - start)
        x = rng.normal(size=(3, size))
        t = x.sum(axis=0) / 2 + rng.normal(size=size)
        y = t + x[0] - x[1] + rng.normal(size=size)
        frame = pd.DataFrame({"Y": y, "T": t, "X1": x[0], "X2": x[1], "X3": x[2]})
        frame.to_parquet(folder / f"part.{number}.parquet", use_dictionary=False)


def peak_bytes():
    """This process's greatest resident size. Linux's rusage would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)


def run(folder, method):
    """One fit on fresh workers, so that their peak memory is this method's."""
    passes = []
    sum_partitions = dask_rows.sum_partitions

    def recorded(task, parts, *args, **options):
        passes.append(len(parts))
        return sum_partitions(task, parts, *args, **options)

    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        data = dd.read_parquet(folder)
        with (
            mock.patch.object(dask_rows, "sum_partitions", recorded),
            mock.patch.object(partitions, "sum_partitions", recorded),
        ):
            started = time.perf_counter()
            result = krcd.test(data, FORMULA, method=method)
            seconds = time.perf_counter() - started
        peaks = client.run(peak_bytes)
        if set(peaks) != workers:
            raise SystemExit(f"A worker was restarted during method={method!r}: out of memory?")
    full = passes.count(passes[0])
    hours = WORKERS * seconds * 1e9 / result.nobs / 3600
    return (
        f'`method="{method}"` took {seconds:.0f} s in {full} passes over all partitions, with a '
        f"peak of {max(peaks.values()) / 1e6:,.0f} MB on a worker. At that rate a billion rows "
        f"cost {hours:.2f} core-hours."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--partition-rows", type=int, default=500_000)
    parser.add_argument("--method", choices=["paper", "adaptive"], help="default: both")
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    options = parser.parse_args()
    if min(options.rows, options.partition_rows) < 1:
        parser.error("--rows and --partition-rows must be positive")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_parquet(folder, options.rows, options.partition_rows)
        files = list(folder.iterdir())
        texts = [
            f"`{FORMULA}` on {options.rows:,} rows in {len(files)} Parquet files "
            f"({sum(file.stat().st_size for file in files) / 1e6:,.0f} MB), with {WORKERS} workers "
            f"of one thread and {MEMORY_LIMIT} each."
        ]
        methods = [options.method] if options.method else ["paper", "adaptive"]
        texts += [run(folder, method) for method in methods]
    print("\n\n".join(texts))
    if options.write:
        tables.write("speed.md", "dask", "\n\n".join(texts))


if __name__ == "__main__":
    main()
