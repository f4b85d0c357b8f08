"""The flexible effect's clustered errors, against CR2 from its dense definition."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import krcd
from krcd.effects.adjustment import adjust_study
from krcd.effects.flexible_basis import flexible_basis
from krcd.engine import cluster_leverage, estimator
from krcd.engine.basis.terms import evaluate
from krcd.engine.prepare import prepare, screened

FORMULA = "y ~ t + a + b"


@pytest.fixture(scope="module")
def data():
    """Some clusters have more rows than the basis has functions, and some have one."""
    rng = np.random.default_rng(0)
    site = rng.permutation(np.repeat(np.arange(14), [1, 2, 2, 9, 9, 14, *range(20, 180, 20)]))
    a, b, v, noise = rng.normal(size=(4, 14))[:, site] + 0.5 * rng.normal(size=(4, len(site)))
    t = np.sin(a) + v
    return pd.DataFrame({"y": t + a * b + noise, "t": t, "a": a, "b": b, "site": site})


def effect(data, formula=FORMULA):
    study = krcd.KRCD.from_formula(formula, data, groups="site").study
    return adjust_study(study, "cluster", False).effect(0.05)


def dense(data):
    """The standard error, and the degrees of freedom of Bell and McCaffrey."""
    study = krcd.KRCD.from_formula(FORMULA, data, groups="site").study
    chosen = flexible_basis(screened(prepare(study, "cluster", False), study.labels, False))
    x = evaluate(chosen.basis.parts, chosen.space.coordinates(study.rows.data)).T
    x[:, -1] = data.t
    estimator = np.linalg.pinv(x)
    maker = np.eye(len(x)) - x @ estimator
    spreads = []
    for rows in np.arange(14)[:, None] == data.site.to_numpy():
        root = linalg.inv(linalg.sqrtm(maker[np.ix_(rows, rows)]))
        spreads.append(estimator[-1, rows] @ root @ maker[rows])
    roots = linalg.eigvalsh(np.inner(spreads, spreads))
    return np.linalg.norm(spreads @ data.y.to_numpy()), roots.sum() ** 2 / (roots @ roots)


def test_errors_are_those_of_cr2(data):
    own, (std_err, df) = effect(data), dense(data)
    assert own.std_err == pytest.approx(std_err, rel=1e-5)
    assert 0.6 * df < own.df <= df * (1 + 1e-5)


def test_blocks_and_partitions_do_not_matter(data, monkeypatch):
    whole = effect(data)
    monkeypatch.setattr(estimator, "rows_per_block", lambda _: 37)
    for other in (data[::-1], dd.from_pandas(data, 3)):
        own = effect(other)
        assert (own.std_err, own.df) == pytest.approx((whole.std_err, whole.df), rel=1e-6)


def test_long_clusters_keep_their_inner_products_in_bounded_memory():
    rng = np.random.default_rng(0)
    codes, rows = rng.integers(3, size=600), rng.normal(size=(600, 5))
    rows[:, 4] = rows[:, 3]
    parts = zip(np.split(codes, 30), np.split(rows, 30), strict=True)
    first, *rest = (cluster_leverage.ClusterRows((part,), 3, 1) for part in parts)
    ((kept_codes, kept),) = sum(rest, first).parts
    assert len(kept) == 15
    for code in range(3):
        own, every = kept[kept_codes == code], rows[codes == code]
        np.testing.assert_allclose(own.T @ own, every.T @ every, atol=1e-9)


def test_past_the_limit_of_memory_the_errors_are_near(data, monkeypatch):
    exact = effect(data)
    monkeypatch.setattr(cluster_leverage, "MAX_CR2_VALUES", 0)
    assert effect(data).std_err == pytest.approx(exact.std_err, rel=0.25)
