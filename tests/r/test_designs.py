"""Panels, surveys, negative controls and imputations: R describes the study that Python does."""

from dataclasses import asdict, fields, replace

import numpy as np
import pytest
from rtools import require_r

import krcd
from krcd.data.imputations import imputed_studies
from krcd.data.r.session import receive, send
from krcd.data.study import Study
from krcd.effects.negative_controls import control_study
from krcd.rbridge.objects import r_object
from krcd.rbridge.state import unpacked

MODEL = "y ~ t + x"
SURVEY = {"weights": "w", "groups": "firm", "strata": "region"}
CONTROLS = {"negative_outcomes": ["early", "exp(z)"], "negative_exposures": "other"}
IN_R = "negative_outcomes = ~ early + exp(z), negative_exposures = other"


def study_of(data, formula=MODEL, **options):
    return krcd.KRCD.from_formula(formula, data, **options).study


def contents(study):
    found = {field.name: getattr(study, field.name) for field in fields(Study)}
    found["written"] = study.as_written and contents(study.as_written)
    return found | {"rows": asdict(study.rows), "labels": asdict(study.labels)}


def assert_same(found, expected, **labels):
    expected = replace(expected, labels=replace(expected.labels, **labels))
    np.testing.assert_equal(contents(found), contents(expected))


CASES = [
    ("y ~ t + x - z", "", {}),
    ("y ~ t + x | firm + year", "", {}),
    ("y ~ t + x | firm + region^year", "groups = region", {"groups": "region"}),
    ("y ~ t + . | firm", "weights = w", {"weights": "w"}),
    (MODEL, "groups = ~ firm + year", {"groups": ["firm", "year"]}),
    (MODEL, "groups = c('firm', 'year')", {"groups": ["firm", "year"]}),
    (MODEL, "groups = c(firm, year)", {"groups": ["firm", "year"]}),
    (MODEL, "groups = p[c('firm', 'year')]", {"groups": ["firm", "year"]}),
    (MODEL, "weights = w, groups = firm, strata = ~ region", SURVEY),
    (MODEL, "strata = 'region'", {"strata": "region"}),
    (MODEL, "negative_outcomes = c(early, other)", {"negative_outcomes": ["early", "other"]}),
    (
        "y ~ t + . | year",
        "negative_outcomes = 'early', negative_exposures = other",
        {"negative_outcomes": "early", "negative_exposures": "other"},
    ),
]


@pytest.mark.parametrize(("formula", "arguments", "options"), CASES)
def test_r_and_rpy2_give_pythons_study(formula, arguments, options, panel, study_in_r, ro):
    expected = study_of(panel, formula, **options)
    call = f"krcd_test({', '.join(filter(None, [formula, 'p', arguments]))})"
    assert_same(study_in_r(call), expected)
    assert_same(study_of(panel, ro.Formula(formula), **options), expected)
    assert_same(study_of(ro.r("p"), ro.Formula(formula), **options), expected)
    assert_same(study_of(ro.r("p"), formula, **options), expected)


def test_a_negative_control_may_be_a_term(panel, study_in_r):
    found, expected = study_in_r(f"krcd_test({MODEL}, p, {IN_R})"), study_of(panel, **CONTROLS)
    assert [control_study(found, j).rows.nobs for j in range(3)] == [235, 238, 238]
    for ours, theirs in zip(found.negative_controls, expected.negative_controls, strict=True):
        assert (ours.name, ours.kind) == (theirs.name, theirs.kind)
    np.testing.assert_allclose(found.rows.data.controls, expected.rows.data.controls)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"{MODEL} | firm + year", {"groups": ["firm", "year"]}), (MODEL, SURVEY | CONTROLS)],
)
def test_a_saved_study_loses_nothing(formula, options, panel):
    formula = formula.replace("x", "x + square")
    study = study_of(panel.assign(square=panel.t**2), formula, **options)
    assert study.as_written is not None
    saved = receive("identity", send(r_object(krcd.KRCD.from_study(study).fit())))
    assert_same(unpacked(saved).study, study)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("y ~ t + x | firm[x], p", "Cannot absorb firm[x]"),
        ("y ~ t ~ z, p", "y ~ x | t ~ z"),
        ("y ~ t + x | z + x, p", "x | t ~ z"),
        ("y ~ t + x, p, groups = ~ firm + year + region", "one clustering or two"),
        ("y ~ t + x, p, groups = ~ firm:year", "interaction(a, b)"),
        ("y ~ t + x, p, negative_outcomes = x", "also in the formula"),
        ("y ~ t + x, p, negative_outcomes = 'erly'", "Did you mean 'early'"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, words, panel, said_in_r):
    assert words in said_in_r(f"krcd_test({call})")


