"""The same study, written or stored another way, gives the same answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import krcd
from krcd.engine.basis.pilot import keys_of


def figures(data, formula, **options):
    result = krcd.test(data, formula, **options)
    rows = result.measures[["estimate", "lower", "upper"]].to_numpy().ravel()
    return np.r_[result.pvalue, result.tests.statistic, rows]


@pytest.mark.parametrize("effects", ["g", "g + h"])
def test_fixed_effects_with_repeated_rows_on_dask(effects):
    dd = pytest.importorskip("dask.dataframe")
    rng, n = np.random.default_rng(11), 120
    d = pd.DataFrame({"x": rng.normal(size=n), "b": rng.integers(0, 2, n), "g": np.arange(n) % 8})
    d = d.assign(k=rng.integers(1, 4, n), t=1 * (d.x + rng.logistic(size=n) > 0))
    d = d.assign(y=d.t + d.x + rng.normal(size=n), h=(d.x + rng.normal(size=n)).clip(-2, 2).round())
    formula = f"y ~ t + x + b | {effects}"
    found = figures(dd.from_pandas(d, npartitions=2), formula, frequencies="k")
    assert_allclose(found, figures(d, formula, frequencies="k"), rtol=1e-6)


def test_rows_that_differ_in_their_last_bits_count_as_repeats():
    z = np.random.default_rng(0).normal(size=(3, 100))
    ranks = {0: 0, 1: 1, 2: 2}
    assert (keys_of(ranks, z) == keys_of(ranks, np.nextafter(z, 9))).all()
