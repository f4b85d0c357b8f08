import numpy as np
import pytest

from krcd.engine import absorb as module
from krcd.engine.absorb import absorb, singletons
from krcd.errors import DataError


def chain(n=600):
    """Workers who link each firm only to the next: the slowest case for an iterative solver."""
    worker = np.arange(n) // 4
    return np.c_[worker, (np.arange(n) + 2) // 4]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("design", ["one", "three", "nested", "chain"])
def test_matches_least_squares_on_dummies(design, weighted):
    rng = np.random.default_rng(0)
    codes = rng.integers([40, 7, 3], size=(600, 3))
    effects = {
        "one": codes[:, :1],
        "three": codes,
        "nested": np.c_[codes[:, 0], codes[:, 0] // 5],
        "chain": chain(),
    }[design]
    weights = rng.lognormal(sigma=2, size=600) if weighted else None
    root = np.sqrt(weights)[:, None] if weighted else 1
    dummies = np.hstack([np.eye(c.max() + 1)[c] for c in effects.T]) * root
    inside = dummies @ rng.normal(size=dummies.shape[1])
    values = np.c_[rng.normal(size=(600, 2)) * root, inside, np.zeros(600)]
    expected = values - dummies @ np.linalg.lstsq(dummies, values, rcond=1e-10)[0]
    units = np.array([1e-30, 1e30, 1, 1])
    np.testing.assert_allclose(
        absorb(values * units, effects, weights) / units, expected, atol=1e-8
    )


def test_a_solution_that_was_not_reached_is_never_returned(monkeypatch):
    monkeypatch.setattr(module, "MAX_ITERATIONS", 20)
    with pytest.raises(DataError, match="Absorb fewer factors"):
        absorb(np.random.default_rng(0).normal(size=(600, 1)), chain())


def test_a_row_can_become_a_singleton_as_others_leave():
    effects = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 1], [2, 2]])
    assert list(singletons(effects)) == [4, 5]
