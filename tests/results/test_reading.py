"""What the summary says must follow from the data."""

import numpy as np
import pytest
from studies import curved

import krcd


def words(results):
    return " ".join(str(results.summary(full=True)).split())


def test_a_non_rejection_is_not_proof():
    results = krcd.KRCD(*curved(800)).fit()
    assert not results.reject
    assert not results.blind
    assert "does not rule out" in words(results)


def test_a_rejection_names_the_other_reading_and_the_floor():
    results = krcd.KRCD(*curved(800, confounded=True)).fit()
    assert "directed" in results.rejected_by
    for phrase in ("would look the same", "floor", "not a ceiling", "nor the bias", "10% to"):
        assert phrase in words(results)


def test_blind_when_the_covariates_do_not_predict_the_treatment():
    y, t, _ = curved(800, confounded=True)
    results = krcd.KRCD(y, t, curved(800, seed=1)[2]).fit()
    assert "covariates do not predict" in words(results)
    assert results.tests.loc["directed"].tolist() == [0, 0, 1]


def test_blind_without_covariates():
    assert "no covariates" in words(krcd.KRCD(*curved(confounded=True)[:2]).fit())


def test_blind_when_the_basis_is_saturated():
    y, t, x = curved(600)
    results = krcd.KRCD(y, t > 0, x[:, 0] > 0).fit()
    assert not results.testable and results.blind[0] in words(results)
    assert results.pvalue == 1


@pytest.mark.parametrize(
    ("n", "design", "phrase"),
    [
        (40, {}, "too few rows (40)"),
        (400, {"groups": np.arange(400) % 8}, "too few clusters (8)"),
        (400, {"weights": np.where(np.arange(400) < 30, 500, 1)}, "too few rows in effect"),
    ],
)
def test_blind_with_little_information(n, design, phrase):
    assert phrase in words(krcd.KRCD(*curved(n), **design).fit())


def test_z_scores_alone_read_as_lack_of_fit():
    y, t, x = curved(2000)
    results = krcd.KRCD(y + t**3, t, x).fit(kernel="linear")
    assert results.rejected_by == ("krcd",)
    assert "Lack of fit is a likely reading" in words(results)


def test_a_basis_at_its_cap_is_reported():
    y, t, x = curved(1000)
    assert "hit its cap" in words(krcd.KRCD(0.1 * y + np.sin(3 * t * x[:, 1]), t, x).fit())
    assert "hit its cap" not in words(krcd.KRCD(y, t, x).fit())


def test_the_papers_method_warns_of_false_alarms():
    assert "false alarms" in words(krcd.KRCD(*curved()).fit("paper"))


def test_blind_when_an_outlier_rules_the_outcome():
    y, t, x = curved(800, confounded=True)
    y[0] = 999
    assert "a few rows hold most" in words(krcd.KRCD(y, t, x).fit())


def test_blind_when_the_covariates_use_up_the_rows():
    assert "too few rows for a basis" in words(krcd.KRCD(*curved(110, d=100)).fit())
