import numpy as np
import pytest
from fitted_checks import assert_same_model, followed, formulas_coefficient, on_std_err, said
from numpy.testing import assert_allclose

import krcd

LEAN = {"lean": True, "vcov": {"CRV1": "year"}}


@pytest.fixture(scope="module")
def pf():
    return pytest.importorskip("pyfixest")


@pytest.fixture(scope="module")
def lm():
    return pytest.importorskip("linearmodels")


def assert_same_test(result, direct):
    assert result.nobs == direct.nobs
    assert_allclose(
        [result.effect.ols.estimate, result.effect.ols.std_err],
        [direct.effect.ols.estimate, direct.effect.ols.std_err],
    )


def test_feols_lends_its_effects_rows_weights_and_clusters(pf, cohort):
    cohort.loc[3, "X"] = np.nan
    formula = "Y ~ T + X + i(arm) | firm + year"
    fitted = pf.feols(formula, cohort, weights="w", vcov={"CRV1": "year"})
    result = krcd.test(fitted)
    assert_same_model(result, fitted.coef()["T"])
    assert_same_test(
        result, krcd.test(cohort, formula.replace("i(", "C("), weights="w", groups="year")
    )


def test_other_pyfixest_models_give_their_own_coefficient(pf, cohort):
    for fitted in [
        pf.feols("Y ~ T + X | year^ill", cohort, vcov={"CRV1": "firm + year"}),
        pf.feols("Y ~ T + X", cohort, weights="n", weights_type="fweights"),
        pf.feols("Y ~ i(ill, ref=1) + X", cohort),
        pf.fepois("cases ~ T + X", cohort),
        pf.feglm("ill ~ T + X", cohort, family="logit"),
    ]:
        assert_same_model(krcd.test(fitted), fitted.coef().iloc[int(not fitted._has_fixef)])


def test_a_rate_beside_fixed_effects_is_explained_and_the_advice_gives_it(pf, cohort):
    fitted = pf.fepois("cases ~ T + X | year", cohort)
    assert "as + C(year)" in said(krcd.test(fitted))
    result = krcd.test(cohort, "cases ~ T + X + C(year)", family="poisson")
    assert_allclose(formulas_coefficient(result, "poisson"), fitted.coef()["T"], rtol=1e-4)


def test_several_pyfixest_models_at_once_are_refused(pf, frame):
    several = pf.feols("Y + z ~ T + X", frame)
    with pytest.raises(krcd.KRCDError, match=r"fetch_model\(0\)"):
        krcd.test(several)
    assert krcd.test(several.fetch_model(0)).labels.outcome == "Y"


@pytest.mark.parametrize("library", ["pf", "lm"])
def test_an_instrumented_model_lends_its_instruments(frame, library, request):
    module = request.getfixturevalue(library)
    if library == "pf":
        fitted = module.feols("Y ~ X | T ~ z", frame)
    else:
        fitted = module.IV2SLS.from_formula("Y ~ 1 + X + [T ~ z]", frame).fit()
    own = fitted.coef() if library == "pf" else fitted.params
    result, direct = krcd.test(fitted), krcd.test(frame, "Y ~ T + X", instruments="z")
    assert_same_test(result, direct)
    assert_allclose(result.hausman.pvalue, direct.hausman.pvalue)
    assert_allclose(krcd.hausman(fitted, cov_type="HC1").estimates.coef["2SLS"], own["T"])
    assert "the model uses instruments" in said(result)
    with pytest.raises(krcd.KRCDError, match="its instruments are for T"):
        krcd.test(fitted, treatment="X")


@pytest.mark.filterwarnings("ignore:\\s*Inputs contain missing")
def test_panels_lend_their_effects_rows_weights_and_clusters(lm, cohort):
    cohort.loc[3, "X"] = np.nan
    panel = cohort.sample(frac=1, random_state=0).set_index(["firm", "year"])
    for model, effects, errors, options in [
        (lm.PanelOLS, "EntityEffects + TimeEffects", {"cluster_time": True}, {"groups": "year"}),
        (lm.PooledOLS, "1", {"cluster_entity": True}, {"groups": "firm"}),
    ]:
        formula = f"Y ~ T + np.exp(X) + arm + {effects}"
        fitted = model.from_formula(formula, panel, weights=panel.w).fit(
            cov_type="clustered", **errors
        )
        result = krcd.test(fitted)
        assert_same_model(result, fitted.params["T"])
        own = "Y ~ T + np.exp(X) + arm" + " | firm + year" * (effects != "1")
        assert_same_test(result, krcd.test(cohort, own, weights="w", **options))


