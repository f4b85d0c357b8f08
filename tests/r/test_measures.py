"""The measures from R: against R's own models, against Python, and as broom and plot give them."""

import numpy as np
import pytest
from rtools import require_r

import krcd
from krcd.rbridge.dialect import R

COX = "Surv(years, died) ~ t + x"
LOGISTIC = "glm(died ~ t + x, binomial, h)"
ROWS = "survey::svydesign(~1, weights = ~k, data = h)"
DESIGN = "survey::svydesign(~set, weights = ~w, data = h)"


@pytest.fixture(scope="module", autouse=True)
def fits(people, ro):
    require_r("survival", "survey", "generics")
    ro.r(f"""
    library(survival)
    tidy <- generics::tidy
    odds <- krcd_test({LOGISTIC}, cov_type = "nonrobust")
    arms <- krcd_test(y ~ arm + x, h, cov_type = "nonrobust")
    earlier <- krcd_test(y ~ t + x, h, pre_outcome = before)
    times <- krcd_test({COX}, h, horizon = 2, estimand = "ate")
    """)
    yield
    ro.r("detach('package:survival', force = TRUE); rm(tidy, odds, arms, earlier, times)")


@pytest.mark.parametrize(
    ("model", "measure", "errors"),
    [
        (LOGISTIC, "odds_ratio", "nonrobust"),
        ("glm(answer ~ t + x, binomial, h, weights = k)", "odds_ratio", "nonrobust"),
        ("glm(cbind(visits, others) ~ t + x, binomial, h)", "odds_ratio", "nonrobust"),
        ("glm(visits ~ t + x, poisson, h, offset = log(years))", "rate_ratio", "nonrobust"),
        (f"coxph({COX}, h)", "hazard_ratio", "nonrobust"),
        ("clogit(died ~ t + x + strata(set), h)", "odds_ratio", "nonrobust"),
        (f"survey::svyglm(died ~ t + x, {DESIGN}, family = quasibinomial)", "odds_ratio", None),
        (f"survey::svycoxph({COX}, subset({DESIGN}, z > -1))", "hazard_ratio", None),
        (
            f"survey::svyglm(cbind(visits, others) ~ t, {ROWS}, family = binomial)",
            "odds_ratio",
            None,
        ),
    ],
)
def test_the_formulas_row_is_the_models(model, measure, errors, ro):
    ours, theirs = ro.r(f"""local({{
      model <- {model}
      rows <- tidy(krcd_test(model, cov_type = {R.literal(errors)}), "measures")
      row <- rows[rows$measure == "{measure}" & rows$model == "formula", ]
      list(c(row$estimate, row$std.error), c(coef(model)["t"], sqrt(vcov(model)["t", "t"])))
    }})""")
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("lm(y ~ t + x - 1, transform(h, y = y + 5))", "has no intercept"),
        (f"coxph({COX}, h, ties = 'breslow')", "Breslow"),
        ("glm(died ~ t + x, binomial('probit'), h)", "not its binomial family and probit link"),
    ],
)
def test_another_coefficient_is_explained(model, words, ro):
    assert any(words in note for note in ro.r(f"krcd_test({model})$notes"))


def test_a_model_whose_data_has_changed_is_refused(said_in_r):
    code = f"d <- h; model <- coxph({COX}, d); d$t <- 2 * d$t; krcd_test(model)"
    assert "its data has changed since the fit" in said_in_r(code, "krcd_data_error")


def test_a_factor_in_a_cox_model(ro):
    ours = ro.r(f"subset(krcd_test({COX} + factor(arm), h)$measures, model == 'formula')")
    ratio = dict(zip(ours.rx2("measure"), ours.rx2("estimate"), strict=True))["hazard_ratio"]
    assert ratio == pytest.approx(ro.r(f"exp(coef(coxph({COX} + arm, h)))[['t']]")[0])


@pytest.mark.parametrize(
    ("name", "formula", "options", "tables"),
    [
        ("times", COX, {"horizon": 2, "estimand": "ate"}, ("measures", "arms", "curves")),
        ("arms", "y ~ arm + x", {"cov_type": "nonrobust"}, ("measures", "arms", "balance")),
        ("earlier", "y ~ t + x", {"pre_outcome": "before"}, ("corrected",)),
    ],
)
def test_r_has_pythons_tables_and_words(name, formula, options, tables, people, ro):
    result = krcd.test(people, formula, **options)
    for table in tables:
        for column, values in getattr(result, table).select_dtypes("number").items():
            np.testing.assert_allclose(ro.r(f"{name}${table}${column}"), values)
    printed = " ".join(" ".join(ro.r(f"capture.output(print({name}))")).split())
    assert ro.r(f"{name}$brief")[0] in printed
    assert all(word in printed for word in getattr(result, tables[0]).iloc[:, 1])


