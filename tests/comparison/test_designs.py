"""Fixed effects, two-way clusters and strata: the instrument test takes them, the rest say no."""

import json

import numpy as np
import pandas as pd
import pytest
from rtools import r_values

import krcd
from krcd import baselines

INSTRUMENTS = ["z1", "z2"]


def panel(firms=120, seed=0):
    """Unbalanced, with singletons, and with effects that move the instruments too."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * 12), 12)
    kept = rng.random(len(firm)) < rng.uniform(0.05, 0.7, firms)[firm]
    firm, year = firm[kept], year[kept]
    level = rng.normal(size=firms)[firm] + rng.normal(size=12)[year]
    x, z1, z2, u, in_t, in_y = rng.normal(size=(6, len(firm)))
    t = level + x + 0.7 * z1 + 0.4 * z2 + u + in_t
    y = 2 * level + t + x + 0.3 * u + in_y * (1 + abs(z1))
    columns = {"y": y, "t": t, "x": x, "z1": z1 + level, "z2": z2, "firm": firm, "year": year}
    frame = pd.DataFrame(columns).assign(w=rng.uniform(0.3, 3, len(firm)), state=firm // 4)
    # Strata of 4 states, but for two of a single state.
    return frame.assign(stratum=(frame.state + 3) // 4)


@pytest.fixture(scope="module")
def data():
    return panel()


def figures(res):
    return [res.statistic, res.first_stage_f, *res.estimates.to_numpy().ravel()]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "options", "vcov"),
    [
        ("| firm", {}, {"CRV1": "firm"}),
        ("| firm + year", {}, {"CRV1": "firm"}),
        ("| firm + year", {"groups": "state"}, {"CRV1": "state"}),
        ("| firm", {"groups": "year"}, {"CRV1": "year"}),
        ("| firm + year", {"groups": ["firm", "year"]}, {"CRV1": "firm+year"}),
        ("", {"groups": ["state", "year"]}, {"CRV1": "state+year"}),
        ("| firm + year", {"cov_type": "HC1"}, "hetero"),
        ("| firm + year", {"cov_type": "nonrobust"}, "iid"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_matches_pyfixest(data, effects, options, vcov, weights):
    pf = pytest.importorskip("pyfixest")
    res = krcd.hausman(data, f"y ~ t + x {effects}", INSTRUMENTS, weights=weights, **options)

    def fit(formula, rows=data):
        return pf.feols(formula, rows, vcov=vcov, weights=weights, fixef_rm="singleton")

    # The effects absorb whatever of themselves is in the first stage's residual.
    first = fit(f"t ~ z1 + z2 + x {effects}")
    slopes = first.coef()[[*INSTRUMENTS, "x"]]
    added = fit(f"y ~ t + x + v {effects}", data.assign(v=data.t - data[slopes.index] @ slopes))
    ols, iv = fit(f"y ~ t + x {effects}"), fit(f"y ~ x {effects} | t ~ z1 + z2")
    chosen = np.eye(len(first.coef()))[first.coef().index.isin(INSTRUMENTS)]
    first_f = first.wald_test(R=chosen, distribution="chi2")["statistic"] / 2
    if first_f < 0:  # a two-way variance can be, and the larger one-way variance stands in
        each = [krcd.hausman(data, "y ~ t + x", INSTRUMENTS, groups=g) for g in options["groups"]]
        assert res.first_stage_f in [pytest.approx(one.first_stage_f, rel=0.1) for one in each]
        first_f = res.first_stage_f
    theirs = [added.tstat()["v"] ** 2, first_f]
    theirs += [figure["t"] for model in (ols, iv) for figure in (model.coef(), model.se())]
    assert [res.pvalue, *figures(res)] == pytest.approx([added.pvalue()["v"], *theirs], rel=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2", "HC3"])
def test_absorbing_a_factor_is_adding_its_dummies(data, cov_type):
    absorbed, dummies = (
        krcd.hausman(data, f"y ~ t + x {firm}", INSTRUMENTS, cov_type=cov_type, weights="w")
        for firm in ("| firm", "+ C(firm)")
    )
    assert [*absorbed.df, *figures(absorbed)] == pytest.approx([*dummies.df, *figures(dummies)])


def test_effects_that_link_in_a_chain_are_absorbed_and_singletons_peeled_off():
    """Each worker links one firm to the next: the slowest case for an iterative solver."""
    rng = np.random.default_rng(0)
    z, u, in_y = rng.normal(size=(3, 402))
    rows = pd.DataFrame({"y": z + 2 * u + in_y, "t": z + u, "z": z, "w": rng.lognormal(size=402)})
    rows = rows.assign(worker=np.arange(402) // 4, firm=(np.arange(402) + 2) // 4)
    rows.loc[401, "firm"] = -1  # once it has left, row 400 is alone in its worker
    absorbed, dummies = (
        krcd.hausman(rows, f"y ~ t {effects}", "z", weights="w", cov_type="HC0")
        for effects in ("| worker + firm", "+ C(worker) + C(firm)")
    )
    assert figures(absorbed) == pytest.approx(figures(dummies))
    assert any("tell nothing: 2 here" in note for note in absorbed.notes)


def test_each_form_holds_its_level_in_a_short_panel():
    rng = np.random.default_rng(1)
    firm, rejected = np.arange(400) // 2, []
    for level, z, in_t, in_y in rng.normal(size=(200, 4, 400)):
        t = level[firm] + z + in_t
        rows = {"y": t + 2 * level[firm] + in_y, "t": t, "z": z + level[firm], "firm": firm}
        res = krcd.hausman(rows, "y ~ t | firm", "z")
        surveyed = krcd.hausman(rows, "y ~ t | firm", "z", strata=firm % 5)
        rejected.append([res.reject, res.durbin_pvalue < 0.05, surveyed.reject])
    assert (np.mean(rejected, axis=0) <= 0.08).all()


def test_a_hundred_thousand_levels():
    rng = np.random.default_rng(2)
    firm, year = np.divmod(np.arange(200_000), 2)
    z, u, in_y = rng.normal(size=(3, len(firm)))
    level = rng.normal(size=100_000)[firm] + year
    rows = pd.DataFrame({"y": 2 * level + z + 1.01 * u + in_y, "t": level + z + u, "z": z + level})
    res = krcd.hausman(rows.assign(firm=firm, year=year), "y ~ t | firm + year", "z")
    # With two periods, the effects are first differences and their intercept.
    changes = krcd.hausman(rows.diff()[1::2], "y ~ t", "z", cov_type="HC1")
    assert figures(res) == pytest.approx(figures(changes), rel=1e-4)
    assert res.n_groups == 100_000


@pytest.mark.parametrize("groups", ["state", None])
def test_strata_match_survey(data, groups, tmp_path):
    # A gap that takes a whole cluster leaves it in the design.
    data = data.assign(x=data.x.mask(data.state == 2)) if groups else data
    data.to_csv(tmp_path / "data.csv", index=False)
    script = f"""
    suppressMessages(library(survey))
    options(survey.lonely.psu = "adjust")
    d <- read.csv(commandArgs(TRUE))
    d$v <- resid(lm(t ~ x + z1 + z2, d, weights = w, na.action = na.exclude))
    design <- svydesign(~{groups or 1}, strata = ~stratum, weights = ~w, data = d)
    design <- subset(design, !is.na(x))
    added <- svyglm(y ~ t + x + v, design)
    first <- regTermTest(svyglm(t ~ x + z1 + z2, design), ~ z1 + z2)
    ols <- svyglm(y ~ t + x, design)
    # 2SLS is a total of influence values, to first order.
    iv <- with(design$variables, {{
      fitted <- cbind(t - v, x, 1)
      lever <- fitted %*% solve(crossprod(fitted, w * fitted))
      b <- crossprod(lever, w * y)
      c(b[1], SE(svytotal(lever[, 1] * (y - cbind(t, x, 1) %*% b), design)))
    }})
    emit("all", c(degf(design), coef(added)["v"]^2 / vcov(added)["v", "v"], first$Ftest,
                  coef(ols)["t"], SE(ols)["t"], iv))
    """
    theirs = r_values(script, tmp_path / "data.csv", packages=["survey"])["all"]
    res = krcd.hausman(data, "y ~ t + x", INSTRUMENTS, groups=groups, weights="w", strata="stratum")
    assert [res.df[1], *figures(res)] == pytest.approx(theirs, rel=1e-6)
    assert any("Strata with one cluster: 2." in note for note in res.notes) == bool(groups)


def test_the_summary_names_the_design(data):
    res = krcd.hausman(data, "y ~ t + x | firm + year", INSTRUMENTS, groups=["firm", "year"])
    text = " ".join(str(res.summary()).split())
    assert "Fixed effects: firm, year" in text and "the fewer of firm and year" in text
    as_json = json.loads(json.dumps(res.to_dict(), allow_nan=False))
    assert (as_json["absorbed"], as_json["second_groups"]) == (["firm", "year"], "year")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ fixed + x | firm + year", {}, "'fixed'.* absorb"),
        ("y ~ t + x | firm + year", {"instruments": ["z1", "fixed"]}, "'fixed' is absorbed"),
        ("fixed ~ t + x | firm + year", {}, "'fixed'.* absorb"),
        ("y ~ t + x | firm + year", {"cov_type": "HC3"}, "HC1"),
        ("y ~ t + x", {"strata": "stratum", "cov_type": "nonrobust"}, "ignore"),
        ("y ~ t + x", {"strata": "state", "groups": "state"}, "one cluster"),
    ],
)
def test_bad_input_names_its_cause(data, formula, options, words):
    rows = data.assign(fixed=np.sin(data.firm) + np.sqrt(data.year))
    with pytest.raises(krcd.KRCDError, match=words):
        krcd.hausman(rows, formula, **{"instruments": "z1", **options})


def test_a_covariate_that_the_effects_absorb_changes_nothing(data):
    rows = data.assign(fixed=np.sin(data.firm) + np.sqrt(data.year))
    res, plain = (
        krcd.hausman(rows, f"y ~ t + {x} | firm + year", "z1") for x in ("x + fixed", "x")
    )
    assert figures(res) == pytest.approx(figures(plain))
    assert "The fixed effects absorb these covariates: fixed." in res.notes


@pytest.mark.parametrize(
    ("formula", "options", "feature"),
    [
        ("y ~ t + x | firm", {}, "fixed effects"),
        ("y ~ t + x", {"groups": ["firm", "year"]}, "two-way clusters"),
        ("y ~ t + x", {"groups": "state", "strata": "stratum"}, "strata"),
    ],
)
def test_a_comparison_lists_what_cannot_take_the_design(data, formula, options, feature):
    res = krcd.compare(data, formula, "z1", "firm", "state", **options)
    assert res.results["hausman"].pvalue == krcd.hausman(data, formula, "z1", **options).pvalue
    for key in ("panel_hausman", "rocd", "me_icm", "cnf2", "cnf3"):
        assert f"cannot take {feature}" in res.reasons[key]


def test_fixed_effects_are_never_ignored(data):
    rows, formula = data.eval("a = year == 0").eval("b = year == 1"), "y ~ t + x | firm"
    for call in (
        lambda: krcd.hausman(rows, formula, entity="firm"),
        lambda: baselines.rocd(rows, formula),
        lambda: baselines.me_icm(rows, formula, "firm"),
        lambda: baselines.cnf1(rows, formula, "a", "b"),
        lambda: baselines.cnf2(rows, formula, "firm"),
        lambda: baselines.cnf3(rows, formula, "firm"),
    ):
        with pytest.raises(krcd.OptionError, match="cannot take fixed effects"):
            call()
