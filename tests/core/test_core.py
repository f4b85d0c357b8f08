"""Each routine of the extension against the plain NumPy expression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from krcd import _core

K = 5
pytestmark = pytest.mark.filterwarnings("error")
any_block = pytest.mark.parametrize("n", [0, 1, 7, 8, 601])
# Every remainder of the tiled loops, and both sides of each width at which BLAS takes over.
any_width = pytest.mark.parametrize("k", [1, 2, 3, K, 12, 16, 17, 38, 401])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-12, atol=1e-12)


@any_block
@pytest.mark.parametrize("order", ["C", "F"])
def test_gather(n, order):
    t, x = normal(2 * n)[::2], np.array(normal(n, 4, seed=1), order=order)[::-1]
    x.flags.writeable = False
    shift, factor, out = normal(3), normal(3, seed=2), np.empty((3, n))
    _core.gather(t, x, np.array([3, 1]), shift, factor, out)
    close(out, ((np.c_[t, x[:, [3, 1]]] - shift) * factor).T)


@any_block
def test_squared_norms_and_cubes(n):
    features, norms, cubes = normal(K, n), np.empty(n), np.ones(K)
    _core.squared_norms(features, norms)
    _core.add_cubes(features, cubes)
    close(norms, (features**2).sum(0))
    close(cubes, 1 + (features**3).sum(1))


@pytest.mark.parametrize("n", [7, 8, 601])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_partial_out(n, count):
    features = 10 + normal(K, n)
    found = features.copy()
    shares = _core.partial_out(found, count)
    for j, feature in enumerate(features):
        design = np.c_[np.ones(n), features[: min(j, count)].T]
        residual = feature - design @ np.linalg.lstsq(design, feature, rcond=None)[0]
        close(found[j], residual / np.linalg.norm(residual))
        close(shares[j], residual.var() / feature.var())


def test_partial_out_passes_over_what_is_constant_repeated_or_not_finite():
    features = normal(7, 30)
    features[1], features[2], features[3:6, -1] = 0.1, 3 * features[0], [np.nan, np.inf, 1e200]
    left = 1 - np.corrcoef(features[0], features[6])[0, 1] ** 2
    close(_core.partial_out(features, 6), [1, 1, 0, 1, 1, 1, left])
    assert not features[1:6].any()


@any_block
@pytest.mark.parametrize("degree", range(1, 9))
def test_monomials(n, degree):
    z, out = normal(3, n), np.empty((K, n))
    factors = np.random.default_rng(0).integers(3, size=(K, degree))
    _core.monomials(z, factors, out)
    close(out, z[factors].prod(axis=1))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hinge_is_the_natural_spline_through_its_knots(sign):
    knots = np.array([-1.0, 0.2, 2.0])
    x = np.r_[knots, np.linspace(-1, 2, 50), -3, 5, 6]
    out = np.empty((1, len(x)))
    _core.hinges(sign * x[None], np.array([0]), sign * knots[None], out)
    close(out[0, :-3], CubicSpline(knots, out[0, :3], bc_type="natural")(x[:-3]))
    close([out[0, 0], out[0, -3], out[0, -1] - out[0, -2]], [0, 0, 1])


@any_block
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_sections(n, metric):
    z, centres, out = normal(3, n), normal(K, 3, seed=1), np.empty((K, n))
    _core.sections(z, centres, 0.7, metric == "sqeuclidean", out)
    close(out, np.exp(-0.7 * cdist(centres, z.T, metric)))


def test_the_vector_exponential_is_accurate_and_never_subnormal():
    distances = np.r_[0, np.geomspace(1e-12, 229, 5000), 231, 1e4, 1e300]
    out = np.empty((1, len(distances)))
    _core.sections(distances[None], np.zeros((1, 1)), 1.0, False, out)
    assert_allclose(out[0, :-3], np.exp(-distances[:-3]), rtol=5e-16)
    assert_array_equal(out[0, -3:], 0)


def test_runs_lose_their_weighted_means():
    rng = np.random.default_rng(0)
    values, weights, bounds = rng.normal(size=(3, 9)), rng.uniform(1, 4, 9), np.array([0, 1, 5, 9])
    runs = zip(np.split(values, bounds[1:-1], 1), np.split(weights, bounds[1:-1]), strict=True)
    expected = np.hstack([run - np.average(run, 1, w)[:, None] for run, w in runs])
    _core.demean_runs(values, bounds, weights)
    np.testing.assert_allclose(values, expected, atol=1e-14)
    with pytest.raises(ValueError):
        _core.demean_runs(values, np.array([0, 12, 9]), weights)


@any_block
@any_width
def test_transform_and_multiply(n, k):
    features, square, matrix = normal(k, n), normal(k, k, seed=1), normal(17, k, seed=2)
    product, transformed = np.empty((17, n)), features.copy()
    _core.multiply(matrix, features, product)
    _core.transform(square, transformed)
    close(product, matrix @ features)
    close(transformed, np.tril(square) @ features)


@any_block
@any_width
def test_add_products(n, k):
    left, right, out = normal(7, n), normal(k, n, seed=1), np.ones((7, k))
    _core.add_products(left, right, out)
    close(out, 1 + left @ right.T)


@any_block
@pytest.mark.parametrize("scaled", [False, True])
@any_width
def test_add_gram(n, scaled, k):
    features, scale, out = normal(k, n), normal(n, seed=1), np.eye(k)
    _core.add_gram(features.copy(), scale if scaled else None, out)
    close(out, np.eye(k) + np.tril((features * (scale**2 if scaled else 1)) @ features.T))


@any_block
@pytest.mark.parametrize("count", [2, 3])
@any_width
def test_kernel_products(n, count, k):
    features, psi, out = normal(k, n), normal(n, seed=1) ** 2, np.zeros((count, k, k))
    _core.add_kernel_products(features.copy(), psi, 0.8, np.empty((k + 1, n)), out)
    for gram, weight in zip(out, [1, psi, (psi - 0.8) ** 2], strict=False):
        close(gram, np.tril((features * weight) @ features.T))


@any_block
def test_influence(n):
    features, psi, out = normal(K, n), normal(n, seed=1) ** 2, np.empty((3, n))
    weighted, plain = normal(3, K, seed=2), normal(3, K, seed=3)
    _core.influence(weighted, plain, features, psi, out)
    close(out, weighted @ (features * psi) - plain @ features)


@any_block
def test_add_by_group(n):
    features, groups, out = normal(K, n), np.arange(n) % 3, np.zeros((K, 4))
    _core.add_by_group(features, groups, out)
    close(out, features @ (groups[:, None] == np.arange(4)))


def test_orthonormalizer_skips_dependent_features():
    features = normal(6, 50)
    features[2], features[4] = features[0] - features[1], features[3] + 1e-7 * features[4]
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    kept, lower = _core.orthonormalizer(features @ features.T, 1e-9)
    assert_array_equal(kept, [0, 1, 3, 5])
    close(lower, np.linalg.inv(np.linalg.cholesky(features[kept] @ features[kept].T)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: _core.monomials(normal(2, 4), np.array([[0, 2]]), np.empty((1, 4))),
        lambda: _core.add_by_group(normal(2, 1), np.array([3]), np.zeros((2, 3))),
        lambda: _core.add_gram(normal(2, 4), None, np.zeros((3, 3))),
        lambda: _core.multiply(normal(2, 3), normal(3, 4), np.empty((2, 5))),
        lambda: _core.hinges(normal(1, 4), np.array([0]), np.ones((1, 3)), np.empty((1, 4))),
    ],
)
def test_bad_shapes_and_indices_raise_before_memory_is_touched(call):
    with pytest.raises(ValueError, match="do not agree"):
        call()