@pytest.fixture
def design(panel, ro):
    require_r("survey")
    ro.r("des <- survey::svydesign(~firm, strata = ~region, weights = ~w, data = p)")


def design_error(study):
    """The linearised standard error of the treatment's coefficient, from what a study holds."""
    rows = study.rows.data
    columns = np.c_[rows.t, np.ones(len(rows)), rows.x]
    solver = np.linalg.solve(columns.T * rows.weights @ columns, columns.T * rows.weights)
    scores = solver[0] * (rows.y - columns @ solver @ rows.y)
    groups = np.arange(len(rows)) if rows.groups is None else rows.groups
    variance = 0
    for stratum, drawn in enumerate(study.stratum_clusters):
        totals = np.bincount(groups, scores * (rows.strata == stratum))
        variance += drawn / (drawn - 1) * (totals @ totals - totals.sum() ** 2 / drawn)
    return np.sqrt(variance)


def test_a_survey_design_is_its_weights_clusters_and_strata(design, panel, study_in_r, ro):
    expected = study_of(panel.assign(w=1 / (1 / panel.w)), "y ~ t + .", **SURVEY)
    assert_same(study_in_r("krcd_test(y ~ t + ., des)"), expected)
    assert_same(study_of(ro.r("des"), ro.Formula("y ~ t + .")), expected)


@pytest.mark.parametrize(
    "changed",
    [
        "subset(whole, y > -9)",
        "update(whole, x = x)",
        "modifyList(whole, list(call = structure('Called via srvyr', class = 'quoteless_text')))",
    ],
)
@pytest.mark.parametrize("weights", ["weights = ~w", "probs = ~I(1 / w)", "weights = d$w"])
def test_a_design_is_read_from_its_parts_and_not_its_call(changed, weights, panel, study_in_r):
    require_r("survey")
    made = f"""
    d <- cbind(p[c("y", "t", "x", "firm", "region", "w")], size = 99)
    whole <- survey::svydesign(~firm, strata = ~region, {weights}, fpc = ~size, data = d)
    """
    found = study_in_r(f"{made} krcd_test(y ~ t + ., {changed})")
    assert (found.labels.covariates, found.labels.weights) == (("x",), "w")


@pytest.mark.parametrize(
    "arguments",
    [
        "~firm, strata = ~region, weights = ~w",
        "~I(firm %/% 5), strata = ~region, weights = ~w, nest = TRUE",
        "~firm + year, strata = ~region, probs = ~I(1 / w)",
        "~1, strata = ~region, weights = ~w",
        "~firm, weights = ~w",
    ],
)
def test_a_subset_keeps_the_designs_clusters(arguments, panel, study_in_r, ro):
    require_r("survey")
    domain = "firm > 11 & region != 2 & z < 1"
    ro.r(f"des <- survey::svydesign({arguments}, data = p)")
    ro.r(f"model <- survey::svyglm({MODEL}, des, subset = {domain})")
    for call in (f"{MODEL}, subset(des, {domain})", f"{MODEL}, des, subset = {domain}", "model"):
        study = study_in_r(f"krcd_test({call}, negative_outcomes = early)")
        assert design_error(study) == pytest.approx(ro.r("survey::SE(model)[['t']]")[0], rel=1e-9)
        control = control_study(study, 0)
        np.testing.assert_array_equal(control.stratum_clusters, study.stratum_clusters)


