import importlib.util
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from krcd.number_format import format_df, format_level, format_number, format_pvalue
from krcd.present.formats.plain import plain


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.04321, "0.0432"), (1, "1.0000"), (0.00004, "4.0e-05"), (0, "<1e-300"), (np.nan, "n/a")],
)
def test_pvalues(value, text):
    assert format_pvalue(value) == text


@given(st.floats(1e-300, 1))
def test_a_pvalue_is_never_rounded_to_zero(value):
    assert float(format_pvalue(value)) == pytest.approx(value, rel=0.051, abs=0)


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_numbers_keep_four_digits_in_a_short_field(value):
    assert float(format_number(value)) == pytest.approx(value, rel=5.1e-4, abs=0)
    assert len(format_number(value)) <= 11


def test_other_figures():
    assert [format_number(v) for v in (9.99996, -0.0, 12345.6)] == ["10.00", "0", "12346"]
    assert [format_df(df) for df in (4, (1, 423), 7.26, None)] == ["4", "1, 423", "7.3", ""]
    assert [format_level(alpha) for alpha in (0.07, 0.001)] == ["7%", "0.1%"]


def test_plain_gives_strict_json():
    value = {
        np.int64(1): (np.float32(0.5), np.bool_(True), np.str_("a"), np.array(2)),
        "gaps": [np.nan, -np.inf, pd.NA, pd.NaT, None],
        "matrix": np.eye(2, dtype=int),
        "series": pd.Series([1, None], dtype="Int64"),
        "frame": pd.DataFrame({"n": [1], "p": [np.nan]}),
    }
    assert json.dumps(plain(value), allow_nan=False) == (
        '{"1": [0.5, true, "a", 2], "gaps": [null, null, null, null, null], '
        '"matrix": [[1, 0], [0, 1]], "series": [1, null], "frame": [{"n": 1, "p": null}]}'
    )
    with pytest.raises(TypeError, match="object"):
        plain(object())


def test_benchmarks_rewrite_only_their_own_block(tmp_path):
    path = Path(__file__).parents[2] / "benchmarks" / "tables.py"
    spec = importlib.util.spec_from_file_location("tables", path)
    tables = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(tables)
    page, other = tmp_path / "page.md", "\nprose\n<!-- table: b -->\nkept\n<!-- end -->\n"
    page.write_text("<!-- table: a -->\nold\n<!-- end -->" + other)
    tables.write(page, "a", tables.markdown(["|z|"], [[r"\1"]]))
    block = "| \\|z\\| |\n| ----- |\n| \\1    |"
    assert page.read_text() == f"<!-- table: a -->\n\n{block}\n\n<!-- end -->" + other
    page.write_text("<!-- table: a -->\nno end" + other)
    with pytest.raises(ValueError, match="table: a"):
        tables.write(page, "a", "new")
