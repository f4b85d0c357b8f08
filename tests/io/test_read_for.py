import io

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.data.files.reader import read_for
from krcd.errors import DataError, FileError
from krcd.findings import of_kind


def headers(line, formula, names=()):
    row = ",".join("1" for _ in line.split(","))
    return list(read_for(io.BytesIO(f"{line}\n{row}\n".encode()), formula, names))


@pytest.mark.parametrize(
    ("term", "header", "name"),
    [
        ("a.b", "A.B", "a.b"),
        ("âge", " A\u0302GE ", "âge"),
        ("1B", "1b", "1B"),
        ("`dose mg`", "Dose\xa0 MG", "dose mg"),
        ("`x + z`", "X + Z", "x + z"),
        ('Q("dose (mg)")', "DOSE (MG)", "dose (mg)"),
        ("np.log(x + 0.5)", "X", "x"),
        ("I(x.abs()**2)", "X", "x"),
        ("I(x==1)", "X", "x"),
        ("C(g, levels=['a'])", "G", "g"),
        ("C(g)", "c", "c"),
        ("C(g, levels=['a'])", "A", "A"),
        ("poly(x, degree=2)", "Degree", "Degree"),
    ],
)
def test_headers_take_the_spelling_of_the_formula(term, header, name):
    assert headers(f"Y,{header}", f"y ~ {term}") == ["y", name]


def test_other_names_are_matched_and_unknown_ones_are_left():
    assert headers("y,Clinic ,treat", "y ~ traet", ["clinic"]) == ["y", "clinic", "treat"]


def test_an_exact_spelling_wins():
    assert headers("y,t,T", "y ~ T + t") == ["y", "t", "T"]
    assert headers("y,t", "y ~ T + t") == ["y", "t"]
    with pytest.raises(FileError, match=r"'age' could be 'Age' .* and 'AGE'"):
        headers("y,Age,AGE", "y ~ age")


def test_only_the_columns_in_use_must_be_unambiguous(saved):
    path = saved("y;t;pay;seen;n\n1;0;1,234;01/02/2024;-\n2;1;987;03/04/2024;4\n")
    frame = read_for(path, "y ~ t + I(t * 1.)")
    assert list(frame["pay"]) == ["1,234", "987"]
    for formula, names in [("y ~ t + PAY", ()), ("y ~ t + .", ()), ("y ~ t", ["pay"])]:
        with pytest.raises(FileError, match="1,234"):
            read_for(path, formula, names)


def test_a_file_as_saved_gives_the_answer_of_the_frame(saved):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["y", "t", "x"])
    text = frame.to_csv(sep=";", decimal=",", header=["Y ", "T", "X"])
    path = saved(f"Wave 2\n\n{text};;;\n".encode("utf-16"))
    found, expected = krcd.test(path, "y ~ t + ."), krcd.test(frame, "y ~ t + x")
    assert list(found.zvalues) == pytest.approx(list(expected.zvalues), rel=1e-9)


def test_a_stray_word_is_reported_by_name(saved):
    rows = "".join(f"{i % 7},5;{i % 2};{i},25\n" for i in range(60))
    with pytest.raises(DataError, match=r"'x'.*'about 3'"):
        krcd.test(saved(f"y;t;x\n{rows}1;0;about 3\n"), "y ~ t + x")


@pytest.mark.parametrize("saved_as", ["csv", "xlsx", "late.csv", "noted.csv"])
def test_codes_with_leading_zeros_are_noted_only_as_a_plain_number(tmp_path, saved_as):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(240, 2)), columns=["y", "t"])
    frame["county"] = np.repeat(["48201", "36061", "17031", "12086", "13121", "01001"], 40)
    frame, path = frame if saved_as == "late.csv" else frame[::-1], tmp_path / f"a.{saved_as}"
    if saved_as == "xlsx":
        pytest.importorskip("openpyxl")
        frame.to_excel(path, index=False)
    else:  # an empty row takes the file off the quick path
        path.write_text(frame.to_csv(index=False) + ",,\n" * (saved_as == "noted.csv"))

    def study(data, term, **options):
        return krcd.KRCD.from_formula(f"y ~ t{term}", data, **options).study

    for data in (path, krcd.read(path)):
        (note,) = of_kind(study(data, " + county").labels.notes, "padded_codes")
        assert "as in 01001" in note and "write C(county)" in note
    for harmless in (study(path, " | county"), study(path, "", groups="county")):
        assert not of_kind(harmless.labels.notes, "padded_codes")
    advised, meant = study(path, " + C(county)"), study(frame, " + county")
    assert advised.labels.notes == ()
    assert np.array_equal(advised.rows.data.x, meant.rows.data.x)


def test_a_small_number_below_wider_ones_is_no_code():
    rows = "".join(f"{i / 7:.3f},{100 + i}\n" for i in range(250))
    assert read_for(io.BytesIO(f"y,n\n{rows}0.042,42\n".encode()), "y ~ n").attrs == {}
