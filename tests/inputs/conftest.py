import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(5)
    n = 200
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["Y", "T", "X", "z"])
    data["T"] += data.z
    return data.assign(firm=np.arange(n) // 10, year=np.arange(n) % 10, w=rng.uniform(1, 3, n))