def test_so_does_a_subset_of_a_frame_with_strata(design, study_in_r, ro):
    call = f"krcd_test({MODEL}, p, firm > 11, weights = w, groups = firm, strata = region)"
    expected = ro.r(f"survey::SE(survey::svyglm({MODEL}, subset(des, firm > 11)))[['t']]")[0]
    assert design_error(study_in_r(call)) == pytest.approx(expected, rel=1e-9)


def test_so_do_the_rows_of_a_model_and_of_stacked_imputations(design, study_in_r, ro):
    def error(design):
        return ro.r(f"survey::SE(survey::svyglm({MODEL}, subset({design}, firm > 11)))[['t']]")[0]

    model = f"lm({MODEL}, p, firm > 11, w)"
    study = study_in_r(f"krcd_test({model}, groups = firm, strata = region)")
    assert design_error(study) == pytest.approx(error("des"), rel=1e-9)

    stack = "long <- rbind(cbind(p, m = 1), cbind(p, m = 2))"
    call = f"krcd_test({MODEL}, long, firm > 11, weights = w, strata = long$region, imputation = m)"
    expected = error("survey::svydesign(~1, strata = ~region, weights = ~w, data = p)")
    assert design_error(study_in_r(f"{stack}; {call}")[0]) == pytest.approx(expected, rel=1e-9)


def test_two_stage_errors_are_those_of_svyivreg(design, ro):
    require_r("AER")
    ours, theirs = ro.r(
        f"""local({{
          estfun <<- sandwich::estfun  # svyivreg() seeks it among the globals
          domain <- subset(update(des, z = z + t), firm > 11 & !is.na(x))
          fit <- survey::svyivreg(y ~ t + x | z + x, domain)
          ours <- krcd_hausman({MODEL}, domain, instruments = z)$estimates["2SLS", "std_err"]
          c(ours, sqrt(fit$cov.unscaled["t", "t"]))
        }})"""
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_a_stored_function_of_the_treatment_keeps_a_subsets_clusters(design, study_in_r, ro):
    ro.r("des <- subset(update(des, square = ifelse(region == 0, NA, t^2)), firm > 11)")
    study = study_in_r(f"krcd_test({MODEL} + square, des)")
    ro.r("rows <- subset(des, region > 0)")
    for found, formula in ((study, MODEL), (study.as_written, f"{MODEL} + square")):
        expected = ro.r(f"survey::SE(survey::svyglm({formula}, rows))[['t']]")[0]
        assert design_error(found) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_a_fitted_r_model_needs_no_data_before_it(design, panel, ro):
    model = ro.r(f"survey::svyglm({MODEL}, des)")
    expected = krcd.hausman(panel, MODEL, "z", **SURVEY).statistic
    assert krcd.hausman(model, instruments="z").statistic == pytest.approx(expected)
    assert krcd.test(model).pvalue == krcd.test(None, model).pvalue


def test_a_design_without_strata_is_one_stratum(panel, study_in_r):
    require_r("survey")
    study = study_in_r(f"krcd_test({MODEL}, survey::svydesign(~firm, weights = ~w, data = p))")
    whole = panel.assign(w=1 / (1 / panel.w), region=0)
    assert_same(study, study_of(whole, **SURVEY), strata="the whole sample")
    finite = "survey::svydesign(~firm, fpc = rep(99, 240), data = p)"
    assert "finite population" in study_in_r(f"krcd_test({MODEL}, {finite})").labels.notes[-1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (f"{MODEL}, survey::as.svrepdesign(des)", "replicate weights"),
        (f"survey::svyglm({MODEL}, survey::as.svrepdesign(des))", "replicate weights"),
        (f"{MODEL}, survey::calibrate(des, ~1, 1000)", "calibrated"),
        (f"{MODEL}, des, groups = year", "has its own groups"),
        (f"survey::svyglm({MODEL}, des), weights = w", "has its own weights"),
        (f"survey::svyglm({MODEL}, des, weights = w)", "beside those of its design"),
        (f"lm({MODEL}, p), des", "not fitted to this survey design"),
        (f"{MODEL}, p, weights = des$weights", "Pass the survey design itself"),
    ],
)
def test_what_a_design_holds_is_never_ignored(call, words, design, said_in_r):
    assert words in said_in_r(f"krcd_test({call})")


