"""Ordinary studies in which a plain reading of the formulas would mislead."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import krcd
from krcd.findings import of_kind


def words(result):
    return " ".join(str(result.summary(full=True)).split())


def difference_in_differences(treated=15):
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(400), 10)
    data = pd.DataFrame({"unit": unit, "year": year, "x": rng.normal(size=400)})
    data = data.assign(arm=1 * (unit < treated), post=1 * (year > 4))
    data["t"] = data.arm * data.post
    return data.assign(y=data.t + np.sin(unit) + 0.1 * year + data.x + rng.normal(size=400))


@pytest.mark.parametrize("terms", ["C(unit) + C(year)", "arm + post", "arm + post | unit + year"])
def test_a_treatment_that_the_covariates_determine_gets_the_linear_answer(terms, tmp_path):
    data = difference_in_differences()
    result = krcd.test(data, f"y ~ t + x + {terms}", groups="unit")
    linear = smf.ols("y ~ t + x + " + ("C(unit) + C(year)" if "unit" in terms else terms), data)
    assert result.effect.estimate == pytest.approx(linear.fit().params.t)
    assert result.pvalue == 1 and "all but determine t" in result.blind[0]
    assert "That is the OLS estimate" in words(result)
    assert ("after a |" in words(result)) == terms.startswith("C(")
    assert result.sensitivity().model == "linear"
    assert np.isfinite(result.leave_out().estimate).all()


def test_one_treated_unit_gets_a_warning_and_a_wide_reference():
    result = krcd.test(difference_in_differences(1), "y ~ t + x | unit + year")
    assert "in effect, 1 cluster holds all the variation in t" in words(result)
    assert result.effect.df == 1 and result.effect.ols.df == 39


@pytest.fixture(scope="module")
def aged():
    rng = np.random.default_rng(0)
    age, x = rng.uniform(20, 70, 800), rng.normal(size=800)
    t = age / 30 + 0.2 * x + rng.normal(size=800)
    y = t + age / 15 + 0.2 * x + rng.normal(size=800)
    return pd.DataFrame({"y": y, "t": t, "age": age, "x": x, "age2": (age**2).round()})


@pytest.mark.parametrize("twin", ["age2", "born"])
def test_a_stored_twin_is_hidden_with_its_covariate(aged, twin):
    data = aged.assign(born=2020 - aged.age)
    plain, padded = (krcd.test(data, f"y ~ t + x + {terms}") for terms in ("age", f"age + {twin}"))
    for benchmarks in (None, "age"):
        found = padded.sensitivity(benchmarks).benchmarks
        assert_allclose(found, plain.sensitivity("age").benchmarks, atol=0.02)
    assert_allclose(padded.leave_out().estimate, plain.leave_out().estimate, atol=0.02)


def test_an_outlier_in_the_treatment_does_not_inflate_the_e_value(aged):
    odd = aged.assign(t=aged.t.mask(aged.index == 0, 9999))
    clean, found = (krcd.test(data, "y ~ t + age + x").sensitivity() for data in (aged, odd))
    assert found.e_value == pytest.approx(clean.e_value, rel=0.15)


def test_a_control_that_the_covariates_determine_is_refused(aged):
    data = aged.assign(k=np.arange(800) % 5, middle=np.arange(800) % 5 == 2)
    with pytest.raises(krcd.DataError, match="negative control 'middle' cannot be tested"):
        krcd.test(data, "y ~ t + k + x", negative_outcomes="middle")


def test_a_negative_two_way_variance_gives_way_to_one_way(aged):
    fell_back = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = aged.assign(a=rng.integers(4, size=800), b=rng.integers(3, size=800))
        result = krcd.test(data, "y ~ t + age", groups=["a", "b"], negative_outcomes="x")
        assert result.effect.std_err > 0 and result.negative_controls.pvalue.notna().all()
        assert result.sensitivity().bounds.lower.notna().any()
        json.dumps(result.to_dict(), allow_nan=False)
        fell_back += "one-way variance stands in" in words(result)
    assert 0 < fell_back < 12


def test_a_clipped_treatment_names_the_range_that_its_effect_is_for():
    rng = np.random.default_rng(0)
    t, x = 1 + rng.pareto(0.9, 1500), rng.normal(size=1500)
    y = np.log(t) + x + rng.normal(size=1500)
    result = krcd.KRCD(y, t, x).fit()
    (note,) = of_kind(result.notes, "clipped")
    within = (note.fields["low"] < t) & (t < note.fields["high"])
    slope = np.linalg.lstsq(np.c_[t, x, np.ones(1500)][within], y[within], rcond=None)[0][0]
    assert result.effect.estimate == pytest.approx(slope, rel=0.05)
    assert note in " ".join(str(result).split())


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_treatment_that_one_covariate_fixes_leaves_the_linear_model(noise):
    rng = np.random.default_rng(0)
    week, y = rng.integers(52, size=2000), rng.normal(size=2000)
    course = 40 * np.sin(np.arange(52) / 8) + rng.normal(0, 0.3, 52)
    effect = krcd.KRCD(y, course[week] + noise * rng.normal(size=2000), week).fit().effect
    assert (effect.estimate == effect.ols.estimate) == (noise == 0)
