import json

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.baselines import rocd


def study(seed, confounder=0.0, n=500):
    rng = np.random.default_rng(seed)
    x, noise, u = rng.exponential(size=(3, n))
    t = x + noise + confounder * u
    return pd.DataFrame({"y": t + x + confounder * u + rng.normal(size=n), "t": t, "x": x})


def test_matches_the_authors_values_on_mroz():
    mroz = pytest.importorskip("linearmodels.datasets.mroz").load()
    res = rocd(mroz, "lwage ~ educ + exper + age")
    assert list(res.params_hols) == pytest.approx([0.112648181, 0.0118143684, 0.00483597844])
    assert list(res.pvalues) == pytest.approx([0.714785652, 0.192880797, 0.108705768])
    assert list(res.pvalues_bonferroni) == pytest.approx([1, 0.578642391, 0.326117304])
    assert (res.pvalue, res.df, res.nobs) == pytest.approx((0.386219287, 3, 428))


def test_matches_the_definition():
    data = study(0, 1)
    y, t, x = (data - data.mean()).to_numpy().T
    project = np.eye(len(x)) - np.outer(x, x) / (x @ x)
    z = project @ t
    v = project @ (z**3 / (z**4).sum() - z / (z @ z))
    rss = np.linalg.lstsq(np.c_[t, x], y, rcond=None)[1][0]
    res = rocd(data, "y ~ t + x")
    assert res.params_ols["t"] == pytest.approx(z @ y / (z @ z))
    assert res.zvalues["t"] == pytest.approx(v @ y / np.sqrt(rss / (len(y) - 3) * (v @ v)))


def test_rejects_for_a_skewed_confounder_and_for_curvature():
    assert not rocd(study(1), "y ~ t + x").reject
    assert rocd(study(1, 2, n=3000), "y ~ t + x").reject
    assert rocd(study(1).eval("y = y + 0.2 * t ** 2"), "y ~ t + x").reject


def test_units_and_redundant_columns_change_nothing():
    data = study(2)
    res = rocd(data.assign(t=data.t * 1e9, copy=data.x + 1), "y ~ t + x + copy")
    assert res.pvalue == pytest.approx(rocd(data, "y ~ t + x").pvalue)
    assert "copy" in str(res.summary())
    assert json.loads(json.dumps(res.to_dict(), allow_nan=False))["columns"][0]["name"] == "t"


@pytest.mark.parametrize(
    ("formula", "words"),
    [("y ~ t * x", "t:x"), ("y ~ high", "nothing to test"), ("total ~ t + x", "'total'")],
)
@pytest.mark.filterwarnings("error:Terms that involve")
def test_bad_input_names_its_cause(formula, words):
    data = study(3).eval("high = t > 3").eval("total = t + x")
    with pytest.raises(krcd.KRCDError, match=words):
        rocd(data, formula)


@pytest.mark.parametrize("jitter", [0, 0.01])
def test_it_says_that_it_is_blind_to_a_two_valued_treatment(jitter):
    rng = np.random.default_rng(4)
    x = rng.normal(size=500)
    t = (rng.random(500) < 0.15) + jitter * rng.normal(size=500)
    fits = [rocd({"y": t + x + e, "t": t, "x": x}, "y ~ t + x") for e in rng.normal(size=(60, 500))]
    spread = np.std([res.zvalues["t"] for res in fits])
    assert spread < 0.5 and all("largely blind" in res.notes[0] for res in fits)
    assert all("blind" in res.conclusion for res in fits if not res.reject)
    if jitter:
        stated = float(fits[0].blind[0].split()[-3].rstrip(","))
        assert stated == pytest.approx(spread, rel=0.3)
    assert not rocd(study(1), "y ~ t + x").blind
