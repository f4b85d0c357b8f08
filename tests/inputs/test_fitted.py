import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitted_checks import assert_same_model, followed, formulas_coefficient, on_std_err, said
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.inputs import formula_study
from krcd.findings import of_kind

FORMULA = "Y ~ T + np.exp(X) + C(year)"
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


def test_a_model_lends_its_rows_weights_and_clusters(frame):
    frame.index = frame.firm.to_numpy()  # labels that repeat cannot say which rows were used
    frame.iloc[3, 2] = frame.iloc[0, 6] = frame.iloc[50, 6] = np.nan
    chosen = frame[frame.firm != 4]
    used = chosen.dropna()
    model = smf.wls(FORMULA, chosen, weights=chosen.w)
    result = krcd.test(model.fit(cov_type="cluster", cov_kwds={"groups": used.firm}))
    direct = krcd.test(chosen, FORMULA, weights="w", groups="firm")
    assert (result.nobs, result.labels.n_dropped) == (187, 3)
    assert_allclose(result.zvalues, direct.zvalues)
    assert result.options.cov_type == "cluster"
    assert "sampling weights" in of_kind(result.labels.notes, "model_weights")[0]


def test_a_subset_and_two_way_clusters(frame):
    used = frame[frame.year > 2]
    fitted = smf.ols("Y ~ X + T", frame, subset=frame.year > 2).fit(
        cov_type="cluster", cov_kwds={"groups": used[["firm", "year"]].to_numpy()}
    )
    block = formula_study(fitted, treatment="T").rows.data
    assert_array_equal(block.t, used["T"])
    assert_array_equal(block.second_groups, used.year - 3)


def test_what_cannot_be_carried_over_is_refused(cohort):
    frame, ols = cohort, smf.ols(FORMULA, cohort)
    for fitted, message in [
        (ols.fit(cov_type="HAC", cov_kwds={"maxlags": 2}), "HAC errors.*groups="),
        (glm("ill ~ T", frame, offset=frame.w), "offset as a covariate"),
        (smf.glm(FORMULA, frame).fit_constrained("T = 1"), "under a constraint"),
        (smf.gls(FORMULA, frame, sigma=frame.w).fit(), "GLS.*groups="),
        (smf.mixedlm(FORMULA, frame, groups="firm"), r"MixedLM.*\| g"),
        (sm.OLS(frame.Y, frame[["T", "X"]]).fit(), r"krcd.KRCD\("),
        (type("Forest", (), {"fit": print})(), r"Forest model.*krcd.test\(data, formula\)"),
    ]:
        with pytest.raises(krcd.KRCDError, match=message):
            krcd.test(fitted)
    with pytest.raises(krcd.KRCDError, match="its own data"):
        krcd.test(frame, ols.fit())


@pytest.mark.parametrize("column", ["Y", "T"])
@pytest.mark.parametrize("edit", [np.square, lambda values: values / 10])
def test_a_frame_edited_since_the_fit_is_refused(frame, column, edit):
    fitted = smf.ols(FORMULA, frame).fit()
    frame[column] = edit(frame[column])
    with pytest.raises(krcd.KRCDError, match=f"no longer gives the values of {column}"):
        krcd.test(fitted)


@pytest.mark.parametrize("column", ["arm", "site", "X"])
def test_edits_are_seen_in_categories_and_beside_zero_weights(frame, column):
    frame = frame.assign(arm=frame.z > 0, site=np.array(list("abc"))[frame.firm % 3])
    fitted = smf.wls("Y ~ arm + site + X", frame, weights=frame.w * (frame.year > 0)).fit()
    assert krcd.test(fitted).nobs == 180
    frame[column] = frame[column].to_numpy()[::-1]
    with pytest.raises(krcd.KRCDError, match=f"no longer gives the values of {column}"):
        krcd.test(fitted)


def test_fewer_rows_than_the_model_used_are_noted(frame):
    fitted = smf.ols(FORMULA, frame).fit()
    frame.loc[:9, "Y"] = np.nan
    assert "fitted on 200 rows, and the test can use 190" in said(krcd.test(fitted))


def test_a_column_that_the_model_dropped_is_refused_if_it_matters(frame):
    frame["twice"] = 2 * frame.X
    with pytest.raises(krcd.KRCDError, match=r"coefficient of T is .* lacks a column"):
        krcd.test(smf.ols("Y ~ T + X + z", frame, drop_cols=["z"]).fit())
    same = smf.ols("Y ~ T + X + twice", frame, drop_cols=["twice"]).fit()
    assert_allclose(krcd.test(same).effect.ols.estimate, same.params["T"])


def glm(formula, data, family=BINOMIAL, **options):
    return smf.glm(formula, data, family=family, **options).fit()


