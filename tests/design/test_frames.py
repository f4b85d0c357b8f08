import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krcd.data.from_formula import study_from_formula
from krcd.data.inputs import formula_study
from krcd.errors import DataError, LimitError


def as_lists(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}


CONVERSIONS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype({"g": "category", "arm": "category"}),
    "polars": lambda frame: pl.DataFrame(as_lists(frame)),
    "polars categories": lambda frame: pl.DataFrame(as_lists(frame)).cast({"g": pl.Categorical}),
    "polars lazy": lambda frame: pl.LazyFrame(as_lists(frame)),
    "pyarrow": lambda frame: pa.table(as_lists(frame)),
    "pyarrow dictionary": lambda frame: pa.table(
        as_lists(frame) | {"g": pa.array(as_lists(frame)["g"]).dictionary_encode()}
    ),
    "record batch": lambda frame: pa.RecordBatch.from_pydict(as_lists(frame)),
    "lists": as_lists,
    "series": lambda frame: dict(frame.items()),
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.mark.parametrize("library", CONVERSIONS)
def test_every_frame_and_dtype_gives_the_same_design(frame, library):
    frame["flag"] = (frame.W > 2).astype(object)
    frame["k"] = frame.k.astype(object)
    frame["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(np.arange(60), unit="D")
    for row, name in enumerate(["Y", "X", "g", "flag", "k", "day", "arm"]):
        frame.loc[row, name] = None
    formula = "Y ~ arm + X + g + flag + I(k**2) + day + I(g == 'a'):W"
    study = study_from_formula(CONVERSIONS[library](frame), formula, groups="k", weights="W")
    rest = frame[7:]
    columns = [rest.X, rest.g == "b", rest.g == "c", rest.flag, rest.k**2, np.arange(53)]
    columns += [rest.W * (rest.g != "a"), rest.W * (rest.g == "a")]
    data = study.rows.data
    assert_array_equal(data.x, np.column_stack(columns).astype(float))
    assert_array_equal(data.y, rest.Y)
    assert_array_equal(data.t, rest.arm == "drug")
    assert_array_equal(data.groups, rest.k)
    assert_array_equal(data.weights, rest.W)
    assert study.labels.n_dropped == 7
    assert "day is measured in days since 2020-03-08." in study.labels.notes


def test_declared_level_orders_are_kept(frame):
    order = ["c", "b", "a"]
    ordered = frame.assign(g=pd.Categorical(frame.g, order, ordered=True))
    enum = pl.DataFrame(as_lists(frame)).cast({"g": pl.Enum(order)})
    for data in (ordered, enum, pa.Table.from_pandas(ordered)):
        assert study_from_formula(data, "Y ~ T + g").labels.covariates == ("g[T.b]", "g[T.a]")


def test_a_lazy_query_computes_only_the_columns_named(frame):
    query = pl.LazyFrame(as_lists(frame)).with_columns(broken=pl.col("g").cast(pl.Int64))
    assert study_from_formula(query, "Y ~ T + log(W)").rows.nobs == 60


@pytest.mark.parametrize("convert", [int, float, Decimal, str, np.int8])
def test_numbers_held_as_objects_are_numeric(frame, convert):
    frame["n"] = pd.Series([None, *map(convert, range(1, 60))], dtype=object)
    study = study_from_formula(frame, "Y ~ T + n + I(n * 2)")
    assert_array_equal(study.rows.data.x, np.arange(1, 60)[:, None] * [1, 2])
    assert bool(study.labels.notes) == (convert is str)


@pytest.mark.parametrize(
    ("values", "stray"),
    [
        ([*range(58), 0], "n/a"),
        ([f"{v % 58}.5" for v in range(59)], "<5"),
        (["1", "2"] * 29 + ["1"], "."),
    ],
)
def test_a_stray_word_among_numbers_is_named_and_the_mends_work(frame, values, stray):
    frame["n"] = pd.Series([*values, stray], dtype=object)
    with pytest.raises(DataError, match=f"'n' holds numbers and also '{stray}'"):
        study_from_formula(frame, "Y ~ T + n")
    assert study_from_formula(frame, "Y ~ T + C(n)").rows.data.x.shape[1] == len(set(values))
    assert study_from_formula(frame, "Y ~ T + pd.to_numeric(n, errors='coerce')").rows.nobs == 59


@pytest.mark.parametrize("labels", [["0", "1", "2+"], ["01", "02", "10"]])
def test_labels_that_resemble_numbers_are_categories(frame, labels):
    study = study_from_formula(frame.assign(n=labels * 20), "Y ~ T + n")
    assert study.labels.covariates == tuple(f"n[T.{label}]" for label in labels[1:])


@pytest.mark.parametrize(
    ("form", "kind"),
    [("20{:02}-01-31", "dates"), ("1/2/19{:02}", "dates"), ("{},5", "numbers"), ("${}", "numbers")],
)
def test_dates_and_formatted_numbers_as_text_do_not_become_categories(frame, form, kind):
    frame["n"] = [form.format(row % 20) for row in range(60)]
    with pytest.raises(DataError, match=f"'n' seems to hold {kind}"):
        study_from_formula(frame, "Y ~ T + n")
    assert study_from_formula(frame, "Y ~ T + C(n)").rows.data.x.shape[1] == 19


def test_instruments_may_be_any_iterable_of_terms(frame):
    study = study_from_formula(frame, "Y ~ T", instruments=(text for text in ["X", "log(W)"]))
    assert study.instruments.names == ("X", "log(W)")


def test_levels_are_those_of_the_rows_used(frame):
    frame["h"] = pd.Categorical(
        ["lost", "once", *["p", "q"] * 29], ["no", "p", "lost", "once", "q"]
    )
    frame.loc[0, "Y"] = np.nan
    study = study_from_formula(frame.assign(same="s"), "Y ~ T + h + same")
    assert study.labels.covariates == ("h[T.once]", "h[T.q]")


def test_one_mask_by_position_for_everything(frame):
    frame = frame.assign(unit=np.arange(60) // 2, site=frame.k.astype(float), z=frame.X * 2)
    frame = frame.astype({"unit": float})
    for row, name in enumerate(["unit", "X", "W", "z", "site", "g"]):
        frame.loc[row, name] = np.nan
    frame.index = [0, 1, 2] * 20
    clusters = np.ma.masked_equal(np.arange(60) // 7, 1)
    study = study_from_formula(
        frame,
        "Y ~ T + X",
        groups=clusters,
        weights=frame.W,
        instruments=["z", "g"],
        entity="unit",
        environment="site",
    )
    used = np.r_[6, 14:60]
    rest = frame.iloc[used]
    assert study.labels.n_dropped == 13
    assert (study.labels.groups, study.labels.weights) == ("groups", "W")
    assert_array_equal(study.rows.data.y, rest.Y)
    assert_array_equal(study.rows.data.groups, np.unique(used // 7, return_inverse=True)[1])
    assert study.rows.n_groups == 8
    assert study.instruments.names == ("z", "g[T.b]", "g[T.c]")
    assert_array_equal(study.instruments.values.T, [rest.z, rest.g == "b", rest.g == "c"])
    assert_array_equal(study.entity.codes, np.unique(rest.unit, return_inverse=True)[1])
    assert (study.entity.n_levels, study.environment.n_levels) == (24, 4)


def test_a_comparison_with_a_missing_value_is_missing_unless_the_term_fills_it(frame):
    frame.loc[:4, "X"] = np.nan
    assert study_from_formula(frame, "Y ~ T + I(X > 0)").rows.nobs == 55
    study = study_from_formula(frame, "Y ~ T + X.fillna(0) + X.isna()")
    assert_array_equal(study.rows.data.x.T, [frame.X.fillna(0), frame.X.isna()])


def test_rows_that_a_term_makes_missing_are_out_of_every_transform(frame):
    study = study_from_formula(frame, "Y ~ T + log(X.where(X > 0)) + center(W)")
    rest = frame[frame.X > 0]
    assert_allclose(study.rows.data.x.T, [np.log(rest.X), rest.W - rest.W.mean()])
    assert study.labels.n_dropped == 60 - len(rest)


def test_missing_raise_and_no_complete_row_name_the_columns(frame):
    frame.loc[:29, "X"] = np.nan
    frame.loc[30:, "W"] = np.nan
    with pytest.raises(DataError, match=r"missing in 'X' \(30\)\."):
        study_from_formula(frame, "Y ~ T + X", missing="raise")
    with pytest.raises(DataError, match=r"None of the 60 rows.*'X' \(30\), 'W' \(30\)"):
        study_from_formula(frame, "Y ~ T + center(X) + W")
    with pytest.raises(DataError, match="no rows"):
        study_from_formula(frame[:0], "Y ~ T + g")


def test_infinity_matters_only_on_a_row_that_is_used(frame):
    frame.loc[0, "X"] = np.inf
    for term in ("X", "center(X)"):
        with pytest.raises(DataError, match="'X' has infinite"):
            study_from_formula(frame, f"Y ~ T + {term}")
    frame.loc[0, "Y"] = np.nan
    assert study_from_formula(frame, "Y ~ T + X").rows.nobs == 59


def test_zero_weights_drop_their_rows_and_levels(frame):
    weights = np.where(frame.g == "a", 0, 2)
    study = study_from_formula(frame, "Y ~ T + g", weights=weights, groups="g", missing="raise")
    assert (study.labels.n_dropped, study.rows.n_groups) == (20, 2)
    assert study.labels.covariates == ("g[T.c]",)
    assert study.labels.notes == ("20 rows with a weight of zero are left out.",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "X"}, "'X' include -.*negative"),
        ({"weights": "g"}, "must be numbers"),
        ({"weights": np.zeros(60)}, "weight of zero"),
        ({"weights": np.ones(59)}, "59 rows"),
        ({"weights": pd.Series(np.ones(60), index=np.arange(60)[::-1])}, "index"),
        ({"groups": np.ones(60)}, "at least 2"),
        ({"weights": np.ones((60, 2))}, "one value for each row"),
    ],
)
def test_bad_weights_and_groups(frame, options, message):
    with pytest.raises(DataError, match=message):
        study_from_formula(frame, "Y ~ T", **options)


def test_an_array_named_like_a_column_does_not_replace_it(frame):
    study = study_from_formula(frame, "Y ~ T + W", weights=frame.W * 2)
    assert_array_equal(study.rows.data.x[:, 0], frame.W)
    assert_array_equal(study.rows.data.weights, frame.W * 2)


def test_large_identifiers_stay_distinct(frame):
    ids = [None, *(2**60 + row % 5 for row in range(59))]
    columns = as_lists(frame) | {"id": ids}
    for data in (columns, pl.DataFrame(columns), pa.table(columns)):
        assert study_from_formula(data, "Y ~ T", groups="id").rows.n_groups == 5


def test_a_named_index_level_is_a_column(frame):
    study = study_from_formula(frame.set_index(["g", "k"]), "Y ~ T + k", entity="g")
    assert study.entity.n_levels == 3
    assert_array_equal(study.rows.data.x[:, 0], frame.k)


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2021-01-01", periods=60, tz="Europe/Paris"),
        pd.period_range("2021-01-01", periods=60, freq="D"),
        [datetime.date(2021, 1, 1) + datetime.timedelta(day) for day in range(60)],
        np.arange(60).astype("timedelta64[D]"),
    ],
)
def test_dates_are_elapsed_days(frame, days):
    study = study_from_formula(frame.assign(day=days), "Y ~ T + day")
    assert_array_equal(study.rows.data.x[:, 0], np.arange(60))
    assert "measured in days" in study.labels.notes[0]


