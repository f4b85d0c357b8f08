import datetime as dt
import gzip
import io
import pickle
import shutil
import struct
import subprocess

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning, OptionError

pyreadstat = pytest.importorskip("pyreadstat")
pytest.importorskip("pyarrow")

WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
}


@pytest.fixture
def plain():
    rng = np.random.default_rng(0)
    y = np.r_[0.0, np.nan, rng.integers(-999, 999, 58) / 8]
    return pd.DataFrame({"y": y, "x": np.arange(60.0), "g": ["None", "NA", "abcde"] * 20})


def listed(column):
    return [None if pd.isna(value) else value for value in column]


def labelled(tmp_path, values, labels, **options):
    path = tmp_path / "a.dta"
    pd.DataFrame({"x": values}).to_stata(path, write_index=False, value_labels={"x": labels})
    return read(path, **options)["x"]


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_is_told_from_its_content(plain, tmp_path, ending):
    path = tmp_path / f"a.{ending}"
    WRITERS[ending](plain, str(path))
    for source in (path, io.BytesIO(gzip.compress(path.read_bytes()))):
        pd.testing.assert_frame_equal(read(source), plain, check_exact=True)
    assert listed(read(path, na_values=[1, "NA"]).iloc[1]) == [None] * 3


@pytest.mark.parametrize("ending", WRITERS)
def test_a_file_cut_anywhere_is_refused(plain, tmp_path, ending):
    path = tmp_path / f"a.{ending}"
    WRITERS[ending](plain, str(path))
    data = path.read_bytes()
    for size in [*range(3, len(data) - 80, 131), len(data) - 80]:
        path.write_bytes(data[:size])
        with pytest.raises(FileError, match="damaged"):
            read(path)


def test_stata_extended_missing_values(tmp_path):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"age": [30, "a", 41, "z"], "arm": [1, 2, "b", 1]}, dtype=object)
    pyreadstat.write_dta(
        frame,
        str(path),
        missing_user_values={"age": ["a", "z"], "arm": ["b"]},
        variable_value_labels={"age": {"a": "Moved"}, "arm": {1: "sham", 2: "drug", "b": "Lost"}},
    )
    found = read(path)
    assert found["age"].dtype == float
    assert listed(found["age"]) == [30, None, 41, None]
    assert listed(found["arm"]) == ["sham", "drug", None, "sham"]
    assert list(found["arm"].cat.categories) == ["sham", "drug"]


def test_a_number_labelled_only_at_its_missing_codes(tmp_path):
    with pytest.warns(KRCDWarning, match=r"-9 \(Refused\), 999 \(Don't know\)"):
        found = labelled(tmp_path, [30, -9, 41, 999], {-9: "Refused", 999: "Don't know"})
    assert found.dtype == float
    assert listed(found) == [30, None, 41, None]
    with pytest.warns(KRCDWarning, match="na_values=99"):
        assert listed(labelled(tmp_path, [1, 2, 99], {99: "Keine Angabe"})) == [1, 2, 99]
    assert listed(labelled(tmp_path, [1, 99], {99: "Keine Angabe"}, na_values=99)) == [1, None]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({1: "poor", 4: "good"}, [1, 2, 3, 4]),
        ({1: "1", 2: "2", 3: "3", 4: "4 or more"}, [1, 2, 3, 4]),
        ({1: "c", 2: "b", 3: "a"}, ["c", "b", "a", "4"]),
        ({1: "a", 2: "b", 3: "b", 4: "Unknown", 5: "unused"}, ["a", "b (2)", "b (3)", "Unknown"]),
    ],
)
def test_labels_make_categories_only_of_categories(tmp_path, labels, expected):
    assert list(labelled(tmp_path, [1, 2, 3, 4], labels)) == expected


