import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def text_of(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


DIALECTS = {
    "commas": {},
    "semicolons": {"sep": ";"},
    "decimal commas": {"sep": ";", "decimal": ","},
    "quoted decimal commas": {"decimal": ","},
    "tabs": {"sep": "\t"},
    "tabs and decimal commas": {"sep": "\t", "decimal": ","},
    "bars": {"sep": "|"},
    "spaces": {"sep": " ", "na_rep": "NA"},
    "all quoted": {"quoting": csv.QUOTE_ALL},
    "Windows": {"lineterminator": "\r\n"},
    "old Mac": {"lineterminator": "\r"},
    "points for missing": {"na_rep": "."},
    "NA for missing": {"na_rep": "NA"},
    "row names": {"index": True},
}
EDITS = {
    "title": lambda t: "Study of things, wave 2\n\n" + t,
    "padded title": lambda t: "Report,,,,,\n,,,,,\n" + t,
    "export details": lambda t: "# Source: clinic\nExported,2024-01-31\nRows,24\n" + t,
    "group names": lambda t: "Outcome,Exposure,,Other,,\n" + t,
    "declared separator": lambda t: "sep=,\n" + t,
    "empty trailing rows": lambda t: t + ",,,,,\n,,,,,\n\n\n",
    "empty rows within": lambda t: t.replace("\n", "\n,,,,,\n  \n", 3),
    "empty last column": lambda t: t.replace("\n", ",\n"),
    "separator after data rows": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "no last line end": str.rstrip,
    "code fence": lambda t: f"```csv\n{t}```\n",
    "spaces in the header": lambda t: t.replace("y,dose mg,", " y ,dose\xa0mg ,", 1),
    "decomposed accents": lambda t: t.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "DOS end mark": lambda t: t + "\x1a",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_the_clean_table(study, saved, dialect):
    same(read(saved(text_of(study, **DIALECTS[dialect]))), study)


@pytest.mark.parametrize("edit", EDITS)
def test_each_edit_gives_the_clean_table(study, saved, edit):
    same(read(saved(EDITS[edit](text_of(study)))), study)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(study, saved, encoding):
    same(read(saved(text_of(study, sep="\t").encode(encoding))), study)


def test_a_code_page_is_guessed_aloud_or_given(study, saved):
    path = saved(text_of(study).encode("cp1252"))
    with pytest.warns(KRCDWarning, match=r"cp1252.*'région'"):
        same(read(path), study)
    same(read(path, encoding="cp1252"), study)
    with pytest.raises(FileError, match="as utf-8"):
        read(path, encoding="utf-8")
    assert read(saved("y,g\n1,Дом\n".encode("cp1251")), encoding="cp1251")["g"][0] == "Дом"


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "año España Málaga León sí Córdoba niño Cádiz"),
        ("cp1252", "região São Paraná Goiás não Ceará Amapá Maranhão"),
        ("cp1252", "køn Århus Ærø Køge Næstved Helsingør"),
        ("cp1252", "unit °C µg £ m² m³"),
        ("cp1250", "płeć Łódź Kraków Gdańsk Poznań Wrocław mężczyzna śląskie"),
        ("cp1252", "name Søren Hélène Niccolò Þórður Müller Nuñez João Forlì Jyväskylä Ødegård"),
        ("cp1252", "regiões Simões Camões opções Belém"),
        ("cp1252", "põhjus Võru Jõgeva Põlva Pärnu"),
        ("cp1252", "bær Ísafjörður Þingeyri Mývatn Reykjavík Garðabær"),
        ("cp1252", "città Forlì Cantù Cefalù Nardò sì perché è"),
        ("cp1250", "město Příbram Děčín Třebíč Plzeň Přerov Kroměříž muž žena"),
        ("cp1250", "város Győr Gödöllő Pécs nő férfi Hódmezővásárhely"),
        ("cp1254", "şehir İstanbul Çankırı Eskişehir Muğla kadın Gümüşhane"),  # noqa: RUF001
        ("cp1251", "город Москва Казань Самара мужской женский Пермь Омск"),
        ("cp1253", "πόλη Αθήνα Πάτρα Λάρισα άνδρας γυναίκα Βόλος Χανιά"),
        ("cp932", "都道府県 東京 大阪 北海道 男性 女性 はい いいえ"),
        ("gbk", "城市 北京 上海 广州 男 女 深圳 重庆"),
        ("cp949", "도시 서울 부산 대구 남자 여자 인천 광주"),
    ],
    ids=lambda value: value if value.isascii() else "",
)
def test_other_code_pages_are_guessed_aloud(saved, encoding, words):
    name, *cells = words.split()
    frame = pd.DataFrame({"y": np.arange(len(cells)) / 2, name: cells})
    with pytest.warns(KRCDWarning, match=f'encoding="{encoding}" confirms the guess'):
        same(read(saved(text_of(frame).encode(encoding))), frame)


