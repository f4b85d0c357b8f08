import warnings

import numpy as np
import pandas as pd
import pytest

from krcd.errors import KRCDWarning


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", KRCDWarning)
        yield


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    n = 24
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "dose mg": rng.integers(0, 50, n),
            "région": rng.choice(["Nord", "Süd", "Île de France", 'a, b; "c"'], n).tolist(),
            "smoker": rng.random(n) < 0.5,
            "visit": np.datetime64("2023-01-01", "us") + rng.integers(0, 360, n).astype("m8[D]"),
            "income": rng.uniform(500, 2e6, n).round(2),
        }
    )
    frame.loc[[3, 9], "y"] = np.nan
    frame.loc[5, "région"] = np.nan
    frame.loc[7, "visit"] = pd.NaT
    return frame


@pytest.fixture
def saved(tmp_path):
    def save(content, name="study.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
