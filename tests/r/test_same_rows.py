"""Labels, lags and missing values mean the same through Python, R and rpy2."""

import numpy as np
import pandas as pd
import pytest
from rtools import require_r

import krcd


def rows_of(data, formula, **options):
    return krcd.KRCD.from_formula(formula, data, **options).study.rows.data


def covariate(study):
    return study.rows.data.x[:, -1]


@pytest.mark.parametrize(
    ("setup", "term", "k"),
    [
        ("", "lag(z)", 1),
        ("", "lag(z, 2)", 2),
        ("", "stats::lag(z, k = -1)", -1),
        ("", "plm::lead(z)", -1),
        ("lag <- dplyr::lag", "lag(z, n = 2)", 2),
        ("", "dplyr::lag(z, order_by = year)", 1),
        ("", "data.table::shift(z)", 1),
    ],
)
def test_a_lag_shifts_and_stays_within_its_entity(setup, term, k, panel, study_in_r, ro):
    require_r("plm", "dplyr", "data.table")
    study = study_in_r(f"{setup}\nkrcd_test(y ~ t + {term}, p, subset = region != 1)")
    np.testing.assert_array_equal(covariate(study), panel.z.shift(k)[panel.region != 1].dropna())

    stored = panel.assign(lagged=panel.groupby("firm").z.shift(k))
    expected = krcd.hausman(stored[stored.year != 2], "y ~ t + lagged", entity="firm")
    call = f"krcd_hausman(y ~ t + {term}, p, subset = year != 2, entity = firm)"
    assert ro.r(f"local({{ {setup}\n{call}$p.value }})")[0] == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    "term", ["ave(z, firm, FUN = lag)", "ave(z, firm, FUN = function(v) lag(v))"]
)
def test_a_lag_that_is_passed_on_shifts(term, panel, study_in_r):
    expected = panel.groupby("firm").z.shift().dropna()
    np.testing.assert_array_equal(covariate(study_in_r(f"krcd_test(y ~ t + {term}, p)")), expected)


@pytest.mark.parametrize("term", ["lag(z)", "lag(z, 2)", "diff(z)"])
def test_in_a_pdata_frame_a_lag_is_plms(term, panel, study_in_r, ro):
    require_r("plm")
    ro.r("indexed <- plm::pdata.frame(p[-c(85, 130), ], c('firm', 'year'))")
    expected = ro.r(f"as.numeric(model.frame(indexed, y ~ t + {term})[[3]])")
    study = study_in_r(f"krcd_test(y ~ t + {term}, indexed)")
    np.testing.assert_array_equal(covariate(study), expected)
    assert len(expected) < 200


def test_a_column_or_a_function_of_the_users_may_be_named_lag(panel, study_in_r):
    study = study_in_r("krcd_test(y ~ t + I(2 * lag), transform(p, lag = z))")
    np.testing.assert_array_equal(covariate(study), 2 * panel.z)
    study = study_in_r("lag <- function(v) rev(v); krcd_test(y ~ t + lag(z), p)")
    np.testing.assert_array_equal(covariate(study), panel.z[::-1])


def test_a_lag_that_moved_nothing_is_refused(panel, said_in_r):
    assert "is not shifted" in said_in_r("krcd_test(lm(y ~ t + lag(z), p))")
    assert "moves its dates" in said_in_r("krcd_test(y ~ t + lag(ts(z), -1), p)")
    assert "term of its own" in said_in_r("krcd_test(y ~ t + lag(z, 1:2), p)")


@pytest.fixture
def labelled(panel, ro, tmp_path):
    require_r("haven")
    ro.globalenv["path"] = str(tmp_path / "labelled.dta")
    ro.r("""
    l <- transform(p[c("y", "t", "firm")], x = p$z)
    l$age <- haven::labelled(c(rep(99, 20), 20 + seq_len(220) %% 61), c(Refused = 99))
    l$w <- haven::labelled(replace(p$w, 30:34, -1), c(Missing = -1))
    l$sex <- haven::labelled(1 + (p$other > 0), c(male = 1, female = 2))
    haven::write_dta(l, path)""")
    return tmp_path / "labelled.dta"


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
@pytest.mark.parametrize("term", ["age", "log(age)", "poly(age, 2)", "I(age > 50)", "sex + age:x"])
def test_a_code_for_no_answer_is_missing_inside_a_call(term, labelled, study_in_r, ro):
    formula = f"y ~ t + x + {term}"
    expected = rows_of(labelled, formula)
    in_r = study_in_r(f"krcd_test({formula}, l)")
    assert len(expected) == 220
    assert any("99 (Refused)" in note for note in in_r.labels.notes)
    for found in (
        in_r.rows.data,
        rows_of(ro.r("l"), formula),
        rows_of(ro.r("l"), ro.Formula(formula)),
    ):
        np.testing.assert_allclose(found.x, expected.x, atol=1e-12)


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
def test_it_is_missing_in_weights_and_in_a_subset_too(labelled, study_in_r):
    expected = rows_of(labelled, "y ~ t + x", weights="w").weights
    for weights in ("w", "'w'", "l$w"):
        study = study_in_r(f"krcd_test(y ~ t + x, l, weights = {weights})")
        np.testing.assert_array_equal(study.rows.data.weights, expected)
    assert study_in_r("krcd_test(y ~ t + log(l$age), l)").rows.nobs == 220
    older = (20 + np.arange(1, 221) % 61 > 50).sum()
    assert study_in_r("krcd_test(y ~ t + x, l, subset = age > 50)").rows.nobs == older


