"""P-values over correlated statistics, against closed forms and plain Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from studies import curved

import krcd
from krcd.detection.joint_law import LargestZ, combined_pvalue

NORMAL = np.random.default_rng(0).normal(size=(11, 100_000))
WEIGHTS = np.array([1.0, 1, 1, 5])


def bells(rows):
    loadings = np.exp(-(np.subtract.outer(np.linspace(0, 10, rows), np.arange(11)) ** 2) / 4)
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def overlapping_tests():
    rng = np.random.default_rng(1)
    common = rng.normal(size=(8, 4))
    spans = (common[:, :df] + 0.5 * rng.normal(size=(8, df)) for df in (4, 2, 1, 1))
    return [np.linalg.qr(span)[0].T for span in spans]


@pytest.mark.parametrize("rows", [1, 5, 40, 300])
def test_the_largest_z_has_its_simulated_law(rows):
    sizes, loadings = np.array([0.5, 1.5, 2.2, 2.8]), bells(rows)
    largest = np.abs(loadings @ NORMAL[:, :40_000]).max(axis=0)
    simulated = (largest[:, None] > sizes).mean(axis=0)
    assert_allclose(LargestZ.of(loadings).tail(sizes, 1e6, rows), simulated, rtol=0.07, atol=1e-3)


@pytest.mark.parametrize("df", [8, 40, 1e6])
def test_the_far_tail_is_bounded_closely_for_t_too(df):
    """Rows round a circle, whose largest |t| is the root of twice an F on 2 degrees of freedom."""
    angles, sizes = np.linspace(0, np.pi, 2000), stats.t.isf(10.0 ** -np.array([3, 6, 12, 30]), df)
    law = LargestZ.of(np.c_[np.cos(angles), np.sin(angles)])
    exact, tails = stats.f.sf(sizes**2 / 2, 2, df), law.tail(sizes, df, 2000)
    assert (tails > 0.999 * exact).all()
    if df > 1000:
        assert (tails < 1.3 * exact).all()


def test_the_combination_has_its_simulated_law():
    tests = overlapping_tests()
    drawn = [stats.chi2.sf(((rows @ NORMAL[:8]) ** 2).sum(axis=0), len(rows)) for rows in tests]
    means = stats.hmean(drawn, weights=WEIGHTS[:, None] * np.ones_like(drawn))
    for level in (0.7, 0.2, 0.04):
        combined = combined_pvalue(np.full(4, level), WEIGHTS, tests)
        assert combined == pytest.approx(np.mean(means < level), rel=0.04)


@pytest.mark.parametrize("level", [0.5, 0.05, 1e-3, 1e-8])
def test_two_independent_tests_and_two_that_coincide(level):
    def other_suffices(log_p):
        return np.exp(log_p) / (2 / level - np.exp(-log_p))

    first_suffices = 1 / (2 / level - 1)
    exact = first_suffices + integrate.quad(other_suffices, np.log(first_suffices), 0, epsabs=0)[0]
    pvalues, (one, other) = np.full(2, level), np.eye(2)[:, None]
    assert combined_pvalue(pvalues, np.ones(2), [one, other]) == pytest.approx(exact, rel=0.02)
    assert combined_pvalue(pvalues, np.ones(2), [one, one]) == pytest.approx(level, rel=0.01)


@pytest.mark.parametrize("last", [0.5, 0.989, 1])
def test_a_large_p_value_cancels_nothing(last):
    pvalues = np.array([0.007, 0.012, 0.009, last])
    assert 0.02 < combined_pvalue(pvalues, WEIGHTS, overlapping_tests()) < 0.03


def test_the_combination_rises_from_0_to_1():
    levels = np.r_[0, np.geomspace(1e-5, 1, 40)]
    found = [combined_pvalue(np.full(4, p), WEIGHTS, overlapping_tests()) for p in levels]
    assert found == sorted(found)
    assert (found[0], found[-1]) == pytest.approx((0, 1))


@pytest.mark.parametrize("n_basis", [1, 3, 40])
@pytest.mark.parametrize("groups", [None, np.arange(400) % 10])
def test_the_table_rejects_by_its_simultaneous_p_values(n_basis, groups):
    model = krcd.KRCD(*curved(400, seed=2), groups=groups)
    results = model.fit(n_basis=n_basis)
    simultaneous, order = results.pvalues_simultaneous, np.argsort(results.pvalues)
    assert (results.pvalues <= simultaneous).all()
    assert (simultaneous <= results.pvalues_bonferroni).all()
    assert (np.diff(simultaneous[order]) >= 0).all()
    assert results.tests.pvalue["krcd"] == simultaneous.min()
    limit = results.fit.contrast.critical_value(simultaneous.min())
    assert limit == pytest.approx(np.abs(results.zvalues).max())


def test_without_the_rows_correlation_it_is_bonferroni():
    model = krcd.KRCD(*curved(300, confounded=True))
    earlier = replace(model.fit().fit.contrast, largest=None)
    for table in (earlier, model.fit("paper").fit.contrast):
        assert_allclose(table.simultaneous, np.minimum(40 * table.pvalues, 1))
