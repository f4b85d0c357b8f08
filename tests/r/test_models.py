"""A model that was fitted in R gives the study of its formula, and its own coefficient to check."""

import numpy as np
import pytest
from rtools import assert_same_rows, require_r, study_of

import krcd
from krcd.findings import of_kind

COX = "Surv(years, died) ~ t + x"
RATE = "visits ~ t + x + offset(log(years))"
TRIALS = "cbind(visits, others) ~ t + x"
SPLIT = "survSplit(Surv(years, died) ~ ., transform(h, person = seq_along(t)), cut = c(1, 3))"
COUNTED = {"frequencies": "k"}
# Each model, and the formula and options that say the same.
MODELS = {
    "lm(y ~ t + x, h, weights = k)": ("y ~ t + x", {"weights": "k"}),
    "lm(y ~ t + x, h, offset = z)": ("y ~ t + x + offset(z)", {"family": "gaussian"}),
    "glm(answer ~ t + x, binomial, h)": ("died ~ t + x", {}),
    "glm(relevel(answer, 'ill') ~ t + x, binomial, h)": ("I(1 - died) ~ t + x", {}),
    "glm(arm ~ t + x, binomial, h)": ("I(arm != 'none') ~ t + x", {}),
    "glm(died ~ t + x, binomial, h, weights = k)": ("died ~ t + x", COUNTED),
    "glm(died ~ t + x, quasibinomial, h, weights = k)": ("died ~ t + x", {"weights": "k"}),
    "glm(died ~ t + x, quasibinomial, h, weights = w)": ("died ~ t + x", {"weights": "w"}),
    f"glm({TRIALS}, binomial, h)": (TRIALS, {}),
    f"glm({TRIALS}, binomial, h, weights = k)": (TRIALS, COUNTED),
    "glm(visits / (visits + others) ~ t + x, binomial, h, visits + others)": (TRIALS, {}),
    "glm(plogis(y) ~ t + x, quasibinomial, h)": ("I(1 / (1 + exp(-y))) ~ t + x", {}),
    f"glm({RATE}, poisson, h, weights = k)": (RATE, COUNTED),
    "glm(visits ~ t + x, quasipoisson, h, offset = log(years))": (RATE, {}),
    f"coxph({COX}, h)": (COX, {}),
    f"coxph({COX} + cluster(set), h, weights = w)": (COX, {"groups": "set", "weights": "w"}),
    "clogit(died ~ t + x + strata(set), h)": ("died ~ t + x | set", {"case_control": True}),
}


@pytest.fixture(autouse=True)
def survival(people, ro):
    require_r("survival")
    ro.r("library(survival)")
    yield
    ro.r("detach('package:survival', force = TRUE)")


@pytest.mark.parametrize("model", MODELS)
def test_a_model_is_its_formula(model, people, study_in_r, ro):
    formula, options = MODELS[model]
    expected = study_of(people, formula, **options)
    for found in (study_in_r(f"krcd_test({model})"), study_of(ro.r(model), None)):
        assert_same_rows(found, expected)
        assert found.labels.fitted.coefficients == pytest.approx(ro.r(f"coef({model})['t']"))
        assert found.labels.fitted.differences == ()


@pytest.mark.parametrize(
    "treatment", ["arm", "ordered(arm)", "C(arm, sum)", "as.character(arm)", "0 + arm"]
)
def test_the_coefficients_follow_the_studys_reference(treatment, study_in_r, ro):
    study = study_in_r(f"krcd_test(lm(y ~ {treatment} + x, h), reference = 'low')")
    coefficients = ro.r("as.list(coef(lm(y ~ relevel(arm, 'low') + x, h)))")
    levels = study.labels.treatment_levels[1:]
    expected = [coefficients.rx2(f'relevel(arm, "low"){level}')[0] for level in levels]
    assert study.labels.fitted.coefficients == pytest.approx(expected)


@pytest.mark.parametrize(
    ("made", "reference"),
    [("factor(t, labels = c('drug', 'placebo'))", "drug"), ("C(arm, base = 2)", "low")],
)
def test_a_model_lends_its_reference(made, reference, study_in_r):
    study = study_in_r(f"h$given <- with(h, {made}); krcd_test(lm(y ~ given + x, h))")
    assert study.labels.treatment_levels[0] == reference


