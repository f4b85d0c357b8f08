import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(7)
    n = 60
    return pd.DataFrame(
        {
            "Y": rng.normal(size=n),
            "T": rng.normal(size=n),
            "X": rng.normal(size=n),
            "W": rng.uniform(1, 3, n),
            "k": np.arange(n) % 4,
            "g": np.array(["b", "c", "a"])[np.arange(n) % 3],
            "arm": np.array(["placebo", "drug"])[rng.integers(0, 2, n)],
        }
    )


@pytest.fixture(params=["pandas", "dask"])
def hold(request):
    if request.param == "pandas":
        return lambda data: data
    dd = pytest.importorskip("dask.dataframe")
    return lambda data: dd.from_pandas(data, npartitions=5)
