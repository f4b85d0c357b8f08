import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from krcd.data.arrays import study_from_arrays
from krcd.data.from_formula import study_from_formula
from krcd.errors import DataError, FormulaError, LimitError


@pytest.fixture
def table():
    return np.random.default_rng(3).integers(1, 100, (40, 5)).astype(float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def test_clean_arrays_are_not_copied():
    table = np.random.default_rng(0).uniform(1, 2, size=(200_000, 6))
    tracemalloc.start()
    study = study_from_arrays(table[:, 0], table[:, 1], table[:, 2:5], weights=table[:, 5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    block = study.rows.data
    assert all(np.shares_memory(a, table) for a in (block.y, block.t, block.x, block.weights))
    assert peak < table[:, 0].nbytes  # less than a copy of any one column


def test_clean_arrays_do_not_load_formulaic():
    code = (
        "import sys, numpy as np; from krcd.data.arrays import study_from_arrays\n"
        "a = np.arange(1.0, 9); study_from_arrays(a, a, a, groups=a, weights=a, instruments=a)\n"
        "assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a.tolist(),
        np.ma.masked_invalid,
        pd.DataFrame,
    ],
)
def test_layout_and_type_do_not_matter(table, convert):
    y, t, x, groups = map(convert, (table[:, 0], table[:, 1:2], table[:, 2:], table[:, 0] % 3 * 5))
    study = study_from_arrays(y, t, x, groups=groups, weights=y, instruments=x)
    block = study.rows.data
    assert_array_equal(np.column_stack([block.y, block.t, block.x]), table)
    assert_array_equal(block.groups, table[:, 0] % 3)
    assert_array_equal(study.instruments.values, table[:, 2:])
    assert {block.y.dtype, block.t.dtype, block.x.dtype, block.weights.dtype} == {np.dtype(float)}
    assert (study.labels.outcome, study.labels.covariates) == ("y", ("x1", "x2", "x3"))
    assert study.instruments.names == ("z1", "z2", "z3")


def test_gaps_masks_and_zero_weights_share_one_mask(table):
    table[0, 0] = table[1, 3] = np.nan
    treatment = np.ma.array(table[:, 1].astype(int), mask=np.arange(40) == 2)
    groups = ["a", "b"] * 20
    groups[3] = np.nan
    before = table.copy()
    study = study_from_arrays(
        table[:, 0], treatment, table[:, 2:], groups=groups, weights=np.arange(40) != 4
    )
    assert_array_equal(study.rows.data.x, table[5:, 2:])
    assert (study.labels.n_dropped, study.rows.n_groups) == (5, 2)
    assert_array_equal(table, before)
    with pytest.raises(DataError, match=r"'x2' \(1\)"):
        study_from_arrays(table[:, 1], table[:, 2], table[:, 2:], missing="raise")


def test_finite_values_whose_sum_overflows_are_accepted(table):
    assert study_from_arrays(np.full(40, 1e308), table[:, 1]).rows.nobs == 40


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_named_inputs_work_as_in_a_formula(frame, library):
    frame.loc[2, "X"] = np.nan
    data = frame if library == "pandas" else pl.from_pandas(frame)
    study = study_from_arrays(
        data["Y"], data["arm"], data[["X", "g", "k"]], groups=data["k"], weights=data["W"]
    )
    expected = study_from_formula(frame, "Y ~ arm + X + g + k", groups="k", weights="W")
    assert vars(study.labels) == vars(expected.labels) | {"formula": None}
    for name in ("y", "t", "x", "weights", "groups"):
        assert_array_equal(getattr(study.rows.data, name), getattr(expected.rows.data, name))


def test_different_columns_under_one_name_stay_apart(frame):
    study = study_from_arrays(frame.Y, frame.Y * 2, (frame.Y * 3).to_frame())
    assert_array_equal(study.rows.data.t, frame.Y * 2)
    assert_array_equal(study.rows.data.x[:, 0], frame.Y * 3)


def test_refusals(frame):
    y, t = frame.Y.to_numpy(), frame["T"].to_numpy()
    for arguments, error, message in [
        ((frame.Y, frame["T"][::-1]), DataError, "index of 'T' differs"),
        ((frame.Y, t, frame[["X"]].set_axis(range(1, 61))), DataError, "index of 'X' differs"),
        ((y, t[1:]), DataError, "59 rows"),
        ((y, np.ones((60, 2))), DataError, "one value for each row"),
        ((y, t, np.ones((60, 2, 2))), DataError, "rows by columns"),
        ((y, t, np.ones((60, 3000))), LimitError, "3,001 columns"),
        ((y, t, np.broadcast_to(1.0, (60, 10**7))), LimitError, "10,000,000 columns"),
        ((y, np.where(t > 0, np.inf, t)), DataError, "'t' has infinite"),
        ((y[:0], t[:0]), DataError, "no rows"),
        (("Y", "T"), DataError, "krcd.test"),
        ((frame.Y, frame["T"], frame[["T", "X"]]), DataError, "treatment 'T' is also in exog"),
        ((frame.Y, frame["T"], frame[["Y", "X"]]), FormulaError, "outcome 'Y'"),
    ]:
        with pytest.raises(error, match=message):
            study_from_arrays(*arguments)
    with pytest.raises(DataError, match="negative"):
        study_from_arrays(y, t, weights=t)
    with pytest.raises(DataError, match="at least 2"):
        study_from_arrays(y, t, groups=np.zeros(60, int))
