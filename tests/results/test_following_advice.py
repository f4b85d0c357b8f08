"""What an error or a note proposes is typed in, and gives the model that the user meant."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import krcd
from krcd.findings import of_kind

pytestmark = pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 240
    d = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"])
    d = d.assign(site=np.arange(n) % 12, wave=np.arange(n) // 60, years=rng.uniform(60, 400, n))
    d = d.assign(t=1 * (d.x + rng.logistic(size=n) > 0), dose=rng.integers(0, 3, n))
    d = d.assign(y=d.t + d.x + rng.normal(size=n), grade=rng.integers(1, 4, n))
    d = d.assign(sick=1 * (d.y > 1), total=rng.integers(3, 6, n), start=pd.Timestamp("2020-01-01"))
    return d.assign(
        events=rng.poisson(d.years / 100 * rng.gamma(0.5, 2, n)),
        cases=rng.binomial(d.total, 0.3),
        end=d.start + pd.to_timedelta(d.years.round(), "D"),
    )


def refusal(*arguments, run=krcd.test, **options):
    with pytest.raises(krcd.KRCDError) as caught:
        run(*arguments, **options)
    return str(caught.value)


def proposed(message, name):
    """The option as the message spells it, ready to be passed."""
    value = re.search(rf"""\b{name}=("[^"]*"|\[.*?\]|[\w.]*\w)""", message)[1]
    return {name: eval(value)}


def written(message, start):
    """The term that the message spells, from `start` to its closing bracket."""
    return re.search(rf"{start}\((?:[^()]|\([^()]*\))*\)", message)[0]


def formula_row(result, measure):
    return result.measures.set_index(["measure", "model"]).sort_index().loc[measure, "formula"]


def test_person_time_that_was_not_logged(data):
    term = written(refusal(data, "events ~ t + x + offset(years)"), "offset")
    found = formula_row(krcd.test(data, f"events ~ t + x + {term}"), "rate_ratio")
    model = smf.poisson("events ~ t + x", data, exposure=data.years).fit(disp=0)
    assert found.estimate == approx(np.exp(model.params["t"]))


def test_an_offset_in_a_linear_model(data):
    options = proposed(refusal(data, "y ~ t + offset(x)"), "family")
    found = krcd.test(data, "y ~ t + offset(x)", **options).effect.ols
    assert found.estimate == approx(smf.ols("I(y - x) ~ t", data).fit().params["t"])


def test_follow_up_from_dates(data):
    left = written(refusal(data, "Surv(end, sick) ~ t + x"), "Surv").replace("event", "sick")
    found = formula_row(krcd.test(data, f"{left} ~ t + x"), "hazard_ratio")
    model = smf.phreg("years.round() ~ t + x", data, status=data.sick, ties="efron").fit()
    assert found.estimate == approx(np.exp(model.params[0]))


def test_a_graded_outcome_as_an_event(data):
    left = written(refusal(data, "grade ~ t + x", family="binomial"), "I")
    found = formula_row(krcd.test(data, f"{left} ~ t + x", family="binomial"), "odds_ratio")
    model = smf.logit("I(1 * (grade > 1)) ~ t + x", data).fit(disp=0)
    assert found.estimate == approx(np.exp(model.params["t"]))


def test_shares_in_cbind(data):
    left = written(refusal(data, "cbind(cases / total, total) ~ t + x"), r"(?<=Write )cbind")
    assert krcd.test(data, f"{left} ~ t + x").nobs == data.total.sum()


def test_overdispersed_counts(data):
    formula, model = "events ~ t + x", smf.poisson("events ~ t + x", data)
    options = proposed(refusal(data, formula, family="quasipoisson"), "family")
    (note,) = of_kind(krcd.test(data, formula, **options).notes, "overdispersion")
    found = formula_row(
        krcd.test(data, formula, **options, **proposed(note, "cov_type")), "rate_ratio"
    )
    robust = model.fit(disp=0, cov_type="HC0").bse["t"] * np.sqrt(240 / 237)
    assert np.log(found.upper / found.estimate) == approx(1.959964 * robust, rel=1e-4)