SAME = {
    "no intercept, but every level": lambda d: smf.ols("Y ~ 0 + T + arm", d).fit(),
    "a product with the treatment": lambda d: smf.ols("Y ~ T * X", d).fit(),
    "a linear offset": lambda d: smf.glm("Y ~ T + X", d, offset=d.z).fit(),
    "logit": lambda d: smf.logit("ill ~ T + X", d).fit(disp=0),
    "frequencies": lambda d: glm("ill ~ T + X", d, freq_weights=d.n),
    "fractions as frequencies": lambda d: glm("ill ~ T + X", d, freq_weights=d.w),
    "trials": lambda d: glm("cases + I(n - cases) ~ T + X", d),
    "a share of trials": lambda d: glm("I(cases / n) ~ T + X", d, var_weights=d.n),
    "exposure": lambda d: smf.poisson("cases ~ T + X", d, exposure=d.w).fit(disp=0),
    "an offset of no column": lambda d: glm("cases ~ T + X", d, POISSON, offset=d.z / 5),
    "cox": lambda d: smf.phreg("days ~ T + X", d, status="ill", ties="efron").fit(groups=d.firm),
    "cox with no ties": lambda d: smf.phreg("w ~ T + X", d, status=1 - d.ill).fit(),
    "matched": lambda d: smf.conditional_logit("ill ~ 0 + T + X", d, groups="firm").fit(),
}


@pytest.mark.parametrize("name", SAME)
def test_the_formula_gives_the_models_own_coefficient(cohort, name):
    fitted = SAME[name](cohort)
    coefficient = np.asarray(fitted.params)[fitted.model.data.xnames.index("T")]
    assert_same_model(krcd.test(fitted), coefficient)


def test_frequencies_and_trials_give_the_result_of_a_row_a_person(cohort):
    people = cohort.loc[cohort.index.repeat(cohort.n)]
    people = people.assign(case=1 * (people.groupby(level=0).cumcount() < people.cases))
    for name, outcome in [("frequencies", "ill"), ("trials", "case")]:
        result, meant = krcd.test(SAME[name](cohort)), krcd.test(people, f"{outcome} ~ T + X")
        assert result.nobs == cohort.n.sum()
        assert_allclose(result.effect.std_err, meant.effect.std_err)


def test_a_glm_lends_its_event_though_it_is_the_first_level(cohort):
    cohort["state"] = np.where(cohort.ill, "yes", "no")
    for outcome, event in [("state", "no"), ("I(ill > 0)", "False")]:
        fitted = glm(f"{outcome} ~ T + X", cohort)
        result = krcd.test(fitted)
        assert result.labels.event == event
        assert_same_model(result, fitted.params["T"])
    fitted = glm("state ~ T + X", cohort)
    assert_same_model(krcd.test(fitted, event="yes"), -fitted.params["T"])


def test_a_model_lends_its_reference_though_the_labels_suggest_the_other(cohort):
    cohort["given"] = np.where(cohort.z > 0, "drug", "placebo")
    fitted = smf.ols("Y ~ given * X", cohort).fit()
    result = krcd.test(fitted)
    assert result.labels.treatment_levels == ("drug", "placebo")
    assert_same_model(result, fitted.params["given[T.placebo]"])
    assert_same_model(krcd.test(fitted, reference="placebo"), -fitted.params["given[T.placebo]"])


def test_the_coefficients_of_arms_follow_the_reference(cohort):
    fitted = smf.ols("Y ~ arm + X", cohort).fit()
    b, c = fitted.params[["arm[T.b]", "arm[T.c]"]]
    for reference, expected in [(None, [b, c]), ("c", [-c, b - c])]:
        result = krcd.test(fitted, reference=reference)
        assert_allclose(result.labels.fitted.coefficients, expected)
        assert not said(result)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda d: smf.ols("n ~ T + X - 1", d).fit(), "the model has no intercept"),
        (lambda d: smf.probit("ill ~ T + X", d).fit(disp=0), "probit link.*logistic model"),
        (lambda d: glm("cases ~ T", d, sm.families.NegativeBinomial(alpha=1)), "Poisson model"),
        (lambda d: glm("w ~ T + X", d, POISSON), "on its own scale"),
        (lambda d: glm("I(w / 3) ~ T + X", d), "on its own scale"),
        (lambda d: smf.phreg("days ~ T + X", d, status="ill").fit(), "Breslow's rule"),
        (lambda d: smf.ols("Y ~ T + X", d).fit_regularized(alpha=0.5), "penalised"),
        (lambda d: smf.ols("Y ~ T + bs(z, df=4) + X", d).fit(cov_type="HC1"), "model's HC1"),
        (lambda d: smf.ols("Y ~ C(ill, Sum) + X", d).fit(), "codes the treatment"),
    ],
)
def test_a_known_difference_is_explained(cohort, fit, words):
    assert re.search(words, said(krcd.test(fit(cohort))))


