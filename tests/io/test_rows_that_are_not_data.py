import numpy as np
import pandas as pd
import pytest

from krcd.data.files.reader import read
from krcd.errors import KRCDWarning


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1000, 9000, (30, 3)), columns=["y", "t", "x"])
    frame.insert(0, "area", [f"Area {i}" for i in range(30)])
    return frame


@pytest.fixture
def answers():
    rng = np.random.default_rng(0)
    levels = {"Q1": ["Yes", "No"], "Q2": ["Yes", "No"], "Q3": ["Town", "City", "Farm"]}
    frame = pd.DataFrame({name: rng.choice(words, 40).tolist() for name, words in levels.items()})
    frame.insert(0, "Start", np.datetime64("2022-01-01", "us") + np.arange(40).astype("m8[D]"))
    return frame


def under_header(frame, *rows):
    header, body = frame.to_csv(index=False, lineterminator="\n").split("\n", 1)
    return "\n".join([header, *rows, body])


def check_left_out(path, expected, message):
    with pytest.warns(KRCDWarning, match=message):
        pd.testing.assert_frame_equal(read(path), expected)


@pytest.mark.parametrize("row", ["1,2,3,4", "(1),(2),(3),(4)", "A,1,2,3", ",1,2,3", "1,2,3,4=2+3"])
def test_a_row_of_column_numbers(areas, saved, row):
    check_left_out(saved(under_header(areas, row)), areas, "row 2 .* column numbers")


def test_column_numbers_over_nothing_but_numbers(areas, saved):
    frame = areas[["y", "t", "x"]]
    check_left_out(saved(under_header(frame, "1,2,3")), frame, "column numbers")


def test_answers_that_happen_to_count_are_kept(saved):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1, 6, (30, 4)), columns=["id", "a", "b", "c"])
    frame["id"] = np.arange(2, 32)
    assert len(read(saved(under_header(frame, "1,2,3,4")))) == 31


@pytest.mark.parametrize("title", ["Total", "All areas", "Ruritania", ""])
def test_a_total_on_top(areas, saved, title):
    row = ",".join([title, *(str(areas[name].sum()) for name in "ytx")])
    check_left_out(saved(under_header(areas, row)), areas, "it holds totals")


def test_a_total_on_top_that_is_rounded_or_of_rates(areas, saved):
    row = f'All,"{areas["y"].sum() + 3:,}.0",,5000'
    with pytest.warns(KRCDWarning, match="it holds totals"):
        assert read(saved(under_header(areas, row))).to_dict() == areas.to_dict()
    check_left_out(saved(under_header(areas, "Total,5000,5000,5000")), areas, "it holds totals")


def test_a_first_row_that_may_be_an_observation_is_kept(areas, saved):
    assert len(read(saved(under_header(areas, "Total Energies,5000,5000,5000")))) == 31
    assert len(read(saved(under_header(areas.assign(area="Partial"), "Total,5000,1,2")))) == 31
    with pytest.warns(KRCDWarning, match="is the sum of the rows below"):
        assert len(read(saved(under_header(areas, f"Big,{areas['y'].sum()},5000,5000")))) == 31


QUESTIONS = "Start Date,Did you vote?,Did you get a letter?,Where do you live?"
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{i}""}}"' for i in range(4))


@pytest.mark.parametrize(
    "rows", [[QUESTIONS, IMPORT_IDS], [QUESTIONS], [IMPORT_IDS], [",Response,Response,Response"]]
)
@pytest.mark.parametrize("first", [0, 1])
def test_a_survey_tools_rows_over_text_answers(answers, saved, rows, first):
    frame = answers.iloc[:, first:]
    rows = [row.split(",", first)[-1] for row in rows]
    check_left_out(saved(under_header(frame, *rows)), frame, "questions")


@pytest.mark.parametrize("row", ["Unsure,Unsure,Boat", "Why do you ask?,Yes,A boat on the river"])
def test_a_first_respondent_with_rare_answers_is_kept(answers, saved, row):
    assert len(read(saved(under_header(answers.iloc[:, 1:], row)))) == 41
