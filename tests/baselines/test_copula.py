import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.stattools import jarque_bera

import krcd
from krcd.baselines import copula
from krcd.findings import of_kind

MODEL = "y ~ t + x + kind"


def study(n=400, strength=0.3, seed=0, shape=np.exp):
    rng = np.random.default_rng(seed)
    x, u, noise = rng.normal(size=(3, n))
    t = x + shape(0.7 * u)
    frame = pd.DataFrame({"y": t + x + strength * u + noise * (1 + x**2) ** 0.5, "t": t, "x": x})
    design = {"site": rng.integers(0, 40, n), "year": rng.integers(0, 5, n)}
    return frame.assign(kind=rng.choice(list("abc"), n), w=rng.uniform(1, 9, n), **design)


def by_statsmodels(data, covariates="x + kind", weights=None, **covariance):
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy() / data[weights].mean()
    v = smf.wls(f"t ~ {covariates}", data, weights=w).fit().resid.round(9).to_numpy()
    ranks = (v < v[:, None]) @ w + ((v == v[:, None]) @ w + 1) / 2
    if weights is None:
        np.testing.assert_allclose(ranks, stats.rankdata(v))
    scored = data.assign(c=stats.norm.ppf(ranks / (len(v) + 1)))
    return smf.wls(f"y ~ t + {covariates} + c", scored, weights=w).fit(use_t=True, **covariance)


def assert_agrees(found, fit):
    expected = fit.params["c"], fit.bse["c"], fit.tvalues["c"] ** 2, fit.pvalues["c"]
    figures = found.coefficient, found.std_err, found.statistic, found.pvalue
    assert figures == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_it_is_statsmodels_test_of_the_normal_score(kind, weights):
    data, clustered = study(), kind == "cluster"
    found = copula(
        data, MODEL, cov_type=kind, weights=weights, groups="site" if clustered else None
    )
    more = {"cov_kwds": {"groups": data.site}} if clustered else {}
    assert_agrees(found, by_statsmodels(data, weights=weights, cov_type=kind, **more))


@pytest.mark.parametrize("weights", [None, "w"])
def test_fixed_effects_are_their_indicators(weights):
    data = study()
    found = copula(data, "y ~ t + x | site + year", cov_type="HC1", weights=weights)
    assert_agrees(found, by_statsmodels(data, "x + C(site) + C(year)", weights, cov_type="HC1"))


def test_ties_share_a_rank_in_any_order_and_units():
    data = study().assign(t=lambda d: (2 * d.t).round(), x=lambda d: d.x.round())
    found = copula(data, MODEL)
    assert_agrees(found, by_statsmodels(data, cov_type="HC2"))
    other = data.sample(frac=1, random_state=0).assign(t=lambda d: 32 - 1.8 * d.t)
    assert copula(other, MODEL).pvalue == pytest.approx(found.pvalue, rel=1e-7)


def test_frequencies_are_repeated_rows():
    data = study().assign(k=lambda d: 1 + d.year % 3)
    repeated = data.loc[data.index.repeat(data.k)].reset_index()
    assert_agrees(copula(data, MODEL, frequencies="k"), by_statsmodels(repeated, cov_type="HC2"))


def test_it_holds_its_level_and_finds_a_confounder():
    def rejections(strength, runs):
        samples = (study(500, strength, seed) for seed in range(runs))
        return sum(copula(data, "y ~ t + x").reject for data in samples)

    assert rejections(0, 200) <= stats.binom.isf(0.01, 200, 0.05)
    assert rejections(1.0, 20) >= 18


def test_normal_residuals_leave_it_blind_and_it_says_so():
    data = study(strength=2, shape=lambda u: u)
    found = copula(data, MODEL)
    v = smf.ols("t ~ x + kind", data).fit().resid
    assert found.normality_pvalue == pytest.approx(jarque_bera(v)[1])
    assert [why.kind for why in found.blind] == ["normal_residuals"]
    assert of_kind(found.notes, "blind") and not copula(study(), MODEL).blind


def test_few_values_are_named():
    coarse = study().assign(t=lambda d: d.t.round().clip(0, 3), y=lambda d: 1 * (d.y > 1))
    notes = of_kind(copula(coarse, MODEL).notes, "few_values")
    assert [note.fields["column"] for note in notes] == ["t", "y"]


@pytest.mark.parametrize(
    ("change", "formula", "words"),
    [
        ("t = t > 1", MODEL, "needs a continuous treatment, and 't' takes two values"),
        ("t = 2 * x", MODEL, "linear function of the covariates"),
        ("y = t - x", MODEL, "exact linear function"),
        ("t = 0 * x + 1", MODEL, "'t'"),
        ("t = t", "y ~ t * x", "one linear term"),
        ("d = x > 0", "Surv(w, d) ~ t + x", "censored outcome"),
    ],
)
def test_where_it_does_not_apply_it_says_why(change, formula, words):
    with pytest.raises(krcd.KRCDError, match=words):
        copula(study().eval(change), formula)


def test_too_few_rows_are_refused():
    with pytest.raises(krcd.DataError, match="needs more than 4 complete rows"):
        copula(study(4), "y ~ t + x")


def test_the_result_prints_and_is_stored_and_has_no_corrected_effect():
    found = copula(study(), MODEL, groups="site")
    again = pickle.loads(pickle.dumps(found))
    saved = json.loads(json.dumps(again.to_dict(), allow_nan=False))
    assert (saved["test"], saved["pvalue"], saved["df"]) == ("copula", found.pvalue, [1, 39])
    assert f"{found.statistic:.3f}"[:4] in again.summary().as_text()
    assert not {"estimate", "estimates", "effect"} & {*saved, *dir(found)}


@pytest.mark.parametrize("options", [{}, {"groups": "site", "weights": "w"}], ids=str)
def test_it_is_a_row_of_compare(options):
    data = study(strength=1.5)
    both = krcd.compare(data, MODEL, **options)
    assert both.table.pvalue["copula"] == copula(data, MODEL, **options).pvalue < 0.05
    assert "Copula" in both.conclusion and "Copula" in both.summary().as_text()


def test_compare_says_where_it_does_not_apply():
    assert "two values" in krcd.compare(study().eval("t = t > 1"), MODEL).reasons["copula"]
    normal = krcd.compare(study(shape=lambda u: u), MODEL)
    assert "copula test is largely blind" in normal.conclusion
