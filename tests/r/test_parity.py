"""Python, reticulate and rpy2 on one study, with NA in every kind of column."""

import warnings

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.data.r.conversion import arrays_from_r
from krcd.findings import speaking
from krcd.rbridge.dialect import R

N = 400
FULL = "Y ~ T + x + count + flag + grade + site"
# The formula in Python and in R, and options that both read in the same way.
CASES = {
    "default": (FULL, FULL, {}),
    "paper": (FULL, FULL, {"method": "paper", "degree": 2, "coef0": 1, "ridge": 1e-3}),
    "kernel": (FULL, FULL, {"kernel": "gaussian", "n_basis": 10, "cov_type": "HC3"}),
    "survey": ("Y ~ T + .", "Y ~ T + .", {"groups": "id", "weights": "w", "instruments": "z"}),
    "terms": (
        "log(w) ~ T * x + (site + flag + z)**2 + C(id % 2)",
        "log(w) ~ T * x + (site + flag + z)^2 + factor(id %% 2)",
        {"method": "paper", "kernel": "laplacian", "standardize": True},
    ),
    "binary": ("Y ~ x + flag + site", "Y ~ x + flag + site", {"treatment": "flag"}),
}
READ = """
d <- read.csv(path, na.strings = "", encoding = "UTF-8", colClasses = c(site = "character"))
for (name in c("Y", "T", "x", "z", "w")) d[[name]] <- d[[name]] / 1024
d$grade <- factor(d$grade, c("low", "unused", "mid", "high"))
stopifnot(is.integer(d$count), is.logical(d$flag), anyNA(d$count), anyNA(d$flag), anyNA(d$site))
"""


def r_call(case):
    _, formula, options = CASES[case]
    given = "".join(f", {k} = {'TRUE' if v is True else repr(v)}" for k, v in options.items())
    return f"suppressWarnings(krcd_test({formula}, d{given}))"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng = np.random.default_rng(0)
    x, z, u = rng.normal(size=N), rng.normal(size=N), rng.exponential(size=N)
    t = 2 * x + z + u + rng.normal(size=N)
    numbers = {"Y": t + x + u + rng.normal(size=N), "T": t, "x": x, "z": z, "w": 1 + rng.random(N)}
    # Whole numbers of 1024ths, which R and Python read to the same bits.
    frame = (pd.DataFrame(numbers) * 1024).round().astype(int)
    frame["count"] = pd.array(rng.poisson(3, N), "Int64")
    frame["flag"] = pd.array(x + rng.normal(size=N) > 0, "boolean")
    levels = ["low", "unused", "mid", "high"]
    frame["grade"] = pd.Categorical(rng.choice(["high", "low", "mid"], N), levels)
    frame["site"] = rng.choice(["a", "B", "NA", "é"], N)
    frame["id"] = rng.integers(0, 40, N)
    for name in ("count", "flag", "grade", "site"):
        frame.loc[rng.choice(N, 8), name] = None
    path = tmp_path_factory.mktemp("study") / "study.csv"
    frame.assign(flag=frame.flag.map({True: "TRUE", False: "FALSE"})).to_csv(path, index=False)
    return frame.assign(**{name: frame[name] / 1024 for name in numbers}), path


