import numpy as np
import pytest
from studies import curved

import krcd

both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


@pytest.fixture
def data():
    y, t, x = curved(200)
    return {"bp": y, "dose": t, "a": x[:, 0], "b": x[:, 2], "site": np.arange(200) % 20}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_bases": 5}, "Did you mean 'n_basis'"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel": "gaussian", "degree": 3}, "degree has no meaning"),
        ({"degree": 2.5}, "degree must be a whole number"),
        ({"degree": 11}, "limit of 10"),
        ({"coef0": -1}, "coef0 must be"),
        ({"bandwidth": 0}, "bandwidth must be a number from"),
        ({"bandwidth": 1e-200}, "bandwidth"),
        ({"ridge": np.nan}, "ridge must be"),
        ({"n_basis": 0}, "n_basis must be"),
        ({"n_basis": 201}, "more than the 200 rows"),
        ({"n_basis": 10**9}, "limit of 5000"),
        ({"standardize": "no"}, "True or False"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"cov_type": "HC4"}, "cov_type must be one of"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"cov_type": "HC1", "groups": "site"}, "would ignore groups"),
        ({"decimal": ","}, r"krcd\.read"),
    ],
    ids=str,
)
def test_bad_options(data, options, message):
    with pytest.raises(krcd.KRCDError, match=message):
        krcd.test(data, "bp ~ dose + a + b", **options)


@both_methods
@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("bp", lambda d: 0 * d["a"] + 0.1, "'bp' is constant"),
        ("dose", lambda d: 0 * d["a"] + 0.1, "'dose'.* (constant|one value)"),
        ("dose", lambda d: d["a"] - 2 * d["b"], "'dose' is an exact function"),
        ("bp", lambda d: 3 + d["dose"] - d["a"], "'bp' is an exact function"),
        ("bp", lambda d: d["dose"] ** 2 + d["dose"] * d["a"], "'bp' is an exact function"),
        ("a", lambda d: np.r_[d["a"][:-1], 1e300], "'a' spans too many orders"),
    ],
)
def test_columns_that_cannot_be_tested(data, method, column, values, message):
    with pytest.raises(krcd.DataError, match=message):
        krcd.test(data | {column: values(data)}, "bp ~ dose + a + b", method=method)


def test_swapped_arguments(data):
    with pytest.raises(krcd.KRCDError, match="swapped"):
        krcd.test("bp ~ dose + a", data)


@both_methods
def test_few_rows_give_an_error_or_finite_numbers(method):
    refused = []
    for n in range(1, 45):
        try:
            results = krcd.KRCD(*curved(n, seed=n)).fit(method)
        except krcd.DataError as error:
            assert "too few rows" in str(error)
            refused.append(n)
        else:
            assert np.isfinite(results.summary_frame()).all(axis=None)
            assert "too few rows" in " ".join(results.blind)
    assert refused == list(range(1, len(refused) + 1))
    assert 5 < len(refused) < 15


@both_methods
@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_levels_seen_once(data, method, cov_type):
    data["level"] = np.array(["common"] * 197 + ["x", "y", "z"])
    results = krcd.test(data, "bp ~ dose + a + b + level", method=method, cov_type=cov_type)
    assert np.isfinite(results.summary_frame()).all(axis=None)
    assert results.nobs == 200
