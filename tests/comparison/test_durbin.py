import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from rtools import r_values

import krcd

MODEL = "y ~ t + x + g"
INSTRUMENTS = ["z1", "z2", "z3"]


@pytest.fixture(scope="module")
def data():
    """Over-identified and heteroskedastic, with gaps in a covariate, an instrument and y."""
    rng = np.random.default_rng(3)
    n = 400
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "u", *INSTRUMENTS])
    frame["g"] = rng.choice(list("abc"), n)
    frame["site"] = rng.integers(30, size=n)
    frame["w"] = rng.uniform(0.3, 3, n)
    frame["t"] = frame.eval("0.6 * z1 + 0.4 * z2 + 0.2 * z3 + x + u") + rng.normal(size=n)
    frame["y"] = frame.eval("t + x + 0.3 * u") + rng.normal(size=n) * (1 + frame.x.abs())
    for column in ("x", "z2", "y"):
        frame.loc[rng.choice(n, 9), column] = np.nan
    return frame


@pytest.fixture(scope="module")
def from_r(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "data.csv"
    data.to_csv(path, index=False)
    script = """
    suppressMessages(library(AER))
    d <- na.omit(read.csv(commandArgs(TRUE)))
    for (weighted in c(FALSE, TRUE)) {
      d$weight <- if (weighted) d$w else 1
      fit <- ivreg(y ~ t + x + g | z1 + z2 + z3 + x + g, data = d, weights = weight)
      for (type in c("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")) {
        v <- switch(type, nonrobust = NULL,
                    cluster = function(m) vcovCL(m, cluster = d$site, type = "HC1"),
                    function(m) vcovHC(m, type = type))
        s <- summary(fit, vcov. = v, diagnostics = TRUE)
        emit(paste0(type, weighted),
             c(nrow(d), s$diagnostics[2, 3:4], s$diagnostics[1, 3], s$coefficients["t", 1:2]))
      }
    }
    """
    return r_values(script, path, packages=["AER"])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_matches_aer(data, from_r, cov_type, weights):
    groups = "site" if cov_type == "cluster" else None
    res = krcd.hausman(data, MODEL, INSTRUMENTS, cov_type=cov_type, groups=groups, weights=weights)
    nobs, statistic, pvalue, first, coef, se = from_r[cov_type + str(bool(weights)).upper()]
    assert (res.nobs, res.statistic, res.first_stage_f) == pytest.approx((nobs, statistic, first))
    assert res.estimates.coef["2SLS"] == pytest.approx(coef)
    if cov_type != "cluster":  # AER keeps n - k degrees of freedom, where Stata has G - 1
        assert res.pvalue == pytest.approx(pvalue)
    if cov_type not in ("HC2", "HC3"):  # 2SLS has no one definition of leverage
        assert res.estimates.std_err["2SLS"] == pytest.approx(se)


@pytest.mark.parametrize("instruments", [["z1"], INSTRUMENTS])
def test_matches_linearmodels(data, instruments):
    iv = pytest.importorskip("linearmodels.iv")
    rows = data.dropna(subset=["x", "y", *instruments])
    theirs = iv.IV2SLS.from_formula(f"y ~ 1 + x + g + [t ~ {' + '.join(instruments)}]", rows)
    theirs = theirs.fit(cov_type="unadjusted", debiased=True)
    res = krcd.hausman(data, MODEL, instruments)
    wu, durbin = theirs.wu_hausman(), theirs.durbin()
    assert (res.statistic, res.pvalue) == pytest.approx((wu.stat, wu.pval))
    assert (res.durbin, res.durbin_pvalue) == pytest.approx((durbin.stat, durbin.pval))
    assert list(res.estimates.loc["2SLS"]) == pytest.approx([theirs.params.t, theirs.std_errors.t])


@pytest.mark.parametrize(
    ("instruments", "expected"),
    [
        (["motheduc", "fatheduc"], (2.7925931, 0.0954405, 2.8070706, 2.5516611)),
        ("fatheduc", (1.4373127, 0.2312459, 1.4493774, 1.4460830)),
    ],
)
def test_mroz_reference_values(instruments, expected):
    mroz = pytest.importorskip("linearmodels.datasets.mroz").load()
    res = krcd.hausman(mroz, "lwage ~ educ + exper + expersq", instruments)
    robust = krcd.hausman(mroz, "lwage ~ educ + exper + expersq", instruments, cov_type="HC1")
    assert (res.nobs, res.df, res.reject) == (428, (1, 423), False)
    assert (res.statistic, res.pvalue, res.durbin, robust.statistic) == pytest.approx(expected)


def test_clusters_follow_stata(data):
    rows = data.dropna()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": rows.site}, "use_t": True}
    rows = rows.assign(v=smf.ols("t ~ x + g + z1 + z2 + z3", rows).fit().resid)
    res = krcd.hausman(data, MODEL, INSTRUMENTS, groups="site")
    assert res.df == (1, 29)
    assert res.pvalue == pytest.approx(smf.ols(MODEL + " + v", rows).fit(**options).pvalues["v"])
    ols = smf.ols(MODEL, rows).fit(**options)
    assert list(res.estimates.loc["OLS"]) == pytest.approx([ols.params["t"], ols.bse["t"]])


def test_sampling_weights_are_robust_by_default(data):
    assert krcd.hausman(data, MODEL, "z1", weights="w").cov_type == "HC1"


def test_units_and_redundant_covariates_change_nothing(data):
    expected = krcd.hausman(data, MODEL, INSTRUMENTS, cov_type="HC3")
    odd = data.assign(t=data.t * 1e-8, x=data.x + 1e6, z1=data.z1 * 1e9, twice=2 * data.x, one=0.1)
    res = krcd.hausman(odd, MODEL + " + twice + one", INSTRUMENTS, cov_type="HC3")
    assert (res.statistic, *res.df) == pytest.approx((expected.statistic, *expected.df))


def test_a_level_seen_once_adds_nothing(data):
    rows = data.dropna().reset_index(drop=True)
    rows.loc[0, "g"] = "lonely"
    res, without = (krcd.hausman(d, MODEL, "z1", cov_type="HC3") for d in (rows, rows[1:]))
    assert res.statistic == pytest.approx(without.statistic)


def test_a_weak_instrument_warns_and_the_summary_says_so(data):
    with pytest.warns(krcd.KRCDWarning, match="first-stage F is"):
        res = krcd.hausman(data, MODEL, "w")
    assert res.weak and "Weak instruments" in str(res.summary())
    assert not krcd.hausman(data, MODEL, "z1").weak


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (MODEL, {"instruments": ["z1", "x"]}, "'x'.*covariate"),
        (MODEL, {"instruments": "double_x"}, "'double_x' is collinear with the covariates"),
        (MODEL, {"instruments": ["z1", "z2", "both"]}, "'both' is collinear with the other"),
        (MODEL, {"instruments": "one"}, "'one'"),
        (MODEL, {"instruments": "double_t"}, "'t' is collinear with the instruments"),
        (MODEL, {"instruments": "y"}, "outcome"),
        ("y ~ t + double_t", {"instruments": "z1"}, "'t'"),
        ("double_t ~ t + x", {"instruments": "z1"}, "'double_t'"),
        ("y ~ t + x + t:x", {"instruments": "z1", "model": "linear"}, "t:x"),
        (MODEL, {}, "either instruments"),
        (MODEL, {"instruments": "z1", "entity": "site"}, "either instruments"),
        (MODEL, {"instruments": []}, "instruments"),
        (MODEL, {"instruments": "z1", "cov_type": "HC4"}, "cov_type"),
        (MODEL, {"instruments": "z1", "cov_type": "cluster"}, "groups"),
        (MODEL, {"instruments": "z1", "cov_type": "HC1", "groups": "site"}, "ignore the clusters"),
        (MODEL, {"instruments": "z1", "alpha": 5}, "alpha"),
    ],
)
@pytest.mark.filterwarnings("error:Terms that involve")
def test_bad_input_names_its_cause(data, formula, options, words):
    data = data.assign(double_x=2 * data.x, double_t=2 * data.t, both=data.z1 - data.z2, one=1)
    with pytest.raises(krcd.KRCDError, match=words):
        krcd.hausman(data, formula, **options)