def test_the_other_event_mirrors_a_logistic_model(study_in_r, ro):
    model = "glm(answer ~ I(t > 0) + x, binomial, h)"
    study = study_in_r(f"krcd_test({model}, event = 'well')")
    assert study.labels.fitted.coefficients == pytest.approx(ro.r(f"-coef({model})[2]"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("lm(y ~ t + x - 1, h)", "no_intercept"),
        (f"coxph({COX}, h, ties = 'breslow')", "breslow"),
        ("clogit(died ~ t + strata(set), h, method = 'efron')", "approximate_sets"),
        ("lm(y ~ t * ordered(arm), h)", "coding"),
        ("lm(y ~ t + x, h, weights = w), weights = k", "weights"),
        ("lm(y ~ t + z, h), groups = ifelse(set > 0, set, NA)", "rows"),
    ],
)
def test_a_known_cause_of_another_coefficient_is_recorded(call, cause, study_in_r):
    assert study_in_r(f"krcd_test({call})").labels.fitted.differences == (cause,)


def test_the_user_may_say_what_a_models_weights_are(people, study_in_r):
    counted = study_in_r("krcd_test(glm(died ~ t, binomial, h, weights = k))")
    assert "frequencies" in of_kind(counted.labels.notes, "model_weights")[0]
    sampled = study_in_r("krcd_test(glm(died ~ t, binomial, h, weights = k), weights = k)")
    np.testing.assert_array_equal(sampled.rows.data.weights, people.k)
    linear = study_in_r("krcd_test(lm(died ~ t, h, weights = k), frequencies = k)")
    assert_same_rows(linear, counted)


def test_weights_too_large_to_be_counts_get_advice_that_works(people, study_in_r, said_in_r):
    model = "suppressWarnings(glm(died ~ t, binomial, h, weights = k * 1e6))"
    assert "pass them as weights=" in said_in_r(f"krcd_test({model})", "krcd_limit_error")
    assert study_in_r(f"krcd_test({model}, weights = k * 1e6)").rows.nobs == len(people)


def test_a_survey_models_weights_are_never_frequencies(people, study_in_r):
    require_r("survey", "tibble")
    design = "survey::svydesign(~set, weights = ~k, data = h)"
    tidied = f"des <- {design}; des$variables <- tibble::as_tibble(h)"
    study = study_in_r(f"{tidied}; krcd_test(survey::svyglm({RATE}, des, family = poisson))")
    np.testing.assert_allclose(study.rows.data.weights, people.dropna().k)
    assert (study.labels.family, study.labels.offset) == ("poisson", "log(years)")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (f"coxph({COX} + tt(z), h, tt = function(x, t, ...) x * t)", "function of time"),
        ("coxph(Surv(years, arm) ~ t, h, id = seq_along(t))", "event"),
        (
            "coxph(Surv(0 * t, years, arm) ~ t, h, id = seq_along(t), istate = answer)",
            "other moves",
        ),
        (
            "coxph(list(Surv(years, arm) ~ t, 1:2 ~ z), h, id = seq_along(t)), event = 'low'",
            "do not share one formula",
        ),
        (f"coxph({COX} + frailty(set), h)", "cannot be carried over"),
        (f"survreg({COX}, h)", "survreg model cannot be carried over"),
        ("glm(died ~ t, binomial, h, offset = z)", "only for a rate"),
        (f"{{ d <- h; fit <- coxph({COX}, d); d$years <- rev(d$years); fit }}", "has changed"),
    ],
)
def test_what_is_not_built_is_refused(model, words, said_in_r):
    assert words in said_in_r(f"krcd_test({model})")


def test_a_cox_model_takes_its_data_back(people, study_in_r):
    made = f"d <- h; fit <- coxph({COX}, d); rm(d)"
    found = study_in_r(f"{made}; krcd_test(fit, h, groups = set)")
    assert_same_rows(found, study_of(people, COX, groups="set"))


