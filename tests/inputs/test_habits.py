"""Calls written as for another package work, or the error's advice leads to the model meant."""

import re

import pytest
from numpy.testing import assert_array_equal

import krcd
from krcd import datasets
from krcd.errors import FormulaError, OptionError

FORMULA = "Y ~ T + X"


def test_the_formula_may_come_first(frame):
    expected = krcd.test(frame, FORMULA).pvalue
    assert krcd.test(FORMULA, data=frame).pvalue == expected
    assert krcd.test(formula=FORMULA, data=frame).pvalue == expected


def test_every_function_refuses_an_unknown_keyword(frame):
    model = krcd.KRCD(frame.Y, frame["T"])
    for function, arguments in [
        (krcd.test, (frame, FORMULA)),
        (krcd.KRCD, (frame.Y, frame["T"])),
        (krcd.KRCD.from_formula, (FORMULA, frame)),
        (krcd.KRCD.from_study, (model.study,)),
        (model.fit, ()),
        (datasets.simulated_study, ()),
        (datasets.twins, (frame,)),
        (datasets.twins_environments, (frame,)),
        (datasets.binary_synthetic, ()),
    ]:
        with pytest.raises(OptionError, match="no option 'verbose'"):
            function(*arguments, verbose=True)


def test_arguments_that_do_not_fit(frame):
    for call, message in [
        (krcd.test, "missing a required argument: 'data'"),
        (lambda: krcd.test(FORMULA), "data is missing"),
        (lambda: krcd.test(frame), "formula must be text"),
        (lambda: krcd.test(frame, FORMULA, "firm"), "too many positional"),
        (lambda: krcd.test(df=frame, formula=FORMULA), r"krcd\.test\(data, formula\)"),
        (lambda: krcd.KRCD(FORMULA, data=frame), r"krcd\.test\(data, formula\)"),
        (lambda: datasets.simulated_study(random_state=1), "Did you mean 'seed'"),
    ]:
        with pytest.raises(krcd.KRCDError, match=message):
            call()


@pytest.mark.parametrize(
    ("foreign", "advice", "cov_type"),
    [
        ({"cluster": "firm"}, "'groups'", "cluster"),
        ({"cov_kwds": {"groups": "firm"}}, 'groups="firm"', "cluster"),
        ({"cov_type": "HAC"}, "groups=", "cluster"),
        ({"cov_type": {"CRV1": "firm"}}, 'groups="firm"', "cluster"),
        ({"vcov": "hetero"}, 'cov_type="HC1"', "HC1"),
        ({"cov_type": "hetero"}, "'HC1'", "HC1"),
    ],
)
def test_foreign_options_for_the_errors(frame, foreign, advice, cov_type):
    with pytest.raises(OptionError) as caught:
        krcd.test(frame, FORMULA, **foreign)
    assert advice in str(caught.value).split(". ", 1)[1]
    advised = {"groups": "firm"} if "groups" in advice else {"cov_type": "HC1"}
    assert krcd.test(frame, FORMULA, **advised).options.cov_type == cov_type


@pytest.mark.parametrize(
    ("foreign", "meant"),
    [
        ("i(year)", "C(year)"),
        ("i.year", "C(year)"),
        ("as.factor(year)", "C(year)"),
        ("factor(year)", "C(year)"),
        ("i(year, ref = 3)", "C(year, Treatment(3))"),
        ("ib3.year", "C(year, Treatment(3))"),
        ("relevel(factor(year), ref=3)", "C(year, Treatment(3))"),
        ("i(year, w)", "C(year):w"),
        ("c.w", "w"),
        ("s(w, k=5)", "w"),
        ("ns(w, 4)", "cr(w, df=4)"),
        ("L.w", "w.groupby(firm).shift(1)"),
    ],
)
def test_the_advice_for_a_foreign_term_gives_the_model_meant(frame, foreign, meant):
    frame["unit"] = frame.firm
    with pytest.raises(FormulaError) as caught:
        krcd.test(frame, f"{FORMULA} + {foreign}")
    advised = re.search(r"[Ww]rite (.+?)( alone.*|\.)$", str(caught.value))[1]
    found, expected = (
        krcd.KRCD.from_formula(f"{FORMULA} + {term}", frame).study.rows.data.x
        for term in (advised, meant)
    )
    assert_array_equal(found, expected)


@pytest.mark.parametrize("formula", ["Y ~ X + [T ~ z]", "Y ~ X | T ~ z", "Y ~ X + (T ~ z)"])
def test_the_advice_for_instruments_in_the_formula(frame, formula):
    with pytest.raises(FormulaError) as caught:
        krcd.test(frame, formula)
    advised, instrument = re.search(r'"(Y ~ .*)", instruments="(\w+)"', str(caught.value)).groups()
    result = krcd.test(frame, advised, instruments=instrument)
    assert result.labels.treatment == "T"
    assert result.hausman is not None
