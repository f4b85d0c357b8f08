"""What a result says and draws of its measures, and what it refuses."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from measure_designs import Design

import krcd

RIGHT = "t + a + b + c + d"


def drawn(outcome, treatment="binary", n=900):
    return Design(outcome, treatment).draw(np.random.default_rng(0), n)


def text(result):
    return " ".join(repr(result).split())


def kinds(result):
    return {getattr(note, "kind", None) for note in result.notes}


@pytest.fixture(scope="module")
def censored():
    return krcd.test(drawn("censored"), f"Surv(time, y) ~ {RIGHT}")


@pytest.fixture(scope="module")
def three_arms():
    data = drawn("censored", "arms")
    data["t"] = np.array(["never", "former", "current"])[data.t]
    data["before"] = data.y + data.a + np.random.default_rng(1).normal(size=len(data))
    options = {"reference": "never", "horizon": 3, "negative_outcomes": "before"}
    return data, krcd.test(data, f"Surv(time, y) ~ {RIGHT}", **options)


@pytest.mark.parametrize(
    ("outcome", "formula", "options", "opening"),
    [
        ("binary", "y ~ t + a", {}, "the risk ratio of y = 1 for t = 1 against 0 is"),
        ("binary", "y ~ t + a", {"family": "binomial"}, "the odds ratio of y = 1 for"),
        ("binary", "I(2 - y) ~ t + a", {}, "the risk ratio of I(2 - y) = 2 for"),
        ("binary", "y ~ a + b", {"case_control": True}, "odds ratio of y = 1 for a rise of 1 in a"),
        ("rate", "y ~ t + a + offset(log(years))", {}, "the rate ratio of y for"),
        ("censored", "Surv(time, y) ~ t + a", {}, "the hazard ratio of y for"),
        ("binary", "a ~ t + b", {"estimand": "att"}, "averaged over the treated"),
    ],
)
def test_the_headline_has_the_fields_measure(outcome, formula, options, opening):
    assert opening in text(krcd.test(drawn(outcome), formula, **options))


def test_the_default_horizon_is_stated_and_leaves_a_quarter_of_each_arm(censored):
    horizon, data = censored.options.horizon, drawn("censored")
    assert f"The horizon is time = {horizon:g}" in " ".join(censored.notes)
    followed = [(data.time >= at).groupby(data.t).mean().min() for at in (horizon, horizon + 0.1)]
    assert followed[0] >= 0.25 > followed[1]


def test_a_case_control_study_has_no_risks():
    result = krcd.test(drawn("case_control"), f"y ~ {RIGHT}", case_control=True)
    assert set(result.measures.measure) == {"odds_ratio"} and "risk" not in result.arms
    assert "risk" not in text(result)
    ratio = 1 / result.measures.estimate[0]
    assert result.sensitivity([]).e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    unsaid = krcd.test(drawn("case_control").rename(columns={"y": "case"}), f"case ~ {RIGHT}")
    assert "seeming_case_control" in kinds(unsaid)


def test_one_second_event_does_not_move_the_e_value():
    data = drawn("log_linear", n=4000)
    twice = data.assign(y=data.y.mask(data.index == data.y.idxmax(), 2))
    binary, count = (krcd.test(rows, "y ~ t + d") for rows in (data, twice))
    assert count.sensitivity([]).e_value == pytest.approx(binary.sensitivity([]).e_value, rel=0.05)
    assert "seeming_count" in kinds(count)
    assert set(krcd.test(twice, "y ~ t + d", family="gaussian").measures.measure) == {"difference"}


def test_overdispersion_is_named_and_the_advice_mends_it():
    data = drawn("count").eval("y = 5 * y")
    own = krcd.test(data, "y ~ t + a", family="poisson")
    assert "overdispersion" in kinds(own) and "too narrow" in " ".join(repr(own).split())
    robust = krcd.test(data, "y ~ t + a", family="poisson", cov_type="HC0").measures.iloc[1]
    theirs = np.exp(smf.poisson("y ~ t + a", data).fit(cov_type="HC0", disp=0).conf_int().loc["t"])
    assert [robust.lower, robust.upper] == pytest.approx(theirs.tolist())


@pytest.mark.parametrize("errors", [{"scale": "X2"}, {"cov_type": "HC0"}])
def test_a_model_that_allows_for_overdispersion_keeps_robust_errors(errors):
    model = smf.glm("y ~ t + a", drawn("count").eval("y = 5 * y"), family=sm.families.Poisson())
    result = krcd.test(model.fit(**errors))
    own, theirs = result.measures.iloc[1], np.exp(model.fit(cov_type="HC0").conf_int().loc["t"])
    assert [own.lower, own.upper] == pytest.approx(theirs.tolist())
    assert "overdispersion" not in kinds(result)


@pytest.mark.filterwarnings("ignore:The Log link")
def test_a_log_binomial_model_leads_with_the_risk_ratio():
    family = sm.families.Binomial(sm.families.links.Log())
    model = smf.glm("y ~ t + d", drawn("binary"), family=family).fit()
    assert "only, the risk ratio of y" in text(krcd.test(model))


def test_a_few_large_strata_are_sent_before_the_bar():
    data = drawn("binary").eval("stage = index % 4")
    matched = krcd.test(data, "y ~ t + a | stage", case_control=True)
    assert "before the |, as C(stage)" in " ".join(repr(matched).split())
    stratified = krcd.test(data, "y ~ t + a + C(stage)", case_control=True)
    assert stratified.measures.estimate[1] == pytest.approx(matched.measures.estimate[1], rel=0.01)


def test_the_sensitivity_of_an_ate_says_what_its_shares_are():
    result = krcd.test(drawn("binary"), f"y ~ {RIGHT}", estimand="ate")
    analysis = result.sensitivity("d")
    assert "the ATE of t" in analysis.conclusion and "ATE's weights" in text(result)
    assert "weights' variance" in " ".join(str(analysis.summary()).split())
    own = analysis.benchmarks.r2_treatment["d"]
    loose = result.sensitivity("d", multiples=0.995 * (1 - own) / own)
    assert loose.bounds.estimate[0] > 1
    assert ["it is loose" in each.conclusion for each in (analysis, loose)] == [False, True]


def test_a_ratio_for_a_small_unit_keeps_its_digits():
    result = krcd.test(drawn("log_linear", "dose", 3000).eval("t = 5000 * t"), "y ~ t + d")
    row = result.measures.iloc[0]
    low, high = map(float, re.search(r"interval ([\d.]+) to ([\d.]+)\)", text(result)).groups())
    assert [low, high] == pytest.approx([row.lower, row.upper], abs=(row.upper - row.lower) / 20)


def test_uneven_person_time_is_not_blamed_on_arms():
    data = drawn("rate", "dose", 400).eval("years = exp(2 * a)")
    blind = " ".join(krcd.test(data, "y ~ t + b + offset(log(years))").blind)
    assert "the weights leave too few rows" in blind


def test_the_default_horizon_suits_every_imputation():
    data = drawn("censored")
    frames = [data, data.assign(t=1 * ((data.time < data.time.median()) ^ (data.index % 9 == 0)))]
    each = [krcd.test(frame, "Surv(time, y) ~ t + d").options.horizon for frame in frames]
    assert krcd.test(frames, "Surv(time, y) ~ t + d").options.horizon == each[1] < each[0]


def test_poor_overlap_is_said_in_the_headline():
    data = drawn("binary").eval("t = 1 * (3 * a + b * c > 1)")
    data["t"] = data.t.mask(data.index % 60 == 0, 1 - data.t)
    assert "effective sample size" in text(krcd.test(data, "y ~ t + a + d", estimand="ate"))
    assert "poor_overlap" not in kinds(krcd.test(drawn("binary"), "y ~ t + d", estimand="ate"))


def test_a_staggered_panel_is_sent_to_fixed_effects_and_not_to_an_att():
    unit, year = np.divmod(np.arange(400), 10)
    y = np.random.default_rng(0).normal(size=400)
    panel = {"y": y, "t": year > unit % 9, "unit": unit, "year": year}
    crossed = krcd.test(panel, "y ~ t + C(unit) + C(year)", estimand="att")
    assert "after a |, and leave estimand out" in text(crossed)
    with pytest.raises(krcd.OptionError, match="Leave estimand out"):
        krcd.test(panel, "y ~ t | unit + year", estimand="att")


def test_fixed_effects_keep_their_difference_and_say_why_there_is_no_ratio():
    result = krcd.test(drawn("binary").eval("site = index % 30"), "y ~ t + a | site")
    assert set(result.measures.measure) == {"difference"} and "no_ratio" in kinds(result)


def test_hiding_a_covariate_shifts_the_ratio_as_leaving_it_out_does(censored):
    analysis = censored.sensitivity("d")
    without = krcd.test(drawn("censored"), "Surv(time, y) ~ t + a + b + c").measures.estimate[0]
    assert analysis.shifts.ratio["d"] == pytest.approx(without, rel=0.01)
    assert analysis.e_value == pytest.approx(censored.measures.e_value[0])
    assert "E-value of the shift" in analysis.summary().as_text()
    assert analysis.to_dict()["shifts"][0]["covariate"] == "d"
    assert len(censored.leave_out("d")) == 1 and censored.power([0.5], runs=1).runs == 1


def test_each_arm_is_the_study_of_its_pair(three_arms):
    data, result = three_arms
    assert list(result.contrasts) == ["current", "former"] and result.effect is None
    alone = krcd.test(
        data.query("t != 'former'"), result.labels.formula, reference="never", horizon=3
    )
    pair = result.contrasts["current"]
    assert (pair.pvalue, pair.effect.estimate) == pytest.approx(
        (alone.pvalue, alone.effect.estimate)
    )
    assert result.pvalue == min(1, 2 * min(own.pvalue for own in result.contrasts.values()))
    assert result.arms.rows.tolist() == data.t.value_counts()[result.arms.level].tolist()
    assert result.negative_controls.level.tolist() == ["current", "former"]
    assert "need not add up" in " ".join(result.summary(full=True).as_text().split())
    with pytest.raises(krcd.OptionError, match=r"result.contrasts\['current'\]"):
        result.sensitivity()
    assert pair.sensitivity("a").e_value == pytest.approx(pair.measures.e_value[0])


def test_arms_are_stored_and_reported(three_arms, tmp_path):
    result = pickle.loads(pickle.dumps(three_arms[1]))
    result.remove_data()
    with pytest.raises(krcd.OptionError, match="dropped the rows"):
        result.contrasts["former"].leave_out()
    pd.testing.assert_frame_equal(result.measures, three_arms[1].measures)
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert saved["contrasts"]["former"]["effect"]["estimate"] == result.pairs[1].effect.estimate
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Adjusted survival", "Overlap of", "Balance of former"))


@pytest.mark.parametrize("which", ["measures", "overlap", "balance", "survival"])
def test_plots(censored, which):
    figure = censored.plot(which=which)
    assert all(ax.has_data() for ax in figure.axes)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + a", {"horizon": 3}, r"Surv\(time, event\)"),
        ("Surv(time, y) ~ t + a", {"horizon": 9}, "past the end of follow-up"),
        ("Surv(time, y) ~ t + a", {"horizon": 1e-6}, "no event by"),
        ("Surv(time, y) ~ t + a", {"horizon": -1}, "horizon must be a number"),
        ("y ~ a + b", {"estimand": "ate"}, "compares two arms"),
        ("y ~ t + a", {"estimand": "atc"}, "estimand must be one of"),
        ("y ~ t + a | d", {"estimand": "att"}, "cannot take fixed effects"),
        ("y ~ t + a", {"estimand": "att", "case_control": True}, "needs risks"),
        ("y ~ t + a", {"estimand": "att", "method": "paper"}, "has no effect"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(krcd.OptionError, match=message):
        krcd.test(drawn("censored", n=200), formula, **options)


def test_the_strongest_evidence_leads_and_qualifies_the_robustness_value():
    rng = np.random.default_rng(0)
    x, u, *noise = rng.normal(size=(5, 800))
    data = {"x": x, "t": x + u + noise[0], "y": x + u + noise[1], "before": u + noise[2]}
    result = krcd.test(data, "y ~ t + x", pre_outcome="before")
    calibrated, control, _, bracket, strength, test = result.summary(full=True).lead
    assert not result.reject and control.startswith("A negative control shows an effect")
    assert calibrated.startswith("Allowing for the bias")
    assert "bracketed by" in bracket and "no reassurance" in strength and test.count(". ") == 0
    assert "no reassurance" in result.sensitivity([]).conclusion
    assert "no reassurance" not in text(krcd.test(data, "y ~ t + x"))


def test_each_e_value_is_that_of_its_own_row_and_says_what_it_compares():
    row = krcd.test(drawn("binary").eval("t = 5 * t"), "y ~ t + a").measures.iloc[0]
    ratio = max(row.estimate, 1 / row.estimate)
    assert row.level is None and row.e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_what_could_be_misread_is_said():
    data = drawn("rate").eval("before = a + y").eval("w = 3 ** (2 * c)")
    formula = "y ~ t + a + offset(log(years))"
    result = krcd.test(data.eval("hurt = years * t + b"), formula, negative_outcomes="hurt")
    assert "unequal follow-up alone" in text(result)
    assert "not of the ATE" in text(
        krcd.test(data, "y ~ t + d", pre_outcome="before", estimand="ate")
    )
    assert "other_errors" in kinds(krcd.test(data, formula, cov_type="HC2"))
    randomised = krcd.test(data.eval("t = index % 2"), "b ~ t + a", weights="w", estimand="ate")
    assert "poor_overlap" not in kinds(randomised)
    cases = krcd.test(drawn("binary"), "y ~ t + a", case_control=True).sensitivity([])
    assert "is no risk difference" in cases.conclusion
