"""Events, times, counts and arms: R and rpy2 describe the study that Python does."""

import numpy as np
import pytest
from rtools import assert_same_rows, require_r, study_of

import krcd
from krcd.findings import of_kind, speaking
from krcd.rbridge.dialect import R


def test_a_surv_object_and_a_difftime(people, study_in_r, said_in_r):
    expected = study_of(people, "Surv(w, w + years, arm) ~ t", event="low")
    held = "h$s <- with(h, survival::Surv(w, w + years, arm)); krcd_test(s ~ t, h, event = 'low')"
    assert_same_rows(study_in_r(held), expected)
    weeks = "h$weeks <- as.difftime(h$years, units = 'weeks'); Surv <- survival::Surv; krcd_test("
    for model in ("Surv(weeks, died) ~ t, h", "survival::coxph(Surv(weeks, died) ~ t, h)"):
        found = study_in_r(f"{weeks}{model})")
        np.testing.assert_allclose(found.rows.data.time, people.years)
        assert "weeks is measured in weeks." in found.labels.notes
    week = "Surv(weeks, died) ~ t, h, horizon = as.difftime(7, units = 'days'))$options$horizon"
    assert said_in_r(f"{weeks}{week} -> found; stopifnot(found == 1)", "error") == "none raised"
    said = said_in_r("h$w[c(12, 20)] <- 99; krcd_test(Surv(w, years + 3, died) ~ t, h[-(1:5), ])")
    assert "in rows 12, 20." in said


def in_r(options):
    return "".join(f", {name} = {R.literal(value)}" for name, value in options.items())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(years, died) ~ t + x", {}),
        ("Surv(years, died + 1) ~ t + x", {"groups": "set"}),
        ("Surv(event = died == 0, time = years) ~ t + x", {}),
        ("Surv(years, answer) ~ t + x", {"event": "ill"}),
        ("Surv(years, arm) ~ t + x", {"event": "high"}),
        ("Surv(years, k == 2) ~ t + x", {}),
        ("Surv(w, w + years, died) ~ t + x + strata(arm, k)", {}),
        ("Surv(years, died) ~ strata(set) + t + x", {}),
        ("Surv(years, died) ~ t + . - arm - answer", {}),
        ("visits ~ t + offset(log(years)) + x - 1", {}),
        ("visits ~ t + . - arm + offset(log(years))", {}),
        ("visits ~ t + x", {"family": "poisson"}),
        ("cbind(visits, others) ~ t + x", {}),
        ("answer ~ t + x", {"event": "well", "frequencies": "k"}),
        ("died ~ t + x", {"event": 0, "reference": 1}),
        ("y ~ arm + x", {"reference": "low"}),
        ("died ~ t + x | set", {"case_control": True}),
        ("y ~ t + x + before", {"pre_outcome": "before"}),
    ],
)
def test_r_and_rpy2_give_pythons_study(formula, options, people, study_in_r, ro):
    expected = study_of(people, formula, **options)
    with speaking(R):
        labels = study_of(people, formula, **options).labels
    found = study_in_r(f"krcd_test({formula}, h{in_r(options)})")
    assert_same_rows(found, expected)
    assert found.labels == labels
    assert_same_rows(study_of(people, ro.Formula(formula), **options), expected)
    assert_same_rows(study_of(ro.r("h"), formula, **options), expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(years, died) ~ t + frailty(set)", {}),
        ("Surv(years, died) ~ t + tt(x)", {}),
        ("Hist(years, died) ~ t", {}),
        ("Surv(years, died, type = 'left') ~ t", {}),
        ("Surv(years, arm) ~ t", {}),
        ("Surv(years) ~ t", {}),
        ("Surv(z, died) ~ t", {}),
        ("Surv(years, died) ~ t + strata(t)", {}),
        ("Surv(years, died) ~ t | set", {}),
        ("cbind(y, others) ~ t", {}),
        ("visits ~ offset(z) + .", {}),
        ("y ~ t + x + arm[x]", {}),
        ("y ~ t + x | arm[x]", {}),
        ("y ~ t + cluster(set)", {}),
        ("answer ~ t", {"event": "sick"}),
        ("y ~ t", {"family": "gamma"}),
        ("y ~ t", {"frequencies": "w"}),
    ],
)
def test_a_refusal_has_pythons_words(formula, options, people, said_in_r):
    formula = formula.replace("'", '"')
    with speaking(R), pytest.raises(krcd.KRCDError) as raised:
        study_of(people, formula, **options)
    assert said_in_r(f"krcd_test({formula}, h{in_r(options)})") == str(raised.value)


