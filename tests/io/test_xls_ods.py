import datetime as dt
import io
import zipfile

import pandas as pd
import pytest
from writers import write_ods, write_xls

from krcd.data.files import xls_ods
from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning

pytest.importorskip("python_calamine")

TABLE = [["y", "x"], [1.5, 2], [2.5, 3]]
formats = pytest.mark.parametrize("write", [write_xls, write_ods])


def handmade(*rows):
    """An ods file from its rows' XML, as LibreOffice spells what the writers here cannot."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="a">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return io.BytesIO(stream.getvalue())


def word(text, more=""):
    opening = f'<table:table-cell office:value-type="string" {more}>'
    return f"{opening}<text:p>{text}</text:p></table:table-cell>"


def typed(kind, attribute, value, more=""):
    return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{value}" {more}/>'


ONE = typed("float", "value", 1)


@formats
def test_a_table_under_a_title(study, saved, write):
    rows = [list(study), *study.astype(object).where(study.notna(), None).to_numpy().tolist()]
    data = write(a=[[], ["Report"], [], *([None, *row] for row in rows)])
    name = "a.xls" if write is write_xls else "a.ods"
    for found in (read(saved(data, name)), read(io.BytesIO(data), header=4)):
        pd.testing.assert_frame_equal(found, study, check_exact=True)


@formats
def test_sheets_are_chosen_as_in_xlsx(write):
    data = write(notes=[["Read me"]], empty=[], men=TABLE, women=[["y", "z"], [1, 2]])
    with pytest.raises(FileError, match=r"\['men', 'women'\].*sheet="):
        read(io.BytesIO(data))
    assert list(read(io.BytesIO(data), sheet=4)) == ["y", "z"]
    assert list(read_for(io.BytesIO(data), "y ~ x")["x"]) == [2, 3]


@formats
def test_empty_cut_and_misnamed_workbooks(saved, write):
    with pytest.raises(FileError, match="it is empty"):
        read(io.BytesIO(write(a=[])))
    data = write(a=[*TABLE, *([i / 7, i] for i in range(600))])
    for size in range(100, len(data) - 30, len(data) // 40):
        with pytest.raises(FileError, match="cut short"):
            read(io.BytesIO(data[:size]))
    with pytest.raises(FileError, match="not delimited text"):
        read(saved(data, "a.csv"))


def test_merged_cells_and_durations_in_xls():
    xlwt = pytest.importorskip("xlwt")
    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    sheet.write(1, 1, "site")
    sheet.write(1, 2, "stay")
    sheet.write_merge(2, 3, 1, 1, "north")
    for row, days in enumerate([0.25, 1.25], 2):
        sheet.write(row, 2, days, xlwt.easyxf(num_format_str="[h]:mm"))
    book.save(stream)
    found = read(io.BytesIO(stream.getvalue()))
    assert found.to_dict("list") == {"site": ["north", "north"], "stay": [0.25, 1.25]}


@pytest.mark.parametrize("formula", [False, True])
def test_an_error_in_xls_is_missing_with_a_warning(formula):
    xlwt = pytest.importorskip("xlwt")
    book, stream = xlwt.Workbook(), io.BytesIO()
    for title in ("sound", "failed"):
        sheet = book.add_sheet(title)
        for i, row in enumerate([*TABLE, [3.5]]):
            for j, value in enumerate(row):
                sheet.write(i, j, value)
    if formula:
        sheet.write(3, 1, xlwt.Formula("1/0"))
    else:
        sheet.row(3).set_cell_error(1, "#DIV/0!")
    book.save(stream)
    # xlwt stores no result for a formula, so it is given the one that Excel would store.
    data = stream.getvalue().replace(b"\3\0\0\0\0\0\xff\xff", b"\2\0\7\0\0\0\xff\xff")
    assert list(read(io.BytesIO(data), sheet="sound")["x"].fillna(0)) == [2, 3, 0]
    with pytest.warns(KRCDWarning, match="'x', '#DIV/0!' was read as missing"):
        assert list(read(io.BytesIO(data), sheet="failed")["x"].fillna(0)) == [2, 3, 0]


def test_merged_cells_durations_and_times_in_ods():
    def time(value):
        return typed("time", "time-value", value)

    found = read(
        handmade(
            word("site") + word("stay") + word("at") + word("n"),
            word("north", 'table:number-rows-spanned="2"') + time("PT06H00M00S") * 2 + ONE,
            "<table:covered-table-cell/>" + time("PT126H00M00S") + time("PT09H30M00S") + ONE,
        )
    )
    assert list(found["site"]) == ["north", "north"]
    assert list(found["stay"]) == [0.25, 5.25]
    assert list(found["at"]) == [str(dt.time(6)), str(dt.time(9, 30))]


def test_formulas_in_ods():
    head = word("y") + word("x")
    computed = ONE + typed("float", "value", 2, 'table:formula="of:=[.A2]*2"')
    failed = ONE + word("#DIV/0!", 'table:formula="of:=1/0" office:string-value=""')
    with pytest.warns(KRCDWarning, match="'#DIV/0!' was read as missing"):
        assert list(read(handmade(head, computed, failed))["x"].fillna(0)) == [2, 0]
    with pytest.raises(FileError, match="'x' holds the formula '=1"):
        read(handmade(head, computed, ONE + '<table:table-cell table:formula="of:=1+1"/>'))


def test_a_note_in_the_last_column_of_an_ods_sheet(monkeypatch):
    def far(gap, cell):
        return f'<table:table-cell table:number-columns-repeated="{gap}"/>{cell}'

    widths, table = [], xls_ods.sheet_table
    monkeypatch.setattr(
        xls_ods, "sheet_table", lambda *given: widths.append(len(given[1][0])) or table(*given)
    )
    two = typed("float", "value", 2)
    rows = [ONE + two + far(16381, word("note")), two + ONE + far(998, two) + far(15383, "")]
    frame = read(handmade(word("y") + word("x"), *rows, ONE * 2))
    expected = {"y": [1, 2, 1], "x": [2, 1, 1], "V1001": [0, 2, 0], "V16384": ["note", 0, 0]}
    assert frame.astype(object).where(frame.notna(), 0).to_dict("list") == expected
    assert widths == [4]
