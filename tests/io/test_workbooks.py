import datetime as dt
import io

import pandas as pd
import pytest

from krcd.data.files import cells
from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning

openpyxl = pytest.importorskip("openpyxl")

TABLE = [["y", "x"], [1.5, 2], [2.5, 3]]


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    stream = io.BytesIO()
    book.save(stream)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("corner", [{}, {"startrow": 3, "startcol": 2}, {"index": True}])
def test_a_table_anywhere_on_the_sheet(study, tmp_path, corner):
    study["y"] = study["y"].round(10)  # openpyxl writes 16 digits
    study.to_excel(tmp_path / "a.xlsx", **{"index": False, **corner})
    pd.testing.assert_frame_equal(read(tmp_path / "a.xlsx"), study, check_exact=True)


def test_titles_notes_and_totals():
    rows = [["Report"], [], *TABLE, ["Total", 5], [], ["Drawn up in May"]]
    with pytest.warns(KRCDWarning, match=r"row 6 .* and 1 more"):
        assert read(workbook(a=rows)).to_dict("list") == {"y": [1.5, 2.5], "x": [2, 3]}


def test_numbers_and_dates_stored_as_text():
    rows = [["y", "day"], [1.234, dt.date(2024, 1, 30)], ["2,5", "31/01/2024"]]
    frame = read(workbook(a=rows))
    assert list(frame["y"]) == [1.234, 2.5]
    assert list(frame["day"]) == [pd.Timestamp("2024-01-30"), pd.Timestamp("2024-01-31")]
    with pytest.raises(FileError, match="'1,234' could be"):
        read(workbook(a=[["y", "x"], [0.5, 1], ["1,234", 2]]))


def test_the_sheet_with_the_table_is_found():
    codebook = [["name", "meaning"], ["y", "outcome"], ["x", "dose"]]
    found = read(workbook(notes=[["Read me"]], empty=[], data=TABLE, codebook=codebook))
    assert list(found) == ["y", "x"]
    other = [["a", "b"], [1, 2]]
    assert list(read_for(workbook(other=other, data=TABLE), "Y ~ X")) == ["Y", "X"]


def test_two_tables_need_a_choice():
    sheets = {"men": TABLE, "women": TABLE[:2]}
    with pytest.raises(FileError, match=r"\['men', 'women'\].*sheet="):
        read_for(workbook(**sheets), "y ~ x")
    assert [len(read(workbook(**sheets), sheet=s)) for s in ("Women", 2, "1")] == [1, 1, 2]
    with pytest.raises(FileError, match="Did you mean 'women'"):
        read(workbook(**sheets), sheet="woman")
    with pytest.raises(FileError, match="counted from 1"):
        read(workbook(**sheets), sheet=0)


def test_cells_merged_down_a_column_share_their_value():
    rows = [["site", "y"], ["north", 1], [None, 2], [None, 3]]
    assert list(read(workbook(merge="A2:A3", a=rows))["site"].fillna("")) == ["north", "north", ""]


def test_a_formula_with_no_result_is_not_taken_for_a_gap():
    rows = [["y", "x", "z"], [1, 2, 4], [2, 3, "=B3*2"]]
    with pytest.raises(FileError, match=r"Column 'z' holds the formula '=B3\*2'"):
        read(workbook(a=rows))
    assert list(read_for(workbook(a=rows), "y ~ x")["x"]) == [2, 3]


def test_empty_cut_and_misnamed_workbooks(saved):
    with pytest.raises(FileError, match="it is empty"):
        read(workbook(a=[]))
    with pytest.raises(FileError, match="no rows of data"):
        read(workbook(a=TABLE[:1]))
    data = workbook(a=TABLE).read()
    with pytest.raises(FileError, match="cut short"):
        read(saved(data[: len(data) // 2], "a.xlsx"))
    with pytest.raises(FileError, match=r'looks like an Excel workbook.*format="xlsx"'):
        read(saved(data, "a.csv"))


@pytest.mark.parametrize("marks", [{}, {"sep": ";", "decimal": ","}])
def test_csv_text_in_one_column_is_split(study, marks):
    lines = [[line] for line in study.to_csv(index=False, **marks).splitlines()]
    with pytest.warns(KRCDWarning, match="holds delimited text, which was split"):
        pd.testing.assert_frame_equal(read(workbook(a=lines)), study, check_exact=True)


def test_a_formula_finds_csv_text_below_a_title_on_a_later_sheet():
    book = workbook(
        about=[["Read me"], ["Wave 2"]], a=[["Report"], [], ["y;x"], ["1,5;2"], ["2;3"]]
    )
    with pytest.warns(KRCDWarning, match="was split"):
        assert read_for(book, "y ~ x").to_dict("list") == {"y": [1.5, 2], "x": [2, 3]}


def test_csv_text_that_was_split_at_its_decimal_commas_is_refused():
    with pytest.raises(FileError, match=r"row 2 .* was split at another mark"):
        read(workbook(a=[["y;x"], [1, "5;2", 5], [2, "5;3", 25]]))


def test_a_comma_alone_is_no_csv():
    assert read(workbook(a=[["weight, kg"], ["71,5"], ["80,25"]])).iloc[1, 0] == 80.25
    assert read(workbook(a=[["name"], ["Lee, Al"], ["Roy, Jo"]])).iloc[1, 0] == "Roy, Jo"


@pytest.mark.parametrize("merge", [None, "A3:A4"])
@pytest.mark.parametrize("row", [0, 1, 3])
def test_a_note_in_the_last_column_adds_one_column(merge, row, monkeypatch):
    rows = [{1: "y", 2: "x"}, *({1: 1.5 * i, 2: 7 - i * i} for i in range(30))]
    rows[row][16384] = "note"
    widths = []
    monkeypatch.setattr(
        cells, "without_total_on_top", lambda raw, *_: widths.append(len(raw)) or raw
    )
    frame = read(workbook(merge, a=rows))
    assert list(frame) == ["y", "x", "V16384" if row else "note"]
    assert list(frame.x) == [7 - i * i for i in range(30)]
    assert widths == [3]


def test_columns_beyond_a_wide_gap_keep_their_numbers():
    frame = read(workbook(a=[{1: 1, 3: 2, 500: 3}, {1: 4, 3: 5, 500: 6}]), header=False)
    assert list(frame) == ["V1", "V2", "V3", "V500"]
    assert list(frame.V500) == [3, 6]


def test_a_merged_cell_fills_rows_that_end_before_it():
    rows = [["y", "site"], [1, "north"], [2], [3, "south"]]
    assert list(read(workbook(merge="B2:B3", a=rows)).site) == ["north", "north", "south"]
