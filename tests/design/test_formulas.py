import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krcd.data.from_formula import study_from_formula
from krcd.errors import DataError, FormulaError, KRCDWarning, LimitError, OptionError


@pytest.mark.parametrize(
    "right",
    [
        "X + g",
        "g*X",
        "g:X",
        "g/X",
        "g*arm + C(k)",
        "(X + W + g)**2 - X:W",
        "(X + W):k",
        "np.log(W) + log(W + 1) + I(X**2) + {X*W}",
        "bs(X, df=5) + cr(W, df=3)",
        "poly(X, 3) + center(W) + scale(k)",
        "C(g, Treatment('c')) + C(k, Sum)",
        "C(g, contr.helmert) + C(k, contr.poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "poly(X, 2)*g",
    ],
)
def test_columns_and_names_match_formulaic_on_the_complete_rows(frame, right):
    frame.loc[[3, 17], "Y"] = np.nan
    study = study_from_formula(frame, f"Y ~ T + {right}")
    complete = frame.dropna().reset_index(drop=True).astype({"g": object, "arm": object})
    expected = formulaic.model_matrix(right, complete).drop(columns="Intercept")
    expected.columns = [name.replace(" ", "") for name in expected.columns]
    names = [name.replace(" ", "").strip("{}") for name in study.labels.covariates]
    assert sorted(names) == sorted(expected.columns)
    assert_allclose(study.rows.data.x, expected[names].to_numpy(float), atol=1e-12)


def test_terms_keep_the_order_written(frame):
    study = study_from_formula(frame, "Y ~ T + X:W + g + X")
    assert study.labels.covariates == ("X:W", "g[T.b]", "g[T.c]", "X")
    assert_array_equal(study.rows.data.t, frame["T"])


@pytest.mark.parametrize("right", ["T + g - 1", "0 + T + g", "1 + T + g", "-1 + T + g + 0"])
def test_the_intercept_changes_nothing(frame, right):
    labels = study_from_formula(frame, f"Y ~ {right}").labels
    assert (labels.treatment, labels.covariates) == ("T", ("g[T.b]", "g[T.c]"))


@pytest.mark.parametrize("name", ["log(W)", "log( W )", "W"])
def test_the_treatment_can_be_named(frame, name):
    study = study_from_formula(frame, "Y ~ X:k + log(W)", treatment=name)
    assert_allclose(study.rows.data.t, np.log(frame.W))
    assert study.labels.covariates == ("X:k",)


@pytest.mark.parametrize(
    ("term", "one"),
    [("arm", "drug"), ("C(arm, Treatment('placebo'))", "drug"), ("ordered", "drug")],
)
def test_a_two_level_treatment_says_which_is_one(frame, term, one):
    frame["ordered"] = pd.Categorical(frame.arm, ["unused", "placebo", "drug"])
    study = study_from_formula(frame, f"Y ~ {term} + X")
    assert_array_equal(study.rows.data.t, frame.arm == one)
    assert f"1 for {one!r}" in study.labels.notes[0]


def test_a_two_level_outcome(frame):
    for outcome, ones in [("arm", frame.arm == "drug"), ("I(Y > 0)", frame.Y > 0)]:
        study = study_from_formula(frame, f"{outcome} ~ T")
        assert_array_equal(study.rows.data.y, ones)
        assert study.labels.notes[0].startswith("The outcome")
        assert study.rows.data.x.shape == (60, 0)


@pytest.mark.parametrize(
    ("right", "left_out"),
    [
        ("T*X", ("T:X",)),
        ("T + X + I(T**2)", ("I(T**2)",)),
        ("T + T:X", ("T:X",)),
        ("T + I(T*X)", ("I(T*X)",)),
        ("T + X + I((T - T.mean()) * X)", ("I((T - T.mean()) * X)",)),
        ("C(arm) + arm:X", ("arm:X",)),
    ],
)
def test_terms_with_the_treatment_stay_out_but_their_covariates_stay_in(frame, right, left_out):
    study = study_from_formula(frame, f"Y ~ {right}")
    with pytest.warns(KRCDWarning, match="involve the treatment") as caught:
        study.labels.warn_of_treatment_terms()
    assert study.labels.treatment_terms == left_out
    assert study.labels.covariates == ("X",)
    assert str(caught[0].message) in study.labels.notes
    assert caught[0].filename == __file__


