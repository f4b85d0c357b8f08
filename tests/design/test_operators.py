"""A term computes what its author meant, where pandas or Python would compute something else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krcd.data.from_formula import study_from_formula
from krcd.errors import FormulaError, LimitError


def column(data, term):
    return study_from_formula(data, f"Y ~ T + {term}").rows.head(60).x[:, 0]


def test_comparisons_come_before_and_and_or(frame, hold):
    frame["f"] = f = frame.W > 2
    k, g = frame.k, frame.g
    for term, expected in [
        ("I(k > 1 & f)", (k > 1) & f),
        ("I(f & k > 1)", (k > 1) & f),
        ("I(k == 1 | f)", (k == 1) | f),
        ("I(k == 1 | k == 2 & ~f)", (k == 1) | ((k == 2) & ~f)),
        ("I((k == 1 | k == 2) & g != 'a')", k.isin([1, 2]) & (g != "a")),
        ("I((f & (k > 1)) == False)", ~(f & (k > 1))),
        ("np.where(k > 1 & f, W, 0)", frame.W * ((k > 1) & f)),
        ("g.str.contains('a|b')", g != "c"),
        ("I(k.astype(int) & 2 > 0)", k >= 2),
    ]:
        assert_array_equal(column(hold(frame), term), expected, term)


def test_minus_a_condition_is_minus_one(frame, hold):
    f = frame.W > 2
    assert_array_equal(column(hold(frame), "I(-(W > 2) * X)"), np.where(f, -frame.X, 0))
    assert_array_equal(column(hold(frame), "I(-(W > 2) & (k > 1))"), ~f & (frame.k > 1))


def test_whole_numbers_turned_into_labels_keep_their_digits(frame):
    frame["id"] = 10**17 + np.arange(60) // 2
    assert_array_equal(column(frame, "I(k.astype(str) == '1')"), frame.k == 1)
    assert_array_equal(column(frame, "I(id.astype(str).str[-1] == '3')"), frame.id % 10 == 3)
    for term in ("id.astype(str)", "id.astype('category')"):
        assert study_from_formula(frame, f"Y ~ T | {term}").effect_levels == (30,)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float64"])
def test_rows_at_a_cut_off_stay_on_it_in_single_precision(frame, hold, dtype):
    frame["hba1c"] = (np.array([5.6, 5.7, 6.4, 6.5])[frame.k]).astype(dtype.lower())
    data = hold(frame.astype({"hba1c": dtype}).assign(Y=frame.Y.mask(frame.index == 0)))
    for term, levels in [
        ("I(hba1c >= 5.7)", [1, 2, 3]),
        ("I(hba1c == 5.7)", [1]),
        ("I(6.4 < hba1c)", [3]),
        ("hba1c.between(5.7, 6.4)", [1, 2]),
    ]:
        assert_array_equal(column(data, term), frame.k[1:].isin(levels), term)


def test_a_fraction_that_is_no_level_is_refused(frame):
    with pytest.raises(FormulaError, match="not a level of 'g'"):
        column(frame, "I(g == 2.5)")


@pytest.mark.parametrize(
    ("term", "advice", "mended"),
    [
        ("log(W, W + 1)", "another base", "I(log(W) / log(W + 1))"),
        ("log(W, 2)", "another base", "I(log(W) / log(2))"),
        ("np.maximum(X, k, W)", "Nest it", "np.maximum(X, np.maximum(k, W))"),
    ],
)
def test_a_spare_argument_is_not_ignored(frame, term, advice, mended):
    with pytest.raises(FormulaError, match=advice):
        column(frame, term)
    expected = {
        "log(W, W + 1)": np.emath.logn(frame.W + 1, frame.W),
        "log(W, 2)": np.log2(frame.W),
        "np.maximum(X, k, W)": frame[["X", "k", "W"]].max(axis=1),
    }
    assert_allclose(column(frame, mended), expected[term])


@pytest.mark.parametrize("count", [21, 600])
def test_a_long_chain_of_codes(frame, count):
    rng = np.random.default_rng(0)
    codes = pd.DataFrame(rng.random((len(frame), count)) < 1 / count).add_prefix("c")
    data, signs = codes.join(frame[["Y", "T"]]), np.r_[1, rng.choice([-1, 1], count - 1)]
    signed = "".join(f"{s:+}"[0] + name for s, name in zip(signs, codes, strict=True))[1:]
    for term, expected in [
        (signed, codes.to_numpy(int) @ signs),
        (" | ".join(codes), codes.any(axis=1)),
        (" & ".join(f"{name} == 0" for name in codes), ~codes.any(axis=1)),
    ]:
        assert_array_equal(column(data, f"I({term})"), expected)


def test_a_term_too_deep_for_python_is_refused(frame):
    with pytest.raises(LimitError, match="Compute it as a column"):
        column(frame, "I(W" + ".abs()" * 2000 + ")")
