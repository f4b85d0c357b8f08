import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist
from studies import curved

import krcd
from krcd.detection.paper import kernels


def paper(data, **options):
    return krcd.KRCD(*data).fit(method="paper", **options)


def test_a_callable_kernel_matches_the_built_in_one():
    data = curved()
    own = paper(data, kernel=lambda a, b: np.exp(-cdist(a, b, "sqeuclidean") / 8))
    assert_allclose(own.zvalues, paper(data, bandwidth=2).zvalues, atol=1e-7)
    assert own.to_dict()["options"]["kernel"] == "callable"


@pytest.mark.parametrize(
    "kernel", [lambda a, b: a @ a.T, lambda a: a, lambda a, b: a @ b.T * np.nan]
)
def test_a_faulty_callable_is_explained(kernel):
    with pytest.raises(krcd.OptionError, match=r"len\(A\) by len\(B\)"):
        paper(curved(), kernel=kernel)


def test_the_default_bandwidth_is_the_median_distance():
    y, t, x = curved()
    median = np.median(pdist(np.c_[t, x]))
    assert paper((y, t, x), kernel="gaussian").bandwidth == pytest.approx(median)


def test_a_polynomial_too_long_to_expand_gives_the_same_answer(monkeypatch):
    data, options = curved(), {"degree": 3, "coef0": 1, "n_basis": 20}
    expanded = paper(data, **options).zvalues
    monkeypatch.setattr(kernels, "MAX_MONOMIALS", 0)
    assert_allclose(paper(data, **options).zvalues, expanded, atol=1e-7)


def test_z_scores_of_round_off_are_refused():
    with pytest.raises(krcd.DataError, match=r"round-off.*larger ridge"):
        paper(curved(d=1), bandwidth=50, ridge=0)


def test_fits_that_must_coincide_give_no_evidence():
    rng = np.random.default_rng(0)
    t, x = rng.integers(2, size=(2, 300))
    results = paper((t + x + rng.normal(size=300), t, x))
    assert not results.zvalues.any()
    assert results.pvalue == 1
    assert "coincide" in results.conclusion


def test_no_false_alarms_on_unconfounded_twins(data_dir):
    codes = np.loadtxt(data_dir / "twins.csv", delimiter=",", skiprows=1)
    table = (codes - codes.mean(0)) / np.ptp(codes, axis=0)
    rng, rejections = np.random.default_rng(0), 0
    for _ in range(200):
        x = table[rng.choice(len(table), 1000, replace=False), :3]
        squares = (x**2).sum(1)
        t = squares + rng.uniform(-0.1, 0.1, 1000)
        rejections += paper(
            (t**2 + squares + rng.uniform(-0.1, 0.1, 1000), t, x), n_basis=999
        ).reject
    assert rejections <= 10
