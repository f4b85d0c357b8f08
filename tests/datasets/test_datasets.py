import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import krcd
from krcd import datasets

MEASURED = ["birmon", "brstate", "dfageq"]
HIDDEN = ["meduc6", "mplbir", "nprevistq"]


@pytest.fixture(scope="module")
def table():
    """Stands in for the Twins table. State 99 is too small to be an environment."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 6, (3000, 6)), columns=MEASURED + HIDDEN)
    frame.loc[:49, "brstate"] = 99
    return frame


def test_every_generator_is_seeded(table):
    for draw in (
        lambda seed: datasets.simulated_study(50, seed=seed),
        lambda seed: datasets.drug_study(50, seed),
        lambda seed: datasets.binary_synthetic(50, 1, seed),
        lambda seed: datasets.twins(table, 50, 1, seed),
        lambda seed: datasets.twins_environments(table, 50, 1, seed),
    ):
        assert len(draw(1)) == 50
        assert draw(1).equals(draw(1))
        assert not draw(1).equals(draw(2))


def test_the_drugs_true_effect_is_minus_five():
    data = datasets.drug_study(200_000)
    # Age and bmi move the prescription, and reach the change in pressure in no other way.
    change, instrument = data.pressure - data.baseline, 0.4 * data.age + 0.8 * data.bmi
    assert instrument.cov(change) / instrument.cov(data.drug) == pytest.approx(-5, abs=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_the_drug_study_is_flagged_and_bracketed_whatever_the_seed(seed):
    data = datasets.drug_study(seed=seed)
    result = krcd.test(data, "pressure ~ drug + age + bmi", pre_outcome="baseline")
    adjusted = smf.ols("pressure ~ drug + age + bmi + baseline", data).fit()
    assert result.effect.conf_int[0] > 0 > adjusted.conf_int()[0]["drug"] > -5
    assert result.negative_controls.pvalue.iloc[0] < 1e-6
    assert result.bracket[0] < -5 < result.bracket[1] < 0


def test_the_confounder_biases_the_study_and_changes_nobody():
    clean, confounded = (datasets.simulated_study(confounded=on) for on in (False, True))
    assert clean[["age", "bmi", "smoker"]].equals(confounded[["age", "bmi", "smoker"]])
    assert (clean.exercise != confounded.exercise).mean() == pytest.approx(0.3, abs=0.03)
    model = "blood_pressure ~ exercise + age + bmi + smoker"
    slopes = [smf.ols(model, data).fit().params["exercise"] for data in (clean, confounded)]
    assert slopes[1] < slopes[0] - 2
    assert smf.ols("exercise ~ age + bmi + smoker", clean).fit().rsquared > 0.7


def test_the_default_test_tells_the_two_studies_apart():
    model = "blood_pressure ~ exercise + age + bmi + smoker"
    assert krcd.test(datasets.simulated_study(), model).pvalue > 0.05
    assert krcd.test(datasets.simulated_study(confounded=True), model).pvalue < 1e-6


@pytest.mark.parametrize("rho", [0, 2])
def test_twins_follows_the_papers_equations(table, rho):
    data = datasets.twins(table, len(table), rho)
    scaled = (table - table.mean()) / (table.max() - table.min())
    assert np.allclose(np.sort(data[MEASURED], axis=0), np.sort(scaled[MEASURED], axis=0))
    x2 = (data[MEASURED] ** 2).sum(axis=1)
    in_t, in_y = data["T"] - x2, data.Y - data["T"] ** 2 - x2
    hidden = rho * (scaled[HIDDEN] ** 2).sum(axis=1)
    assert in_t.mean() == pytest.approx(hidden.mean(), abs=0.005)
    assert (in_t - in_y).abs().max() <= 0.2
    assert (in_t - in_y).var() == pytest.approx(2 * 0.2**2 / 12, rel=0.1)


def test_twins_environments_have_their_own_coefficients(table):
    data = datasets.twins_environments(table, 2900, rho=0)
    assert data.environment.nunique() == 6
    effects = []
    for _, rows in data.groupby("environment"):
        squares = np.c_[rows["T"], rows[MEASURED]] ** 2
        coefficients, rss, *_ = np.linalg.lstsq(squares, rows.Y, rcond=None)
        assert rss[0] / len(rows) == pytest.approx(0.2**2 / 12, rel=0.2)
        effects.append(coefficients[0])
    assert 0.95 < min(effects) < max(effects) - 0.1 < 1.95
    assert datasets.twins_environments(table, 2900, rho=1)["T"].mean() > data["T"].mean() + 3


def test_binary_design_and_its_experiments():
    observed = datasets.binary_synthetic(20_000, rho=1)
    x, u, noise = np.random.default_rng(5).random((3, 200_000))
    treated = x**2 + 2.5 * u**2 + 0.2 * noise - 0.1 > 1
    assert observed["T"].mean() == pytest.approx(treated.mean(), abs=0.015)
    set_t = datasets.binary_synthetic(20_000, rho=1, intervene="T")
    set_y = datasets.binary_synthetic(20_000, rho=1, intervene="Y")
    assert set_t.Y.equals(observed.Y) and set_y["T"].equals(observed["T"])
    assert abs(set_t.corr().Y["T"]) < 0.03 and abs(set_y.corr().Y["T"]) < 0.03
    assert datasets.binary_synthetic(rho=1, intervene="T", latent=False).corr().Y["T"] > 0.3


def test_bad_input_names_its_cause(table):
    for call, words in (
        (lambda: datasets.simulated_study(0), "n must"),
        (lambda: datasets.simulated_study(seed=-1), "seed"),
        (lambda: datasets.binary_synthetic(rho=np.nan), "rho"),
        (lambda: datasets.binary_synthetic(intervene="X"), "intervene"),
        (lambda: datasets.twins(table.drop(columns="mplbir")), "mplbir"),
        (lambda: datasets.twins(table.assign(birmon=np.nan)), "birmon"),
        (lambda: datasets.twins_environments(table[:120]), "100 rows"),
    ):
        with pytest.raises(krcd.KRCDError, match=words):
            call()