def test_an_outcome_that_looks_like_a_count(data):
    (note,) = of_kind(krcd.test(data, "events ~ t + x").notes, "seeming_count")
    assert "rate ratio of events" in " ".join(
        repr(krcd.test(data, "events ~ t + x", **proposed(note, "family"))).split()
    )


def test_an_outcome_that_looks_like_cases(data):
    cases = data.assign(case=data.sick)
    (note,) = of_kind(krcd.test(cases, "case ~ t + x").notes, "seeming_case_control")
    result = krcd.test(cases, "case ~ t + x", **proposed(note, "case_control"))
    assert set(result.measures.measure) == {"odds_ratio"}


def test_a_ratio_under_fixed_effects_keeps_their_clusters(data):
    (note,) = of_kind(krcd.test(data, "sick ~ t + x | site").notes, "no_ratio")
    result = krcd.test(data, f"sick ~ t + x + {written(note, 'C')}", **proposed(note, "groups"))
    model = smf.logit("sick ~ t + x + C(site)", data).fit(disp=0)
    assert formula_row(result, "odds_ratio").estimate == approx(np.exp(model.params["t"]))
    assert result.n_groups == 12


def test_too_few_matched_sets(data):
    result = krcd.test(data, "sick ~ t + x | wave", case_control=True)
    term = written(of_kind(result.notes, "few_sets")[0], "C")
    found = formula_row(krcd.test(data, f"sick ~ t + x + {term}", case_control=True), "odds_ratio")
    model = smf.logit("sick ~ t + x + C(wave)", data).fit(disp=0)
    assert found.estimate == approx(np.exp(model.params["t"]))


def test_an_estimand_for_a_dose(data):
    term = written(refusal(data, "y ~ dose + x", estimand="ate"), "C")
    assert list(krcd.test(data, f"y ~ {term} + x", estimand="ate").contrasts) == ["1", "2"]
    assert "C(" not in refusal(data, "y ~ w + x", estimand="ate")  # too many values for arms


def test_leverage_under_two_fixed_effects(data):
    formula = "y ~ t + x | site + wave"
    options = proposed(refusal(data, formula, cov_type="HC3").partition("Pass")[2], "cov_type")
    model = smf.ols("y ~ t + x + C(site) + C(wave)", data).fit(cov_type="HC1")
    assert krcd.test(data, formula, **options).effect.ols.std_err == approx(model.bse["t"])


