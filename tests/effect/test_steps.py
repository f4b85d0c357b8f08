"""Steps and products that are found from the data, against fits that are told of them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import krcd
from krcd.effects.adjustment import adjust_study
from krcd.engine.prepare import prepare, screened
from krcd.engine.rough import found as rough

FORMULA = "y ~ t + age + a + b + c + d + site"
TERMS = {
    "a threshold": "I(1.0 * (age >= 65))",
    "a threshold in a pair": "I(1.0 * (a > 0.4) * (b < 0.2))",
    "a threshold in a sum": "I(1.0 * (a + 0.6 * b > 0.5))",
    "a slope past a threshold": "I(a * (b > 0.5))",
    "three numbers": "I(a * b * c)",
    "a factor times a number": "I(a * np.sin(level))",
}


def study(term, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    data = data.assign(age=rng.integers(40, 90, n), level=rng.integers(20, size=n))
    data = data.assign(site="s" + data.level.astype(str), w=rng.uniform(0.5, 2, n))
    data = data.assign(firm=rng.integers(n // 8, size=n), year=rng.integers(6, size=n))
    cause = 2 * eval(term, {"I": np.asarray, "np": np}, data) + 0.3 * data.d
    data["t"] = cause + rng.normal(size=n)
    return data.assign(y=data.t + cause + rng.normal(size=n))


def effect(data, formula=FORMULA, **options):
    model = krcd.KRCD.from_formula(formula, data, **options)
    return adjust_study(model.study, "cluster" if "|" in formula else "HC2", False).effect(0.05)


def found(data, formula=FORMULA):
    own = krcd.KRCD.from_formula(formula, data).study
    return screened(prepare(own, "HC1", False), own.labels, False).roles.found


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_the_effect_is_that_of_a_fit_told_of_the_term(term):
    data = study(term)
    told, own = smf.ols(f"{FORMULA} + {term}", data).fit(), effect(data)
    assert own.ols.estimate > 1 + 5 * told.bse["t"]
    assert own.estimate == pytest.approx(told.params["t"], abs=0.6 * told.bse["t"])
    assert own.std_err == pytest.approx(told.bse["t"], rel=0.1)


def test_nothing_is_added_where_the_smooth_basis_is_right():
    assert sum(len(found(study("np.sin(a) + b * c", 600, seed))) > 0 for seed in range(20)) <= 1


def test_a_confounder_is_not_chased():
    data = study("a")
    hidden = 3.0 * (np.random.default_rng(1).random(len(data)) < 0.3)
    assert not len(found(data.assign(t=data.t + hidden, y=data.y + 2 * hidden)))


@pytest.mark.parametrize("limit", [1500, 5000], ids=["a part", "every row"])
@pytest.mark.parametrize("effects", ["", "| firm + year"])
def test_order_units_and_partitions_do_not_matter(monkeypatch, effects, limit):
    for name in ("MIN_SEARCH_ROWS", "MAX_SEARCH_ROWS"):
        monkeypatch.setattr(rough, name, limit)
    term, formula = TERMS["a threshold in a pair"], f"y ~ t + a + b + d {effects}"
    data = study(term, 3000)
    own = effect(data, formula, weights="w")
    told = smf.wls(f"y ~ t + d + {term}", data, weights=data.w).fit()
    assert own.estimate == pytest.approx(told.params["t"], abs=1.5 * own.std_err)
    changed = data.sample(frac=1, random_state=0).assign(a=lambda d: 7 - 1000 * d.a)
    for other in (changed, dd.from_pandas(data, 3)):
        assert effect(other, formula, weights="w").estimate == pytest.approx(own.estimate, rel=1e-6)


def test_equal_rows_count_as_often_as_they_occur(monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    age = rng.integers(40, 90, n)
    t, y = rng.random((2, n)) < 0.3 + 0.3 * (age >= 65)
    data = pd.DataFrame({"y": 1 * y, "t": 1 * t, "age": age})
    whole = effect(data, "y ~ t + age")
    for name in ("MIN_SEARCH_ROWS", "MAX_SEARCH_ROWS"):
        monkeypatch.setattr(rough, name, 1000)
    assert len(found(data, "y ~ t + age")) == 1
    assert effect(data, "y ~ t + age").estimate == pytest.approx(whole.estimate, abs=1e-9)


def test_a_treatment_that_is_itself_a_step_leaves_the_linear_model():
    data = study("a").assign(t=lambda d: 1 * (d.age >= 65))
    own = effect(data)
    assert own.estimate == own.ols.estimate