def test_exponentiate_gives_pythons_ratios_and_leaves_differences(ro, said_in_r):
    table = ro.r("tidy(odds, exponentiate = TRUE)")
    for ours, theirs in (("estimate", "estimate"), ("conf.low", "lower"), ("conf.high", "upper")):
        np.testing.assert_allclose(table.rx2(ours), ro.r(f"odds$measures${theirs}"))
    assert set(ro.r("tidy(odds, 'effect', exponentiate = TRUE)$scale")) == {"ratio"}
    found = ro.r("""with(tidy(odds, "measures", conf.level = 0.8, exponentiate = TRUE),
      conf.low[measure == "odds_ratio" & model == "formula"])""")
    expected = ro.r(f"exp(confint.default({LOGISTIC}, 't', 0.8))[1]")
    assert found[0] == pytest.approx(expected[0], rel=1e-4)
    for call in ("odds, 'arms'", "odds, 'zscores'", "earlier", "krcd_sensitivity(odds)"):
        assert "no logarithm" in said_in_r(f"tidy({call}, exponentiate = TRUE)")


def test_mid_p_intervals_at_any_level_are_pythons(people, ro):
    for level in (0.95, 0.8):
        result = krcd.test(people, COX, horizon=2, estimand="ate", alpha=1 - level)
        np.testing.assert_allclose(
            ro.r(f"c(confint(times, level = {level}))"), result.effect.conf_int
        )
        for table, more in (("measures", ", exponentiate = TRUE"), ("curves", "")):
            ours = ro.r(f"tidy(times, '{table}', conf.level = {level}{more})$conf.high")
            np.testing.assert_allclose(ours, getattr(result, table).upper)


def test_a_logged_outcome_gives_a_ratio_of_geometric_means(ro):
    ours = ro.r("tidy(krcd_test(log(years) ~ t + x, h), 'effect', exponentiate = TRUE)$estimate")
    assert ours[1] == pytest.approx(ro.r("exp(coef(lm(log(years) ~ t + x, h)))[['t']]")[0])


def test_each_arm_has_its_interval_and_its_own_sensitivity(ro, said_in_r):
    ours = ro.r("confint(arms, model = 'linear')['armhigh', ]")
    np.testing.assert_allclose(ours, ro.r("confint(lm(y ~ arm + x, h))['armhigh', ]"))
    assert 'fit$contrasts[["low"]]' in said_in_r("krcd_sensitivity(arms)")
    estimate = ro.r('krcd_sensitivity(arms$contrasts[["low"]])$estimate')[0]
    assert estimate == pytest.approx(ro.r("tidy(arms, 'effect')$estimate")[0])


def test_glance_and_the_corrections(people, ro, said_in_r):
    assert list(ro.r("unlist(generics::glance(times)[c('horizon', 'events')])")) == [
        2,
        people.dropna().died.sum(),
    ]
    bracket = ro.r("with(generics::glance(earlier), c(bracket.low, bracket.high))")
    rows = "subset(tidy(earlier, 'corrected'), method %in% c('adjusted', 'equal_confounding'))"
    np.testing.assert_allclose(bracket, ro.r(f"with({rows}, range(conf.low, conf.high))"))
    assert 'no table "corrected"' in said_in_r("tidy(odds, 'corrected')")


def test_rho_scales_the_bias(ro):
    bias = "krcd_bias(krcd_sensitivity(earlier, rho = {}), 0.1, 0.2)"
    assert ro.r(bias.format(0.4))[0] == pytest.approx(0.4 * ro.r(bias.format(1))[0])


def test_every_plot_is_drawn(ro, said_in_r):
    drawn = ro.r("""local({
      pdf(NULL)
      on.exit(dev.off())
      unique(unlist(lapply(list(arms, earlier, times), function(fit) {
        kinds <- unique(sub("_[0-9]+$", "", names(fit$plots)))
        plot(fit, kinds)
        kinds
      })))
    })""")
    assert {*drawn} > {"measures", "overlap", "balance", "survival", "correction"}
    assert '"overlap"' in said_in_r("plot(odds, 'survival')")
