"""A term is its values, and whatever is not used is accounted for."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.from_formula import study_from_formula
from krcd.data.notes import check_options_used
from krcd.errors import DataError, FormulaError, KRCDWarning, OptionError

N = 400


def draw(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["Y", "T", "X"])
    data["T"] += data.X
    data["age"] = rng.integers(30, 90, N)
    data["firm"] = 10**17 + np.arange(N) // 8
    data["sex"] = rng.choice(["female", "male"], N)
    data.loc[rng.choice(N, 12), "Y"] = np.nan
    return data


def firm_mean(values, firm):
    return values.groupby(firm).transform("mean")


def assert_same(study, other):
    for mine, theirs in zip(study.rows.data.parts, other.rows.data.parts, strict=True):
        assert (mine is None) == (theirs is None)
        if mine is not None:
            assert_allclose(mine, theirs, atol=1e-12)
    assert len(study.labels.treatment_terms) == len(other.labels.treatment_terms)
    assert study.labels.blind == other.labels.blind == ()


COLUMN = st.sampled_from(["T", "X", "age"])
OWN_ROW = st.builds(
    str.format, st.sampled_from(["I({}**2)", "np.cbrt({})", "I(({} - 1)**3)"]), COLUMN
)
PRODUCTS = st.sampled_from(["I(T * X)", "I(T * age)", "I(X * age)"])
OTHER_ROWS = st.builds(
    str.format,
    st.sampled_from(
        [
            "{}.shift(1).fillna(0)",
            "{}.groupby(firm).transform('mean')",
            "{}.groupby(firm).shift(1)",
            "{}.groupby(firm).diff(2)",
            "{}.rolling(5, min_periods=1).mean()",
        ]
    ),
    st.sampled_from(["T", "X", "Y"]),
)


@settings(max_examples=60)
@given(
    st.lists(OWN_ROW | PRODUCTS | OTHER_ROWS, min_size=1, max_size=3, unique=True),
    st.integers(0, 99),
)
def test_a_formula_gives_what_its_stored_columns_give(terms, seed):
    data = draw(seed)
    space = {"np": np, "I": lambda values: values, **dict(data.items())}
    stored = {f"c{number}": eval(term, space) for number, term in enumerate(terms)}
    assert_same(
        study_from_formula(data, " + ".join(["Y ~ T + X + age", *terms])),
        study_from_formula(data.assign(**stored), " + ".join(["Y ~ T + X + age", *stored])),
    )


CELLS = st.sampled_from(
    [
        *(st.floats(), st.integers(), st.text(max_size=5), st.dates(), st.timedeltas()),
        *(st.none(), st.complex_numbers(), st.binary(max_size=3), st.just(Decimal("NaN"))),
        *(st.lists(st.integers(), max_size=2), st.integers() | st.text(max_size=2)),
    ]
)


@settings(max_examples=60)
@given(
    st.text(max_size=6) | st.integers() | st.sampled_from(["log", "np", "C", "x", "groups", "imp"]),
    CELLS.flatmap(lambda cell: st.lists(cell, min_size=1, max_size=7)),
    st.integers(0, 6),
)
def test_an_unused_column_changes_nothing(name, cells, position):
    data, formula = draw(), "Y ~ T + log(age) + np.abs(X) + C(sex) | firm"
    wider = data.copy()
    if name not in data:
        wider.insert(position, name, pd.Series((cells * N)[:N], dtype=object))
    before, after = (study_from_formula(each, formula) for each in (data, wider))
    assert_same(before, after)
    assert before.labels == after.labels


@pytest.mark.parametrize(
    ("term", "stored"),
    [
        ("lag(T).fillna(0)", lambda d: d["T"].shift().fillna(0)),
        ("lag(Y).fillna(0)", lambda d: d.Y.shift().fillna(0)),
        ("firm_mean(T, firm)", lambda d: firm_mean(d["T"], d.firm)),
        ("firm_mean(Y, firm)", lambda d: firm_mean(d.Y, d.firm)),
    ],
)
def test_other_rows_of_the_treatment_or_outcome_are_covariates(term, stored):
    data = draw().dropna().assign(firm=lambda d: d.firm % 100)
    study = study_from_formula(data, f"Y ~ T + {term}")
    assert_allclose(study.rows.data.x[:, 0], stored(data))
    assert study.labels.covariates == (term,)


def test_what_a_treatment_was_cut_from_is_a_covariate():
    study = study_from_formula(draw(), "Y ~ I(age >= 65) + age + X + I((age >= 65) * X)")
    assert study.labels.covariates == ("age", "X")


def test_on_dask_a_mean_by_group_is_refused_and_not_dropped():
    parts = pytest.importorskip("dask.dataframe").from_pandas(draw(), npartitions=3)
    with pytest.raises(FormulaError, match="other partitions"):
        study_from_formula(parts, "Y ~ T + T.groupby(firm).transform('mean')")


def test_a_lag_stays_within_the_entity_or_is_refused():
    data = draw().sample(frac=1, random_state=0)
    expected = data.assign(before=data.groupby("firm").X.shift()).dropna().before
    study = study_from_formula(data, "Y ~ T + lag(X)", entity="firm")
    assert_array_equal(study.rows.data.x[:, 0], expected)
    assert "within each firm" in study.labels.notes[0]
    for formula, options in [("lag(X) | firm", {}), ("X.shift(1)", {"entity": "firm"})]:
        with pytest.raises(FormulaError, match=r"x\.groupby\(\w+\)\.shift\(1\)"):
            study_from_formula(data, f"Y ~ T + {formula}", **options)
    advised = study_from_formula(data, "Y ~ T + X.groupby(firm).shift(1) | firm")
    assert_array_equal(advised.rows.data.x[:, 0], expected)
    assert "runs on" in study_from_formula(data, "Y ~ T + lag(X)", groups="firm").labels.notes[0]


@pytest.fixture
def labelled(tmp_path):
    rng = np.random.default_rng(2)
    data = draw().dropna().drop(columns="firm")
    data["sex"], data["health"] = rng.integers(1, 3, len(data)), rng.integers(1, 6, len(data))
    scale = dict(enumerate(["poor", "fair", "good", "very good", "excellent"], 1))
    labels = {"sex": {1: "male", 2: "female"}, "health": scale}
    path = tmp_path / "labelled.dta"
    pytest.importorskip("pyreadstat").write_dta(data, path, variable_value_labels=labels)
    return data, path


@pytest.mark.parametrize(
    "term", ["I(sex == 2)", "I(1 != sex)", "health.isin([1, 2])", "I((health >= 4) * X)"]
)
def test_a_labelled_column_is_compared_by_its_codes(labelled, term):
    codes, path = labelled
    formula = f"Y ~ T + {term}"
    assert_same(krcd.KRCD.from_formula(formula, path).study, study_from_formula(codes, formula))


def test_a_labelled_scale_is_pointed_to_its_codes(labelled):
    codes, path = labelled
    with pytest.raises(DataError, match=r'krcd\.read\(path, codes=\["health"\]\)'):
        krcd.test(path, "health ~ T + X")
    advised = study_from_formula(krcd.read(path, codes=["health"]), "health ~ T + X")
    assert_array_equal(advised.rows.data.y, codes.health)


@pytest.mark.parametrize("partitions", [0, 4])
def test_a_comparison_that_cannot_hold_lists_the_levels(partitions):
    data = draw().sort_values("sex", ignore_index=True)
    if partitions:
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=partitions)
    for term in (
        "I(sex == 'Female')",
        "I(sex != 2)",
        "sex.isin(['f'])",
        "np.where(sex == 1, X, 0)",
    ):
        with pytest.raises(FormulaError, match="Its levels are 'female', 'male'"):
            study_from_formula(data, f"Y ~ T + {term}")
    with pytest.raises(FormulaError, match="not a level of 'age'"):
        study_from_formula(data, "Y ~ T + I(age == '65')")
    with pytest.warns(KRCDWarning, match="looks for 'other'"):
        study_from_formula(data, "Y ~ T + sex.isin(['male', 'other'])")
    assert not study_from_formula(data, "Y ~ T + I(sex == 'male')").labels.notes


@pytest.mark.parametrize(
    ("term", "note"),
    [
        ("+ site", "site is left out, as it is 'a' on every row used."),
        ("+ I(age > 200)", "I(age > 200) is left out, as it is 'False' on every row used."),
        ("+ site:X", "site:X is left out, as site is 'a' on every row used."),
        ("- age", "Subtracting age changed nothing"),
    ],
)
def test_a_term_that_gives_no_column_is_named(term, note):
    labels = study_from_formula(draw().assign(site="a"), f"Y ~ T + X {term}").labels
    assert labels.covariates == ("X",)
    assert labels.notes[0].startswith(note)


@pytest.mark.parametrize("options", [{"groups": "site"}, {"strata": "site", "groups": "firm"}])
def test_a_label_that_looks_missing_is_pointed_out(options):
    data = draw().assign(site=np.resize(["a", "b", "nan"], N))
    with pytest.warns(KRCDWarning, match="site has the label 'nan'") as caught:
        study = study_from_formula(data, "Y ~ T", negative_outcomes="X", **options)
    assert [str(warning.message) for warning in caught] == list(study.labels.notes)


def test_an_option_that_left_no_trace_is_refused():
    study = study_from_formula(draw(), "Y ~ T | firm")
    for option in ("groups", "weights", "strata", "negative_exposures"):
        with pytest.raises(OptionError, match=option):
            check_options_used(study, {option: "X"})
