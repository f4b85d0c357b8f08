import csv
import io
import pickle
from collections import Counter
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from krcd.present.formats.document import Document
from krcd.present.formats.escape import escape_csv, escape_latex, printable
from krcd.present.formats.table import Table
from krcd.present.formats.text import width

AWKWARD = "<b>dose</b> $x_1$ & 5%"


def everywhere(name):
    table = Table([name, "z"], [[name, "-1.5"]], caption=name, note=name)
    return Document(name, [(name, name)], [table], [name])


def test_it_is_a_statsmodels_summary():
    document = everywhere("dose")
    assert isinstance(document, Summary)
    assert all(isinstance(table, SimpleTable) for table in document.tables)
    assert document.tables[1].data == [["dose", "z"], ["dose", "-1.5"]]
    assert str(document) == repr(document) == document.as_text()
    assert document._repr_html_() == document.as_html()
    assert document._repr_latex_() == document.as_latex()
    assert pickle.loads(pickle.dumps(document)).as_text() == document.as_text()


def test_users_can_add_text_and_tables():
    document = Document("Title", [], [], ["First."])
    document.add_extra_txt(["Second."])
    document.tables.append(SimpleTable([["mine"]]))
    for output in (document.as_text, document.as_html, document.as_latex, document.as_csv):
        assert all(part in output() for part in ("First.", "Second.", "mine"))


def test_facts_fill_two_columns_and_figures_align_right():
    table = Table(["", "z", "word"], [["a", "1.25", "x"], ["b", "-10.25", "long"]])
    lines = Document("T", [("A", "1"), ("B", "2"), ("C", "3")], [table]).as_text().splitlines()
    assert [line.split() for line in lines[2:4]] == [["A:", "1", "C:", "3"], ["B:", "2"]]
    assert lines[7].index(".") == lines[8].index(".")
    assert lines[7].index("x") == lines[8].index("long")


names = st.text("abcé名 ", max_size=200)


@given(st.data(), st.integers(1, 14))
def test_any_names_fit_80_columns_and_lose_nothing(data, columns):
    row = st.lists(names | st.just("123456.789"), min_size=columns, max_size=columns)
    header, rows = data.draw(row), data.draw(st.lists(row, max_size=3))
    facts = data.draw(st.lists(st.tuples(names, names), max_size=4))
    title, caption, note, paragraph = (data.draw(names) for _ in range(4))
    text = Document(title, facts, [Table(header, rows, caption, note)], [paragraph]).as_text()
    assert max(map(width, text.splitlines())) <= 80
    given_text = [title, caption, note, paragraph, *header, *sum(rows, []), *sum(facts, ())]  # noqa: RUF017
    assert not Counter("".join(given_text).replace(" ", "")) - Counter(text)


def test_a_table_of_many_columns_splits_into_panels_with_whole_numbers():
    figures = [f"{1000000 + i}.125" for i in range(12)]
    text = Document("T", [], [Table(["", *"abcdefghijkl"], [["row", *figures]])]).as_text()
    assert max(map(len, text.splitlines())) == 80
    assert text.count("row") > 1
    assert set(figures) <= set(text.split())


def test_html_shows_names_as_typed():
    tags, texts = set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(everywhere(AWKWARD).as_html())
    assert "b" not in tags
    assert sum(AWKWARD in text for text in texts) == 8
    assert "<b>" not in everywhere(AWKWARD).tables[1].as_html()


def test_latex_shows_names_as_typed():
    typed = r"\textless{}b\textgreater{}dose\textless{}/b\textgreater{} \$x\_1\$ \& 5\%"
    assert everywhere(AWKWARD).as_latex().count(typed) == 8
    assert escape_latex(r"[a]--\x{~}") == r"{[}a{]}-{}-\textbackslash{}x\{\textasciitilde{}\}"


@pytest.mark.parametrize("name", ["=A1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "-1+2"])
def test_csv_keeps_formulas_as_text(name):
    cells = [cell for row in csv.reader(io.StringIO(everywhere(name).as_csv())) for cell in row]
    assert cells.count("'" + printable(name)) == 8
    assert "-1.5" in cells


@pytest.mark.parametrize("cell", ["-1.5", "-2e-07", "-.5", "+3", 'a, "b"', "a;=1", AWKWARD])
def test_csv_leaves_numbers_and_plain_text_alone(cell):
    assert next(csv.reader([escape_csv(cell)])) == [cell]


def test_control_characters_do_not_reach_the_terminal():
    text = everywhere("a\x1b[2Jb\nc").as_text()
    assert "\x1b" not in text
    assert text.count(r"a\x1b[2Jb c") == 8


def test_a_ragged_table_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        Table(["a", "b"], [["1"]])


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_the_lead_comes_between_the_title_and_the_tables(form):
    table = Table(["", "z"], [["Row", "1"]])
    document = Document("Title", [("Fact", "1")], [table], ["Last"], lead=["First", "", "Second"])
    output = getattr(pickle.loads(pickle.dumps(document)), form)()
    parts = ["Title", "First", "Second", "Fact", "Row", "Last"]
    assert all(output.count(part) == 1 for part in parts)
    assert sorted(parts, key=output.index) == parts


@pytest.mark.parametrize("name", ["dose", "a treatment whose name is longer than any row's label"])
def test_wide_figures_close_up_before_a_rows_label_wraps(name):
    figures = ["-0.02521", "-0.02513", "-8.277e-05", "3.104e-05", "-12.667", "7.7e-12", "3.1e-10"]
    header = [name, "KLS", "HKLS", "diff", "std err", "z", "P>|z|", "Bonf. p"]
    rows = [["2.1 above expected", *figures[:1], "0.025", *figures[2:]]]
    lines = Document("T", [], [Table(header, rows)]).as_text().splitlines()
    assert lines[-2].split() == " ".join(rows[0]).split()
    assert max(map(len, lines)) == 80