@pytest.fixture(scope="module")
def wide(data):
    """With a factor of more levels than there may be columns."""
    d = pd.concat([data] * 28, ignore_index=True)
    return d.assign(id=d.index // 2)


def test_a_factor_with_too_many_levels(wide):
    effects = re.search(r'\| (\w+)"', refusal(wide, "y ~ t + x + C(id)"))[1]
    within = wide[["y", "t", "x"]] - wide.groupby("id")[["y", "t", "x"]].transform("mean")
    found = krcd.test(wide, f"y ~ t + x | {effects}").effect.ols
    assert found.estimate == approx(smf.ols("y ~ t + x", within).fit().params["t"])


@pytest.mark.parametrize(
    "model", ["events ~ t + offset(log(years))", "Surv(years, sick) ~ t"], ids=["rate", "hazard"]
)
def test_fixed_effects_are_not_proposed_where_they_are_refused(wide, model):
    assert "|" not in refusal(wide, f"{model} + C(id)")


def test_a_power_of_a_column(data):
    term = written(refusal(data, "y ~ t + x + x**2"), "I")
    found = krcd.test(data, f"y ~ t + x + {term}").effect.ols
    assert found.estimate == approx(smf.ols("y ~ t + x + I(x * x)", data).fit().params["t"])


def test_a_logarithm_to_another_base(data):
    term = written(refusal(data, "y ~ log(years, 2)"), "I").replace("x", "years")
    found = krcd.test(data, f"y ~ {term.replace('base', '2')}").effect.ols
    assert found.estimate == approx(smf.ols("y ~ np.log2(years)", data).fit().params.iloc[1])


def test_two_way_clusters(data):
    options = proposed(refusal(data, "y ~ t + x", groups="site + wave"), "groups")
    labels = krcd.test(data, "y ~ t + x", **options).labels
    assert (labels.groups, labels.second_groups) == ("site", "wave")


def test_missing_values(data):
    gaps = data.assign(x=data.x.mask(data.site == 0))
    options = proposed(refusal(gaps, "y ~ t + x", missing="raise"), "missing")
    assert krcd.test(gaps, "y ~ t + x", **options).nobs == 220


def test_stacked_imputations(data):
    stacked = pd.concat([data.assign(**{".imp": m, ".id": data.index}) for m in (1, 2, 3)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        krcd.test(stacked, "y ~ t + x")
    result = krcd.test(stacked, "y ~ t + x", **proposed(str(caught[0].message), "imputation"))
    assert (result.nobs, len(result.imputation_pvalues)) == (240, 3)


def test_data_in_the_wrong_container(data):
    for wrong, start in [
        (data.to_dict("records"), "pandas.DataFrame"),
        ({1: data, 2: data}, "list"),
    ]:
        right = eval(written(refusal(wrong, "y ~ t + x"), start), {"pandas": pd, "data": wrong})
        assert krcd.test(right, "y ~ t + x").nobs == 240


def test_one_of_several_arms(data):
    result = krcd.test(data, "y ~ C(dose) + x")
    pair = eval(re.search(r"result\.contrasts\[.*?\]", refusal(run=result.sensitivity))[0])
    assert pair.sensitivity().estimate == approx(result.contrasts["1"].effect.estimate)


def test_two_arms_with_fewer_rows_than_basis_functions(data):
    few = data[:45].assign(arm=np.arange(45) % 3)
    options = proposed(refusal(few, "y ~ C(arm) + x", method="paper"), "n_basis")
    assert len(krcd.test(few, "y ~ C(arm) + x", method="paper", **options).zvalues) == 29


def test_a_kernel_that_overflows(data):
    huge, options = data.assign(x=1e60 * data.x), {"method": "paper", "degree": 8}
    options |= proposed(refusal(huge, "y ~ t + x", **options), "standardize")
    found, expected = (krcd.test(d, "y ~ t + x", **options).pvalue for d in (huge, data))
    assert found == approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("y,a\n1,01/02/2024\n2,03/04/2024\n", "dayfirst", pd.Timestamp("2024-02-01")),
        ('y,a\n1,"1,234"\n2,"2,345"\n', "decimal", 1.234),
        ('y,a\n1,"1,234"\n2,"2,345"\n', "thousands", 1234),
        ("y,a\n1,2024-02-01\n2,2024-02-02\n3,unknown\n", "na_values", pd.Timestamp("2024-02-01")),
    ],
)
def test_an_ambiguous_file(text, name, expected):
    options = proposed(refusal(io.BytesIO(text.encode()), run=krcd.read), name)
    assert krcd.read(io.BytesIO(text.encode()), **options).a[0] == expected


@pytest.mark.parametrize(
    ("term", "left_out"),
    [
        ("i(wave, x, ref = 0)", "reference"),
        ("i(wave, keep = 2)", "other arguments"),
        ("as.factor(wave, 2)", "other arguments"),
        ("ns(x, 6)", "knots"),
        ("frailty(site)", "random effect"),
        ('s(site, bs = "re")', "random effect"),
        ("l(x, 1)", "sorted by time"),
        ("D.x", "sorted by time"),
    ],
)
def test_a_spelling_that_is_not_the_same_model_says_so(data, term, left_out):
    assert left_out in refusal(data, f"y ~ t + {term}")


def test_whole_numbers_as_r_makes_them(data):
    term = re.search(r"Write (.*)\.$", refusal(data, "y ~ t + as.integer(x)"))[1]
    found = krcd.test(data, f"y ~ t + {term}").effect.ols
    assert found.estimate == approx(smf.ols("y ~ t + x.astype(int)", data).fit().params["t"])


@pytest.mark.parametrize(
    ("options", "left_out"),
    [
        ({"link": "probit"}, "no other link"),
        ({"cov_type": "CR2"}, "CR1"),
        ({"offset": "x"}, 'family="gaussian"'),
    ],
)
def test_an_option_that_is_not_the_same_model_says_so(data, options, left_out):
    assert left_out in refusal(data, "y ~ t + x", **options)
