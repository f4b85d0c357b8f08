"""The compiled loops that choose a basis, and the fits built on them, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd import _selection
from krcd.engine.algebra import independent_root, inverse_root
from krcd.engine.basis.terms import Eigenfunctions, Hinges, Products, evaluate
from krcd.engine.gram import KERNEL_RIDGE, Gram, sum_gram
from krcd.engine.prepare import prepare, screened

N = 200


@pytest.fixture
def z():
    return np.random.default_rng(0).normal(size=(8, N))


@pytest.fixture
def summands(z):
    return np.vstack([z[-2:], (z[-2:] ** 2).sum(axis=0)])


def gram_of(parts, z):
    values = evaluate(parts, z)
    return Gram(parts, values @ values.T, (values**2).sum(axis=1), None)


def test_distinct_values_pool_their_counts():
    values, counts = np.array([3, 1, 1 + 1e-9, 2]), np.array([9.0, 1, 3, 1])
    found, shares, levels = _selection.distinct(values, values.argsort(), counts, 1e-7)
    assert_array_equal(found, [1, 2, 3])
    assert_allclose(shares, np.array([4, 1, 9]) / 14)
    assert_allclose(levels, np.array([1, 2.5, 4.5]) / 6)


@pytest.mark.parametrize(("gap", "kept"), [(1, [0, 1, 3, 4]), (1e-6, [0, 1, 4]), (0, [0, 1, 4])])
def test_a_root_skips_functions_that_add_too_little(z, gap, kept):
    z[3] = z[0] - z[1] + gap * z[3]
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    found, lower = independent_root(z @ z.T, np.array([0, 1, 3, 4]), 1e-8)
    assert_array_equal(found, kept)
    assert_allclose(lower, np.linalg.inv(np.linalg.cholesky(z[kept] @ z[kept].T)), atol=1e-12)


def test_an_indefinite_matrix_has_no_root():
    with pytest.raises(np.linalg.LinAlgError):
        inverse_root(np.array([[1.0, 2], [2, 1]]))


def test_branching_fits_are_least_squares(z):
    always = [Products.linear([0]), Products.linear([1])]
    stem = [Products.linear([2, 3]), Products.linear([0, 4])]
    branch = [Products.linear([4, 5]), Products.linear([]), Products.linear([6])]
    targets, reach = [Products.pairs([(6, 7)]), Products.linear([7])], [3, 3, 1]
    gram = gram_of([*always, *stem, *branch, *targets], z)
    left, ranks = gram.branching_fits(always, stem, branch, reach, targets)
    for j, y in enumerate(evaluate(targets, z)):
        for a, b in ((a, b) for a, most in enumerate(reach) for b in range(most + 1)):
            design = evaluate([*always, *targets[:j], *stem[:a], *branch[:b]], z).T
            residual = y - design @ np.linalg.lstsq(design, y, rcond=1e-9)[0]
            assert_allclose(left[j, a, b], residual @ residual / (y @ y))
            assert ranks[j, a, b] == np.linalg.matrix_rank(design)


@pytest.mark.parametrize("row", [0, 1, 2, 3], ids=["first", "always", "stem", "branch"])
def test_a_target_that_is_fitted_exactly_adds_no_rank_to_the_next(z, row):
    first, always, stem, branch, x, y = (Products.linear([j]) for j in (0, 1, 2, 3, row, 7))
    gram = gram_of([first, always, stem, branch, x, y], z)
    left, ranks = gram.branching_fits([first, always], [stem], [branch], [1, 1], [x, y])
    assert ranks[1, 1, 1] == 4
    assert_allclose(left[1, 1, 1], np.linalg.lstsq(z[:4].T, z[7], rcond=None)[1] / (z[7] @ z[7]))


def test_a_smoother_is_the_mean_of_its_ridge_fits(z):
    rows, lines = np.array([0, 1]), [Products.linear([0, 1]), Products.pairs([(0, 1)])]
    degrees = [[[0, 0], [1, 0], [0, 1]], [[2, 0], [1, 1], [0, 2]]]
    levels = [Eigenfunctions(rows, np.array(own), 0.25) for own in degrees]
    fits = {(1, 0): 0.1, (1, 2): 0.2, (1, 1): 0.3, (2, 1): 0.4}
    expected = 0
    for (a, b), weight in fits.items():
        design = np.vstack([evaluate([part], z) for part in (*lines[:a], *levels[:b])])
        design /= np.linalg.norm(design, axis=1, keepdims=True)
        ridge = np.diag(KERNEL_RIDGE / N * (np.arange(len(design)) > a))
        expected += weight * design.T @ np.linalg.solve(design @ design.T + ridge, design)
    gram = gram_of([*lines, *levels], z)
    basis = gram.orthonormal([*lines, *levels])
    values = basis.lower @ evaluate(basis.parts, z)
    smoother = gram.smoother(basis, {(*lines[:a], *levels[:b]): w for (a, b), w in fits.items()}, N)
    assert_allclose(values.T @ smoother @ values, expected, atol=1e-10)


def test_the_earlier_of_two_splines_keeps_a_function_that_they_share(z):
    knots = np.array([[-2.0, 0, 2], [0, 1, 2]])
    first, second = (Hinges(np.zeros(2, np.int64), knots) for _ in range(2))
    parts = [Products.linear([0, 1]), first, second]
    for seed in range(20):
        values = evaluate(parts, z)
        values[4:] *= 1 + np.random.default_rng(seed).random((2, 1))  # another round-off
        gram = Gram(parts, values @ values.T, (values**2).sum(axis=1), None)
        assert_array_equal(gram.orthonormal(parts).columns, [0, 1, 2, 3])


def gain(summands, *steps):
    """The score test of a product of steps, each centred under the scores' variances."""
    term = np.prod([step - np.average(step, weights=summands[2]) for step in steps], axis=0)
    return 2 * ((summands[:2] @ term) ** 2).sum() / (summands[2] @ term**2)


