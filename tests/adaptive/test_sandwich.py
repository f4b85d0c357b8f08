import numpy as np
import pytest

from krcd.engine.covariance import Sampling, Sandwich
from krcd.rows.blocks import Block


def expected_share(weights, corrected):
    """The exact mean of a slope's HC2 variance under constant noise, over its true variance."""
    n, root = len(weights), np.sqrt(weights)
    columns = np.random.default_rng(0).normal(size=(n, 30))
    basis = np.linalg.qr(columns * root[:, None])[0]
    mean_squares = (np.eye(n) - basis @ basis.T) ** 2 @ weights
    sampling = Sampling("HC2", n, design_effect=np.mean(weights**2))
    block = Block(np.zeros(n), columns[:, -1], columns[:, :-1], weights)
    inflation = Sandwich(sampling, 30, corrected).inflation(basis.T.copy(), block, root)
    influence = basis[:, -1] ** 2
    return influence @ (mean_squares * inflation**2) / (influence @ weights)


def test_the_correction_is_exact_with_equal_weights():
    assert expected_share(np.ones(300), corrected=True) == pytest.approx(1)


def test_heavy_sampling_weights_do_not_shrink_the_variance():
    weights = np.random.default_rng(1).lognormal(size=300)
    weights /= weights.mean()
    assert expected_share(weights, corrected=False) < 0.95
    assert 0.95 < expected_share(weights, corrected=True) < 1.15
