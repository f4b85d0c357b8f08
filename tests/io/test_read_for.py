import io

import pytest

from krcd.errors import FileError
from krcd.io import read_for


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