def test_part_of_a_derived_outcome_or_treatment_may_be_a_covariate(frame):
    assert study_from_formula(frame, "I(Y - X) ~ I(T / W) + X + W").labels.covariates == ("X", "W")


def test_columns_named_like_helpers(frame):
    data = frame.assign(C=frame.X * 2, I=frame.W, Q=frame.k, df=frame.W, np=frame.W + 1)
    formula = "Y ~ T + C + I + Q + C(g) + I(I**2) + Q('X') + np.log(np) + bs(df, df=3)"
    x = study_from_formula(data, formula).rows.data.x
    expected = [data.C, data.I, data.Q, data.g == "b", data.g == "c", data.I**2, data.X]
    assert_allclose(x[:, :8], np.column_stack([*expected, np.log(data.W + 1)]))
    assert x.shape[1] == 11


@pytest.mark.parametrize(
    "written", ["a.b", "`dose mg`", "1B", "âge", "µg", "class", "`a+b~c`", "उम्र", "X.1", "_x"]
)
def test_awkward_names_work_bare_and_in_calls(frame, written):
    data = frame.rename(columns={"W": written.strip("`")}).assign(a=1.0)
    study = study_from_formula(data, f"Y ~ T + {written} + log({written})")
    assert_allclose(study.rows.data.x, np.column_stack([frame.W, np.log(frame.W)]))


def test_accents_match_in_either_unicode_form_and_labels_need_not_be_text(frame):
    data = frame.rename(columns={"W": "a\u0302ge", "X": 2020})
    x = study_from_formula(data, "Y ~ T + \u00e2ge + 2020").rows.data.x
    assert_array_equal(x, frame[["W", "X"]])


def test_dot_is_every_column_without_another_role(frame):
    study = study_from_formula(frame, "Y ~ T + . - arm", groups="k", weights="W", instruments="g")
    assert study.labels.covariates == ("X",)
    assert study_from_formula(frame, "Y ~ . - g - arm", treatment="X").labels.covariates == (
        "T",
        "W",
        "k",
    )


def test_arithmetic_means_what_it_says(frame):
    data = frame.assign(small=np.int8(100), a=frame.X > 0, b=frame.W > 2)
    x = study_from_formula(data, "Y ~ T + I(small**12) + I(2*k^2 + 1) + I(a + b)").rows.data.x
    expected = [np.full(60, 1e24), 2 * frame.k**2 + 1, 1.0 * data.a + 1.0 * data.b]
    assert_allclose(x, np.column_stack(expected))


def test_the_callers_functions_and_variables(frame):
    def shrink(values, by):
        values /= by
        return values

    by, C, X = 4, "not a function", None  # noqa: F841
    extra = np.arange(60.0)
    extra[5] = np.nan
    matrix = np.arange(120.0).reshape(60, 2)
    before = frame.copy()
    study = study_from_formula(
        frame, "Y ~ T + shrink(X, by) + I(extra > 9) + matrix[:, 1] + C(arm)"
    )
    expected = np.column_stack([frame.X / 4, extra > 9, matrix[:, 1], frame.arm == "placebo"])
    assert_allclose(study.rows.data.x, np.delete(expected, 5, axis=0))
    study_from_formula(frame, "Y ~ T + shrink(X, by)")
    pd.testing.assert_frame_equal(frame, before)