def test_one_stray_byte_does_not_split_a_category(saved):
    with pytest.warns(KRCDWarning):
        frame = read(saved("y,g\n1,Süd\n".encode() + "2,Süd\n".encode("cp1252")))
    assert list(frame["g"]) == ["Süd", "Süd"]


@pytest.mark.parametrize(
    "text",
    [
        '"","y","g"\n"1",1.5,"a"\n"2",NA,"b"\n',
        '"";"y";"g"\n"1";1,5;"a"\n"2";NA;"b"\n',
        '"y" "g"\n"1" 1.5 "a"\n"2" NA "b"\n',
        "   y   g\n 1.5   a\n  NA\tb  \n",
        "'y' 'g'\n1.5 a\n. b\n",
        "# y g\n1.5e+00 a\nnan b\n",
    ],
)
def test_tables_as_r_and_numpy_write_them(saved, text):
    same(read(saved(text)), pd.DataFrame({"y": [1.5, np.nan], "g": ["a", "b"]}))


def test_row_names_that_say_something_become_the_index(saved):
    frame = read(saved('"","y"\n"Fiat",1.5\n"Volvo",2\n'))
    same(frame, pd.DataFrame({"y": [1.5, 2]}, index=["Fiat", "Volvo"]))
    with pytest.warns(KRCDWarning, match="one name short"):
        assert list(read(saved("y\tx\n7\t1.5\t3\n9\t2\t4\n")).index) == [7, 9]


@pytest.mark.parametrize(
    "foot", ["Total,600,,,,9000000\n", "\nSource: clinic\nsecond line\n", "Note: draft,,,,,\n"]
)
def test_notes_and_totals_are_left_out_aloud(study, saved, foot):
    with pytest.warns(KRCDWarning, match="at the foot"):
        same(read(saved(text_of(study) + foot)), study)


@pytest.mark.parametrize(
    "text",
    [
        "id,y,x\nS1,1,2\nS2,3,4\nS3,,\n",
        "id,y,x\nS1,1,2\nS2,3,4\nNA,NA,NA\n",
        "id,y,x\nS1,,\nS2,3,4\nS3,5,6\n",
        "knee,y\nTotal,1\nPartial,2\nTotal,3\n",
        "knee,y\nTotal,1\nPartial,2\nNone,3\n",
        "state,y\nNY,1\nCA,2\nSD,3\n",
        "g,y\nnorth,1\nsouth,2\neast,not sure\n",
        "g,y\nnorth,refused\nsouth,2\neast,3\n",
        "g,h\nnorth,a\nsouth,b\neast,\n",
    ],
)
def test_sparse_and_wordy_observations_are_kept(saved, text):
    assert len(read(saved(text))) == 3


def test_an_unlabelled_total_is_pointed_out(saved):
    rows = "".join(f"{i},{i % 2}\n" for i in range(1, 13))
    with pytest.warns(KRCDWarning, match="78 is the sum"):
        read(saved(f"y,t\n{rows}78,6\n"))


@pytest.mark.parametrize("row", ["-,mg,,,,EUR", "Outcome,Daily dose,Home,Smokes?,Seen on,Pay"])
def test_a_row_of_units_or_questions_is_left_out_aloud(study, saved, row):
    with pytest.warns(KRCDWarning, match=r"row 2 .* header=2"):
        same(read(saved(text_of(study).replace("\n", f"\n{row}\n", 1))), study)


def test_files_joined_end_to_end(study, saved):
    same(read(saved(text_of(study[:9]) + text_of(study[9:]))), study)


def test_the_header_row_can_be_given_or_denied(saved):
    path = saved("1,2.5\n3,4.5\n5,6.5\n")
    with pytest.raises(FileError, match="header=1, or header=False"):
        read(path)
    same(read(path, header=False), pd.DataFrame({"V1": [1, 3, 5], "V2": [2.5, 4.5, 6.5]}))
    same(read(path, header=2), pd.DataFrame({"3": [5], "4.5": [6.5]}))
    with pytest.raises(FileError, match="past the last row"):
        read(path, header=9)


def test_years_and_letters_can_be_headers(saved):
    assert list(read(saved("land,2001,2002\nPeru,1.5,2\n"))) == ["land", "2001", "2002"]
    assert list(read(saved("Y,T,NA\n1,0,3\n2,1,4\n"))) == ["Y", "T", "NA"]