@pytest.fixture
def imputed(panel, ro):
    require_r("mice", "mitools")
    ro.r(
        "imp <- mice::mice(p[c('y', 't', 'x', 'w')], m = 3, maxit = 1, printFlag = FALSE, seed = 1)"
    )
    filled = [ro.r(f"mice::complete(imp, {k})$x") for k in (1, 2, 3)]
    return [panel[["y", "t", "x", "w"]].assign(x=np.array(x)) for x in filled]


@pytest.mark.parametrize(
    "call",
    [
        "y ~ t + ., imp, weights = w",
        "y ~ t + ., mice::complete(imp, 'all'), weights = w",
        "y ~ t + ., lapply(1:3, mice::complete, data = imp), weights = p$w",
        "y ~ t + x, mice::complete(imp, 'long'), weights = rep(p$w, 3), imputation = .imp",
        "y ~ t + ., mice::complete(imp, 'long', TRUE), weights = w, imputation = '.imp'",
        "with(imp, lm(y ~ t + x, weights = w))",
        "with(imp, lm(y ~ t + x)), imp, weights = w",
        "with(mitools::imputationList(mice::complete(imp, 'all')), lm(y ~ t + x, weights = w))",
        "mice::complete(imp, 'all'), y ~ t + x, weights = w",
        "lapply(mice::complete(imp, 'all'), function(d) lm(y ~ t + x, d, weights = w))",
    ],
)
def test_each_form_of_imputations_gives_pythons_studies(call, imputed, study_in_r):
    studies = study_in_r(f"krcd_test({call})")
    expected = imputed_studies(imputed, MODEL, weights="w")
    assert len(studies) == 3
    for found, study in zip(studies, expected, strict=True):
        np.testing.assert_equal(asdict(found.rows), asdict(study.rows))


def test_rpy2_takes_rs_imputations_whole(imputed, ro):
    expected = [asdict(study.rows) for study in imputed_studies(imputed, MODEL)]
    mira = ro.r(f"with(imp, lm({MODEL}))")
    for data, formula in ((ro.r("imp"), MODEL), (ro.r("imp"), ro.Formula(MODEL)), (mira, None)):
        found = krcd.test(data, formula, method="paper", n_basis=3)._studies
        np.testing.assert_equal([asdict(study.rows) for study in found], expected)


def test_imputations_are_never_taken_for_plain_data(imputed, said_in_r):
    options = "method = 'paper', n_basis = 3"
    for call in (f"{MODEL}, long", f"lm({MODEL}, long)"):
        code = f"long <- mice::complete(imp, 'long'); krcd_test({call}, {options})"
        assert "3 stacked imputations" in said_in_r(code, "krcd_warning")
    one = f"krcd_test({MODEL}, mice::complete(imp, 'long'), .imp == 2, {options})"
    assert said_in_r(one, "krcd_warning") == "none raised"
    pooled = f"mice::pool(with(imp, krcd_test({MODEL}, {options})))"
    assert "krcd_test(y ~ t + x, data = imp)" in said_in_r(pooled)
    assert said_in_r(f"krcd_compare({MODEL}, imp)") == "none raised"
    assert "their imputations" in said_in_r(f"krcd_test(with(imp, lm({MODEL})), p)")
    assert "these differ" in said_in_r(f"krcd_test(list(lm({MODEL}, p), lm(y ~ t, p)))")
    assert "at least 2" in said_in_r(f"krcd_test({MODEL}, list(p))")
