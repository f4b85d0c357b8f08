"""The flexible Hausman test, Hansen's J, and Anderson and Rubin's test and confidence set."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import krcd
from krcd.findings import of_kind

MODEL = "y ~ t + a + b"
BOTH = ["z1", "z2"]


def study(seed=0, n=600, curve=0.0, confounder=0.0, strength=0.5):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "z1", "z2", "u"])
    bent = curve * (rows.a.abs() + 0.5 * rows.a * rows.b)
    rows["z1"] += 0.3 * rows.a
    rows["t"] = strength * (rows.z1 + rows.z2) + bent + rows.u + rng.normal(size=n)
    rows["y"] = rows.t + bent + confounder * rows.u + rng.normal(size=n) * (1 + 0.3 * rows.z1.abs())
    return rows.assign(site=np.arange(n) // 10, year=np.arange(n) % 10, w=rng.uniform(0.5, 2, n))


def text(result):
    whole = {"full": True} if isinstance(result, krcd.KRCDResults) else {}
    return " ".join(str(result.summary(**whole)).split())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_j_and_anderson_rubin_match_linearmodels(cov_type, weights):
    iv = pytest.importorskip("linearmodels.iv")
    rows, groups = study(confounder=1), "site" if cov_type == "cluster" else None
    res = krcd.hausman(rows, MODEL, BOTH, cov_type=cov_type, groups=groups, weights=weights)
    kind = {"nonrobust": "unadjusted", "HC1": "robust", "cluster": "clustered"}[cov_type]
    clusters, w = {"clusters": rows.site} if groups else {}, rows.w if weights else None
    formula = "y ~ 1 + a + b + [t ~ z1 + z2]"
    if cov_type == "nonrobust":
        j = iv.IV2SLS.from_formula(formula, rows, weights=w).fit().sargan
    else:
        gmm = iv.IVGMM.from_formula(formula, rows, weights=w, weight_type=kind, **clusters)
        j = gmm.fit().j_stat
    assert (res.hansen_j, res.hansen_pvalue) == pytest.approx((j.stat, j.pval))

    def anderson_rubin(effect):
        rest = rows.assign(y=rows.y - effect * rows.t)
        reduced = iv.IV2SLS.from_formula("y ~ 1 + a + b + z1 + z2", rest, weights=w)
        fit = reduced.fit(cov_type=kind, debiased=True, **clusters)
        return fit.wald_test(formula="z1 = 0, z2 = 0").stat / 2

    (ends,) = res.anderson_rubin_set
    critical = stats.f.isf(0.05, *res.first_stage_df)
    assert res.anderson_rubin == pytest.approx(anderson_rubin(0))
    assert [anderson_rubin(end) for end in ends] == pytest.approx([critical, critical])
    assert anderson_rubin(np.mean(ends)) < critical


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_an_unbounded_or_empty_set_is_said_plainly():
    rows = study(strength=0)
    idle = krcd.hausman(rows, MODEL, "z2")
    assert idle.anderson_rubin_set == ((-np.inf, np.inf),) and idle.hansen_j is None
    assert "unbounded, since the instruments are too weak: every value" in text(idle)
    rays = krcd.hausman(rows.assign(y=rows.y + rows.z2), MODEL, "z2")
    (start, low), (high, end) = rays.anderson_rubin_set
    assert (start, end) == (-np.inf, np.inf) and low < 0 < high
    assert "or less, and" in text(rays) and json.dumps(rays.to_dict(), allow_nan=False)
    rows = study()
    invalid = krcd.hausman(rows.assign(y=rows.y + rows.z2), MODEL, BOTH)
    assert invalid.anderson_rubin_set == () and "is empty" in text(invalid)
    assert of_kind(invalid.notes, "instruments_disagree")


def test_curves_fool_the_classical_test_alone_and_both_see_a_confounder():
    rows = study(n=2000, curve=1.5)
    classical = krcd.hausman(rows, MODEL, "z1", cov_type="HC1")
    flexible = krcd.hausman(rows, MODEL, "z1", cov_type="HC1", model="flexible")
    assert classical.reject and 'curves, which a line misses: check with model="flex' in text(
        classical
    )
    assert not flexible.reject
    hidden = study(n=2000, curve=1.5, confounder=1)
    found = krcd.hausman(hidden, MODEL, "z1", cov_type="HC1", model="flexible")
    coef, std_err = found.estimates.loc["2SLS"]
    assert found.reject and abs(coef - 1) < 2 * std_err and "curves" not in found.conclusion


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {"cov_type": "nonrobust"}),
        ("", {"cov_type": "HC3", "weights": "w"}),
        ("", {"groups": ["site", "year"]}),
        ("", {"groups": "site", "strata": "half"}),
        ("| site", {"cov_type": "HC2", "weights": "w"}),
        ("| site + year", {}),
    ],
)
def test_a_covariate_with_two_values_has_no_curves_so_the_two_stages_are_one(effects, options):
    rows = study(n=240, confounder=1).eval("a = 1 * (a > 0)").eval("half = site % 2")
    rows = rows.sample(frac=1, random_state=0)
    linear, flexible = (
        krcd.hausman(rows, f"y ~ t + a {effects}", BOTH, model=model, **options)
        for model in ("linear", "flexible")
    )
    close = 0.2 if linear.cov_type in ("cluster", "HC2") else 1e-6  # as a flexible fit's leverage
    for name in ("first_stage_f", "anderson_rubin"):
        assert getattr(flexible, name) == pytest.approx(getattr(linear, name), rel=close), name
    np.testing.assert_allclose(flexible.estimates.coef, linear.estimates.coef)
    np.testing.assert_allclose(flexible.anderson_rubin_set, linear.anderson_rubin_set, atol=close)


@pytest.mark.parametrize("room", [10**6, 0])
def test_flexible_clustered_errors_are_those_of_the_main_effect(monkeypatch, room):
    monkeypatch.setattr("krcd.engine.cluster_leverage.MAX_CR2_VALUES", room)  # for exact CR2
    rows = study().eval("a = 1 * (site < 6)")  # which fits a part of each cluster's mean
    design = {"groups": "site", "weights": "w"}
    effect = krcd.test(rows, "y ~ t + a", **design).effect
    ols = krcd.hausman(rows, "y ~ t + a", "z2", model="flexible", **design).estimates.loc["OLS"]
    assert list(ols) == pytest.approx([effect.estimate, effect.std_err])


def test_the_main_test_and_the_comparison_show_both():
    rows = study(n=2000, curve=1.5)
    alone = krcd.hausman(rows, MODEL, "z1", cov_type="HC2", model="flexible")
    res, both = krcd.test(rows, MODEL, instruments="z1"), krcd.compare(rows, MODEL, "z1")
    for hausman in (pickle.loads(pickle.dumps(res)).hausman, both.results["hausman"]):
        assert hausman.reject and hausman.flexible.pvalue == alone.pvalue
        assert hausman.to_dict()["flexible"]["model"] == "flexible"
    assert "may explain that rejection" in text(res)
    assert all("Hausman, flexible" in text(each) for each in (res, both))
    assert "the Hausman test no longer rejects" in both.conclusion


@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_the_verdict_carries_the_doubts_about_the_instruments():
    def verdict(rows):
        return " ".join(repr(krcd.test(rows, MODEL, instruments=BOTH)).split())

    sound = study(confounder=2)
    assert "test rejects" in verdict(sound) and "The instruments " not in verdict(sound)
    assert "disagree with each other" in verdict(sound.eval("y = y + 2 * z1"))
    assert "are weak" in verdict(study(strength=0.05).eval("y = y + z1 + z2"))
    assert "may explain that rejection" in verdict(study(n=3000, curve=3))
    assert "since the Hausman test rejects" in text(krcd.compare(sound, MODEL, BOTH))
    assert "2SLS, flexible" in text(krcd.hausman(sound, MODEL, BOTH, model="flexible"))


def test_an_instrument_that_is_a_curve_in_the_covariates_has_no_flexible_test():
    rows = study(curve=1.5).eval("square = a ** 2")
    with pytest.raises(krcd.DataError, match=r"'square'\) are all but functions"):
        krcd.hausman(rows, MODEL, "square", model="flexible")
    classical = krcd.test(rows, MODEL, instruments="square").hausman
    assert classical.flexible is None and of_kind(classical.notes, "no_flexible_hausman")
    assert krcd.hausman(rows, MODEL, ["square", "z1"], model="flexible").instruments == ("z1",)


@pytest.mark.parametrize("options", [{"instruments": "z1", "model": "curved"}, {"entity": "site"}])
def test_a_model_that_does_not_exist_is_refused(options):
    with pytest.raises(krcd.OptionError, match="model"):
        krcd.hausman(study(), MODEL, **{"model": "flexible", **options})


def test_a_collapsed_table_with_named_levels_is_its_rows():
    rows = (
        study(n=200)
        .assign(n=np.arange(200) % 3 + 1)
        .eval("y = 1 * (y > 0)")
        .eval("t = 1 * (t > 0)")
    )
    words = rows.assign(y=np.where(rows.y, "ill", "well"), t=np.where(rows.t, "ever", "never"))
    options = {"frequencies": "n", "event": "ill", "reference": "never", "cov_type": "HC1"}
    expected = krcd.hausman(rows.loc[rows.index.repeat(rows.n)], MODEL, BOTH, cov_type="HC1")
    compared = krcd.compare(words, MODEL, BOTH, **options).results["hausman"]
    for res in (krcd.hausman(words, MODEL, BOTH, **options), compared):
        np.testing.assert_allclose(res.estimates, expected.estimates)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(w, ill) ~ t + a", "a censored outcome"),
        ("ill ~ t + a + offset(log(w))", "an offset"),
        ("y ~ arm + a", "a treatment with 3 levels"),
    ],
)
def test_what_is_no_single_slope_is_refused(formula, words):
    rows = study().eval("ill = 1 * (y > 0)")
    rows["arm"] = pd.qcut(rows.t, 3, labels=list("abc"))
    for run in (
        lambda: krcd.hausman(rows, formula, entity="site"),
        lambda: krcd.baselines.rocd(rows, formula),
        lambda: krcd.baselines.me_icm(rows, formula, "site"),
        lambda: krcd.baselines.cnf2(rows, formula, "site"),
    ):
        with pytest.raises(krcd.OptionError, match=f"cannot take {words}"):
            run()
    both = krcd.compare(rows, formula, "z1", "site", "site")
    assert list(both.results) == ["krcd", "hausman"]
    assert all(words in both.reasons[key] for key in ("panel_hausman", "rocd", "cnf3"))


def test_a_case_control_sample_is_left_to_krcd_and_hausman():
    rows = study().eval("y = 1 * (y > 0)")
    both = krcd.compare(rows, MODEL, "z1", "site", "site", case_control=True)
    assert list(both.results) == ["krcd", "hausman"]
    assert all("case-control" in why for key, why in both.reasons.items() if key != "cnf1")


@pytest.mark.filterwarnings("ignore:Terms that involve")
def test_the_formula_as_written_is_clustered_on_the_entity_too():
    rows = study().eval("square = t ** 2")
    both = krcd.compare(rows, f"{MODEL} + square", "z1", "site")
    assert both.krcd.study.as_written is not None and both.results["hausman"].n_groups == 60
    assert both.results["hausman"].flexible.n_groups == 60