def test_the_formula_tells_a_title_from_the_header(saved):
    frame = read_for(saved("Study,wave two,final\n2024-01-31,3,4\ny,t,x\n1,0,3\n2,1,4\n"), "y ~ t")
    same(frame, pd.DataFrame({"y": [1, 2], "t": [0, 1], "x": [3, 4]}))


def test_one_column_and_an_unusual_separator(saved):
    same(read(saved("dose mg\n1,5\n2,25\n")), pd.DataFrame({"dose mg": [1.5, 2.25]}))
    same(read(saved("y:x\n1:2\n"), sep=":"), pd.DataFrame({"y": [1], "x": [2]}))


FILLER = "1.5,2,a\n" * 300  # longer than the sample that the layout is judged from


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FILLER + "1,5,2,a\n" + FILLER, "row 302 .* has 4 fields but the header has 3"),
        ("1,5,2,a\n" + FILLER, "row 2 .* has 4 fields"),
        (FILLER + "1.5,2", "cut short"),
        (FILLER + '1.5,2,"a', "never closed"),
        (FILLER + '1.5,2,"a\n1.5,2,b\n1.5,2,c"\n', "row 302 .* takes in the rows below"),
    ],
    ids=["long row", "long first row", "cut", "cut in quotes", "stray quotes"],
)
def test_broken_rows_are_refused(saved, rows, message):
    with pytest.raises(FileError, match=message):
        read(saved("y,x,g\n" + rows))


def test_a_short_row_is_never_padded_in_silence(saved):
    with pytest.warns(KRCDWarning, match=r"1 of 601 rows .* row 302"):
        read(saved("y,x,g\n" + FILLER + "1.5,2\n" + FILLER))
    with pytest.raises(FileError, match=r"row 3 .* has 2 fields"):
        read(saved("y x z\n1 2 3\n1 3\n4 5 6\n"))


def test_a_table_with_no_header_is_not_split_another_way(saved):
    with pytest.raises(FileError, match="no column names"):
        read(saved("1,New York,3\n2,New Delhi,4\n3,San Jose,5\n"))


def test_late_surprises_are_read_like_early_ones(saved):
    frame = read(saved("a;b;c\n" + "1;;7\n" * 300 + "2,5;None of it;1 200\n"))
    assert frame.iloc[-1].tolist() == [2.5, "None of it", 1200]


def test_long_columns_of_distinct_cells(saved):
    steps = np.r_[np.arange(5200), 0]
    frame = pd.DataFrame({"id": [f"S{i}" for i in steps], "y": steps / 4})
    frame["at"] = np.datetime64("2024-01-01", "us") + steps.astype("m8[s]")
    frame.loc[5100, ["id", "at"]] = [np.nan, pd.NaT]
    same(read(saved(text_of(frame, decimal=","))), frame)


NAMES = st.lists(
    st.from_regex(r"v[a-zé]{1,5}( x)?", fullmatch=True), min_size=4, max_size=4, unique=True
)
TEXT = st.text("abé漢 ,;|\t\"'\n", max_size=6).map(lambda middle: f"w{middle}z")
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
ROW = st.tuples(st.integers(-(2**62), 2**62), st.none() | FLOATS, st.none() | TEXT, st.booleans())


@pytest.mark.parametrize("dialect", DIALECTS)
@given(names=NAMES, rows=st.lists(ROW, max_size=8), wide=st.booleans())
def test_tables_round_trip(dialect, names, rows, wide):
    # One plain row: with nothing but 1,234 or nothing but gaps, a table is truly ambiguous.
    rows = [[np.nan if cell is None else cell for cell in row] for row in rows]
    frame = pd.DataFrame([*rows, [7, 0.25, "word", True]], columns=names)
    data = text_of(frame, **DIALECTS[dialect])
    if dialect == "old Mac":  # csv quotes only the line end that it writes
        data = text_of(frame).replace("\n", "\r")
    if dialect == "spaces":  # a tab is a space too
        data = text_of(frame, **DIALECTS[dialect], quoting=csv.QUOTE_NONNUMERIC)
    same(read(io.BytesIO(data.encode("utf-16" if wide else "utf-8"))), frame)


@pytest.mark.parametrize("dialect", ["commas", "decimal commas", "quoted decimal commas"])
def test_floats_come_back_to_the_last_bit(saved, dialect):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(1500, 2)) * 10.0 ** rng.integers(-30, 30, (1500, 2)))
    found = read(saved(text_of(frame.set_axis(["y", "x"], axis=1), **DIALECTS[dialect])))
    np.testing.assert_array_equal(found.to_numpy(), frame.to_numpy())
