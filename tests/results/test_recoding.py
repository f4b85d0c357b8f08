"""The same study, written or stored another way, gives the same answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import krcd
from krcd.data.formula.products import product_terms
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


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(27), 400
    d = pd.DataFrame(
        {"x": rng.normal(size=n), "w": rng.normal(size=n), "male": rng.integers(0, 2, n)}
    )
    d["t"] = 1 * (d.x + 0.4 * d.male + rng.logistic(size=n) > 0)
    d["y"] = 0.5 * d.t + np.sin(d.x) + d.x * d.male + rng.normal(size=n)
    return d.assign(time=rng.exponential(np.exp(-d.x / 2)), died=rng.random(n) < 0.7)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ t + x * male",
        "y ~ t + x + male + I(x * male)",
        "y ~ t + x + I(x**2) + w",
        "y ~ t + x * w * male",
        "y ~ t + x * C(male)",
        "Surv(time, died) ~ t + x * male",
    ],
)
def test_units_and_origin_inside_a_product(people, formula):
    expected = figures(people, formula, estimand="att")
    for recoded in (
        {"x": 1.8 * people.x + 32},
        {"x": 5 * people.x + 2000, "male": 1 - people.male},
    ):
        found = figures(people.assign(**recoded), formula, estimand="att")
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_a_product_that_is_nearly_collinear_is_reported_as_written(people):
    d = people.assign(year=5 * people.x + 2000)
    result = krcd.test(d, "y ~ t + year * male")
    means = (d.year * d.male).groupby(d.t).mean()
    row = result.balance.set_index("covariate").loc["year:male"]
    assert_allclose([row.mean_reference, row.mean_level], means)
    model = smf.ols("y ~ t + year * male", d).fit()
    moments = result.fit.adjustment.linear_moments[0]
    partial = model.tvalues["year"] ** 2 / (model.tvalues["year"] ** 2 + model.df_resid)
    assert moments.strengths([[0]])[0, 1] == pytest.approx(partial, rel=1e-6)


@pytest.mark.parametrize(
    ("terms", "products"),
    [
        ("a b a:b", {"a:b": "a b"}),
        ("a b c a:b a:c a:b:c", {"a:b": "a b", "a:c": "a c", "a:b:c": "a b c a:b a:c"}),
        ("a b I(a^2) I(a^2):b", {"I(a^2)": "a", "I(a^2):b": "a b I(a^2)"}),
        ("a a:b", {}),  # its origin is then a part of the model
        ("a I(a**2) I(a^3/100) I(a+1) I(1/a) log(a)", {"I(a**2)": "a", "I(a^3/100)": "a I(a**2)"}),
        ("I(a**2)", {}),
        ("log(a) I(log(a)^2) np.square(b) b", {"I(log(a)^2)": "log(a)", "np.square(b)": "b"}),
        ("kg m I(kg/m**2)", {}),
        ("`a-1` I(`a-1`^2) splines.ns(b,df=2) I(b%in%1)", {"I(`a-1`^2)": "`a-1`"}),
    ],
)
def test_which_terms_are_products_of_others(terms, products):
    found = product_terms([term.split(":") for term in terms.split()])
    assert {term: " ".join(lower) for term, lower in found.items()} == products


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("arm", [0, 1])
def test_the_name_of_a_level_that_lies_in_one_arm(people, estimand, arm):
    d = people.assign(f=np.array(list("pqr"))[people.index % 3])
    d.loc[d.index[d.t == arm][:8], "f"] = "s"
    d["y"] += 3 * d.t * (d.f == "p")
    expected = figures(d, "y ~ t + x + f", estimand=estimand)
    for names in ({"s": "A"}, {"p": "z"}):
        found = figures(d.assign(f=d.f.replace(names)), "y ~ t + x + f", estimand=estimand)
        assert_allclose(found, expected, rtol=1e-6)


def test_a_level_that_is_all_treated_gets_the_mean_effect_of_the_others():
    rng, f = np.random.default_rng(0), np.repeat(list("pqs"), 600)
    t = np.where(f == "s", 1, np.arange(1800) % 2)
    y = t * np.select([f == "p", f == "q"], [1, 3], 7) + rng.normal(0, 0.05, 1800)
    result = krcd.test(pd.DataFrame({"y": y, "t": t, "f": f}), "y ~ t + f", estimand="att")
    assert result.effect.estimate == pytest.approx(2, abs=0.05)


def test_matched_sets_that_lie_in_several_clusters(people):
    d = people.assign(set=people.index // 4, site=people.index % 15)
    d["case"] = 1 * (d.y == d.groupby("set").y.transform("max"))
    found, expected = (
        figures(rows, "case ~ t + x | set", case_control=True, groups="site")
        for rows in (d, d[::-1])
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("levels", [4, 40])
def test_the_covariance_changes_no_estimate_under_fixed_effects(people, levels):
    rng, d = np.random.default_rng(0), people.assign(site=people.index % levels)
    d["dose"] = d.x * rng.normal(size=levels)[d.site] + 3 * (d.w > 0.5) + rng.normal(size=len(d))
    d["y"] += 3 * (d.w > 0.5)
    one, other = (krcd.test(d, "y ~ dose + x + w | site", cov_type=c).effect for c in (None, "HC1"))
    assert one.estimate == pytest.approx(other.estimate, rel=1e-9)
    assert abs(one.estimate) < 2.5 * other.std_err  # the step is found


def test_a_factor_with_a_rare_reference_is_reported_as_written(people):
    d = people.assign(f=np.where(people.index < 3, "a", np.array(list("pqr"))[people.index % 3]))
    balance = krcd.test(d, "y ~ t + x + f").balance.set_index("covariate")
    shares = pd.crosstab(d.f, d.t, normalize="columns").iloc[1:]
    assert_allclose(balance[["mean_reference", "mean_level"]].iloc[1:], shares)
