import io

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.data.files.reader import read_for
from krcd.errors import DataError, FileError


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
