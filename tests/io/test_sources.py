import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pytest

from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning, MissingDependencyError, OptionError

TEXT = b"y,x\n1.5,2\n2.5,3\n"
FRAME = pd.DataFrame({"y": [1.5, 2.5], "x": [2, 3]})


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


PACKED = {
    "gz": gzip.compress(TEXT),
    "bz2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"a/study.csv": TEXT, "__MACOSX/a/._study.csv": b"x", "README": b"x"}),
}


class Pipe(io.RawIOBase):
    def __init__(self, data):
        self.readinto = io.BytesIO(data).readinto


@pytest.mark.parametrize("ending", PACKED)
def test_compressed_files_and_pipes(saved, ending):
    pd.testing.assert_frame_equal(read(saved(PACKED[ending], f"study.csv.{ending}")), FRAME)
    pd.testing.assert_frame_equal(read(Pipe(PACKED[ending])), FRAME)
    with pytest.raises(FileError, match="cut short"):
        read(saved(PACKED[ending][:-9]))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.dta", "a.sav", "a.xpt", "a.parquet"])
def test_an_empty_file(saved, name):
    with pytest.raises(FileError, match="it is empty"):
        read(saved(b"", name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xef\xbb\xbf\r\n", "it is empty"),
        (b",,\n,,\n", "it is empty"),
        (b"y,x\n", "no rows of data"),
        (b"y;x\n;\n", "no rows of data"),
        (bytes(range(256)) * 4, "neither text nor"),
        (bytes(100), "neither text nor"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old Excel workbook"),
        (b"<!DOCTYPE html>\n<p>Sign in</p>", "web page"),
        (b'[{"y": 1, "x": 2}]', "JSON"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R object"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), r"holds 2 files \['a.csv', 'b.csv'\]"),
        (zipped({"mimetype": b"", "content.xml": b""}), "Save it as xlsx"),
        (TEXT.decode().encode("utf-16")[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_table_is_named(saved, content, message):
    with pytest.raises(FileError, match=message):
        read(saved(content))


def test_a_wrong_name_is_refused_until_the_format_is_confirmed(saved):
    path = saved(TEXT, "study.dta")
    with pytest.raises(FileError, match=r'not a Stata file.*format="csv"'):
        read(path)
    pd.testing.assert_frame_equal(read(path, format="csv"), FRAME)
    pd.testing.assert_frame_equal(read(saved(TEXT, "export.xls")), FRAME)
    with pytest.raises(FileError, match="not an SPSS file"):
        read(path, format="sav")


def test_paths_that_lead_nowhere(saved, tmp_path):
    path = saved(TEXT)
    with pytest.raises(FileError, match=r"Did you mean 'study\.csv'"):
        read(tmp_path / "stduy.csv")
    with pytest.raises(FileError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(FileError, match="is a URL"):
        read(path.as_uri())
    with pytest.raises(FileError, match="not DataFrame"):
        read(FRAME)


@pytest.mark.parametrize(
    ("module", "head"),
    [
        ("pyreadstat", b"$FL2"),
        ("pyarrow.parquet", b"PAR1\x15"),
        ("openpyxl", None),
        ("python_calamine", b"\xd0\xcf\x11\xe0"),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, head):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingDependencyError, match=f"pip install {module.split('.')[0]}"):
        read(io.BytesIO(head or zipped({"xl/workbook.xml": b""})))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ";;"}, "one ASCII character"),
        ({"decimal": ";"}, "decimal="),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"header": 0}, "count from 1"),
        ({"encoding": "klingon"}, "not a text encoding"),
        ({"format": "parqet"}, "Did you mean 'parquet'"),
        ({"sheet": 1}, "does not apply"),
        ({"dayfirst": "no"}, "True or False"),
        ({"decimals": ","}, "Did you mean 'decimal'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        read_for(io.BytesIO(TEXT), "y ~ x", **options)


def test_columns_are_chosen_and_ordered(saved):
    path = saved("Y;odd;X\n1;1,234;2\n")
    assert read(path, columns=["x", "Y"]).to_dict("list") == {"x": [2], "Y": [1]}
    with pytest.raises(FileError, match=r"no column 'odds'.*'odd'"):
        read(path, columns=["odds"])


def test_a_repeated_header(saved):
    path = saved("y,x,x\n1,2,3\n")
    with pytest.warns(KRCDWarning, match="more than one column"):
        assert list(read(path)) == ["y", "x", "x.1"]
    assert list(read_for(path, "y ~ 1")) == ["y", "x", "x.1"]
    with pytest.raises(FileError, match=r"column 2.*column 3.*Rename"):
        read_for(path, "y ~ x")
