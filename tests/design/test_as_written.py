"""`effect.ols` is the formula's own coefficient, whatever its covariates have to do with T."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import krcd

N = 400
WEEKS = np.arange(1, 53)
TREATMENTS = {
    "dose": lambda rng, week: rng.gamma(4, 3, N) + 1,
    "years": lambda rng, week: rng.integers(8, 21, N),
    "rising": lambda rng, week: (5 + np.cumsum(rng.uniform(0.1, 0.6, 52))).round(1)[week - 1],
    "growth": lambda rng, week: 5 * np.exp(week / 35),
}
STORED = {
    "threshold": lambda t: (t >= t.median()) * 1,
    "bands": lambda t: t // 4,
    "ranks": lambda t: t.rank(),
    "capped": lambda t: t.clip(upper=t.quantile(0.7)),
    "saturating": lambda t: np.tanh(t / 12),
    "squared": lambda t: t**2,
    "logged": lambda t: np.log(t).round(3),
}
TERMS = [*STORED, "week", "T:age", "I(T**3)", "C(sex)", "T:C(sex)", "product"]


def assert_as_written(data, formula, treatment="T"):
    expected = smf.ols(formula, data).fit(cov_type="HC1")
    found = krcd.test(data, formula, cov_type="HC1")
    assert found.nobs == expected.nobs
    error = expected.bse[treatment]
    assert found.effect.ols.estimate == pytest.approx(expected.params[treatment], abs=1e-5 * error)
    assert found.effect.ols.std_err == pytest.approx(error, rel=1e-5)
    return found


@settings(max_examples=25)
@given(
    st.sampled_from(list(TREATMENTS)),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.integers(0, 999),
)
def test_the_linear_estimate_is_statsmodels(treatment, terms, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"week": rng.choice(WEEKS, N), "age": rng.uniform(20, 80, N)})
    data["sex"], data["T"] = rng.integers(0, 2, N), TREATMENTS[treatment](rng, data.week.to_numpy())
    data = data.assign(**{name: store(data["T"]) for name, store in STORED.items()})
    data["product"] = (data["T"] * data.age).mask(rng.random(N) < 0.05)
    data["Y"] = data.threshold + data.week / 10 - data["T"] / 5 + rng.normal(size=N)
    # Together these would give the treatment exactly, or each other.
    clashes = {"T:age": "product", "ranks": "bands"}
    terms = [term for term in terms if clashes.get(term) not in terms]
    assert_as_written(data, " + ".join(["Y ~ T + age", *terms]))


def test_a_week_in_which_coverage_always_rises_stays():
    rng = np.random.default_rng(0)
    coverage = 80 / (1 + np.exp(-(WEEKS - 20) / 5)) + np.cumsum(rng.uniform(0, 0.3, 52))
    data = pd.DataFrame({"week": rng.integers(0, 52, 2000), "age": rng.uniform(20, 80, 2000)})
    data["T"] = coverage[data.week].round(1)
    data["Y"] = -0.02 * data["T"] + 0.1 * data.week + 0.01 * data.age + rng.normal(size=2000)
    result = assert_as_written(data, "Y ~ T + week + age")
    assert result.labels.covariates == ("week", "age")
    assert result.effect.ols.estimate == pytest.approx(-0.02, abs=0.006)


def test_a_discontinuity_with_a_slope_on_each_side():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 2, N)}).assign(won=lambda d: (d.x > 0) * 1)
    data["Y"] = 3 * data.won + 4 * data.won * data.x + rng.normal(size=N)
    for right in ("won * x", "won + x + stored"):
        assert_as_written(data.assign(stored=data.won * data.x), f"Y ~ {right}", "won")