def test_the_advice_on_slopes_gives_a_slope_in_each_group(people, said_in_r, ro):
    assert "factor(arm):x" in said_in_r("krcd_test(y ~ t + arm[x], h)")
    ours = ro.r("krcd_test(y ~ t + factor(arm):x | arm, h, cov_type = 'HC1')$effect$ols$estimate")
    assert ours[0] == pytest.approx(ro.r("coef(lm(y ~ t + arm * x, h))[['t']]")[0])


def test_a_column_may_hold_both_parts_of_an_outcome(people, study_in_r):
    require_r("survival")
    for made, written in (("survival::Surv", "Surv"), ("cbind", "cbind")):
        found = study_in_r(
            f"h$both <- with(h, {made}(others, died)); krcd_test(both ~ t + x, h, z > 0)"
        )
        expected = study_of(people.query("z > 0"), f"{written}(others, died) ~ t + x")
        assert_same_rows(found, expected)
    loose = study_in_r("with(h, krcd_test(Surv(years, died) ~ t + x))")
    assert_same_rows(loose, study_of(people, "Surv(years, died) ~ t + x"))


@pytest.mark.parametrize(("event", "counted"), [("NULL", "Yes"), ("'No'", "No"), ("2", "No")])
def test_a_labelled_outcome_counts_yes_whatever_its_code(event, counted, people, study_in_r):
    require_r("haven")
    made = "h$dead <- haven::labelled(2 - h$died, c(Yes = 1, No = 2))"
    study = study_in_r(f"{made}; krcd_test(dead ~ t, h, event = {event})")
    assert study.labels.event == counted
    np.testing.assert_array_equal(study.rows.data.y, people.died == (counted == "Yes"))


@pytest.mark.parametrize("family", ["poisson", "poisson()", "'poisson'", "quasipoisson"])
def test_a_family_is_given_as_to_glm(family, people, study_in_r, ro):
    assert study_in_r(f"krcd_test(visits ~ t, h, family = {family})").labels.family == "poisson"
    assert study_of(people, "visits ~ t", family=ro.r(family)).labels.family == "poisson"


def test_a_quasi_family_asks_for_robust_errors(people, study_in_r):
    for call in ("visits ~ t, h, family = quasipoisson", "glm(visits ~ t, quasipoisson, h)"):
        assert of_kind(study_in_r(f"krcd_test({call})").labels.notes, "model_errors")
    assert not of_kind(
        study_in_r("krcd_test(glm(visits ~ t, poisson, h))").labels.notes, "model_errors"
    )


def test_a_penalty_is_never_dropped_from_a_cox_formula(people, said_in_r):
    assert "has a penalty" in said_in_r("krcd_test(Surv(years, died) ~ t + pspline(x), h)")


def test_another_link_is_never_taken_for_the_usual_one(people, said_in_r):
    assert "log link" in said_in_r("krcd_test(died ~ t, h, family = binomial('log'))")


def test_a_row_of_a_quasi_binomial_table_is_a_cluster(people, study_in_r):
    study = study_in_r("krcd_test(cbind(visits, others) ~ t, h, family = quasibinomial)")
    np.testing.assert_array_equal(
        np.bincount(study.rows.data.groups), people.visits + people.others
    )