@pytest.mark.parametrize(
    "model",
    [
        f"coxph({COX}, h, robust = TRUE)",
        f"coxph({COX}, h, weights = w)",
        f"coxph({COX}, h, cluster = set)",
        f"coxph({COX} + strata(arm, answer) + strata(k), transform(h, answer = z > 0))",
        "coxph(Surv(round(years / w, 1) - 0.1, years, died) ~ t + x + strata(arm), h, weights = w)",
        f"coxph(Surv(tstart, years, died) ~ t + x, {SPLIT}, id = person)",
        f"coxph(Surv(tstart, years, died) ~ t + x, {SPLIT}, id = person, robust = TRUE)",
        "coxph(Surv((40 + 9 * w + years) - (40 + 9 * w), died) ~ t + x, h)",
        "clogit(died ~ t + x + strata(set), h)",
        f"survey::svycoxph({COX}, survey::svydesign(~set, weights = ~w, data = h))",
        f"survey::svycoxph({COX}, subset(survey::svydesign(~set, weights = ~w, data = h), z > 0))",
        "survey::svyglm(died ~ t + x, survey::svydesign(~set, NULL, weights = ~w, data = h), "
        "family = quasibinomial)",
    ],
)
def test_a_ratio_has_the_models_own_error(model, ro):
    require_r("survey")
    ro.r(f"fit <- {model}")
    result = krcd.test(ro.r("fit"))
    measures = result.fit.adjustment.measures
    found = (
        measures.get("hazard_ratio", "formula") or measures.get("odds_ratio", "formula")
    ).estimates
    expected = ro.r("c(coef(fit)['t'], sqrt(vcov(fit)['t', 't']))")
    np.testing.assert_allclose([found["effect"], found.std_err("effect")], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (f"coxph({COX}, h, ties = 'breslow')", ["model_differs"]),
        ("clogit(died ~ t + x + strata(set), h, method = 'efron')", ["model_differs"]),
        (
            f"coxph(Surv(tstart, years, died) ~ t + strata(arm), {SPLIT}, ties = 'breslow')",
            ["model_differs"],
        ),
        ("clogit(died ~ t + x + strata(set), h, method = 'breslow')", ["model_differs"]),
        ("glm(died ~ 0 + t + w, binomial, h, weights = k)", ["model_differs"]),
        ("lm(I(y * x^2) ~ x + arm, h)", ["std_err_differs"]),
        (f"coxph({COX}, h, weights = k)", ["std_err_differs"]),
        (
            "survey::svyglm(y ~ t, survey::svydesign(~set, fpc = rep(90, 300), data = h))",
            ["std_err_differs"],
        ),
    ],
)
def test_each_cause_accounts_for_its_own_gap(model, kinds, ro):
    require_r("survey")
    found = [getattr(note, "kind", "") for note in krcd.test(ro.r(model)).notes]
    assert [kind for kind in found if kind.startswith(("std_err", "model_differs"))] == kinds


@pytest.mark.parametrize(("event", "name"), [("low", "t_1:2"), ("high", "t_1:3")])
@pytest.mark.parametrize("times", ["years", "years / 3, years"])
def test_each_competing_cause_has_the_models_own_ratio(times, event, name, ro):
    model = f"coxph(Surv({times}, arm) ~ t + x + strata(k), h, id = seq_along(t)"
    # Which of these has Breslow's ties, and which Efron's, depends on the version of survival.
    ro.r(f"fits <- list({model}), {model}, ties = 'efron'))")
    ro.r("names(fits) <- sapply(fits, `[[`, 'method'); fit <- fits$efron")
    if "breslow" in ro.r("names(fits)"):
        (note,) = of_kind(krcd.test(ro.r("fits$breslow"), event=event).notes, "model_differs")
        assert note.fields["causes"] == ["breslow"]
    result = krcd.test(ro.r("fit"), event=event)
    found = result.fit.adjustment.measures.get("hazard_ratio", "formula").estimates
    expected = ro.r(f"summary(fit)$coefficients['{name}', c('coef', 'robust se')]")
    np.testing.assert_allclose([found["effect"], found.std_err("effect")], expected, rtol=1e-5)
    assert len(result.labels.competing) == 1


@pytest.mark.parametrize(
    ("model", "advised", "name"),
    [
        (
            "coxph(Surv(0 * t, w, arm) ~ t, h, id = seq_along(t), istate = answer)",
            "Surv(w, arm) ~ t, subset(h, answer == 'ill'), event = 'low'",
            "paste0('t_', match('ill', fit$states), ':', match('low', fit$states))",
        ),
        (
            "coxph(list(Surv(w, arm) ~ t, 1:2 ~ z), h, id = seq_along(t))",
            "Surv(w, arm) ~ t + z, h, event = 'low'",
            "'t_1:2'",
        ),
    ],
)
def test_the_advice_on_a_multi_state_model_gives_one_of_its_moves(
    model, advised, name, ro, said_in_r
):
    ro.r(f"fit <- {model}")
    assert "That leaves out" in said_in_r("krcd_test(fit)")
    measures = f"subset(krcd_test({advised})$measures, measure == 'hazard_ratio')"
    found = ro.r(f"log(subset({measures}, model == 'formula')$estimate)")
    np.testing.assert_allclose(found, ro.r(f"coef(fit)[[{name}]]"), rtol=1e-5)