def test_a_reordered_series_is_refused_with_either_formula(panel, ro):
    for formula in ("y ~ t + z", ro.Formula("y ~ t + z")):
        for option in ("weights", "groups"):
            with pytest.raises(krcd.DataError, match="The index of"):
                rows_of(panel, formula, **{option: panel.w.sort_values()})


def test_long_identifiers_stay_apart(panel, ro):
    frame = panel.assign(id=10**17 + panel.firm)
    for groups in ("id", frame["id"], frame["id"].to_numpy()):
        found = rows_of(frame, ro.Formula("y ~ t + z"), groups=groups)
        np.testing.assert_array_equal(found.groups, panel.firm)


def test_an_r_formula_sees_the_index_and_ignores_unused_columns(panel, ro):
    frame = panel.assign(lists=[[1]] * 240, roots=1j).set_index(["firm", "year"])
    found = rows_of(frame, ro.Formula("y ~ t + year"), groups="firm")
    np.testing.assert_array_equal(np.c_[found.x, found.groups], panel[["year", "firm"]])
    with pytest.raises(krcd.DataError, match="complex"):
        rows_of(frame, ro.Formula("y ~ t + roots"))


@pytest.mark.parametrize("column", ["whole", "flag", "text"])
def test_na_is_missing_after_pandas2ri(column, panel, ro, recwarn):
    from rpy2.robjects import pandas2ri

    ro.r("""gappy <- transform(
      p, whole = c(NA, 1:239), flag = c(NA, z[-1] > 0), text = c(NA, ifelse(z[-1] > 0, "a", "b"))
    )""")
    formula = f"y ~ t + {column}"
    expected = rows_of(ro.r("gappy"), formula)
    with (ro.default_converter + pandas2ri.converter).context():
        frame = ro.r("gappy")
    assert isinstance(frame, pd.DataFrame)
    assert len(expected) == 239
    for written in (formula, ro.Formula(formula)):
        np.testing.assert_array_equal(rows_of(frame, written).x, expected.x)
    assert krcd.KRCD(frame.y, frame.t, frame[[column]]).study.rows.nobs == 239
    assert any("integer NA" in str(warned.message) for warned in recwarn) == (column == "whole")
    assert frame.whole.iloc[0] == -(2**31)


@pytest.mark.parametrize(
    "term",
    [
        "ave(t, firm)",
        "ave(y, firm, FUN = lag)",
        "ifelse(is.na(lag(t)), 0, lag(t))",
        "firm_mean(t, firm)",
        "before(y)",
    ],
)
def test_a_term_that_reads_other_rows_is_as_its_stored_column(term, panel, study_in_r):
    functions = """
    firm_mean <- function(v, g) tapply(v, g, mean)[as.character(g)]
    before <- function(v) c(0, head(v, -1))
    lag <- dplyr::lag
    """
    require_r("dplyr")
    found = study_in_r(f"{functions} krcd_test(y ~ t + z + {term}, p)")
    stored = f"{functions} p$stored <- c(with(p, {term})); krcd_test(y ~ t + z + stored, p)"
    assert found.labels.covariates == ("z", term)
    np.testing.assert_array_equal(found.rows.data.x, study_in_r(stored).rows.data.x)


@pytest.mark.parametrize("term", ["poly(t, 2)", "splines::ns(t, 3)", "scale(t)", "cut(t, 3)"])
def test_a_function_of_the_rows_own_treatment_is_left_out(term, panel, study_in_r):
    labels = study_in_r(f"krcd_test(y ~ t + z + {term}, p)").labels
    assert (labels.covariates, labels.treatment_terms) == (("z",), (term,))


def test_a_lag_never_crosses_units_unannounced(panel, study_in_r, said_in_r):
    assert "ave(x, unit, FUN = lag)" in said_in_r("krcd_test(y ~ t + lag(z) | firm, p)")
    advised = study_in_r("krcd_test(y ~ t + ave(z, firm, FUN = lag) | firm, p)")
    np.testing.assert_array_equal(covariate(advised), panel.groupby("firm").z.shift().dropna())
    notes = study_in_r("krcd_test(y ~ t + lag(z), p, groups = firm)").labels.notes
    assert "lag(z) runs on from one firm into the next" in notes[-1]
