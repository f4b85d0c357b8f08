from itertools import pairwise

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def shared_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    import dask

    with dask.config.set(scheduler=shared_client):
        yield shared_client


@pytest.fixture
def frame():
    """Rows 300 to 399 are all incomplete, and the level "alone" occurs only after row 500."""
    rng = np.random.default_rng(11)
    n = 600
    x, u = rng.normal(size=n), rng.exponential(size=n)
    t = x + u + rng.normal(size=n)
    data = pd.DataFrame(
        {
            "Y": t + x + u + rng.normal(size=n),
            "T": t,
            "X": x,
            "W": rng.uniform(1, 3, n),
            "g": rng.choice(["p", "q", "r"], n),
            "site": [f"s{code}" for code in rng.integers(0, 40, n)],
        }
    )
    data.loc[520:560, "g"] = "alone"
    data.loc[300:399, "Y"] = np.nan
    for name in ("X", "g", "site"):
        data.loc[rng.choice(n, 8), name] = None
    return data


@pytest.fixture
def split():
    """Cut a frame into uneven partitions, of which two are empty."""
    dd = pytest.importorskip("dask.dataframe")
    from dask import delayed

    def cut(data, edges=(0, 0, 7, 150, 150, 300, 400, 500, 600)):
        parts = [delayed(data[a:b].copy(), traverse=False) for a, b in pairwise(edges)]
        return dd.from_delayed(parts, meta=data[:0], verify_meta=False)

    return cut
