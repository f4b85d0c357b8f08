"""Sparse covariates give the figures of the same covariates held dense."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from threadpoolctl import threadpool_limits

import krcd
from krcd.engine import gram
from krcd.engine.basis.features import (
    SparseFeatures,
    add_gram,
    squared,
    squared_norms,
    sums_of_cubes,
)
from krcd.engine.likelihood import newton
from krcd.engine.prepare import PreparedStudy
from krcd.rows import sparse
from krcd.rows.sparse import SparseColumns, concatenated

ROWS, CODES = 2500, 30
FORMULA = "y ~ t + age + " + " + ".join(f"c{j}" for j in range(CODES))


@pytest.fixture
def few_are_many(monkeypatch):
    """Every path for thousands of codes, at a size that is quick to test."""
    monkeypatch.setattr(sparse, "MIN_SPARSE_COLUMNS", 20)
    monkeypatch.setattr(sparse, "MIN_SPARSE_CELLS", 1000)
    monkeypatch.setattr(gram, "MANY_LINEAR_TERMS", 20)


def claims(rows=ROWS, codes=CODES, rarest=0.02):
    rng = np.random.default_rng(0)
    x = (rng.random((rows, codes)) < rng.uniform(rarest, 0.1, codes)).astype(np.int8)
    x[:, 3] *= rng.integers(1, 4, rows, dtype=np.int8)
    age, noise, z = rng.normal(size=(3, rows))
    risk = x[:, :5].sum(axis=1) + 0.5 * age
    t = 1 * (rng.random(rows) < expit(risk - 0.5 + z))
    y = 1 * (rng.random(rows) < expit(risk - 1.5 + 0.4 * t))
    more = {"y": y, "t": t, "age": 60 + 10 * age, "cost": risk + t + noise, "z": z}
    more |= {"w": rng.uniform(1, 3, rows), "site": rng.integers(40, size=rows)}
    more |= {"time": rng.exponential(np.exp(-risk / 2)), "flu": 1 * (rng.random(rows) < 0.2)}
    return pd.DataFrame(x).add_prefix("c").assign(**more, arm=rng.integers(3, size=rows))


def figures(result):
    table = result.measures[["estimate", "lower", "upper"]].to_numpy()
    return np.r_[result.pvalue, result.zvalues, table.ravel()]


def test_sparse_columns_are_indexed_as_an_array_is():
    dense = claims(50).to_numpy(float)[:, 25:35]
    x = SparseColumns.of(dense)
    for key in [7, -1, np.s_[5:20], np.s_[9:9], np.s_[::-3], [4, 4, 1], dense[:, 5] > 0, []]:
        assert_array_equal(x[key], dense[key])
        assert_array_equal(x[key, 2:], dense[key, 2:])
        assert_array_equal(x[key, 1], dense[key, 1])
    assert_array_equal(concatenated([x[30:], dense[:30]]), np.r_[dense[30:], dense[:30]])
    assert_array_equal(concatenated([x[:, [4, 0]], dense], 1), np.c_[dense[:, [4, 0]], dense])
    assert_array_equal(list(x.T), dense.T)
    assert_array_equal(2 * x - x.mean(axis=0), 2 * dense - dense.mean(axis=0))


@pytest.mark.parametrize("rows", [1, 300, 4100])
@pytest.mark.parametrize("count", [1, 19])
def test_products_are_those_of_the_dense_matrix(rows, count):
    rng = np.random.default_rng(1)
    x = claims(rows + 5).to_numpy(float)[:, :CODES]
    shift, factor = rng.normal(size=(2, CODES))
    others, scale = rng.normal(size=(18, rows)), rng.uniform(1, 2, rows)
    places = rng.permutation(np.arange(-CODES, 18))
    dense = np.vstack([others, ((x[5:] - shift) * factor).T[::-1]])[places]
    features = SparseFeatures(places, others, SparseColumns.of(x)[5:], shift, factor)
    left, right = rng.normal(size=(count, len(places))), rng.normal(size=(rows, count))
    assert_array_equal(features, dense)
    assert_allclose(left @ features, left @ dense, atol=1e-10)
    assert_allclose(features @ right, dense @ right, atol=1e-9)
    assert_allclose(sums_of_cubes(features), (dense**3).sum(axis=1), atol=1e-9)
    assert_allclose(squared(features), dense**2, atol=1e-10)
    summed = np.ones((len(places), len(places)))
    add_gram(features, scale, summed)
    assert_allclose(np.tril(summed), np.tril(1 + dense * scale**2 @ dense.T), atol=1e-8)

    lower, norms = np.tril(rng.normal(size=summed.shape)), np.empty(rows)
    turned = SparseFeatures(*[*vars(features).values()][:5], scale, lower, lower.T @ lower)
    squared_norms(turned, norms)
    assert_allclose(norms, ((lower @ dense * scale) ** 2).sum(axis=0))
    assert_allclose(left @ turned, left @ lower @ dense * scale, atol=1e-9)
    assert_allclose(turned @ right, lower @ dense * scale @ right, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA, {"weights": "w", "estimand": "att", "cov_type": "HC3"}),
        (FORMULA, {"groups": "site", "negative_outcomes": ["flu"], "instruments": "z"}),
        (FORMULA, {"method": "paper"}),
        (FORMULA.replace("y ~ t", "cost ~ z") + " | site", {}),
        (FORMULA.replace("y ~ t", "cost ~ C(arm)") + " + age:c1 + I(1e6 * (age > 93) + w)", {}),
        (FORMULA.replace("y ~", "Surv(time, y) ~"), {}),
    ],
    ids=["plain", "weights", "clusters", "paper", "absorbed", "arms", "censored"],
)
def test_the_result_is_that_of_dense_columns(formula, options, request):
    data = claims()
    dense = krcd.test(data, formula, **options)
    request.getfixturevalue("few_are_many")
    result = krcd.test(data, formula, **options)
    assert isinstance(krcd.KRCD.from_formula(formula, data).study.rows.head(9).x, SparseColumns)
    if options.get("method"):
        assert_allclose(result.zvalues, dense.zvalues, atol=1e-5)
    else:
        assert_allclose(figures(result), figures(dense), atol=1e-4)
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())


def test_order_threads_partitions_and_storage_do_not_matter(few_are_many, monkeypatch):
    monkeypatch.setattr(newton, "MANY_FUNCTIONS", 20)
    monkeypatch.setattr("krcd.engine.selection.screening.MAX_RARE_INPUTS", 10)
    data, codes = claims(4500), [f"c{j}" for j in range(CODES)]
    first = krcd.test(data, FORMULA)
    with threadpool_limits(2):
        others = [
            data.sample(frac=1, random_state=0),
            dd.from_pandas(data, npartitions=3),
            data.astype(dict.fromkeys(codes, pd.SparseDtype(float, 0))),
            data.astype(dict.fromkeys(codes[4:], bool) | {"c0": np.float32}),
            data.assign(**{code: 3 - 2 * data[code] for code in codes[::2]}),
        ]
        for other in others:
            assert_allclose(figures(krcd.test(other, FORMULA)), figures(first), atol=1e-5)
    arrays = krcd.KRCD(*(data[name].to_numpy() for name in ("y", "t", ["age", *codes])))
    assert isinstance(arrays.study.rows.data.x, SparseColumns)
    assert_allclose(figures(arrays.fit()), figures(first), atol=1e-5)


def test_a_gap_in_a_sparse_column_is_a_missing_value(few_are_many):
    data = claims()
    data["c1"] = data.c1.where(data.index % 100 > 0)
    for fill in (0, np.nan):
        held = data.astype({"c1": pd.SparseDtype(float, fill)})
        assert krcd.KRCD.from_formula(FORMULA, held).study.rows.nobs == ROWS * 0.99
    held = data.assign(c1=data.c1.fillna(np.inf)).astype({"c1": pd.SparseDtype(float, 0)})
    with pytest.raises(krcd.KRCDError, match="'c1' has infinite values"):
        krcd.test(held, FORMULA)


@pytest.mark.parametrize("separated", [False, True])
def test_quasi_newton_steps_reach_the_maximum(few_are_many, separated, monkeypatch):
    data = claims()
    if separated:
        data.loc[data.c9 > 0, "y"] = 0
    newtons = krcd.test(data, FORMULA).measures.set_index(["measure", "model"])
    monkeypatch.setattr(newton, "MANY_FUNCTIONS", 20)
    result = krcd.test(data, FORMULA)
    assert ("separating_covariates" in {note.kind for note in result.notes}) == separated
    found = result.measures.set_index(["measure", "model"])
    # The rows of a code that no case has say nothing of the other coefficients.
    rest = data[data.c9 == 0] if separated else data
    columns = rest[FORMULA[4:].split(" + ")].drop(columns=["c9"] * separated)
    oracle = sm.Logit(rest.y, sm.add_constant(columns)).fit(disp=False)
    ours = found.loc[("odds_ratio", "formula"), ["estimate", "lower", "upper"]].astype(float)
    assert_allclose(np.log(ours), [oracle.params.t, *oracle.conf_int().loc["t"]], atol=1e-5)
    assert (abs(found.estimate - newtons.estimate) < 0.03 * (newtons.upper - newtons.lower)).all()


@pytest.mark.parametrize("many", [20, 600])
def test_a_formula_that_separates_wholly_says_so_beside_the_flexible_rows(many, monkeypatch):
    monkeypatch.setattr(newton, "MANY_FUNCTIONS", many)
    data = claims(300, 150)
    result = krcd.test(data, "y ~ t + age + " + " + ".join(f"c{j}" for j in range(150)))
    assert "separation" in {note.kind for note in result.notes}
    flexible = result.measures.query("model == 'flexible'").set_index("measure")
    assert set(flexible.index) == {"odds_ratio", "risk_ratio", "difference"}
    odds = flexible.loc["odds_ratio"]
    assert 0.2 < odds.lower < np.exp(0.4) < odds.upper < 20


def test_of_many_rare_codes_the_most_relevant_get_products_and_none_form_a_factor():
    data = claims(1500, 130, rarest=0)
    rng = np.random.default_rng(2)
    for j in range(60, 130):
        data[f"c{j}"] = np.isin(data.index, rng.choice(len(data), 4))
    formula = "cost ~ t + age + " + " + ".join(f"c{j}" for j in range(130)) + " + C(arm)"
    space = PreparedStudy(krcd.KRCD.from_formula(formula, data).study, "HC2").screened.space
    assert len(space.factors) == 1 and len(space.covariates) - len(space.linear_only) == 103
    assert set(range(1, 7)) <= set(space.inputs)
