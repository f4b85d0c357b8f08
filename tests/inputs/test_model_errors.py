"""A fitted model is the oracle for its standard error, and a cause excuses only its own gap."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitted_checks import on_std_err
from numpy.testing import assert_allclose

import krcd
from krcd.data.inputs import formula_study
from krcd.findings import of_kind

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


def formulas_std_err(result, measure):
    return result.fit.adjustment.measures.get(measure, "formula").estimates.std_err("effect")


@pytest.fixture
def uneven(cohort):
    return cohort.assign(Y=cohort.Y * cohort["T"], cases=cohort.cases**2)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3"])
def test_robust_errors_carry_over_unless_the_user_names_others(uneven, cov_type):
    fitted = smf.ols("Y ~ T + X", uneven).fit(cov_type=cov_type)
    for result in (krcd.test(fitted), krcd.compare(fitted).krcd):
        assert result.options.cov_type == cov_type
        assert_allclose(result.effect.ols.std_err, fitted.bse["T"])
        assert not on_std_err(result)
    assert krcd.test(fitted, cov_type="nonrobust").options.cov_type == "nonrobust"


def test_hc0_carries_over_to_a_ratio_and_not_to_the_flexible_fit(uneven):
    fitted = smf.poisson("cases ~ T + X", uneven).fit(cov_type="HC0", disp=0)
    result = krcd.test(fitted)
    assert result.options.cov_type == "HC2"
    assert_allclose(formulas_std_err(result, "rate_ratio"), fitted.bse["T"], rtol=1e-5)


def test_a_robust_model_of_a_table_takes_each_row_for_a_cluster(cohort):
    cohort["cases"] = cohort.n * cohort.ill
    fitted = smf.glm("cases + I(n - cases) ~ T", cohort, family=BINOMIAL).fit(cov_type="HC0")
    assert_allclose(formulas_std_err(krcd.test(fitted), "odds_ratio"), fitted.bse["T"], rtol=0.01)


def test_a_robust_model_of_frequencies_counts_people(cohort):
    fitted = smf.glm("ill ~ T", cohort, family=BINOMIAL, freq_weights=cohort.n).fit(cov_type="HC0")
    assert_allclose(formulas_std_err(krcd.test(fitted), "odds_ratio"), fitted.bse["T"], rtol=1e-5)


def test_a_classical_error_is_explained_and_the_advice_gives_it(uneven):
    for formula, name, reference in [
        ("Y ~ T", "T", None),
        ("I(X * (1 + 9 * (arm > 'b'))) ~ arm", 1, "b"),
    ]:
        result = krcd.test(smf.ols(formula, uneven).fit(), reference=reference)
        (note,) = on_std_err(result)
        assert (note.kind, note.fields["cov_type"]) == ("std_err_differs", "nonrobust")
        again = krcd.test(smf.ols(formula, uneven).fit(), reference=reference, cov_type="nonrobust")
        assert not on_std_err(again)
        if name == "T":
            assert_allclose(again.effect.ols.std_err, note.fields["theirs"])


@pytest.mark.parametrize(
    ("fit", "cov_type"),
    [
        (lambda d: smf.glm("cases ~ T", d, family=POISSON).fit(scale="X2"), "dispersion"),
        (lambda d: smf.glm("ill ~ T", d, family=BINOMIAL, var_weights=d.w).fit(), "nonrobust"),
        (lambda d: smf.glm("Y ~ T", d, freq_weights=d.w).fit(), "counted weights"),
        (lambda d: smf.wls("Y ~ T", d, weights=d.w * d.ill).fit(), "zero weights"),
    ],
)
def test_each_other_rule_is_named(uneven, fit, cov_type):
    (note,) = on_std_err(krcd.test(fit(uneven)))
    assert (note.kind, note.fields["cov_type"]) == ("std_err_differs", cov_type)


def test_a_cox_result_keeps_its_clusters_when_its_model_is_fitted_again(cohort):
    copies = cohort.loc[cohort.index.repeat(3)].rename_axis("id").reset_index()
    model = smf.phreg("w ~ T + X", copies, status="ill", ties="efron")
    clustered, plain = model.fit(groups=copies.id), model.fit()
    if not hasattr(plain, "groups"):  # statsmodels before 0.15 forgets them
        with pytest.warns(krcd.KRCDWarning, match="pass them as groups="):
            krcd.test(clustered)
        return
    found = formulas_std_err(krcd.test(clustered), "hazard_ratio")
    assert_allclose(found, clustered.bse[0], rtol=0.02)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: smf.ols("Y ~ T + X", d).fit(),
        lambda d: smf.ols("Y ~ T + X", d).fit(cov_type="cluster", cov_kwds={"groups": d.firm}),
        lambda d: smf.logit("ill ~ T + X", d).fit(disp=0),
        lambda d: smf.phreg("days ~ T + X", d, status="ill").fit(),
    ],
)
def test_an_error_that_nothing_explains_is_warned_of(cohort, fit):
    study = formula_study(fit(cohort))
    model = study.labels.fitted
    doubled = model._replace(std_errs=tuple(2 * np.array(model.std_errs)))
    with pytest.warns(krcd.KRCDWarning, match="cannot tell why"):
        result = krcd.KRCD.from_study(with_model(study, doubled)).fit()
    assert of_kind(result.notes, "std_err_unexplained")


def with_model(study, model):
    return replace(study, labels=replace(study.labels, fitted=model))


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: smf.wls("n ~ 0 + T + w + z", d, weights=d.w).fit(),
        lambda d: smf.logit("ill ~ 0 + T + w + z", d).fit(disp=0),
        lambda d: smf.poisson("cases ~ 0 + T + X + z", d, exposure=d.w).fit(disp=0),
        lambda d: smf.phreg("days ~ T + X + z", d, status="ill").fit(),
    ],
)
def test_a_known_cause_does_not_excuse_a_column_that_is_missing(cohort, fit):
    assert of_kind(krcd.test(fit(cohort)).notes, "model_differs")
    study = formula_study(fit(cohort))
    without = formula_study(
        fit(cohort.assign(z=-cohort.days + cohort.n * cohort.cases + cohort.ill + cohort.Y))
    ).labels.fitted
    with pytest.raises(krcd.DataError, match="even allowing that the model"):
        krcd.KRCD.from_study(with_model(study, without)).fit()


def test_the_advice_on_correlated_rows_gives_the_independent_model(frame):
    fitted = smf.gee("Y ~ T + X", "firm", frame).fit()
    with pytest.raises(krcd.KRCDError, match=r"groups=.*out the model's working correlation"):
        krcd.test(fitted)
    found = krcd.test(frame, "Y ~ T + X", groups="firm").effect.ols
    assert_allclose(found.estimate, fitted.params["T"])
    assert_allclose(found.std_err, fitted.bse["T"], rtol=0.04)


def test_the_advice_on_serial_errors_is_taken(frame):
    fitted = smf.ols("Y ~ T + X", frame).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    with pytest.raises(krcd.KRCDError, match=r"groups=.*leaves out any correlation between"):
        krcd.test(fitted)
    result = krcd.test(fitted, groups="firm")
    assert result.n_groups == 20
    assert on_std_err(result)[0].fields["cov_type"] == "HAC"


def test_the_advice_on_a_model_of_arrays_gives_the_model(cohort):
    fitted = sm.GLM(cohort.cases, sm.add_constant(cohort[["T", "X"]]), POISSON).fit()
    with pytest.raises(krcd.KRCDError, match="any family, weights and clusters"):
        krcd.test(fitted)
    result = krcd.KRCD(cohort.cases, cohort["T"], cohort[["X"]], family="poisson").fit()
    assert_allclose(formulas_std_err(result, "rate_ratio"), fitted.bse["T"], rtol=1e-5)
