"""The paper's method against Algorithm 1, typed in literally, in 80-digit arithmetic."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import curved

import krcd

KERNELS = {
    "polynomial": lambda a, b, o: (mp.fdot(a, b) + o.get("coef0", 0)) ** o.get("degree", 2),
    "linear": lambda a, b, o: mp.fdot(a, b),
    "gaussian": lambda a, b, o: mp.exp(-sum((a - b) ** 2) / (2 * mp.mpf(o["bandwidth"]) ** 2)),
    "laplacian": lambda a, b, o: mp.exp(-sum(abs(a - b)) / o["bandwidth"]),
}
exact = np.vectorize(mp.mpf, otypes=[object])


def product(left, right):
    return np.array([[mp.fdot(row, column) for column in right.T] for row in left])


def inverse(matrix):
    return np.array(mp.inverse(mp.matrix(matrix.tolist())).tolist())


@mp.workdps(80)
def algorithm_one(y, t, x, **options):
    """(KLS, HKLS, z), extended to weights and to each covariance by their definitions."""
    z, y, n, p = exact(np.c_[t, x]), exact(y), len(y), options["n_basis"]
    if options.get("standardize"):
        z = z - z.sum(0) / n
        z = z / ((z**2).sum(0) / n) ** mp.mpf(0.5)
    kernel = KERNELS[options.get("kernel", "polynomial")]
    k = np.array([[kernel(a, b, options) for b in z] for a in z[:p]])
    weights = exact(options.get("weights", np.ones(n)))
    root = (weights * n / weights.sum()) ** mp.mpf(0.5)
    k, y = k * root, y * root
    weighted = k * (z**2).sum(1)
    penalty = exact(np.eye(p)) * mp.mpf(options.get("ridge", 1e-8))
    plain_map = product(inverse(product(k, k.T) + penalty), k)
    weighted_map = product(inverse(product(weighted, k.T) + penalty), weighted)
    kls, hkls, v0 = plain_map @ y, weighted_map @ y, weighted_map - plain_map
    residual, leverage = y - kls @ k, (k * plain_map).sum(0)
    inflation = n / (n - leverage.sum())
    if "groups" in options:
        members = options["groups"][:, None] == np.unique(options["groups"])
        count = members.shape[1]
        variance = (((v0 * residual) @ members.astype(int)) ** 2).sum(1)
        variance *= inflation * (n - 1) / n * count / (count - 1)
    else:
        omega = {
            "nonrobust": np.full(n, residual @ residual / n),
            "HC0": residual**2,
            "HC1": residual**2 * inflation,
            "HC2": residual**2 / (1 - leverage),
            "HC3": residual**2 / (1 - leverage) ** 2,
        }[options.get("cov_type", "nonrobust")]
        variance = v0**2 @ omega
    return [a.astype(float) for a in (kls, hkls, (hkls - kls) / variance ** mp.mpf(0.5))]


def check(data, tolerance, **options):
    options = {"n_basis": 14} | options
    kls, hkls, zvalues = algorithm_one(*data, **options)
    results = krcd.KRCD(*data).fit(method="paper", **options)
    assert_allclose(results.zvalues, zvalues, rtol=0, atol=tolerance)
    assert_allclose(results.params_kls, kls, rtol=0, atol=tolerance * np.abs(kls).max())
    assert_allclose(results.params_hkls, hkls, rtol=0, atol=tolerance * np.abs(hkls).max())
    return results


def unscaled(n=70, binary=False):
    rng = np.random.default_rng(1)
    age, income = rng.integers(20, 80, n) * 1.0, np.round(rng.lognormal(10.8, 0.6, n))
    third = (rng.random(n) < 0.5) * 1.0 if binary else rng.normal(27, 4, n)
    t = 0.05 * age + income / 4e4 + rng.normal(size=n)
    t = (t > 4) * 1.0 if binary else t
    return 120 + 2 * t + 0.3 * age + 5 * rng.normal(size=n), t, np.c_[age, income, third]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_basis": 40},
        {"n_basis": 6},
        {"n_basis": 1},
        {"standardize": True},
        {"degree": 3, "coef0": 1.5, "n_basis": 20},
        {"kernel": "linear"},
        {"kernel": "laplacian", "bandwidth": 3.0},
        {"kernel": "gaussian", "bandwidth": 2.5},
    ],
    ids=str,
)
def test_well_scaled_data(options):
    check(curved(70), 1e-6, **options)


@pytest.mark.parametrize("ridge", [1e-12, 1e-8, 1e-4, 1.0])
@pytest.mark.parametrize(
    "data",
    [unscaled(), unscaled(binary=True), [column / 50 for column in curved(70)]],
    ids=["incomes", "binary", "tiny"],
)
def test_unscaled_columns_at_any_ridge(data, ridge):
    check(data, 1e-5, ridge=ridge)


@pytest.mark.parametrize(
    "options",
    [{"n_basis": 7}, {"coef0": 1, "n_basis": 20}, {"kernel": "gaussian", "bandwidth": 3e4}],
    ids=str,
)
def test_unscaled_columns_on_other_bases(options):
    check(unscaled(), 1e-5, **options)


def test_a_nearly_singular_gaussian_kernel():
    check(curved(90, d=1), 1e-5, kernel="gaussian", bandwidth=4.0, n_basis=35)


def test_repeated_landmarks():
    y, t, x = curved(70)
    t[3], x[3] = t[0], x[0]
    assert check((y, t, x), 1e-6, kernel="gaussian", bandwidth=2.0).rank == 13


def test_first_rows_that_misrepresent_the_rest():
    y, t, x = curved(1100, d=1)
    t[:1000], x[:1000] = t[:1000] / 3000, x[:1000] / 3000
    check((y, t, x), 1e-6, n_basis=4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("weighted", [False, True])
def test_covariances(cov_type, weighted):
    weights = {"weights": np.random.default_rng(2).uniform(1, 9, 60)} if weighted else {}
    check(curved(60), 1e-6, cov_type=cov_type, ridge=0.5, n_basis=11, **weights)


def test_clusters():
    results = check(unscaled(), 1e-5, groups=np.arange(70) % 9)
    with mp.workdps(30):
        tail = mp.betainc(4, 0.5, 0, 8 / (8 + results.zvalues[0] ** 2), regularized=True)
    assert results.pvalues[0] == pytest.approx(float(tail))


def test_pvalues_are_normal_tails_and_bonferroni():
    results = krcd.KRCD(*curved()).fit(method="paper")
    tails = [float(mp.erfc(abs(z) / mp.sqrt(2))) for z in results.zvalues]
    assert_allclose(results.pvalues, tails)
    assert results.pvalue == pytest.approx(min(1, 40 * min(tails)))
    assert (results.rank, results.n_basis) == (10, 40)
