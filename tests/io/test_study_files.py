import re

import pandas as pd
import pytest

import krcd
from krcd.data.files.reader import read, read_for

pytest.importorskip("pyreadstat")
pytest.importorskip("openpyxl")

STUDIES = [
    ("nc.dta", "weight ~ habit + mage + fage + gained + whitemom", 808, 1000),
    ("electric.sav", "DBP58 ~ CGT58 + AGE + EDUYR + WT58 + FAMHXCVR", 210, 240),
    ("park_rct.xlsx", "MDS3_12m ~ Treatment + MDS3_base", 152, 152),
]


@pytest.mark.parametrize(("name", "formula", "complete", "rows"), STUDIES)
def test_row_counts(data_dir, name, formula, complete, rows):
    frame = read_for(data_dir / name, formula.lower())
    assert len(frame) == rows
    assert len(frame[re.findall(r"\w+", formula.lower())].dropna()) == complete


def test_stata_labels_agree_with_pandas(data_dir):
    found, expected = read(data_dir / "nc.dta"), pd.read_stata(data_dir / "nc.dta")
    assert list(found["habit"].cat.categories) == ["nonsmoker", "smoker"]
    pd.testing.assert_frame_equal(found.astype(object), expected.astype(object))


def test_user_missing_days_are_missing(data_dir):
    days = read(data_dir / "electric.sav")["DAYOFWK"]
    assert days.isna().sum() == 130
    assert len(days.cat.categories) == 7


def test_a_clean_csv_agrees_with_pandas(data_dir):
    pd.testing.assert_frame_equal(read(data_dir / "twins.csv"), pd.read_csv(data_dir / "twins.csv"))


@pytest.mark.parametrize(("name", "formula", "complete", "rows"), STUDIES)
def test_from_the_file_to_an_answer(data_dir, name, formula, complete, rows):
    path = data_dir / name
    if path.suffix == ".sav":
        frame = pd.read_spss(path)
    else:
        frame = pd.read_stata(path) if path.suffix == ".dta" else pd.read_excel(path)
    result = krcd.test(path, formula)
    assert result.nobs == complete
    expected = krcd.test(frame, formula)
    assert result.pvalue == pytest.approx(expected.pvalue, rel=1e-6)
    assert list(result.bse) == pytest.approx(list(expected.bse), rel=1e-6)
