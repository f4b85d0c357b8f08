"""A column that the formula does not name changes nothing, whatever it holds and wherever it is."""

import datetime as dt
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import write_ods, write_xls

import krcd
from krcd.data.files.reader import read_for

FORMULA = "y ~ t + x + g"
ROWS = 40
SPELLINGS = [
    ["1", "2", "1,2", "1,3", "2,3"],
    ["1;2", "3;4;5", "a|b", "c\td", "1 2 3"],
    ["48,772", "9,100", "987"],
    ["48.772", "9.100", "987"],
    ["71,5", "68,3", "0,25"],
    ["1.2", "1.10", "2.3"],
    ["01/02/2024", "31/01/2024", "01/31/2024", "2024-02-30"],
    ["ZA", "NA", "BW"],
    ["NA", ".", "-", "?", "#DIV/0!", "None", "7"],
    ["Total", "Mean", "Source: clinic", "# note", "(3 rows)"],
    ["y", "t", "x", "g", "extra"],
    ["Why?", "Response", "(mg)", "kg"],
    ['say "so"', "two\nlines", "a,\nb;\nc", "'", "漢字", "  "],
    ["TRUE", "false", "maybe"],
    ["9" * 25, "00123", "1e999", "inf", "12 mg", "5%"],
]
VALUES = st.one_of(
    st.sampled_from(SPELLINGS).flatmap(lambda s: st.lists(st.sampled_from(s), min_size=1)),
    st.lists(st.text("ab1 ,;.\"'-/é", max_size=8), min_size=1),
    st.lists(st.floats(-1e30, 1e30), min_size=1),
    st.lists(st.sampled_from([-9, -8, 1, 2, 3, 4, 99, 2**31, 2**62]), min_size=1),
    st.lists(st.booleans(), min_size=1),
    st.lists(st.datetimes(dt.datetime(1901, 1, 1), dt.datetime(2200, 1, 1)), min_size=1),
)


def study(seed):
    """With three decimals, `x` has no cell that proves its decimal mark."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"y": rng.normal(size=ROWS).round(4), "t": rng.integers(0, 9, ROWS)})
    frame["x"] = (rng.integers(100, 900, ROWS) * 10 + rng.integers(1, 10, ROWS)) / 1000
    frame["g"] = rng.choice(["north", "south"], ROWS).tolist()
    frame.loc[5, "y"] = np.nan
    return frame


def rows_of(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def by_path(module, write):
    def saved(frame):
        with tempfile.TemporaryDirectory() as folder:
            write(pytest.importorskip(module), frame, str(Path(folder, "a")))
            return Path(folder, "a").read_bytes()

    return saved


def write_xlsx(openpyxl, frame, path):
    book = openpyxl.Workbook()
    for row in rows_of(frame):
        book.active.append(row)
    book.save(path)


def write_r(rdata, frame, path, kind):
    if not hasattr(rdata, "write_rds"):
        pytest.skip("this version of rdata cannot write")
    numbers = frame.select_dtypes("number").astype(float)
    frame = frame.astype(str).astype(object).where(frame.notna(), None).assign(**numbers)
    rdata.write_rds(path, frame) if kind == "rds" else rdata.write_rda(path, {"study": frame})


def flat(frame):
    """For formats that have no truth values, and no gaps in text."""
    texts = [name for name in frame if frame[name].dtype.kind in "Ob"]
    return frame.assign(
        **{name: frame[name].astype(object).fillna("").astype(str) for name in texts}
    )


WRITERS = {
    "commas": lambda frame: frame.to_csv(index=False).encode(),
    "semicolons": lambda frame: frame.to_csv(index=False, sep=";", decimal=",").encode(),
    "tabs": lambda frame: frame.to_csv(index=False, sep="\t", na_rep="NA").encode("utf-16"),
    "xlsx": by_path("openpyxl", write_xlsx),
    "xls": lambda frame: write_xls(a=rows_of(frame)),
    "ods": lambda frame: write_ods(a=rows_of(frame)),
    "dta": by_path("pyreadstat", lambda module, frame, path: module.write_dta(flat(frame), path)),
    "sav": by_path("pyreadstat", lambda module, frame, path: module.write_sav(flat(frame), path)),
    "xpt": by_path("pyreadstat", lambda module, frame, path: module.write_xport(flat(frame), path)),
    "parquet": by_path("pyarrow", lambda module, frame, path: frame.to_parquet(path)),
    "rds": by_path("rdata", lambda module, frame, path: write_r(module, frame, path, "rds")),
    "rdata": by_path("rdata", lambda module, frame, path: write_r(module, frame, path, "rda")),
}


@pytest.mark.filterwarnings("ignore:Downcasting")
@pytest.mark.parametrize("format", WRITERS)
@settings(max_examples=30)
@given(
    values=VALUES,
    filled=st.sampled_from([1, 0.7, 0.05, 0]),
    place=st.integers(0, 4),
    seed=st.integers(0, 999),
)
def test_the_columns_in_use_are_read_the_same(format, values, filled, place, seed):
    frame, rng = study(seed), np.random.default_rng(seed)
    extra = pd.Series([values[i] for i in rng.integers(0, len(values), ROWS)])
    wider = frame.copy()
    wider.insert(place, "extra", extra.where(rng.random(ROWS) < filled))
    found = read_for(io.BytesIO(WRITERS[format](wider)), FORMULA)
    pd.testing.assert_frame_equal(found[list(frame)], frame, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("format", WRITERS)
def test_the_result_is_that_of_the_frame(format, saved):
    frame = study(0)
    extras = {f"e{i}": np.resize(cells, ROWS).tolist() for i, cells in enumerate(SPELLINGS)}
    path = saved(WRITERS[format](frame.assign(**extras)), "study")
    found, expected = (
        krcd.test(data, FORMULA, method="paper", n_basis=5) for data in (path, frame)
    )
    assert found.nobs == ROWS - 1
    assert list(found.zvalues) == pytest.approx(list(expected.zvalues), rel=1e-9)