@pytest.fixture
def scales(tmp_path):
    frame = pd.DataFrame({"Health": [1, 3, 2, 9.0], "sex": [1, 2, 2, 1.0], "town": list("abab")})
    labels = {"Health": {1: "poor", 2: "fair", 3: "fair", 9: "Refused"}, "sex": {1: "M", 2: "F"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    return tmp_path / "a.sav"


def test_the_codes_behind_categories_are_kept(scales):
    health = {1: "poor", 2: "fair (2)", 3: "fair (3)", 9: "Refused"}
    found = read_for(scales, "health ~ sex").attrs["value_labels"]
    assert repr(found) == repr({"health": health, "sex": {1: "M", 2: "F"}})


def test_value_labels_travel_with_the_frame_at_little_cost(scales, tmp_path):
    frame = read(scales)
    labels = frame.attrs["value_labels"]
    assert frame["sex"].attrs["value_labels"]["sex"] is labels["sex"]
    stored = pickle.dumps(frame)
    assert b"krcd" not in stored
    assert pickle.loads(stored).attrs == frame.attrs
    frame.to_parquet(tmp_path / "a.parquet")


def test_a_labelled_scale_can_be_read_as_its_codes(scales):
    with pytest.warns(KRCDWarning, match=r"9 \(Refused\)"):
        some, every = read(scales, codes=["health"]), read(scales, codes=True)
    assert listed(some["Health"]) == listed(every["Health"]) == [1, 3, 2, None]
    assert (listed(some["sex"]), listed(every["sex"])) == (list("MFFM"), [1, 2, 2, 1])
    assert (list(some.attrs["value_labels"]), every.attrs) == (["sex"], {})


def test_codes_that_cannot_be_read_are_refused(scales):
    with pytest.raises(FileError, match=r"no column 'helth'.*'Health'"):
        read(scales, codes=["helth"])
    with pytest.raises(FileError, match="'town' has no value labels"):
        read(scales, codes="town")
    with pytest.raises(OptionError, match="list of column names"):
        read(scales, codes=[-9])
    with pytest.raises(OptionError, match="does not apply"):
        read(io.BytesIO(b"y,x\n1,2\n"), codes=True)


def test_spss_user_missing_codes_and_dates(tmp_path):
    day = dt.date(2024, 1, 31)
    frame = pd.DataFrame({"x": [1, 9, 97.0], "g": ["a", "?", ""], "day": [day, None, day]})
    ranges = {"x": [9, {"lo": 90, "hi": 99}], "g": ["?"]}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges=ranges)
    found = read(tmp_path / "a.sav")
    assert listed(found["x"]) == [1, None, None]
    assert listed(found["g"]) == ["a", None, None]
    assert listed(found["day"]) == [pd.Timestamp(day), None, pd.Timestamp(day)]


@pytest.mark.parametrize(
    ("writer", "format", "stored"),
    [
        ("write_sav", "DTIME11", [21600, 108000]),
        ("write_sav", "TIME8", [-1800, 108000.5]),
        ("write_xport", "TIME8.", [21600, 108000]),
        ("write_dta", "%tcHH:MM:SS", [1.9e12, 1.9e12 + 86_400_000]),
        ("write_dta", "%td", [20000, 1e9]),
    ],
)
def test_a_display_format_loses_nothing_of_the_stored_value(tmp_path, writer, format, stored):
    days = [dt.date(2024, 1, 31), dt.date(1959, 5, 6)]
    frame = pd.DataFrame({"stay": np.array(stored, float), "day": days})
    getattr(pyreadstat, writer)(frame, str(tmp_path / "a"), variable_format={"stay": format})
    found = read(tmp_path / "a")
    assert list(found["stay"]) == stored
    assert list(found["day"]) == list(map(pd.Timestamp, days))


def test_zero_in_a_transport_file_is_zero(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"x": [0.0, 1.0]}), str(path), file_format_version=5)
    assert struct.pack(">2Q", 0, 0x4110 << 48) in path.read_bytes()  # 0 and 1 as SAS writes them
    assert list(read(path)["x"]) == [0, 1]


def test_a_sas_data_set(saved):
    # Only SAS writes this format, so the sample is the one that comes with R's haven.
    find = 'cat(system.file("examples", "iris.sas7bdat", package = "haven"))'
    path = shutil.which("Rscript") and subprocess.check_output(["Rscript", "-e", find], text=True)
    if not path:
        pytest.skip("R's haven package, which has a sas7bdat file, is not installed")
    iris = read(path)
    assert iris.shape == (150, 5)
    assert iris["Sepal_Length"].sum() == pytest.approx(876.5)
    with open(path, "rb") as file, pytest.raises(FileError, match="cut short"):
        read(saved(file.read()[:-5000], "a.sas7bdat"))


def test_a_parquet_index_is_not_lost(plain, tmp_path):
    plain.set_index("g").to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "a.parquet"), plain[["g", "y", "x"]])


def test_long_ids_with_a_gap_keep_every_digit_in_parquet(tmp_path):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    ids = [10**17 + 1, 10**17 + 2]
    columns = {"id": [None, *ids], "small": [None, 1, 2], "size": [None, 1e17, 2e17]}
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    found = read(tmp_path / "a.parquet")
    assert found["id"].dropna().tolist() == ids
    assert list(map(str, found.dtypes)) == ["Int64", "float64", "float64"]


@pytest.mark.parametrize("format", ["dta", "old.dta", "parquet"])
def test_single_precision_meets_a_cut_off_and_a_code(tmp_path, format):
    rng = np.random.default_rng(0)
    tenths = np.r_[999, rng.integers(55, 60, 59)]
    frame = pd.DataFrame({"y": rng.normal(size=60), "hba1c": (tenths / 10).astype("float32")})
    WRITERS[format](frame, path := tmp_path / f"a.{format}")
    found = read(path, na_values=99.9)
    assert found["hba1c"].dtype == np.float32
    study = krcd.KRCD.from_formula("y ~ I(hba1c >= 5.7)", found).study
    assert list(study.rows.data.t) == list(tenths[1:] >= 57)
