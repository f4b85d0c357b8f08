"""The effect from R: against survey and mice, against Python, and after saving."""

import numpy as np
import pandas as pd
import pytest
from rtools import require_r

import krcd
from krcd.data.r import wire
from krcd.data.r.session import send
from krcd.number_format import format_number

MODEL = "y ~ t + x + z"
FIGURES = """
figures <- function(fit) {
  bounds <- function(model) {
    s <- krcd_sensitivity(fit, "z", 0.5, model)
    c(unlist(s$bounds[-1]), s$robustness_value_alpha, s$e_value, krcd_bias(s, 0.1, 0.2))
  }
  both <- list(fit$effect, fit$effect$ols)
  unname(unlist(c(
    fit$p.value, fit$zvalues, lapply(both, `[`, c("estimate", "std_err", "df")),
    fit$negative_controls[c("estimate", "std_err", "pvalue_bonferroni")],
    bounds("flexible"), bounds("linear"), krcd_leave_out(fit, "z")[-1]
  )))
}
"""


def figures(res):
    found = [res.pvalue, *res.zvalues]
    for effect in (res.effect, res.effect.ols):
        found += [effect.estimate, effect.std_err, effect.df]
    if res.negative_controls is not None:
        columns = res.negative_controls[["estimate", "std_err", "pvalue_bonferroni"]]
        found += [*columns.to_numpy().T.flat]
    for model in ("flexible", "linear"):
        s = res.sensitivity("z", 0.5, model)
        found += [*s.bounds.iloc[0, 1:], s.robustness_value_alpha, s.e_value, s.bias(0.1, 0.2)]
    return np.array([*found, *res.leave_out("z").iloc[0]], float)


@pytest.fixture(scope="module")
def data(ro):
    """Sixty firms in six regions over six years, which R has as `s`."""
    rng = np.random.default_rng(0)
    firm, year = np.repeat(np.arange(60), 6), np.tile(np.arange(6), 60)
    x, z, other = rng.normal(size=(3, 360))
    t = x + 0.5 * z + rng.normal(size=60)[firm] + rng.normal(size=360)
    y = 0.5 * t + x**2 + z + rng.normal(size=60)[firm] + rng.normal(size=360)
    frame = pd.DataFrame({"y": y, "t": t, "x": x, "z": z, "other": other, "firm": firm})
    frame = frame.assign(year=year, region=firm % 6, w=rng.uniform(1, 4, 360), early=x + other)
    frame.loc[rng.choice(360, 30), "x"] = frame.loc[rng.choice(360, 9), "early"] = np.nan
    ro.globalenv["s"] = send(wire.frame({name: frame[name].to_numpy() for name in frame}))
    ro.r(FIGURES)
    return frame


def linear_effects(ro, call):
    """The estimate and its error twice, from the fit and from its sensitivity, then the df."""
    code = f"""local({{
        fit <- krcd_test({call})
        linear <- krcd_sensitivity(fit, model = "linear")
        with(fit$effect, c(ols$estimate, ols$std_err, linear$estimate, linear$std_err, ols$df))
    }})"""
    return list(ro.r(code))


STRATIFIED = "svydesign(~firm, strata = ~region, weights = ~w, data = s)"
LONELY = "svydesign(~firm, strata = ~ifelse(firm < 2, firm + 9, region), weights = ~w, data = s)"
SURVEYS = {
    "strata and clusters": STRATIFIED,
    "strata alone": "svydesign(~1, strata = ~region, weights = ~w, data = s)",
    "clusters alone": "svydesign(~firm, weights = ~w, data = s)",
    "weights alone": "svydesign(~1, weights = ~w, data = s)",
    "two stages": "svydesign(~firm + year, strata = ~region, probs = ~I(1 / w), data = s)",
    "a subset": f"subset({STRATIFIED}, firm > 14 & region != 2 & z < 1)",
    "a subset of clusters": "subset(svydesign(~firm, weights = ~w, data = s), firm > 14)",
    "a subset of rows": "subset(svydesign(~1, weights = ~w, data = s), firm > 14)",
    "one cluster left in a stratum": f"subset({STRATIFIED}, region != 0 | firm == 0)",
    "a cluster with no complete row": f"update({STRATIFIED}, z = ifelse(firm == 7, NA, z))",
    "the same without strata": (
        "update(svydesign(~firm, weights = ~w, data = s), z = ifelse(firm == 7, NA, z))"
    ),
    "lonely clusters": LONELY,
    "a subset with lonely clusters": f"subset({LONELY}, z < 1 & firm != 20)",
}