@pytest.fixture(scope="module")
def expected(study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", krcd.KRCDWarning)
        return {case: krcd.test(study[0], f, **options) for case, (f, _, options) in CASES.items()}


@pytest.fixture(scope="module")
def reticulate(study, rscript):
    script = f"""
    path <- commandArgs(TRUE)
    {READ}
    show <- function(case, fit) {{
      figures <- c(fit$n_dropped, fit$p.value, fit$zvalues, fit$pvalues, fit$study$y)
      cat(case, sprintf("%.17g", figures), "\\n")
    }}
    """
    script += "\n".join(f"show({case!r}, {r_call(case)})" for case in CASES)
    lines = map(str.split, rscript(script, study[1]).splitlines())
    return {case: np.array(values, float) for case, *values in lines}


@pytest.fixture(scope="module")
def r_frame(study, ro):
    ro.globalenv["path"] = str(study[1])
    ro.r(READ)
    return ro.r("d")


def figures(res):
    return np.r_[res.n_dropped, res.pvalue, res.zvalues, res.pvalues, res.study.rows.data.y]


def assert_same(found, res):
    np.testing.assert_allclose(found, figures(res), rtol=0, atol=1e-10)


def test_the_study_has_gaps(study, expected):
    assert expected["default"].nobs == len(study[0].dropna()) < N - 20


@pytest.mark.parametrize("case", CASES)
def test_reticulate(case, expected, reticulate):
    assert_same(reticulate[case], expected[case])


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
@pytest.mark.parametrize("case", CASES)
def test_rpy2(case, expected, r_frame, ro):
    text, formula, options = CASES[case]
    assert_same(figures(krcd.test(r_frame, text, **options)), expected[case])
    assert_same(figures(krcd.test(r_frame, ro.Formula(formula), **options)), expected[case])


def test_the_registered_function_gives_the_converted_result(expected, r_frame, ro):
    ro.globalenv["converted"] = krcd.rbridge.to_r(expected["survey"])
    ro.r(f"fit <- {r_call('survey')}; fit$r_call <- NULL")
    assert list(ro.r("all.equal(fit, converted, tolerance = 1e-10)")) == [True]
    assert list(ro.r("class(converted)")) == ["krcd", "htest"]
    printed = "\n".join(ro.r("capture.output(summary(fit))"))
    with speaking(R):
        assert printed == expected["survey"].summary().as_text()


def test_an_r_formula_on_a_pandas_frame(study, expected, ro):
    frame = study[0]
    assert_same(figures(krcd.test(frame, ro.Formula(FULL))), expected["default"])
    given = {"groups": frame["id"].to_numpy(), "weights": frame["w"], "instruments": ["z"]}
    assert_same(figures(krcd.test(frame, ro.Formula(FULL), **given)), expected["survey"])


def test_r_vectors_as_columns_and_options(study, r_frame, ro):
    frame, formula = study[0], "Y ~ T + x + flag + site"
    res = krcd.test(frame, formula, groups="grade", weights="count", method="paper")
    columns = {name: r_frame.rx2(name) for name in ("Y", "T", "x", "flag", "site")}
    given = {"groups": r_frame.rx2("grade"), "weights": r_frame.rx2("count")}
    assert_same(figures(krcd.test(columns, formula, method="paper", **given)), res)


@pytest.mark.parametrize("exog", ["cbind(d$x, d$count)", "d[c('x', 'count')]"])
def test_r_vectors_as_arrays(exog, study, r_frame, ro):
    given = {"endog": r_frame.rx2("Y"), "treatment": r_frame.rx2("flag"), "exog": ro.r(exog)}
    found = krcd.KRCD(*arrays_from_r(**given)).fit("paper")
    assert_same(figures(found), krcd.test(study[0], "Y ~ flag + x + count", method="paper"))


def test_the_other_tests_take_r_inputs(study, r_frame, ro):
    for run, options in (
        (krcd.hausman, {"instruments": "z"}),
        (krcd.hausman, {"entity": "id"}),
        (krcd.baselines.rocd, {}),
        (krcd.baselines.copula, {}),
    ):
        found = run(r_frame, ro.Formula(FULL), **options)
        assert found.pvalue == pytest.approx(run(study[0], FULL, **options).pvalue, abs=1e-10)
    comparison = krcd.compare(study[0], FULL, instruments="z", entity="id")
    in_r = ro.r(f"krcd_compare({FULL}, d, instruments = z, entity = id)")
    assert in_r.rx2("text")[0] == comparison.summary().as_text()
    assert in_r.rx2("results").rx2("copula").rx2("pvalue")[0] == comparison.table.pvalue["copula"]


def test_the_joint_test_is_a_row_in_r(study, r_frame, ro):
    tidied = f"generics::tidy(krcd_test({FULL}, d, method = 'paper'), 'tests')"
    (found,) = ro.r(f"with({tidied}, p.value[test == 'joint'])")
    assert found == pytest.approx(krcd.test(study[0], FULL, method="paper").tests.pvalue["joint"])


def test_power_is_pythons(expected, r_frame, ro):
    power = expected["kernel"].power([0.7], shape="binary", runs=3, seed=4)
    in_r = ro.r(f"krcd_power({r_call('kernel')}, 0.7, shape = 'binary', runs = 3, seed = 4)")
    assert in_r.rx2("text")[0] == power.summary().as_text()
