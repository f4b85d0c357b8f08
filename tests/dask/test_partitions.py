import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krcd.data.from_formula import study_from_formula
from krcd.errors import DataError, FormulaError, OptionError

dd = pytest.importorskip("dask.dataframe")


def assert_same_study(partitioned, frame, formula, **options):
    study = study_from_formula(partitioned, formula, **options)
    expected = study_from_formula(frame, formula, **options)
    assert study.labels == expected.labels
    for name in ("nobs", "n_groups", "weighted"):
        assert getattr(study.rows, name) == getattr(expected.rows, name)
    found = study.rows.head(10**6)
    for name, values in vars(expected.rows.data).items():
        if values is not None:
            assert_allclose(getattr(found, name), values, rtol=1e-12, atol=1e-12)
    return study


@pytest.mark.parametrize(
    "right",
    [
        "X*g + np.log(W) + I(X**2) + np.where(W > 2, X, 0) + X.clip(0, 1)",
        "center(X) + scale(log(W)) + I(standardize(W)**2) + C(g, Treatment('q'))",
        "poly(X, 2, raw=True) + bs(W, knots=[2], lower_bound=1, upper_bound=3)",
        "pd.cut(W, [1, 1.5, 2, 2.8]) + g.isin(['p', 'q']) + site.str[1] + X.fillna(0)",
        "day + day.dt.month + digits",
    ],
)
def test_terms_are_settled_over_all_partitions(frame, split, right):
    frame["day"] = pd.Timestamp("2024-01-01") - pd.to_timedelta(np.arange(600), unit="D")
    frame["digits"] = (np.arange(600) // 3).astype(str)
    frame.loc[200:210, "W"] = 0 if "log" not in right and "bs" not in right else 2
    assert_same_study(split(frame), frame, f"Y ~ T + {right}", groups="site", weights="W")


def test_a_treatment_with_one_level_in_each_partition(frame, split):
    frame["arm"] = np.where(np.arange(600) < 150, "treated", "control")
    study = assert_same_study(split(frame), frame, "Y ~ arm + X")
    assert_array_equal(study.rows.head(3).t, [1, 1, 1])


def test_known_and_unknown_categories(frame, split):
    declared = frame.astype({"g": pd.CategoricalDtype(["r", "unused", "q", "p", "alone"])})
    assert_same_study(dd.from_pandas(declared, npartitions=5), declared, "Y ~ T + g")
    assert_same_study(split(frame).astype({"g": "category"}), frame, "Y ~ T + g")


def test_parquet(frame, tmp_path):
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path)
    assert_same_study(dd.read_parquet(tmp_path), frame, "Y ~ T + . - W", groups="site")


@pytest.mark.parametrize(
    ("term", "fix"),
    [
        ("I(X - X.mean())", "assign"),
        ("I(X / np.max(X))", "assign"),
        ("X.fillna(X.median())", "assign"),
        ("X.isin(W)", "assign"),
        ("lag(X)", "assign"),
        ("rank(X)", "assign"),
        ("g.astype('category').cat.codes", "assign"),
        ("center(X - X.min())", "assign"),
        ("scale(center(X))", "assign"),
        ("bs(X, df=5)", "knots="),
        ("cr(X, knots=[0])", "lower_bound="),
        ("poly(X, 2)", "raw=True"),
        ("pd.cut(X, 3)", "edges"),
    ],
)
def test_terms_that_look_across_rows_are_refused(frame, split, term, fix):
    def rank(values):
        return values.rank()

    with pytest.raises(FormulaError, match=f"other partitions.*{fix}"):
        study_from_formula(split(frame), f"Y ~ T + {term}")


def test_refusals_take_all_partitions_into_account(frame, split):
    frame["n"] = [*map(str, range(599)), "n/a"]
    frame["id"] = [f"p{row}" for row in range(600)]
    data = split(frame.assign(gone=np.nan))
    for formula, options, error, message in [
        ("Y ~ T + n", {}, DataError, "'n' holds numbers and also 'n/a'"),
        ("W ~ T + id", {}, DataError, "a different level on each"),
        ("Y ~ T + center(gone)", {}, DataError, r"'gone' \(600\)"),
        ("Y ~ T", {"missing": "raise"}, DataError, r"'Y' \(100\)"),
        ("Y ~ T", {"groups": np.arange(600)}, OptionError, "assign"),
        ("Y ~ T", {"entity": "g"}, OptionError, "entity needs the data in memory"),
    ]:
        with pytest.raises(error, match=message):
            study_from_formula(data, formula, **options)


def test_a_frame_that_changes_between_passes_is_noticed(frame, tmp_path):
    path = tmp_path / "study.csv"
    frame.to_csv(path)
    study = study_from_formula(dd.from_map(pd.read_csv, [path]), "Y ~ T")
    frame[:100].to_csv(path)
    with pytest.raises(DataError, match="read again"):
        study.rows.total(len, block_rows=50, label="", progress=False)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar(frame, split, capsys, progress):
    rows = study_from_formula(split(frame), "Y ~ T", progress=False).rows
    assert rows.total(len, block_rows=50, label="Summing", progress=progress) == 500
    assert ("Summing" in capsys.readouterr().err) == progress
