"""Strata against R's survey, and imputations against mice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rtools import r_values

import krcd


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    stratum = rng.integers(25, size=900)
    psu = rng.integers(1 + (stratum > 0) + stratum % 3)  # the first stratum has one
    shared = rng.normal(size=(25, 5))[stratum, psu]
    x = rng.normal(size=900) + 0.1 * stratum
    t = x + shared + rng.normal(size=900)
    y = t * (1 + 0.05 * stratum) + x + shared + rng.normal(size=900)
    frame = pd.DataFrame({"y": y, "t": t, "x": x, "stratum": stratum, "psu": psu})
    # One whole cluster is lost to missing values.
    lost = (rng.random(900) < 0.05) | ((stratum == 5) & (psu == 1))
    return frame.assign(w=rng.uniform(1, 9, 900), x=frame.x.mask(lost))


@pytest.mark.parametrize(("groups", "ids"), [("psu", "~psu"), (None, "~1")])
def test_linear_effects_match_svyglm(data, tmp_path, groups, ids):
    data.to_csv(tmp_path / "survey.csv", index=False)
    script = f"""
    options(survey.lonely.psu = "adjust")
    d <- read.csv(commandArgs(TRUE))
    design <- survey::svydesign({ids}, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
    fit <- survey::svyglm(y ~ t + x, design)
    emit("t", c(coef(summary(fit))["t", 1:2], survey::degf(fit$survey.design)))
    """
    theirs = r_values(script, tmp_path / "survey.csv", packages=["survey"])["t"]
    result = krcd.test(data, "y ~ t + x", groups=groups, strata="stratum", weights="w")
    ols = result.effect.ols
    assert_allclose([ols.estimate, ols.std_err, ols.df], theirs, rtol=1e-8)
    assert ("1 stratum has a single cluster" in " ".join(result.notes)) == bool(groups)
    if groups:
        assert result.directed_tests.df_resid.iloc[0] == result.effect.df == theirs[2]


def test_the_papers_method_uses_the_strata(data):
    options = {"groups": "psu", "weights": "w", "method": "paper", "n_basis": 5}
    stratified = krcd.test(data, "y ~ t + x", strata="stratum", **options)
    plain = krcd.test(data.assign(psu=data.psu + 10 * data.stratum), "y ~ t + x", **options)
    assert_allclose(stratified.params, plain.params)
    assert not np.allclose(stratified.bse, plain.bse, rtol=0.01)


@pytest.fixture(scope="module")
def imputations(data):
    rng = np.random.default_rng(1)
    gaps = data.x.isna() | (np.arange(900) % 4 == 0)
    return [data.assign(x=data.x.mask(gaps, 0.4 * data.t + rng.normal(size=900))) for _ in range(6)]


def test_the_pooled_effect_matches_mice(imputations, tmp_path):
    stacked = pd.concat(imputations, keys=range(1, 7), names=[".imp", "row"]).reset_index()
    stacked.to_csv(tmp_path / "stacked.csv", index=False)
    script = """
    d <- read.csv(commandArgs(TRUE))
    pooled <- summary(mice::pool(lapply(split(d, d$.imp), function(one) lm(y ~ t + x, one))))
    emit("t", pooled[2, c("estimate", "std.error", "df")])
    """
    theirs = r_values(script, tmp_path / "stacked.csv", packages=["mice"])["t"]
    for result in (
        krcd.test(imputations, "y ~ t + x", cov_type="nonrobust"),
        krcd.test(stacked, "y ~ t + x", cov_type="nonrobust", imputation=".imp"),
    ):
        ols = result.effect.ols
        assert_allclose([ols.estimate, ols.std_err, ols.df], theirs, rtol=1e-8)
        assert result.nobs == 900


def test_one_result_serves_every_imputation(imputations):
    each = [krcd.test(one, "y ~ t + x", negative_outcomes="w") for one in imputations]
    result = krcd.test(imputations, "y ~ t + x", negative_outcomes="w")
    assert result.pvalue == sorted(one.pvalue for one in each)[3]
    estimates, errors = np.array([(one.effect.estimate, one.effect.std_err) for one in each]).T
    total = np.mean(errors**2) + 7 / 6 * estimates.var(ddof=1)
    assert_allclose([result.effect.estimate, result.effect.std_err**2], [estimates.mean(), total])
    controls = [one.negative_controls.estimate.iloc[0] for one in each]
    assert result.negative_controls.estimate.iloc[0] == pytest.approx(np.mean(controls))
    assert result.sensitivity().std_err == result.effect.std_err
    assert list(result.leave_out().index) == ["x"]
    assert "pooled over 6 imputations" in " ".join(str(result.summary(full=True)).split())
    with pytest.raises(krcd.OptionError, match="cannot take multiple imputations"):
        result.power()