@pytest.mark.parametrize("case", SURVEYS)
def test_the_linear_effect_is_svyglms(case, data, ro):
    require_r("survey")
    ro.r(f"""
        des <- {SURVEYS[case].replace("svydesign", "survey::svydesign")}
        before <- options(survey.lonely.psu = "adjust")
        model <- survey::svyglm({MODEL}, des)
        expected <- coef(summary(model))['t', 1:2]
        options(before)
    """)
    expected = list(ro.r("expected"))
    for call in (f"{MODEL}, des", "model"):
        assert linear_effects(ro, call)[:4] == pytest.approx(2 * expected, rel=1e-6)


@pytest.mark.parametrize("case", ["clusters alone", "weights alone"])
def test_a_design_without_strata_has_a_power(case, data, ro, tmp_path):
    require_r("survey")
    groups = "firm" if "clusters" in case else "NULL"
    ro.r(f"""
        fit <- krcd_test({MODEL}, survey::{SURVEYS[case]})
        power <- krcd_power(fit, 0.9, runs = 4)
        plain <- krcd_power(krcd_test({MODEL}, s, weights = w, groups = {groups}), 0.9, runs = 4)
        stopifnot(identical(power$table, plain$table))
        krcd_report(fit, {str(tmp_path / "report.html")!r}, power)
    """)


@pytest.fixture(scope="module")
def imputed(data, ro):
    require_r("mice")
    ro.r("imp <- mice::mice(s[1:4], m = 3, maxit = 2, printFlag = FALSE, seed = 1)")
    return [data.assign(x=np.array(ro.r(f"mice::complete(imp, {k})$x"))) for k in (1, 2, 3)]


@pytest.mark.parametrize("given", [f"{MODEL}, imp", f"with(imp, lm({MODEL}))"])
def test_the_linear_effect_is_pooled_as_mice_pools_it(given, imputed, ro):
    pooled = f"summary(mice::pool(with(imp, lm({MODEL}))))[2, c('estimate', 'std.error', 'df')]"
    estimate, error, df = ro.r(f"unlist({pooled})")
    found = linear_effects(ro, f"{given}, cov_type = 'nonrobust'")
    assert found == pytest.approx([estimate, error, estimate, error, df], rel=1e-6)


CONTROLS = {"negative_outcomes": "early", "negative_exposures": "other"}
# The formula, the rest of the call in R, and the options in Python.
KINDS = {
    "effects": (f"{MODEL} | firm + year", "s", {}),
    "twoway": (MODEL, "s, groups = ~ firm + year", {"groups": ["firm", "year"]}),
    "survey": (
        MODEL,
        f"survey::{STRATIFIED}",
        {"groups": "firm", "strata": "region", "weights": "w"},
    ),
    "controls": (
        f"{MODEL} | firm",
        "s, negative_outcomes = early, negative_exposures = other",
        CONTROLS,
    ),
    "pooled": (MODEL, "imp", {}),
}
FIRST_SESSION = """
load(commandArgs(TRUE)[1])
fits <- list({calls})
added <- lapply(fits, function(fit) list(krcd_sensitivity(fit, "z"), krcd_leave_out(fit, "z")))
save(fits, added, figures, file = commandArgs(TRUE)[1])
"""
SECOND_SESSION = """
load(commandArgs(TRUE)[1])
pdf(NULL)
for (kind in names(fits)) {
  fit <- fits[[kind]]
  again <- krcd:::ask_python("summary", fit = krcd:::to_repeat(fit), top = 5, full = FALSE)
  stopifnot(identical(again, summary(fit)$text))
  plot(added[[kind]][[1]])
  path <- file.path(commandArgs(TRUE)[2], paste0(kind, ".html"))
  krcd_report(fit, path, sensitivity = added[[kind]][[1]], leave_out = added[[kind]][[2]])
  cat(kind, sprintf("%.17g", figures(fit)), "\\n")
}
"""


