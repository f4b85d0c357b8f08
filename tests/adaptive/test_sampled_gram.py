"""A large study's fit from a sample of its rows, at a scale that is quick to test."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import krcd
from krcd.data import partitions
from krcd.detection.adaptive import run
from krcd.engine import sampled_gram
from krcd.engine.basis import space, subsample
from krcd.engine.basis.terms import Products, evaluate
from krcd.engine.prepare import prepare, screened
from krcd.rows import dask as dask_rows

ROWS, FORMULA = 24_000, "y ~ t + a + b"


@pytest.fixture(autouse=True)
def small_part(monkeypatch):
    monkeypatch.setattr(subsample, "ENOUGH_ROWS", 4000)
    monkeypatch.setattr(space, "pilot_rows", lambda _: 2000)
    monkeypatch.setattr("krcd.engine.rough.found.MAX_SEARCH_ROWS", 4000)


@pytest.fixture
def sampled(monkeypatch):
    """Whether each final pass checked a fit from a sample."""
    seen, final_pass = [], run.FinalPass

    def recorded(*arguments):
        seen.append((made := final_pass(*arguments)).checked)
        return made

    monkeypatch.setattr(run, "FinalPass", recorded)
    return seen


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, b, u = rng.normal(size=ROWS), rng.standard_t(4, ROWS), rng.exponential(size=ROWS)
    t = a + np.tanh(b) + u + rng.normal(size=ROWS)
    y = t + np.sin(a) * t / 4 + np.abs(b) + 0.3 * u + rng.normal(size=ROWS)
    return pd.DataFrame({"y": y, "t": t, "a": a, "b": b, "w": rng.uniform(1, 2, ROWS)})


def test_the_fit_is_near_least_squares_even_where_the_part_has_no_row(data):
    lone = np.arange(ROWS) == 5
    study = krcd.KRCD(data.y + 50 * lone, data.t, np.c_[data.a, data.b, lone]).study
    found = screened(prepare(study, "HC2", False), study.labels, False).whole
    assert not found.part.rows.head(ROWS).x[:, 2].any()
    y, lines = Products.linear([4]), Products.linear([5, 0, 1, 2, 3])
    parts = [lines, *(found.marginal(row).even_spline(9) for row in range(3))]
    sketch = sampled_gram.Sketch(found, [*parts, y], y, "")
    assert sketch.rows < ROWS / 4
    gram = sketch.summed([]).gram()

    z, basis = found.coordinates(study.rows.data), gram.orthonormal(parts)
    ours = gram.project(basis, [y])[0] @ basis.lower @ evaluate(basis.parts, z)
    design = evaluate(parts, z).T
    exact = design @ np.linalg.lstsq(design, z[4], rcond=None)[0]
    rss = ((z[4] - exact) ** 2).sum()
    assert 0 < ((ours - exact) ** 2).sum() < run.MAX_SUBSAMPLE_ERROR * len(basis) * rss / ROWS
    assert gram.residual_products(basis, [y])[0, 0] == pytest.approx(rss, rel=0.002)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_the_result_is_near_that_from_all_the_rows(data, options, sampled, monkeypatch):
    # With no penalty both choose the richest basis, so that only the fits can differ.
    monkeypatch.setattr("krcd.detection.adaptive.outcome.PENALTY", 0)
    quick = krcd.test(data, FORMULA, **options)
    monkeypatch.setattr(sampled_gram, "MIN_ROW_RATIO", np.inf)
    exact = krcd.test(data, FORMULA, **options)
    assert sampled == [True, False]
    assert_allclose(quick.zvalues, exact.zvalues, atol=0.15)
    assert quick.fit.search.rsquared == pytest.approx(exact.fit.search.rsquared, abs=1e-4)
    assert quick.effect == exact.effect


def test_order_threads_partitions_and_units_do_not_matter(data, sampled):
    with threadpool_limits(1):
        first = krcd.test(data, FORMULA)
    with threadpool_limits(2):
        others = [
            krcd.test(data.sample(frac=1, random_state=0), FORMULA),
            krcd.test(dd.from_pandas(data, npartitions=3), FORMULA),
            krcd.test(data.assign(a=3 * data.a + 1), "y ~ t + b + a"),
        ]
    assert sampled == [True] * 4
    for other in others:
        assert_allclose(other.zvalues, first.zvalues, atol=1e-5)


@pytest.mark.parametrize("foreseen", [True, False])
def test_a_strong_confounder_causes_no_new_start(data, foreseen, sampled, monkeypatch):
    """Where no start leaves the trace in its residual, a further step makes up for that."""
    u = 3.0 * (np.random.default_rng(1).random(ROWS) < 0.3)
    noise = np.random.default_rng(2).normal(size=(2, ROWS)) / 3
    t = data.a + np.tanh(data.b) + u + noise[0]
    data = data.assign(t=t, y=t + np.abs(data.b) + u + noise[1])
    monkeypatch.setattr("krcd.detection.adaptive.outcome.PENALTY", 50)  # both choose one basis
    if not foreseen:
        gram = sampled_gram.SampledSums.gram
        monkeypatch.setattr(sampled_gram.SampledSums, "gram", lambda self, near=None: gram(self))
    quick = krcd.test(data, FORMULA)
    assert all(sampled) and (len(sampled) == 1) == foreseen
    monkeypatch.setattr(sampled_gram, "MIN_ROW_RATIO", np.inf)
    exact = krcd.test(data, FORMULA)
    assert_allclose(quick.zvalues, exact.zvalues, rtol=0.05, atol=0.3)
    assert quick.fit.search.rsquared == pytest.approx(exact.fit.search.rsquared, abs=1e-4)


def test_steps_that_do_not_converge_give_way_to_all_the_rows(data, sampled, monkeypatch):
    monkeypatch.setattr(sampled_gram, "OVERSAMPLING", 0.2)
    again = krcd.test(data, FORMULA)
    monkeypatch.setattr(sampled_gram, "MIN_ROW_RATIO", np.inf)
    assert_allclose(again.zvalues, krcd.test(data, FORMULA).zvalues, atol=1e-9)
    assert sampled == [True, True, False, False]


def test_rows_with_many_copies_are_not_sampled(data, sampled):
    krcd.test(pd.concat([data, data.iloc[[0] * 300]]), FORMULA)
    assert sampled == [False]


def test_a_plain_study_takes_eight_passes_over_its_partitions(data, monkeypatch):
    sizes, sum_partitions = [], dask_rows.sum_partitions

    def recorded(task, parts, *arguments, **options):
        sizes.append(len(parts))
        return sum_partitions(task, parts, *arguments, **options)

    for module in (dask_rows, partitions):
        monkeypatch.setattr(module, "sum_partitions", recorded)
    plain = data.assign(t=data.a + data.w, y=data.a + np.random.default_rng(1).normal(size=ROWS))
    krcd.test(dd.from_pandas(plain, npartitions=12), FORMULA)
    assert sizes.count(12) == 8
