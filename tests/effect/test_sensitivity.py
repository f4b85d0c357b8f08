"""Published figures, PySensemakr, and identities that hold exactly."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import krcd
from krcd.data.study import Labels
from krcd.effects.sensitivity.covariates import every_covariate
from krcd.effects.sensitivity.e_value import e_value
from krcd.effects.sensitivity.oster import oster

DARFUR = (
    "peacefactor ~ directlyharmed + age + farmer_dar + herder_dar + pastvoted + hhsize_darfur"
    " + female + village"
)
MODEL = "y ~ t + a + b + kind"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, b, kind = rng.normal(size=600), rng.exponential(size=600), rng.integers(4, size=600)
    t = 0.3 * a + 0.2 * b + 0.1 * kind + rng.normal(size=600)
    y = 0.4 * t + 0.6 * a - 0.2 * b + 0.2 * kind + rng.normal(size=600)
    columns = {"y": y, "t": t, "a": a, "b": b, "kind": np.array(list("pqrs"))[kind]}
    return pd.DataFrame(columns).assign(site=np.arange(600) % 40, w=rng.uniform(1, 5, 600))


@pytest.fixture(scope="module")
def result(data):
    return krcd.test(data, MODEL, cov_type="nonrobust")


@pytest.fixture(scope="module")
def darfur(data_dir):
    return pd.read_csv(data_dir / "darfur.csv")


def test_darfur(darfur):
    found = krcd.test(darfur, DARFUR, cov_type="nonrobust").sensitivity("female", model="linear")
    figures = found.estimate, found.std_err, found.robustness_value, found.robustness_value_alpha
    assert_allclose(figures, [0.0973158193, 0.0232565378, 0.1387763539, 0.0762579655], atol=1e-9)
    assert_allclose(found.benchmarks.loc["female"], [0.0090810652, 0.1090339154], atol=1e-9)
    published = [
        [0.00916429, 0.12464092, 0.07522027, 0.03228297, 0.11815758],
        [0.01832857, 0.24932406, 0.05291517, 0.01296803, 0.09286231],
        [0.02749286, 0.37405047, 0.03039602, -0.00625328, 0.06704533],
    ]
    assert_allclose(found.bounds.iloc[:, 2:], published, atol=1e-8)
    assert "3 times as strong as it would bring zero into the interval" in found.conclusion


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"cov_type": "HC0"}, [0.02287525, 0.02283122]),
        ({"groups": "village"}, [0.02372784, 0.02375422]),
    ],
)
def test_darfur_by_influence_functions(darfur, options, errors):
    result = krcd.test(darfur, DARFUR, **options)
    count = result.n_groups
    factor = math.sqrt(count / (count - 1) * 1275 / 783) if count else 1
    for reduce, error in zip((True, False), errors, strict=True):
        found = result.sensitivity("female", 1, "linear", reduce=reduce)
        moved = found.adjusted(*found.bounds.iloc[0][["r2_treatment", "r2_outcome"]])
        assert moved.std_err / factor == pytest.approx(error, abs=1e-8)
        assert found.robustness_value == pytest.approx(0.1387763539, abs=1e-9)


def partial_r2(data, formula, without):
    return 1 - smf.ols(formula, data).fit().ssr / smf.ols(f"{formula} - {without}", data).fit().ssr


@pytest.mark.parametrize("benchmark", ["a", "kind", ["b", "kind"]])
def test_against_pysensemakr(data, result, benchmark):
    peer = pytest.importorskip("sensemakr")
    fit, names = smf.ols(MODEL, data).fit(), " - ".join(np.atleast_1d(benchmark))
    given = {"estimate": float(fit.params.t), "se": float(fit.bse.t), "dof": int(fit.df_resid)}
    found = result.sensitivity([benchmark], (0.5, 2), "linear")
    for alpha, ours in ((1.0, found.robustness_value), (0.05, found.robustness_value_alpha)):
        theirs = peer.robustness_value(
            t_statistic=float(fit.tvalues.t), dof=given["dof"], alpha=alpha
        )
        assert ours == pytest.approx(np.ravel(theirs)[0], rel=1e-8)
    own = {
        "r2dxj_x": float(partial_r2(data, "t ~ a + b + kind", names)),
        "r2yxj_dx": float(partial_r2(data, MODEL, names)),
    }
    for row in found.bounds.itertuples():
        bound = peer.sensitivity_bounds.ovb_partial_r2_bound(**own, kd=row.multiple)
        strength = {name: float(bound[name].iloc[0]) for name in ("r2dz_x", "r2yz_dx")}
        assert_allclose([row.r2_treatment, row.r2_outcome], list(strength.values()), rtol=1e-8)
        assert row.estimate == pytest.approx(peer.adjusted_estimate(**strength, **given), rel=1e-8)
        error = peer.adjusted_se(**strength, se=given["se"], dof=given["dof"])
        assert found.adjusted(*strength.values()).std_err == pytest.approx(error, rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "groups": "site"}])
def test_hiding_a_covariate_moves_the_linear_estimate_by_its_bias(data, options):
    full = krcd.test(data, MODEL, **options).sensitivity("a", model="linear")
    short = krcd.test(data, "y ~ t + b + kind", **options).sensitivity(model="linear")
    assert short.bias(*full.benchmarks.loc["a"]) == pytest.approx(short.estimate - full.estimate)


@pytest.mark.parametrize("options", [{}, {"cov_type": "nonrobust"}, {"groups": "site"}])
def test_the_robustness_values_reach_zero(data, options):
    found = krcd.test(data, MODEL, **options).sensitivity()
    assert found.adjusted(*[found.robustness_value] * 2).estimate == pytest.approx(0, abs=1e-12)
    limit = found.adjusted(*[found.robustness_value_alpha] * 2).conf_int[0]
    assert limit == pytest.approx(0, abs=1e-5)
    assert list(found.benchmarks.index) == ["a"]


def test_a_curved_covariate_is_the_strongest_and_counts_with_its_transforms(data):
    curved = data.assign(t=data.t + data.b**0.5, c=np.cos(np.arange(600) * 1.7) * 2)
    curved = curved.assign(t=curved.t + 0.5 * curved.c**2, y=curved.y + curved.c**2)
    plain, padded = (krcd.test(curved, f"{MODEL} + {terms}") for terms in ("c", "c + I(c**2)"))
    assert list(plain.sensitivity().benchmarks.index) == ["c"]
    assert_allclose(plain.sensitivity().benchmarks, padded.sensitivity().benchmarks, atol=0.02)
    assert sorted(padded.leave_out().index) == ["a", "b", "c", "kind"]


def test_the_default_multiples_are_ones_that_a_confounder_can_match(data):
    result = krcd.test(data.assign(t=data.t + 3 * data.a, y=data.y + 1.2 * data.a), MODEL)
    found = result.sensitivity()
    assert list(found.benchmarks.index) == ["a"] and max(found.multiples) < 1
    assert found.bounds.estimate.notna().tolist() == [True] * 3
    assert result.sensitivity("a").bounds.estimate.isna().tolist() == [True] * 3


def confounded_by(cause, n=1500, **columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdef")).assign(**columns)
    t = cause(data) + rng.normal(size=n)
    return data.assign(t=t, y=0.3 * t + cause(data) + rng.normal(size=n))


@pytest.mark.parametrize("others", ["", "+ d + e + f"])
@pytest.mark.parametrize("product", [lambda d: d.a * d.b, lambda d: np.sign(d.a * d.b)])
def test_the_default_benchmark_may_act_only_in_a_product(product, others):
    data = confounded_by(lambda d: 0.7 * product(d) + 0.25 * d.c)
    found = krcd.test(data, f"y ~ t + c + a + b {others}").sensitivity()
    assert list(found.benchmarks.index) in (["a"], ["b"])


def test_near_duplicates_count_as_one_default_benchmark():
    data = confounded_by(lambda d: d.a + 0.2 * d.c, b=lambda d: d.a + 0.1 * d.b)
    result = krcd.test(data, "y ~ t + a + c + b")
    assert result.sensitivity().benchmarks.equals(result.sensitivity([["a", "b"]]).benchmarks)


@pytest.mark.parametrize("cov_type", ["HC2", "nonrobust"])
def test_rho_scales_the_bias_and_the_robustness_values_still_reach_zero(data, cov_type):
    result = krcd.test(data, MODEL, cov_type=cov_type)
    worst, found = result.sensitivity("b"), result.sensitivity("b", rho=0.4)
    assert_allclose(*(k * (s.bounds.estimate - s.estimate) for k, s in ((0.4, worst), (1, found))))
    assert found.adjusted(*[found.robustness_value] * 2).estimate == pytest.approx(0, abs=1e-12)
    limit = found.adjusted(*[found.robustness_value_alpha] * 2).conf_int[0]
    assert limit == pytest.approx(0, abs=1e-4)
    assert "rho = 0.4" in found.conclusion and "rho" not in worst.conclusion


@pytest.mark.parametrize("sign", [1, -1])
def test_a_benchmarks_own_rho_is_the_correlation_of_its_two_parts(sign):
    data = confounded_by(lambda d: d.a, n=6000)
    data = data.assign(t=sign * data.t, y=data.y + 3**0.5 * data.b)
    result = krcd.test(data, "y ~ t + a + b + c")
    short = krcd.test(data, "y ~ t + c").sensitivity([], model="linear")
    long = result.sensitivity([["a", "b"], "a"], model="linear")
    share = (short.estimate - long.estimate) / short.bias(*long.benchmarks.iloc[0])
    assert_allclose(long.benchmark_rho, [share, sign])
    assert result.sensitivity([["a", "b"]]).benchmark_rho.item() == pytest.approx(share, abs=0.02)


def test_a_benchmark_is_found_by_term_in_imputations_that_differ_in_a_level(data):
    rare = data.assign(kind=data.kind.astype(str).mask(data.index < 3, "zz"))
    copies = [data.assign(kind=data.kind.astype(str)), rare, rare]
    formula = "y ~ t + kind + a + b"
    for model in ("linear", "flexible"):
        each = [krcd.test(one, formula).sensitivity(["a", "kind"], model=model) for one in copies]
        pooled = krcd.test(copies, formula).sensitivity(["a", "kind"], model=model)
        assert_allclose(pooled.benchmarks, sum(s.benchmarks for s in each) / 3, atol=0.003)


def test_a_weighted_e_value_takes_the_populations_standard_deviation(data):
    weighted = data.assign(w=np.exp(-data.y.rank() / 200))
    found = krcd.test(weighted, MODEL, weights="w").sensitivity([])
    sd_t, sd_y = np.cov(data[["t", "y"]].T, aweights=weighted.w, ddof=0).diagonal() ** 0.5
    assert np.log(found.risk_ratio) == pytest.approx(0.91 * found.estimate * sd_t / sd_y)


def test_a_weak_benchmark_keeps_its_additive_strength(data):
    noise = np.random.default_rng(5).integers(2, size=(600, 6))
    wide = data.join(pd.DataFrame(noise).add_prefix("n"))
    names = [f"n{j}" for j in range(6)]
    found = krcd.test(wide, " + ".join([MODEL, *names])).sensitivity(names)
    assert (found.benchmarks > 0).all(axis=None)


def test_a_spline_from_r_belongs_to_its_variable():
    terms = ("x", "splines::ns(x, 3)", "splines::ns(x, 3)", "z", "x:z")
    labels = Labels("y", "t", tuple("abcde"), column_terms=terms)
    assert every_covariate(labels) == {"x": {0, 1, 2, 4}, "z": {3, 4}}


def test_an_impossible_confounder_is_said_to_be_so(result):
    found = result.sensitivity("a", (1, 500), "linear")
    assert found.bounds.estimate.isna().tolist() == [False, True]
    assert "no confounder can be that strong" in " ".join(str(found).split())
    assert "No confounder can be 500 times" in result.sensitivity("a", 500).conclusion


@pytest.mark.parametrize(("ratio", "value"), [(3.9, 7.2630), (10.73, 20.9478), (0.8, 1.8090)])
def test_published_e_values(ratio, value):
    assert e_value(ratio) == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("codes", [(0, 1), (1, 2)])
def test_a_binary_outcome_gets_an_adjusted_risk_ratio(codes):
    rng = np.random.default_rng(1)
    x = rng.normal(size=40_000)
    t = rng.random(40_000) < 1 / (1 + np.exp(1 - x))
    event = rng.random(40_000) < 0.2 / (1 + np.exp(-1.5 * x)) * np.where(t, 2.5, 1)
    assert event[t].mean() / event[~t].mean() > 3.3
    found = krcd.KRCD(np.where(event, *codes[::-1]), 10.0 * t, x).fit().sensitivity()
    assert found.risk_ratio == pytest.approx(2.5, rel=0.05)
    assert 1 < found.e_value_limit < found.e_value == e_value(found.risk_ratio)
    assert f"risk ratio of y = {codes[1]}," in " ".join(str(found).split())


def test_a_continuous_outcome_gets_the_stated_approximation(data, result):
    found = result.sensitivity()
    d = found.estimate * data.t.std(ddof=0) / data.y.std(ddof=0)
    assert found.e_value == pytest.approx(e_value(math.exp(0.91 * d)))
    assert "rough conversion" in " ".join(str(found).split())


def test_osters_published_example():
    found = oster(1.925, 2.055, 0.033, 0.105, 1, 101.739, 0.901, 0.882)
    assert_allclose(found[:2], [-1.699, 0.965], atol=6e-4)


def test_osters_delta_is_that_of_a_confounder_that_erases_the_estimate(data):
    """Build that confounder, and measure its selection by the definition."""
    data = data.assign(y=data.y - 0.3 * data.t)
    found = krcd.test(data, "y ~ t + a + b").sensitivity(model="linear", r_max=1)
    on_covariates = smf.ols("y ~ a + b", data).fit()
    observed, hidden = on_covariates.fittedvalues, on_covariates.resid
    selection = [data.t.cov(part) / part.var() for part in (hidden, observed)]
    assert found.oster_delta == pytest.approx(selection[0] / selection[1], rel=1e-8)

    def size(effect):
        fit = smf.ols("y ~ a + b", data.assign(y=data.y - effect * data.t)).fit()
        on_t = [data.t.cov(part) / part.var() for part in (fit.resid, fit.fittedvalues)]
        return abs(on_t[0] / on_t[1])

    least = optimize.minimize_scalar(size, bounds=(-5, 0), method="bounded").fun
    assert found.oster_sign_change == pytest.approx(min(least, size(0), 1), rel=1e-4)
    assert krcd.test(data, MODEL).sensitivity().oster_delta is None


def test_it_prints_pickles_serialises_and_never_says_robust(result):
    for model in ("flexible", "linear"):
        found = pickle.loads(pickle.dumps(result.sensitivity({"both": ["a", "b"]}, model=model)))
        stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
        assert stored["bounds"][0]["benchmark"] == "both"
        words = " ".join(str(found).split() + str(result.summary()).split()).lower()
        assert "robust" not in words.replace("robustness value", "").replace("nonrobust", "")
        assert max(map(len, str(found).splitlines())) <= 80


def test_it_works_without_the_rows_and_without_covariates(data):
    result = krcd.test(data, MODEL)
    with_rows = result.sensitivity()
    result.remove_data()
    assert_allclose(result.sensitivity().benchmarks, with_rows.benchmarks, atol=0.02)
    assert "rows were removed" in str(result.sensitivity())
    bare = krcd.test(data, "y ~ t").sensitivity(model="linear")
    assert bare.bounds.empty and bare.oster_delta is None and "robustness" in str(bare)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"benchmarks": "knid"}, "Did you mean 'kind'"),
        ({"benchmarks": [3]}, "by name"),
        ({"benchmarks": "t"}, "not one of the covariates"),
        ({"multiples": (0, 1)}, "positive numbers"),
        ({"model": "logit"}, "model must be"),
        ({"r_max": 0.9}, 'model="linear"'),
        ({"r_max": 0.01, "model": "linear"}, "own R-squared"),
        ({"kd": 2}, "no option 'kd'"),
    ],
)
def test_bad_options(result, options, words):
    with pytest.raises(krcd.OptionError, match=words):
        result.sensitivity(**options)


def test_bad_strengths(result):
    for strength in ((1, 0.5), (0.1, 12), (-0.1, 0.1), ("a", 0.1), (np.nan, 0.1)):
        with pytest.raises(krcd.OptionError, match="shares such as"):
            result.sensitivity(model="linear").bias(*strength)


def test_the_summary_says_which_level_the_sign_is_for(data):
    named = data.assign(t=np.where(data.t > data.t.median(), "treated", "untreated"))
    analysis = krcd.test(named, MODEL).sensitivity()
    coding = "The treatment t is coded 1 for 'treated' and 0 for 'untreated'."
    assert coding in analysis.notes
    assert coding in " ".join(analysis.summary().as_text().split())


def test_a_hidden_covariate_leaves_the_formula_as_written_too():
    rng = np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, 800))
    data = pd.DataFrame({"x": x, "w": w, "t": x + noise})
    data["y"] = data.t + x + rng.normal(size=800)
    with pytest.warns(krcd.KRCDWarning):
        fit = krcd.test(data, "y ~ t * w + x")
    without = smf.ols("y ~ t * w", data).fit().params["t"]
    assert fit.leave_out("x").ols_estimate["x"] == pytest.approx(without, rel=1e-9)