def test_an_identifier_as_a_category_is_refused_before_it_is_expanded():
    rows = np.arange(20_000)
    data = pd.DataFrame({"Y": rows, "T": rows, "id": [f"p{row}" for row in rows], "k": rows % 2999})
    tracemalloc.start()
    with pytest.raises(LimitError, match=r"'id' has over 3000 levels.*groups="):
        study_from_formula(data, "Y ~ T + id")
    with pytest.raises(LimitError, match="3,001 columns"):
        study_from_formula(data, "Y ~ T + C(k) + k + I(k**2)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # either design would take 480 MB or more
    assert study_from_formula(data[:3100], "Y ~ T + C(k) + k").rows.data.x.shape[1] == 2999


def test_a_formula_that_explodes_is_refused():
    data = {name: [0.0, 1.0] for name in ["Y", "T", *(f"x{i}" for i in range(60))]}
    with pytest.raises(LimitError, match="expands to over"):
        study_from_formula(data, "Y ~ T + (. - T)**30")


def test_plain_columns_are_copied_at_most_once():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 7)), columns=[*"YTabcde"])
    tracemalloc.start()
    block = study_from_formula(data, "Y ~ T + .").rows.data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * (block.x.nbytes + block.y.nbytes + block.t.nbytes)


def test_a_study_outlives_edits_to_the_frame(frame):
    block = study_from_formula(frame, "Y ~ T + X", weights="W").rows.data
    before = frame[["Y", "T", "X", "W"]].to_numpy(copy=True)
    frame.loc[:, ["Y", "T", "X", "W"]] = 1.0
    assert_array_equal(np.column_stack([block.y, block.t, block.x, block.weights]), before)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((5, 2)), "krcd.KRCD"),
        (pd.DataFrame(np.ones((5, 3)), columns=["Y", "T", "T"]), "more than one column named 'T'"),
        ({"Y": [1, 2, 3], "T": [1, 2]}, "'T' has 2 rows"),
        ({"Y": [1, 2], "T": np.array([1j, 2])}, "complex"),
        ({"Y": [1, 2], "T": [1, 10**400]}, "Rescale"),
        ({"Y": [1, 2], "T": [{}, {}]}, "type dict"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(DataError, match=message):
        study_from_formula(data, "Y ~ T")


@pytest.mark.parametrize("as_path", [str, lambda path: path])
def test_a_path_is_read(frame, tmp_path, as_path):
    path = tmp_path / "study.csv"
    frame.rename(columns={"W": "w", "k": "K"}).to_csv(path, index=False)
    study = formula_study(as_path(path), "Y ~ arm + X", groups="k", instruments="log(W)")
    assert_allclose(study.rows.data.x[:, 0], frame.X)
    assert_allclose(study.instruments.values[:, 0], np.log(frame.W))
    assert study.rows.n_groups == 4
