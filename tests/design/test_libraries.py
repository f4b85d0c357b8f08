"""The frame library does not change the answer."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import krcd

FORMULA = "Y ~ T + center(X) + g + count"


@st.composite
def studies(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n = draw(st.integers(120, 250))
    x = rng.normal(size=n)
    t = x + rng.exponential(size=n)
    columns = {
        "Y": (t + x + rng.normal(size=n)).tolist(),
        "T": t.tolist(),
        "X": x.tolist(),
        "g": rng.choice(["b", "a", "c"], n).tolist(),
        "count": rng.poisson(3, n).tolist(),
        "site": rng.integers(0, 40, n).tolist(),
    }
    gaps = st.tuples(st.sampled_from(list(columns)), st.integers(0, n - 1))
    for name, row in draw(st.lists(gaps, max_size=12)):
        columns[name][row] = None
    return columns


@pytest.mark.parametrize("method", ["paper", "adaptive"])
@settings(max_examples=5)
@given(columns=studies(), groups=st.sampled_from([None, "site"]), partitions=st.integers(1, 4))
def test_the_frame_library_does_not_change_the_answer(method, columns, groups, partitions):
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame(columns)
    complete = frame.dropna(subset=[name for name in frame if name != "site" or groups])
    expected = krcd.test(complete, FORMULA, method=method, groups=groups)
    for data in (
        columns,
        frame.convert_dtypes(),
        pl.LazyFrame(columns),
        pa.table(columns),
        dd.from_pandas(frame, npartitions=partitions),
    ):
        found = krcd.test(data, FORMULA, method=method, groups=groups)
        assert found.nobs == len(complete)
        assert_allclose(found.zvalues, expected.zvalues, rtol=0, atol=1e-6, equal_nan=False)
        assert_allclose(found.pvalue, expected.pvalue, rtol=1e-5, equal_nan=False)
