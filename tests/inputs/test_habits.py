"""Calls written as for another package work, or the error's advice leads to the model meant."""

import re

import pytest
import statsmodels.formula.api as smf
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
        ("i(year, ref = 3)", "C(year, Treatment(3))"),
        ("ib3.year", "C(year, Treatment(3))"),
        ("relevel(factor(year), ref=3)", "C(year, Treatment(3))"),
        ("i(year, w)", "C(year):w"),
        ("c.w", "w"),
        ("s(w, k=5)", "w"),
        ("te(w, z, k=c(3, 4))", "w + z + w:z"),
        ("s(w, by=z)", "w + z + w:z"),
        ("year#c.w", "C(year):w"),
        ("i.year##c.w", "C(year)*w"),
        ("c.w##c.w", "w + I(w**2)"),
        ("ns(w, 4)", "cr(w, df=4)"),
        ("L.w", "w.groupby(firm).shift(1)"),
        ("l(w)", "w.groupby(firm).shift(1)"),
        ("L2.w", "w.groupby(firm).shift(2)"),
        ("l(w, 2)", "w.groupby(firm).shift(2)"),
        ("F.w", "w.groupby(firm).shift(-1)"),
        ("D.w", "I(w - w.groupby(firm).shift(1))"),
        ("diff(w)", "I(w - w.groupby(firm).shift(1))"),
        ("ln(w)", "log(w)"),
        ("asinh(w)", "np.arcsinh(w)"),
        ("pmax(w, 1.5)", "w.clip(lower=1.5)"),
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


@pytest.mark.parametrize(
    ("foreign", "meant"),
    [
        ("| year + firm#c.w", "C(year) + C(firm):w"),
        ("| year + firm##c.w", "C(year) + C(firm)*w"),
        ("| year + firm[w]", "C(year) + C(firm)*w"),
        ("| year + firm[[w]]", "C(year) + C(firm):w"),
        ("+ firm[w] | year", "C(year) + C(firm)*w"),
    ],
)
def test_the_advice_for_slopes_by_group(frame, foreign, meant):
    with pytest.raises(FormulaError) as caught:
        krcd.test(frame, f"{FORMULA} {foreign}")
    slopes, effect = re.search(
        r"write (\S+) before the \|(?:, and (\w+))?", str(caught.value)
    ).groups()
    result = krcd.test(frame, f"{FORMULA} + {slopes} | year" + (f" + {effect}" if effect else ""))
    expected = smf.ols(f"{FORMULA} + {meant}", frame).fit().params["T"]
    assert result.effect.ols.estimate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("foreign", "advice"),
    [
        ("freq_weights", "'frequencies'"),
        ("offset", "offset(log(years))"),
        ("exposure", "offset(log(years))"),
        ("event_col", "Surv(time, event)"),
        ("link", "family="),
        ("ref", "'reference'"),
    ],
)
def test_foreign_options_for_the_outcome(frame, foreign, advice):
    with pytest.raises(OptionError, match=re.escape(advice)):
        krcd.test(frame, FORMULA, **{foreign: "w"})


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"groups": "firm + year"}, 'groups=["firm", "year"]'),
        ({"groups": "firm^year"}, "Compute it as a column"),
        ({"weights": "1/w"}, "Compute it as a column"),
        ({"groups": "~firm"}, "Did you mean 'firm'?"),
    ],
)
def test_a_term_for_an_option_is_not_led_to_a_part_of_it(frame, options, advice):
    with pytest.raises(OptionError, match=re.escape(advice)):
        krcd.test(frame, FORMULA, **options)


def test_the_advice_for_a_difference_in_differences(frame):
    frame = frame.assign(treated=frame.firm % 2, post=frame.year > 2)
    with pytest.raises(FormulaError) as caught:
        krcd.test(frame, "Y ~ treated:post + X | firm + year")
    advised = re.search(r"write (I\(.*\))", str(caught.value))[1]
    study = krcd.KRCD.from_formula(f"Y ~ {advised} + X | firm + year", frame).study
    assert_array_equal(study.rows.data.t, frame.treated * frame.post)


def test_the_advice_for_matched_sets_keeps_the_design(frame):
    with pytest.raises(FormulaError, match=r"write \| firm and pass case_control=True"):
        krcd.test(frame, "I(Y > 0) ~ T + strata(firm)")
    labels = krcd.KRCD.from_formula("I(Y > 0) ~ T | firm", frame, case_control=True).study.labels
    assert (labels.family, labels.absorbed) == ("binomial", ("firm",))
