import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning


def column(*cells, beside="1", sep="\t", **options):
    rows = [f"other{sep}x", *(f'{beside}{sep}"{cell}"' for cell in cells)]
    found = read(io.BytesIO("\n".join(rows).encode()), **options)["x"]
    return [None if pd.isna(value) else value for value in found]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1\u202f234,5", "1\xa0000"], [1234.5, 1000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["\u22121.5", "(2.5)", "3.5-", "+4"], [-1.5, -2.5, -3.5, 4]),
        (["\uff11\uff0e\uff15", "1E3", ".5", "-inf"], [1.5, 1000, 0.5, -np.inf]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["12 mg", "3.5mg"], [12, 3.5]),
        (["12.3%", "7 %"], [0.123, 0.07]),
        (["1,5", "2.5"], [1.5, 2.5]),
        (["1", ".", "NA", "", ".a", "n/a", "#N/A"], [1] + [None] * 6),
        (["TRUE", "false", ""], [True, False, None]),
    ],
)
def test_spellings_of_numbers(cells, expected):
    assert column(*cells) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["1A", "2A"],
        ["1st", "2nd"],
        ["18-24", "25-34"],
        ["1.2.10", "1.3.11"],
        ["T", "F"],
        ["Placebo", "10 mg", "20 mg"],
        ["1 Yes", "1 Yes", "2 No"],
    ],
)
def test_codes_stay_text(cells):
    assert column(*cells) == cells


@pytest.mark.parametrize("stray", ["about 3", "<0.1", "2 g", "10²", "1_000", "1,23,4"])
def test_a_stray_word_stays_and_the_numbers_become_plain(stray):
    assert column("1,5", "2,5", stray, "NA") == ["1.5", "2.5", stray, None]


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_a_comma_that_could_be_either_mark_is_refused(sep):
    message = "column 'x', '1,234' could be 1.234 or 1234.*decimal=\",\".*thousands=\",\""
    with pytest.raises(FileError, match=message):
        column("1,234", "987", sep=sep)
    assert column("1,234", "987", sep=sep, decimal=",") == [1.234, 987]
    assert column("1,234", "987", sep=sep, thousands=",") == [1234, 987]


def test_a_point_that_could_be_either_mark_is_refused():
    with pytest.raises(FileError, match=r"'1\.234' could be"):
        column("1.234", "2.000", sep=";")
    with pytest.raises(FileError, match=r"'1\.000' could be"):
        column("1.000", "987")
    assert column("1.234", "987", sep=";", thousands=".") == [1234, 987]
    assert column("1.234", "987", sep=",") == [1.234, 987]


def test_other_columns_settle_the_mark():
    assert column("1,234", beside="0.5") == [1234]
    assert column("1,234", beside="0,5") == [1.234]
    assert column("1.234", beside="0,5") == [1234]
    with pytest.warns(KRCDWarning, match="'1,3' was read as a number with a decimal comma"):
        column("1,3", "2", beside="0.5")


def beside_choices(cells, sep, choices=("1", "2", "1,2", "1,3")):
    frame = pd.DataFrame({"x": cells, "news": choices})
    return io.BytesIO(frame.to_csv(sep=sep, index=False).encode())


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize("choices", [("1", "2", "1,2", "3,1"), ("1,2", "2,14", "1,99", "")])
def test_a_list_of_choices_proves_no_decimal_comma(sep, choices):
    incomes = ["48,772", "51,300", "9,100", "62,004"]
    with pytest.raises(FileError, match=r"'48,772' could be 48\.772 or 48772"):
        read_for(beside_choices(incomes, sep, choices), "x ~ 1")
    found = read_for(beside_choices(incomes, sep, choices), "x ~ 1", thousands=",")
    assert list(found["x"]) == [48772, 51300, 9100, 62004]


def test_a_list_of_choices_changes_no_decimal_and_is_pointed_out_if_used():
    cells = ["1.234", "2.345", "7.000", "3.500"]
    assert list(read_for(beside_choices(cells, ","), "x ~ 1")["x"]) == [1.234, 2.345, 7, 3.5]
    with pytest.warns(KRCDWarning, match="'1,2' .* may be a list of choices"):
        read_for(beside_choices([1, 2, 3, 4], ","), "x ~ news")


def test_the_columns_in_use_settle_the_mark_before_others_do():
    text = b'pay,y,other\n"48,772",0.5,"71,5"\n"9,100",1.25,"68,3"\n'
    assert list(read_for(io.BytesIO(text), "y ~ pay")["pay"]) == [48772, 9100]
    text = text.replace(b"0.5", b"0").replace(b"1.25", b"1")
    with pytest.warns(KRCDWarning, match="read as 48.772, only because of the numbers in 'other'"):
        assert list(read_for(io.BytesIO(text), "y ~ pay")["pay"]) == [48.772, 9.1]


def test_an_option_that_contradicts_the_cells_is_refused():
    with pytest.raises(FileError, match=r"'0\.5' is not a number with decimal"):
        column("0.5", decimal=",")


@pytest.mark.parametrize("sep", [",", "\t"])
def test_long_identifiers_stay_distinct(sep):
    assert column(2**53 + 1, 2**53, "", sep=sep) == [2**53 + 1, 2**53, None]
    assert column(10**25, 10**25 + 1, sep=sep) == [str(10**25), str(10**25 + 1)]


