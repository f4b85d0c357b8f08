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


@pytest.fixture
def cohort(frame):
    """With an outcome of each kind."""
    rng = np.random.default_rng(6)
    n, risk = rng.integers(1, 5, len(frame)), 1 / (1 + np.exp(-0.5 * frame["T"]))
    return frame.assign(
        n=n,
        cases=rng.binomial(n, risk),
        ill=rng.binomial(1, risk),
        days=np.ceil(rng.exponential(3 / risk)),
        arm=rng.choice(list("abc"), len(frame)),
    )
