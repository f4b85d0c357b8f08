"""The effect, negative controls and leave_out. Coverage itself is in benchmarks/effects.py."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import krcd

MODEL = "y ~ t + a + b + c"


def curved_study(n=1500, seed=0, hidden=0.0):
    """The effect is 1. `earlier` and `other` share only the causes of t and y."""
    rng = np.random.default_rng(seed)
    a, b, c, u = rng.normal(size=(4, n))
    cause = np.sin(2 * a) + 0.5 * b**2 + 0.5 * a * c + hidden * u
    t, other, earlier, y = cause + rng.normal(size=(4, n))
    columns = {"y": y + t, "t": t, "a": a, "b": b, "c": c, "earlier": earlier, "other": other}
    return pd.DataFrame(columns).assign(site=np.arange(n) % 60, w=rng.uniform(1, 4, n))


@pytest.fixture(scope="module")
def data():
    return curved_study()


def test_curved_confounding_is_adjusted_away():
    effects = [krcd.test(curved_study(seed=seed), MODEL).effect for seed in range(30)]
    errors = np.array([(effect.estimate - 1) / effect.std_err for effect in effects])
    assert abs(errors.mean()) < 0.6 and 0.6 < errors.std() < 1.4
    assert min(effect.ols.conf_int[0] for effect in effects) > 1.3


def test_varying_effects_are_averaged_with_overlap_weights():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=30_000)
    chance, effect = np.array([0.05, 0.5, 0.8]), np.array([10.0, 1, -2])
    t = rng.random(30_000) < chance[x]
    found = krcd.KRCD(t * effect[x] + x + rng.normal(size=30_000), 1.0 * t, x).fit().effect
    low, high = found.conf_int
    assert low < np.average(effect, weights=chance * (1 - chance)) < high < effect.mean()


def test_a_pure_interaction_among_many_covariates_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 30))
    t = x[:, :5].sum(1) + x[:, 17] * x[:, 23] + rng.normal(size=2000)
    y = t + x[:, 3:9].sum(1) + x[:, 17] * x[:, 23] + rng.normal(size=2000)
    assert krcd.KRCD(y, t, x).fit().effect.estimate == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_ols_is_that_of_statsmodels(data, cov_type, weights):
    clustered = cov_type == "cluster"
    groups = "site" if clustered else None
    ols = krcd.test(data, MODEL, cov_type=cov_type, weights=weights, groups=groups).effect.ols
    model = smf.wls(MODEL, data, weights=data.w if weights else 1)
    whitened = smf.ols("y ~ x - 1", {"y": model.wendog, "x": model.wexog})
    more = {"cov_kwds": {"groups": data.site}} if clustered else {}
    fit = whitened.fit(cov_type=cov_type, use_t=True, **more)
    assert_allclose([ols.estimate, ols.std_err], [fit.params.iloc[1], fit.bse.iloc[1]], rtol=1e-8)
    assert_allclose(ols.conf_int, fit.conf_int().iloc[1], rtol=1e-8)


def test_ols_keeps_raw_powers_and_an_outlier(data):
    year = 2000 + np.round(15 * data.a)
    odd = data.assign(year=year, b=data.b.mask(data.index == 3, 999_999))
    found = krcd.test(odd, "y ~ t + b + year + I(year**2) + I(year**3)").effect.ols_estimate
    centred = smf.ols("y ~ t + b + v + I(v**2) + I(v**3)", odd.assign(v=year - 2000)).fit()
    assert found == pytest.approx(centred.params.t, rel=1e-6)


def test_units_and_signs_carry_through(data):
    plain = krcd.test(data, MODEL).effect
    turned = krcd.test(data.assign(t=7 - data.t / 100, y=-3 * data.y), MODEL).effect
    assert_allclose(turned.conf_int, 300 * np.array(plain.conf_int), rtol=1e-6)


def test_dask_gives_the_same(data):
    dd = pytest.importorskip("dask.dataframe")
    options = {"weights": "w", "groups": "site", "negative_outcomes": "earlier"}
    here = krcd.test(data, MODEL, **options)
    there = krcd.test(dd.from_pandas(data, npartitions=3), MODEL, **options)
    assert_allclose(there.effect.conf_int, here.effect.conf_int, rtol=1e-6)
    assert_allclose(
        there.sensitivity().bounds.iloc[:, 1:], here.sensitivity().bounds.iloc[:, 1:], 1e-5
    )
    assert_allclose(there.negative_controls.pvalue, here.negative_controls.pvalue, rtol=1e-5)


def test_the_papers_method_has_none_of_it(data):
    result = krcd.test(data, MODEL, method="paper")
    assert result.effect is None and result.to_dict()["effect"] is None
    for call in (result.sensitivity, result.leave_out):
        with pytest.raises(krcd.OptionError, match='method="paper"'):
            call()
    with pytest.raises(krcd.OptionError, match="Negative controls"):
        krcd.test(data, MODEL, method="paper", negative_outcomes="earlier")


@pytest.mark.parametrize("hidden", [0, 0.5])
def test_negative_controls(hidden):
    data = curved_study(hidden=hidden)
    data.loc[:99, "earlier"] = np.nan
    result = krcd.test(data, MODEL, negative_outcomes="earlier", negative_exposures=["other"])
    table = result.negative_controls
    assert result.pvalue == krcd.test(data, MODEL).pvalue
    assert table.nobs.tolist() == [1400, 1500]
    for name, formula in (
        ("earlier", "earlier ~ t + a + b + c"),
        ("other", "y ~ other + a + b + c + t"),
    ):
        alone = krcd.test(data, formula).effect
        assert_allclose(
            table.loc[name, ["estimate", "std_err"]].tolist(), [alone.estimate, alone.std_err]
        )
    assert_allclose(table.pvalue_bonferroni, np.minimum(2 * table.pvalue, 1))
    assert (table.pvalue_bonferroni < 0.05).tolist() == [bool(hidden)] * 2
    assert (
        "t seems to affect earlier" in " ".join(str(result.summary(full=True)).split())
    ) == bool(hidden)
    assert result.to_dict()["negative_controls"][1]["control"] == "other"


@pytest.mark.parametrize(
    ("controls", "flagged"), [("experiment", False), ("cps", True), ("psid", True)]
)
def test_lalondes_earlier_earnings(data_dir, controls, flagged):
    data = pd.read_parquet(data_dir / "lalonde.parquet").query("controls == @controls")
    formula = "re78 ~ treat + age + education + black + hispanic + married + nodegree"
    found = krcd.test(data, formula, negative_outcomes="re75").negative_controls
    assert (found.pvalue.iloc[0] < 0.05) == flagged


def test_leave_out_is_the_test_without_each_covariate(data):
    full = krcd.test(data, MODEL)
    table = full.leave_out()
    assert sorted(table.index) == ["a", "b", "c"] and table.index[-1] == "c"
    short = krcd.test(data, "y ~ t + a + c")
    row = table.loc["b"]
    assert_allclose([row.estimate, row.pvalue], [short.effect.estimate, short.pvalue])
    assert row["shift"] == pytest.approx(short.effect.estimate - full.effect.estimate)
    # b's term has variance 0.5 beside noise of 1, and the estimate is then off by a third.
    assert row.r2_treatment == pytest.approx(1 / 3, abs=0.06)
    assert short.sensitivity([]).bias(row.r2_treatment, row.r2_outcome) == pytest.approx(
        row["shift"], 0.1
    )
    assert list(full.leave_out(top=1).index) == [table.index[0]]
    assert list(full.leave_out([["a", "c"]]).index) == ["a + c"]


def test_edited_arrays_are_noticed(data):
    y, t, x = data.y.to_numpy().copy(), data.t.to_numpy(), data[["a", "b"]].to_numpy()
    result = krcd.KRCD(y, t, x).fit()
    y.sort()
    for call in (result.power, result.leave_out, result.sensitivity):
        with pytest.raises(krcd.DataError, match="data changed"):
            call()


def test_power_is_tied_to_its_fit_and_uses_its_noise(data, tmp_path):
    result = krcd.test(data[:300], MODEL)
    power = krcd.test(data[:300], MODEL, method="paper").power([0.5], runs=1)
    assert "not this study's false-alarm rate" in power.conclusion
    with pytest.raises(krcd.OptionError, match="method or options"):
        result.report(tmp_path / "report.html", power=power)
    with pytest.raises(krcd.OptionError, match="method or options"):
        result.sensitivity().plot(power=power)
    with pytest.raises(krcd.OptionError, match="continuous treatment"):
        krcd.test(data.assign(t=data.t > 0), MODEL).power(noise="residuals")