def test_replaced_weights_explain_another_coefficient(frame):
    assert "weights were replaced" in said(krcd.test(smf.ols(FORMULA, frame).fit(), weights="w"))


def test_the_advice_on_a_constraint_gives_the_model(frame):
    fitted = smf.glm("Y ~ T + X + z", frame).fit_constrained("X = z")
    assert_allclose(krcd.test(frame, "Y ~ T + I(X + z)").effect.ols.estimate, fitted.params["T"])


def test_the_advice_on_a_logistic_offset_keeps_it_in_the_model(cohort):
    with pytest.raises(krcd.KRCDError, match="offset as a covariate"):
        krcd.test(glm("ill ~ T", cohort, offset=cohort.w))
    result = krcd.test(cohort, "ill ~ T + w")
    own = glm("ill ~ T + w", cohort)
    assert_allclose(formulas_coefficient(result, "binomial"), own.params["T"], rtol=1e-6)


def phreg(data, ties="efron", **options):
    return smf.phreg("days ~ T + X", data, ties=ties, **{"status": "ill", **options}).fit()


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"strata": "arm"}, "Surv(days, ill) ~ T + X + strata(arm)"),
        ({"entry": "start"}, "Surv(start, days, ill) ~ T + X"),
        ({"entry": "start", "strata": "firm"}, "Surv(start, days, ill) ~ T + X + strata(firm)"),
        ({"status": "cause"}, "Surv(days, cause) ~ T + X"),
    ],
)
def test_a_cox_model_lends_its_entry_strata_and_causes(cohort, options, formula):
    cohort = cohort.assign(start=cohort.days * cohort.w / 4, cause=cohort.n % 3)
    cohort.loc[3, "X"] = np.nan
    fitted = phreg(cohort, **options)
    result = krcd.test(fitted)
    assert result.labels.formula == formula
    assert_same_model(result, fitted.params[0])
    assert not on_std_err(result)
    assert bool(result.labels.competing) == ("status" in options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_rows_at_risk_at_their_own_entry_explain_another_coefficient(cohort, ties):
    fitted = phreg(cohort, ties, entry=cohort.days // 2, strata="arm")
    assert "entry_ties" in of_kind(krcd.test(fitted).notes, "model_differs")[0].fields["causes"]
    fitted = phreg(cohort, "breslow", entry=cohort.days // 2 + 0.5, strata="arm")
    assert of_kind(krcd.test(fitted).notes, "model_differs")[0].fields["causes"] == ["breslow"]


def test_a_surveys_strata_are_told_from_a_hazards_and_the_advice_gives_those(cohort):
    result = krcd.test(cohort, "Surv(days, ill) ~ T + X", strata="arm")
    term = re.search(r"\+ strata\(\w+\)", of_kind(result.notes, "survey_strata")[0])[0]
    advised = krcd.test(cohort, f"Surv(days, ill) ~ T + X {term}")
    own = phreg(cohort, strata="arm").params[0]
    assert_allclose(formulas_coefficient(advised, "cox"), own, rtol=1e-5)


def lifelines(kind="CoxPHFitter", **held):
    """A stand-in with the attributes of a fitted model, since lifelines needs pandas 2."""
    held = {"duration_col": "days", "event_col": "ill", "penalizer": 0.0, **held}
    return type(kind, (), {"fit": print, "params_": pd.Series(0, ["T", "X"]), **held})()


@pytest.mark.parametrize(
    ("held", "options"),
    [
        ({}, {}),
        ({"entry_col": "start", "strata": "arm"}, {"entry": "start", "strata": "arm"}),
        ({"event_col": None}, {"status": None}),
        ({"duration_col": None, "start_col": "start", "stop_col": "days"}, {"entry": "start"}),
    ],
)
def test_lifelines_holds_no_rows_and_is_told_the_call(cohort, held, options):
    cohort["start"] = cohort.days * cohort.w / 4
    result, words = followed(lifelines(**held), cohort)
    own = phreg(cohort, **options).params[0]
    assert_allclose(formulas_coefficient(result, "cox"), own, rtol=1e-4)
    assert "leaves out" not in words


def test_the_call_for_lifelines_has_its_design_and_names_what_it_leaves_out(cohort):
    result, words = followed(lifelines(cluster_col="firm", weights_col="w", penalizer=0.1), cohort)
    assert (result.labels.groups, result.labels.weights) == ("firm", "w")
    assert "leaves out the model's penalty" in words
    with pytest.raises(krcd.KRCDError, match="leaves out the model's distribution of times"):
        krcd.test(lifelines("WeibullAFTFitter"))
