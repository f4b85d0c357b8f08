"""Conditions, conversions and callbacks in the R that rpy2 embeds."""

import inspect
import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rtools import assert_same_rows, require_r, study_of

import krcd
from krcd.data.r import wire
from krcd.data.r.relay import Relay
from krcd.rows import threads

MODEL = "blood_pressure ~ exercise + age"


@pytest.fixture(scope="module")
def cohort(ro):
    return ro.r("cohort <- krcd_simulated_study(300); cohort")


def test_every_export_and_method_of_the_package_is_registered(ro):
    require_r("generics")
    namespace = (Path(__file__).parents[2] / "R" / "NAMESPACE").read_text()
    krcd.rbridge.register()
    assert list(ro.r("search()")).count("krcd") == 1
    exported = set(re.findall(r"export\((\w+)\)", namespace))
    assert exported - set(ro.r("ls('krcd')")) == {"krcd_install", "krcd_available"}
    for generic, kind in re.findall(r"S3method\((?:generics::)?(\S+), (\S+)\)", namespace):
        where = "generics" if generic in ("tidy", "glance") else "stats"
        assert ro.r(
            f"is.function(getS3method('{generic}', '{kind}', envir = asNamespace('{where}')))"
        )[0]


def test_krcd_test_has_every_option_of_python(ro):
    options = set(inspect.signature(krcd.test).parameters) - {"unknown"}
    assert options <= set(ro.r("names(formals(krcd_test))"))


@pytest.mark.parametrize(
    ("formula", "options", "kind"),
    [
        (MODEL + "e", {}, "krcd_formula_error"),
        (MODEL, {"cov_type": "HC9"}, "krcd_option_error"),
        (MODEL, {"groups": "clinic"}, "krcd_option_error"),
        (MODEL, {"n_basis": 10**6}, "krcd_limit_error"),
        (MODEL + " + log(smoker)", {}, "krcd_data_error"),
    ],
)
def test_errors_have_the_same_words_everywhere(formula, options, kind, cohort, ro):
    with pytest.raises(krcd.KRCDError) as raised:
        krcd.test(krcd.datasets.simulated_study(300), formula, **options)
    given = "".join(f", {name} = {value!r}" for name, value in options.items())
    caught = ro.r(f"tryCatch(krcd_test({formula}, cohort{given}), {kind} = conditionMessage)")
    assert caught[0] == str(raised.value)
    with pytest.raises(raised.type, match=re.escape(caught[0])):
        krcd.test(cohort, ro.Formula(formula), **options)


def test_warnings_have_the_same_words(cohort, ro):
    formula = "blood_pressure ~ exercise * age + I(exercise * bmi)"
    with pytest.warns(krcd.KRCDWarning) as record:
        krcd.test(krcd.datasets.simulated_study(300), formula)
    caught = ro.r(f"tryCatch(krcd_test({formula}, cohort), krcd_warning = conditionMessage)")
    assert caught[0] == str(record[0].message)
    with pytest.warns(krcd.KRCDWarning, match="NaNs produced"):
        krcd.KRCD.from_formula(ro.Formula(MODEL + " + sqrt(bmi - 25)"), cohort)


def test_advice_is_for_r(cohort, ro):
    def words(call, kind):
        return ro.r(f"tryCatch({call}, {kind} = conditionMessage)")[0]

    weak = "krcd_hausman(blood_pressure ~ exercise + age, cohort, instruments = ~ sin(bmi * 99))"
    assert 'suppressWarnings(..., classes = "krcd_warning")' in words(weak, "krcd_warning")
    assert "case_control=TRUE" in words(f"krcd_test({MODEL}, cohort, case_control = 1)", "error")


def test_a_fitted_model_and_a_column_named_t(cohort, ro):
    model = ro.r(f"lm({MODEL}, cohort, subset = smoker == 0)")
    frame = krcd.datasets.simulated_study(300).query("smoker == 0")
    np.testing.assert_array_equal(krcd.test(None, model).zvalues, krcd.test(frame, MODEL).zvalues)
    with pytest.raises(krcd.FormulaError, match="no column 'T'"):
        krcd.test(cohort, ro.Formula("bmi ~ T + age"))
    with pytest.raises(krcd.DataError, match="swapped"):
        krcd.test(ro.Formula(MODEL), cohort)
    with pytest.raises(krcd.DataError, match="Pass an R data frame"):
        krcd.test(ro.r("1:3"), MODEL)


