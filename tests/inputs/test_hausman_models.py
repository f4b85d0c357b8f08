"""Models with instruments, or of fixed and random effects, in Hausman's tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import krcd
from krcd.findings import of_kind

lm = pytest.importorskip("linearmodels")


@pytest.mark.parametrize(
    ("errors", "cov_type"),
    [
        ({"cov_type": "robust"}, "HC0"),
        ({"cov_type": "robust", "debiased": True}, "HC1"),
        ({"cov_type": "unadjusted", "debiased": True}, "nonrobust"),
    ],
)
def test_an_instrumented_models_covariance_carries_over(frame, errors, cov_type):
    frame["Y"] *= frame.z
    fitted = lm.IV2SLS.from_formula("Y ~ 1 + X + [T ~ z]", frame).fit(**errors)
    result = krcd.hausman(fitted)
    assert result.cov_type == cov_type
    assert_allclose(result.estimates.loc["2SLS"], [fitted.params["T"], fitted.std_errors["T"]])
    if cov_type == "HC0":
        assert_allclose(result.statistic, fitted.wooldridge_regression.stat)
    assert krcd.hausman(fitted, cov_type="HC3").cov_type == "HC3"


def test_another_estimator_with_instruments_is_explained(frame):
    for fitted, cause in [
        (lm.IVGMM.from_formula("Y ~ 1 + X + [T ~ z + w]", frame).fit(), "other_estimator"),
        (lm.IV2SLS.from_formula("n ~ X + [T ~ z]", frame.assign(n=frame.w)).fit(), "no_intercept"),
    ]:
        assert of_kind(krcd.hausman(fitted).notes, "model_differs")[0].fields["causes"] == [cause]


@pytest.fixture
def unbalanced(frame):
    frame["Y"] += np.sin(frame.firm)
    frame["size"] = np.cos(frame.firm)
    return frame[frame.w > 1.2]


def test_fixed_and_random_effects_alone_or_as_a_pair_get_the_panel_test(unbalanced):
    panel = unbalanced.set_index(["firm", "year"])
    fixed = lm.PanelOLS.from_formula("Y ~ T + X + EntityEffects", panel).fit()
    random = lm.RandomEffects.from_formula("Y ~ 1 + T + X + size", panel).fit()
    direct = krcd.hausman(unbalanced, "Y ~ T + X + size", entity="firm")
    for models in [(fixed, random), (random, fixed), (random,)]:
        result = krcd.hausman(*models)
        assert_allclose(result.statistic, direct.statistic)
    alone = krcd.hausman(fixed)
    assert_allclose(
        alone.estimates.loc["Fixed effects"], [fixed.params["T"], fixed.std_errors["T"]]
    )
    assert_allclose(alone.statistic, krcd.hausman(unbalanced, "Y ~ T + X", entity="firm").statistic)
    for errors in ({"cov_type": "clustered", "cluster_entity": True}, {"cov_type": "robust"}):
        assert krcd.hausman(fixed.model.fit(**errors), random).cov_type == "cluster"


def test_period_effects_stay_in_the_panel_test(unbalanced):
    panel = unbalanced.set_index(["firm", "year"])
    fixed = lm.PanelOLS.from_formula("Y ~ T + EntityEffects + TimeEffects", panel).fit()
    direct = krcd.hausman(unbalanced, "Y ~ T + C(year)", entity="firm")
    assert_allclose(krcd.hausman(fixed).statistic, direct.statistic)


def test_two_models_that_are_no_pair_are_refused(unbalanced):
    panel = unbalanced.set_index(["firm", "year"])
    fixed = lm.PanelOLS.from_formula("Y ~ T + z + EntityEffects", panel).fit()
    for other, message in [
        (fixed, "one of fixed effects and one of random"),
        (lm.RandomEffects.from_formula("Y ~ 1 + T + z", panel[5:]).fit(), "differ in their rows"),
        (lm.RandomEffects.from_formula("X ~ 1 + T + z", panel).fit(), "differ in their rows"),
        (lm.RandomEffects.from_formula("Y ~ 1 + T", panel).fit(), "in the PanelOLS model"),
    ]:
        with pytest.raises(krcd.KRCDError, match=message):
            krcd.hausman(fixed, other)


def test_the_advice_on_random_effects_gives_the_estimates_that_it_names(unbalanced):
    panel = unbalanced.set_index(["firm", "year"])
    random = lm.RandomEffects.from_formula("Y ~ 1 + T", panel).fit()
    with pytest.raises(krcd.KRCDError, match=r'groups="firm".*pooled.*\| firm.*hausman\(model\)'):
        krcd.test(random)
    pooled = krcd.test(unbalanced, "Y ~ T", groups="firm").effect.ols.estimate
    assert_allclose(pooled, lm.PooledOLS.from_formula("Y ~ 1 + T", panel).fit().params["T"])
    within = krcd.test(unbalanced, "Y ~ T | firm").effect.ols.estimate
    assert_allclose(within, krcd.hausman(random).estimates.coef["Fixed effects"])


def test_several_endogenous_regressors_carry_over(frame):
    frame["X"] += 2 * frame.w
    fitted = lm.IV2SLS.from_formula("Y ~ 1 + year + [T + X ~ z + w]", frame).fit()
    for name in ("T", "X"):
        found = krcd.hausman(fitted, treatment=name).estimates.loc["2SLS"]
        assert_allclose(found, [fitted.params[name], fitted.std_errors[name]])
    assert_allclose(krcd.test(fitted).hausman.estimates.coef["2SLS"], fitted.params["T"])