@pytest.mark.parametrize("gap", ["-", "None", "#DIV/0!"])
def test_a_doubtful_gap_is_missing_aloud(gap):
    with pytest.warns(KRCDWarning, match="was read as missing"):
        assert column("1", gap) == [1, None]
    assert column("1", gap, na_values=gap) == [1, None]


def test_missing_codes():
    assert column("1.5", "-99.0", "refused", na_values=[-99, "refused"]) == [1.5, None, None]
    assert column("1 000", "-99.0", na_values="-99") == [1000, None]
    assert column("1", "2", na_values={"other": 1}) == [1, 2]
    assert column("1", "2", na_values={"X": [1]}) == [None, 2]
    with pytest.raises(FileError, match=r"no column 'othr'.*'other'"):
        column("1", na_values={"othr": 1})


def test_words_in_a_text_column():
    assert column("None", "Mild", "-", "NA", ".", "") == ["None", "Mild", "-", None, None, None]
    assert column("N/A", "Mild", "", na_values="") == ["N/A", "Mild", None]


def test_namibia():
    with pytest.raises(FileError, match=r"column 'x', 'NA' .*'ZA'.*na_values="):
        column("ZA", "NA")
    assert column("ZA", "NA", na_values="") == ["ZA", "NA"]
    assert column("ZA", "NA", na_values="NA") == ["ZA", None]
    assert column("ZA", "NA", "") == ["ZA", "NA", None]
    assert list(read(io.BytesIO(b"y,x\n1,ZA\n,NA\n2,BW\n"))["x"]) == ["ZA", "NA", "BW"]
    with pytest.warns(KRCDWarning, match="'NA' was read as missing"):
        assert read(io.BytesIO(b"y,x\n1,NY\nNA,NA\n2,CA\n"))["x"].isna().sum() == 1


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y"),
        *("%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ"),
    ],
)
def test_spellings_of_dates(spelling):
    dates = [pd.Timestamp("2024-01-31"), pd.Timestamp("1999-02-03")]
    assert column(*(date.strftime(spelling) for date in dates), "") == [*dates, None]


@pytest.mark.parametrize("gaps", [0, 7])
@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%Y-%m-%dT%H:%M:%S.%f}Z",
        "{0:%m/%d/%Y %I:%M:%S.%f %p}",
        "{0.day} {0:%B %Y}, {0.hour}:{0:%M:%S.%f}",
    ],
)
def test_long_columns_of_times_agree_with_python(spelling, gaps):
    rng = np.random.default_rng(0)
    ticks = rng.integers(-(10**16), 10**16, 33_000)
    expected = [dt.datetime(1970, 1, 1) + dt.timedelta(microseconds=t) for t in ticks.tolist()]
    expected[9000 : 9000 + gaps] = [None] * gaps
    assert column(*(spelling.format(time) if time else "" for time in expected)) == expected


def test_time_zones_become_utc():
    cells = ["2024-01-31T12:00:00+02:00", "2024-01-31T06:30:00-03:30", "2024-01-31 10:00"]
    assert column(*cells) == [pd.Timestamp("2024-01-31 10:00")] * 3
    assert column(*cells[:2]) == [pd.Timestamp("2024-01-31 10:00")] * 2


def test_the_order_of_day_and_month_is_never_guessed():
    with pytest.raises(FileError, match=r"column 'x', '01/02/2024' .* dayfirst=True"):
        column("01/02/2024")
    assert column("01/02/2024", dayfirst=True) == [pd.Timestamp("2024-02-01")]
    assert column("01/02/2024", dayfirst=False) == [pd.Timestamp("2024-01-02")]
    with pytest.raises(FileError, match="day first in '31/01/2024' and the month first"):
        column("31/01/2024", "01/31/2024")


@pytest.mark.parametrize(
    "stray",
    ["2024-02-30", "2100-02-29", "2024-13-01", "2024-01-31 25:00", "pending", "später" * 20],
)
def test_a_stray_among_dates_is_refused(stray):
    with pytest.raises(FileError, match=f"'{stray}' is not one"):
        column("2024-01-31", "2024-02-01", stray)


def test_a_doubtful_century_is_pointed_out():
    with pytest.warns(KRCDWarning, match="2055"):
        column("31/01/55")


@pytest.mark.parametrize(
    "time", ["47:00 PM", "13:00 AM", "10:30:99", "10:30:60", "10:00+25:00", "10:00+01:75"]
)
def test_a_time_that_no_clock_shows_is_refused(time):
    with pytest.raises(FileError, match="holds dates, but '2020-01-02 "):
        column("2020-01-01 10:30", f"2020-01-02 {time}", "2020-01-03 10:00")


@pytest.mark.parametrize(
    ("time", "hours"), [("12:00 AM", 0), ("12:00 PM", 12), ("13:00 PM", 13), ("23:59:60", 24)]
)
def test_times_at_the_edge_of_what_a_clock_shows(time, hours):
    found = column(f"2016-12-31 {time}", "2017-01-02 10:00")[0]
    assert found == pd.Timestamp("2016-12-31") + pd.Timedelta(hours=hours)