def test_the_result_prints_pickles_and_serialises(data):
    res = pickle.loads(pickle.dumps(krcd.hausman(data, MODEL, INSTRUMENTS, alpha=0.9)))
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 80
    assert all(part in text for part in ("2SLS", "z1, z2, z3", f"{res.pvalue:.4f}", "90% level"))
    as_json = json.loads(json.dumps(res.to_dict(), allow_nan=False))
    assert as_json["schema_version"] == 1
    assert as_json["nobs"] + as_json["n_dropped"] == len(data)
    assert (as_json["pvalue"], as_json["reject"]) == (res.pvalue, True)


def test_the_hausman_row_of_the_main_test_is_this_test(data):
    res = krcd.test(data, MODEL, instruments=INSTRUMENTS, cov_type="HC1")
    alone = krcd.hausman(data, MODEL, INSTRUMENTS, cov_type="HC1")
    assert res.tests.pvalue["hausman"] == pytest.approx(alone.pvalue)


@pytest.mark.parametrize(
    ("formula", "instruments"),
    [
        ("y ~ t + x", "a:g"),
        ("y ~ t + x", ["a:g", "a", "g"]),
        ("y ~ t + x + g", "a:g"),
        ("y ~ t + x + g", "a*g"),
        ("y ~ t + x", "C(a) : C(g)"),
    ],
)
def test_crossed_factors_are_the_instrument_that_their_cells_are(data, formula, instruments):
    rows = data.dropna().assign(a=lambda d: np.where(d.z1 > 0, "high", "low"))
    rows = rows.query("a == 'high' or g != 'c'")  # an empty cell
    rows = rows.assign(v=smf.ols("t ~ x + cell", rows.assign(cell=rows.a + rows.g)).fit().resid)
    res = krcd.hausman(rows, formula, instruments)
    assert res.pvalue == pytest.approx(smf.ols(formula + " + v", rows).fit().pvalues["v"])
    assert res.first_stage_df[0] == len(res.instruments) == (2 if "g" in formula else 4)
    assert "left out as redundant" in res.notes[-1]


def test_a_factor_that_adds_nothing_is_named_as_it_was_written(data):
    with pytest.raises(krcd.DataError, match="instrument 'g' is also a covariate"):
        krcd.hausman(data, MODEL, ["z1", "g"])
    with pytest.raises(krcd.DataError, match="instrument 'g:h' is collinear with the covariates"):
        krcd.hausman(data.assign(h=data.g), MODEL, ["z1", "g:h"])