@pytest.fixture(scope="module")
def saved(imputed, ro, rscript, tmp_path_factory):
    """The figures of each kind, from a result that one R session saved and another read."""
    require_r("survey")
    folder = tmp_path_factory.mktemp("saved")
    path = folder / "results.RData"
    ro.r["save"]("s", "imp", "figures", file=str(path))
    calls = ", ".join(f"{kind} = krcd_test({f}, {rest})" for kind, (f, rest, _) in KINDS.items())
    rscript(FIRST_SESSION.replace("{calls}", calls), path)
    lines = map(str.split, rscript(SECOND_SESSION, path, folder).splitlines())
    return folder, {kind: np.array(values, float) for kind, *values in lines}


@pytest.mark.parametrize("kind", KINDS)
def test_r_rpy2_and_python_give_the_same_figures(kind, data, imputed, saved, ro):
    formula, rest, options = KINDS[kind]
    frame = imputed if kind == "pooled" else data
    res = krcd.test(frame, formula, **options)
    ro.globalenv["converted"] = krcd.rbridge.to_r(res)
    for found in (
        saved[1][kind],
        ro.r(f"figures(krcd_test({formula}, {rest}))"),
        ro.r("figures(converted)"),
        figures(krcd.test(frame, ro.Formula(formula), **options)),
    ):
        np.testing.assert_allclose(np.array(found), figures(res), rtol=1e-7, atol=1e-10)
    page = (saved[0] / f"{kind}.html").read_text(encoding="utf-8")
    assert repr(res.effect) in page
    for table in (res.sensitivity("z").bounds, res.leave_out("z")):
        assert format_number(table.estimate.iloc[0]) in page


def test_pythons_results_serve_in_r(data, ro, tmp_path):
    res = krcd.test(data, MODEL, **CONTROLS)
    analysis = res.sensitivity({"both": ["x", "z"]}, 0.1, "linear", reduce=False, r_max=0.9)
    results = {"fit": res, "analysis": analysis, "hidden": res.leave_out(top=1)}
    results |= {"effect": res.effect, "controls": res.negative_controls}
    for name, result in (results | {"power": res.power([0.5], runs=1)}).items():
        ro.globalenv[name] = krcd.rbridge.to_r(result)
    ro.globalenv["path"] = str(tmp_path / "report.html")
    ro.r("""
        again <- krcd_sensitivity(fit, list(both = ~ x + z), 0.1, "linear", reduce = FALSE,
                                  r_max = 0.9)
        stopifnot(all.equal(analysis, again), all.equal(hidden, krcd_leave_out(fit, top = 1)))
        stopifnot(identical(controls, fit$negative_controls), identical(effect$ols, fit$effect$ols))
        stopifnot(all.equal(c(confint(fit)), effect$conf_int))
        pdf(NULL); plot(again, power); dev.off()
        krcd_report(fit, path, power, sensitivity = analysis, leave_out = hidden)
    """)
    assert ro.r("analysis$text")[0] == analysis.summary().as_text()


@pytest.mark.parametrize("term", ["ave(t, firm)", "ave(t, firm, FUN = median)"])
def test_a_mean_of_the_treatment_is_a_covariate(term, data, ro):
    ro.r(f"stored <- transform(s, mean_t = {term})")
    expected = ro.r(f"coef(lm({MODEL} + mean_t, stored))[['t']]")[0]
    written, stored = (ro.r(f"krcd_test({MODEL} + {t}, stored)") for t in (term, "mean_t"))
    assert written.rx2("effect").rx2("ols_estimate")[0] == pytest.approx(expected, rel=1e-9)
    assert list(written.rx2("zvalues")) == list(stored.rx2("zvalues"))


def test_hausman_keeps_a_stored_square_of_the_treatment(data, ro):
    ro.r("stored <- transform(s, exper = t, expersq = t^2)")
    found = ro.r("krcd_hausman(y ~ exper + expersq, stored, entity = firm)$estimate")
    expected = ro.r("coef(lm(y ~ exper + expersq + factor(firm), stored))[['exper']]")[0]
    assert found.rx2("Fixed effects")[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "term", ["poly(x.1, 2)", "ns(x.1, df = 3)", "x.1 + I(x.1^2)", "factor(x.1 > 0)"]
)
def test_a_variable_names_the_terms_that_r_made_of_it(term, data, ro):
    ro.r("stored <- transform(na.omit(s), x.1 = x); ns <- splines::ns")
    hidden = ro.r(f"krcd_leave_out(krcd_test(y ~ t + z + {term}, stored), 'x.1')$ols_estimate")
    assert hidden[0] == pytest.approx(ro.r("coef(lm(y ~ t + z, stored))[['t']]")[0], rel=1e-9)