def test_a_model_of_arrays_needs_its_treatment_named(lm, frame):
    absorb = frame[["firm"]].astype("category")
    model = lm.iv.AbsorbingLS(frame.Y, frame[["X", "T"]], absorb=absorb)
    fitted = model.fit(cov_type="clustered", clusters=frame.year)
    with pytest.raises(krcd.KRCDError, match='treatment="X"'):
        krcd.test(fitted)
    result = krcd.test(fitted, treatment="T")
    assert_same_model(result, fitted.params["T"])
    assert_same_test(result, krcd.test(frame, "Y ~ T + X | firm", groups="year"))


def test_linearmodels_that_are_another_model(lm, cohort):
    panel = cohort.set_index(["firm", "year"])
    assert "no intercept" in said(krcd.test(lm.PooledOLS.from_formula("n ~ T + X", panel).fit()))
    for fitted, message in [
        (lm.BetweenOLS.from_formula("Y ~ 1 + T", panel).fit(), "leaves out the model's estimator"),
        (lm.PooledOLS.from_formula("Y ~ 1 + T", panel).fit(cov_type="kernel"), "errors cannot"),
        (lm.PooledOLS.from_formula("Y ~ 1 + arm + T", panel).fit(), "arm as 2 columns"),
    ]:
        with pytest.raises(krcd.KRCDError, match=message):
            krcd.test(fitted)


@pytest.mark.parametrize(
    ("fit", "family"),
    [
        (lambda pf, d: pf.feols("Y ~ T + X | firm", d, weights="w", **LEAN), "gaussian"),
        (lambda pf, d: pf.fepois("cases ~ T + X", d, **LEAN), "poisson"),
    ],
)
def test_a_model_without_rows_is_told_its_whole_call(pf, cohort, fit, family):
    fitted = fit(pf, cohort)
    result, words = followed(fitted, cohort)
    assert_allclose(formulas_coefficient(result, family), fitted.coef()["T"], rtol=1e-4)
    assert result.labels.groups == "year"
    assert "leaves out" not in words


def test_the_call_for_a_model_without_rows_keeps_instruments_and_names_a_lost_link(pf, cohort):
    fitted = pf.feols("Y ~ X | firm | T ~ z", cohort, **LEAN)
    assert_allclose(followed(fitted, cohort)[0].hausman.estimates.coef["2SLS"], fitted.coef()["T"])
    words = followed(pf.fepois("cases ~ T | firm", cohort, **LEAN), cohort)[1]
    assert "leaves out the model's log link" in words


@pytest.mark.parametrize("vcov", ["hetero", "HC2", "HC3", {"CRV1": "year"}])
def test_pyfixests_errors_carry_over(pf, frame, vcov):
    own = vcov in ("HC2", "HC3")
    for formula in ["Y ~ T + X"] + ["Y ~ T + X | firm"] * (not own):
        fitted = pf.feols(formula, frame, vcov=vcov)
        result = krcd.test(fitted)
        # pyfixest scales HC2 and HC3 by n / (n - k) too.
        assert_allclose(result.effect.ols.std_err, fitted.se()["T"], rtol=1e-2 if own else 1e-8)
        assert not on_std_err(result)


def test_jackknife_errors_are_named_with_their_figure(pf, frame):
    fitted = pf.feols("Y ~ T + X", frame.assign(g=frame.year.clip(0, 3)), vcov={"CRV3": "g"})
    (note,) = on_std_err(krcd.test(fitted))
    assert note.fields["cov_type"] == "CRV3"
    assert_allclose(note.fields["theirs"], fitted.se()["T"])


def test_the_advice_on_absorbed_slopes_and_on_an_absorbed_rate_gives_the_model(lm, pf, cohort):
    slopes = lm.iv.absorbing.Interaction(cohort[["arm"]].astype("category"), cohort[["X"]])
    model = lm.iv.AbsorbingLS(cohort.Y, cohort[["T"]].assign(one=1), interactions=slopes).fit()
    with pytest.raises(krcd.KRCDError, match=r"\+ C\(firm\):year"):
        krcd.test(model)
    found = krcd.test(cohort, "Y ~ T + C(arm):X").effect.ols.estimate
    assert_allclose(found, model.params["T"], rtol=1e-5)
    rate = pf.fepois("cases ~ T | year", cohort, offset="X")
    with pytest.raises(krcd.KRCDError, match=r"Keep the offset.*as categories"):
        krcd.test(rate)
    found = formulas_coefficient(krcd.test(cohort, "cases ~ T + C(year) + offset(X)"), "poisson")
    assert_allclose(found, rate.coef()["T"], rtol=1e-4)