def test_lags_see_the_rows_that_are_left_out(frame):
    frame.loc[10, "Y"] = np.nan
    study = study_from_formula(frame, "Y ~ T + center(lag(X)) + lag(Y) + T.groupby(g).shift(1)")
    lags = [frame.X.shift(), frame.Y.shift(), frame["T"].groupby(frame.g).shift()]
    expected = pd.concat([*lags, frame.Y], axis=1).dropna().to_numpy(copy=True)[:, :3]
    expected[:, 0] -= expected[:, 0].mean()
    assert_allclose(study.rows.data.x, expected)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("Y ~ T:X + X", FormulaError, "T:X is an interaction"),
        ("Y ~ T + Y", FormulaError, "outcome 'Y' is also on the right"),
        ("log(W) ~ T + X:W", FormulaError, "also on the right"),
        ("Y ~ Y + X", FormulaError, "also on the right"),
        ("g ~ T", DataError, "outcome 'g'"),
        ("Y ~ bs(T, df=4)", FormulaError, "one column"),
        ("Y ~ T + amr", FormulaError, "Did you mean 'arm'"),
        ("Y ~ T + log(w)", FormulaError, "Did you mean 'W'"),
        ("Y ~ T + lgo(W)", FormulaError, "Did you mean 'log'"),
        ("Y ~ T + ns(X, 3)", FormulaError, r"write cr\("),
        ("Y ~ T + C(X)", DataError, r"'C\(X\)' has a different level on each of the 60 rows"),
        ("Y ~ T + X**2", FormulaError, r"I\(x\*\*2\)"),
        ("Y ~ T + (X | g)", FormulaError, "groups="),
        ("Y ~ T + dose mg", FormulaError, "no column 'dose'"),
        ("Y ~ T X", FormulaError, "Join terms"),
        ("Y ~ T + log(X", FormulaError, "never closed"),
        ("Y ~ T +", FormulaError, "ends too soon"),
        ("Y ~ T + log(X,,)", FormulaError, "Cannot read"),
        ("Y ~ T + log(g)", FormulaError, r"Cannot compute log\(g\)"),
        ("Y ~ T + I(3)", FormulaError, "single value"),
        ("Y ~ T + X.sort_values()", FormulaError, "out of order"),
        ("Y ~ T + C(g, Treatment('z'))", FormulaError, "Cannot code"),
        ("Y ~ T + C(g, levels=['a', 'b'])", DataError, "'c'"),
        ("Y ~ T + log(k)", DataError, r"'log\(k\)' has infinite"),
        ("Y ~ T + log(X)", DataError, r"log\(X\) is undefined"),
        ("Y ~ T + I((X > 0) ^ (W > 2))", FormulaError, "exclusive or"),
        ("Y + X ~ T", FormulaError, "one outcome"),
        ("Y - X ~ T", FormulaError, "one outcome"),
        ("Y ~ .", FormulaError, "which column is the treatment"),
        ("Y ~ 1", FormulaError, "no treatment"),
        ("~ T", FormulaError, "needs one ~"),
        ("Y = T", FormulaError, "needs one ~"),
        (None, FormulaError, "must be text"),
        ("Y ~ T + bs(X, df=100000000)", LimitError, "limit is 3000"),
        ("Y ~ T + C(X):C(W)", LimitError, "3,600 of them from"),
        ("Y ~ " + "(" * 400 + "T" + ")" * 400, LimitError, "nest"),
    ],
)
def test_refusals_name_the_cause(frame, formula, error, message):
    with pytest.raises(error, match=message):
        study_from_formula(frame, formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "t"}, "Did you mean 'T'"),
        ({"treatment": "X:W"}, "is an interaction"),
        ({"groups": "amr"}, "groups=.amr.*Did you mean 'arm'"),
        ({"weights": ["W", "k"]}, "takes one column"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"instruments": np.ones(60)}, "column name"),
        ({"instruments": "I(T**2)"}, "involves the outcome or the treatment"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(OptionError, match=message):
        study_from_formula(frame, "Y ~ T + X:W", **options)