def test_conversion_rules_in_force_change_nothing(cohort, ro):
    from rpy2.robjects import pandas2ri

    formula = ro.Formula(MODEL)
    expected = krcd.test(cohort, formula)
    with (ro.default_converter + pandas2ri.converter).context():
        assert krcd.test(cohort, formula).pvalue == expected.pvalue
        converted = krcd.rbridge.to_r(expected, keep_data=False)
    assert converted.rx2("p.value")[0] == expected.pvalue
    assert converted.rx2("study") is ro.NULL


def test_an_r_kernel_serves_work_on_several_threads(ro, monkeypatch):
    # As with macOS Accelerate, which threadpoolctl cannot see or limit.
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 3)
    options = "krcd_simulated_study(90000), method = 'paper', n_basis = 3, standardize = TRUE"
    kernel = "function(a, b) tcrossprod(a, b)^2"
    own = ro.r(f"krcd_test({MODEL}, {options}, kernel = {kernel}, progress = TRUE)")
    built_in = ro.r(f"krcd_test({MODEL}, {options})")
    np.testing.assert_allclose(own.rx2("zvalues"), built_in.rx2("zvalues"), rtol=1e-6)


def test_relayed_calls_run_on_the_first_thread_and_an_interrupt_ends_the_work():
    relay = Relay()
    worker, caller = relay.run(lambda: (threading.get_ident(), relay.call(threading.get_ident)))
    assert worker != caller == threading.get_ident()

    def interrupt():
        raise KeyboardInterrupt

    relay = Relay()
    with pytest.raises(KeyboardInterrupt):
        relay.run(lambda: relay.call(interrupt))


def test_times_cross_both_ways(ro):
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(rng.integers(0, 900, 50), "D").where(np.arange(50) > 0)
    frame = pd.DataFrame(rng.normal(size=(50, 2)), columns=["y", "t"])
    frame = frame.assign(at=pd.Timestamp("2020-01-01", tz="UTC") + days, lasted=days)
    both = ("y ~ t + at + lasted", ro.Formula("y ~ t + at + lasted"))
    ours, theirs = (krcd.KRCD.from_formula(formula, frame).study for formula in both)
    np.testing.assert_array_equal(ours.rows.data.x, theirs.rows.data.x)
    assert ours.labels == theirs.labels


def test_values_are_read_and_written_as_r_does(ro):
    from krcd.data.r.session import send

    value = {
        "flags": [True, None],
        "whole": [1, None],
        "large": 2**40,
        "text": ["é", None, "NA"],
        "matrix": np.array([[1.5, np.nan, 3], [4, 5, np.inf]]),
        "none": None,
        "nested": {"empty": []},
    }
    ro.r("""value <- list(
      flags = c(TRUE, NA), whole = c(1L, NA), large = 2^40, text = c("\\u00e9", NA, "NA"),
      matrix = rbind(c(1.5, NA, 3), c(4, 5, Inf)), none = NULL, nested = list(empty = character())
    )""")
    ro.globalenv["sent"] = send(value)
    assert ro.r("identical(sent, value)")[0]
    raw = ro.r("serialize(value, NULL, xdr = FALSE, version = 2)")
    np.testing.assert_equal(
        wire.loads(np.array(raw)), value | {"whole": [1, np.nan], "large": [2**40]}
    )
    with pytest.raises(TypeError, match="not plain data"):
        wire.loads(np.array(ro.r("serialize(quote(f(x)), NULL, xdr = FALSE, version = 2)")))


def test_another_version_of_the_r_package_is_refused():
    from krcd.rbridge.service import answer

    reply = wire.loads(answer(wire.dumps({"protocol": 0, "action": "test"})))
    assert "Install both from the same source" in reply["error"]["message"][0]


def test_a_model_of_any_kind_is_seen_to_be_one(ro, people):
    require_r("survival")
    with pytest.raises(krcd.OptionError, match="survreg model cannot be carried over"):
        krcd.test(ro.r("survival::survreg(survival::Surv(years, died) ~ t + x, h)"))


def test_a_backslash_in_a_name_is_spelt_as_python_reads_it(people, study_in_r):
    study = study_in_r(r"h[['a\\b']] <- h$k; krcd_test(y ~ t + log(`a\\b`) + z:`a\\b`, h)")
    assert study.labels.covariates[0] == r"log(`a\b`)"
    data = people.rename(columns={"k": r"a\b"})
    again = study_of(data, study.labels.formula, treatment=study.labels.treatment)
    assert_same_rows(study, again)