def test_the_best_cut_parts_no_ties(z, summands):
    values = z[0].round(1)
    order, gains = values.argsort(), {c: gain(summands, values > c) for c in np.unique(values)[:-1]}
    found, place = _selection.best_cut(summands, values, order, 1e-7, 1)
    assert_allclose(found, max(gains.values()), rtol=1e-5)
    assert values[order[place]] == max(gains, key=gains.get) < values[order[place + 1]]


def test_binned_steps_and_corners(z, summands):
    one, other = np.uint8([np.digitize(z[0], [-1, 0, 1]), np.digitize(z[1], [-0.5, 0.5])])
    steps = [gain(summands, one > j) for j in range(3)]
    assert_allclose(_selection.best_edge(summands, one, 3), (max(steps), np.argmax(steps)), 1e-5)
    corners = {(j, k): gain(summands, one > j, other > k) for j in range(3) for k in range(2)}
    best = max(corners, key=corners.get)
    assert_allclose(
        _selection.best_corner(summands, one, 3, other, 2), (corners[best], *best), 1e-5
    )


def test_a_slanted_step(z, summands):
    grid = np.linspace(-1, 1, 9)
    best = max(gain(summands, 0.6 * z[0] - 0.8 * z[1] > cut) for cut in grid)
    assert_allclose(_selection.slanted_gain(summands, z[0], z[1], 0.6, -0.8, grid, 1), best, 1e-5)


def test_an_index_out_of_range_is_refused(summands):
    with pytest.raises(ValueError, match="do not agree"):
        _selection.submatrix(np.eye(2), np.array([0]), np.array([2]))
    with pytest.raises(ValueError, match="do not agree"):
        _selection.best_edge(summands, np.full(N, 4, np.uint8), 3)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_widened_gram_matrix_has_every_product(z, weighted):
    study = krcd.KRCD(z[0], z[1], z[2:5].T, weights=np.exp(z[5]) if weighted else None).study
    space = screened(prepare(study, "HC1", False), study.labels, False).whole
    known, more = [Products.linear([0, 1]), Products.linear([2])], Products.pairs([(0, 1), (2, 3)])
    parts = [known[1], more, known[0]]
    gram = sum_gram(space, parts, "", sum_gram(space, known, ""))
    values = evaluate(parts, space.coordinates(space.rows.head(N)))
    weights = np.exp(z[5]) / np.exp(z[5]).mean() if weighted else 1
    assert_allclose(gram.between(parts, parts), values * weights @ values.T, atol=1e-10)
