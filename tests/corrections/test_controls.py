"""Negative controls of every kind, and the effect that they calibrate."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg

import krcd
from krcd.cli import main
from krcd.findings import of_kind
from krcd.present.plots.choice import chosen_plot

MANY = [f"c{j}" for j in range(12)]
RATIO = ["ratio", "ratio_lower", "ratio_upper"]


def cohort(n=4000, hidden=0.9, seed=0):
    """The treatment does nothing. It shortens follow-up, and most where the risk is high."""
    rng = np.random.default_rng(seed)
    a, b, u = rng.normal(size=(3, n))
    t = 1.0 * (rng.random(n) < special.expit(0.6 * a + hidden * u - 0.5))
    risk = 0.4 * a + 0.6 * b + hidden * u
    years = np.minimum(rng.exponential(2 * np.exp(-t * (0.7 + b))), 3) + 0.001
    rows = {"t": t, "a": a, "b": b, "years": years, "site": np.arange(n) % 40}
    for time, event in (("time", "died"), ("t_fall", "fell")):
        at = rng.exponential(3 / np.exp(risk))
        rows[time], rows[event] = np.minimum(at, years), 1 * (at < years)
    for name in ("y", *MANY):
        rows[name] = 1 * (rng.random(n) < special.expit(risk - 2))
    for name in ("visits", "injuries"):
        rows[name] = rng.poisson(0.3 * years * np.exp(risk))
    for name in ("score", "before"):
        rows[name] = risk + rng.normal(size=n)
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def data():
    return cohort()


@pytest.fixture(scope="module")
def many(data):
    return krcd.test(data, "y ~ t + a + b", negative_outcomes=MANY)


def ratio(result, measure="risk_ratio"):
    row = result.measures.query("model == 'flexible' and measure == @measure").iloc[0]
    return row[["estimate", "lower", "upper"]].tolist()


@pytest.mark.parametrize("treatment", ["t", "a"])
@pytest.mark.parametrize(
    ("outcome", "control", "more", "options", "measure"),
    [
        ("y", "c0", "", {}, "risk_ratio"),
        ("y", "c0", "", {"family": "binomial", "groups": "site"}, "odds_ratio"),
        ("Surv(time, died)", "Surv(t_fall, fell)", "", {"weights": "w"}, "hazard_ratio"),
        ("visits", "injuries", " + offset(log(years))", {}, "rate_ratio"),
    ],
)
def test_a_control_gets_the_ratio_that_it_would_as_the_outcome(
    data, treatment, outcome, control, more, options, measure
):
    rows, right = data.assign(w=1 + data.site % 3), f"{treatment} + b{more}"
    result = krcd.test(rows, f"{outcome} ~ {right}", negative_outcomes=control, **options)
    expected = ratio(krcd.test(rows, f"{control} ~ {right}", **options), measure)
    row = result.negative_controls.loc[control]
    assert row.measure == measure == result.calibrated.measure[0]
    width = math.log(expected[2] / expected[1])
    assert np.log(row[RATIO].tolist()) == pytest.approx(np.log(expected), abs=width / 8)


def test_follow_up_that_depends_on_the_treatment_and_the_risk_shows_no_effect():
    rows = cohort(20_000, hidden=0)
    controls = ["Surv(t_fall, fell)", "injuries + offset(log(years))"]
    found = krcd.test(rows, "score ~ t + a + b", negative_outcomes=controls).negative_controls
    true = smf.poisson("fell ~ t + a + b", rows, exposure=rows.t_fall).fit(disp=0)
    assert found.measure.tolist() == ["hazard_ratio", "rate_ratio"]
    assert found.estimate.iloc[0] == pytest.approx(true.params.t, abs=true.bse.t / 3)
    assert found.std_err.iloc[0] == pytest.approx(true.bse.t, rel=0.1)
    assert abs(found.estimate.iloc[1]) < 2.5 * found.std_err.iloc[1]


@pytest.mark.parametrize("right", ["t", "t + I(a > 0)", "t + I(a > 0) * I(b > 0)"])
def test_on_a_few_categories_a_controls_odds_ratio_is_logistic_regressions(data, right):
    result = krcd.test(data, f"y ~ {right}", family="binomial", negative_outcomes="c0")
    theirs, row = smf.logit(f"c0 ~ {right}", data).fit(disp=0), result.negative_controls.iloc[0]
    expected = [theirs.params.t, *theirs.conf_int().loc["t"]]
    assert np.log(row[RATIO].tolist()) == pytest.approx(expected, abs=theirs.bse.t / 8)


def test_a_count_is_over_the_studys_person_time_unless_it_plainly_is_not(data):
    formula = "visits ~ t + a + b + offset(log(years))"
    result = krcd.test(data, formula, negative_outcomes=["injuries", "c0", "before"])
    assert result.negative_controls.measure.tolist() == ["rate_ratio", "risk_ratio", "difference"]
    (note,) = of_kind(result.caveats, "control_over_person_time")
    assert note.fields["controls"] == ["injuries"]


def test_sampling_on_the_outcome_does_not_pass_for_confounding():
    rng, n = np.random.default_rng(0), 60_000
    t, c = 1 * (rng.random((2, n)) < 0.3)
    rows = pd.DataFrame({"t": t, "c": c, "x": rng.normal(size=n)})
    rows["y"] = 1 * (rng.random(n) < 0.002 * 5.0 ** (t + c))
    rows = pd.concat([rows.query("y == 1"), rows.query("y == 0")[:800]])
    assert stats.fisher_exact(pd.crosstab(rows.t, rows.c)).pvalue < 1e-6
    result = krcd.test(rows, "y ~ t + x", case_control=True, negative_outcomes="c")
    row = result.calibrated.iloc[0]
    assert result.negative_controls.pvalue.iloc[0] > 0.05 and result.bracket is None
    assert row.measure == "odds_ratio" and row.lower < 5 < row.upper


def test_matched_sets_give_a_conditional_odds_ratio(data):
    from statsmodels.discrete.conditional_models import ConditionalLogit

    cases, others = data.query("y == 1")[:300], data.query("y == 0")[:900]
    rows = pd.concat([cases, others]).assign(set=np.arange(1200) % 300)
    result = krcd.test(rows, "y ~ t + a + b | set", case_control=True, negative_outcomes="c0")
    theirs = ConditionalLogit(rows.c0, rows[["t", "a", "b", "y"]], groups=rows.set).fit(disp=0)
    found = math.log(result.negative_controls.ratio.iloc[0])
    assert found == pytest.approx(theirs.params["t"], abs=theirs.bse["t"] / 3)


def test_one_control_gives_the_stated_interval_for_a_difference(data):
    result = krcd.test(data, "score ~ t + a + b", pre_outcome="before")
    equal = result.corrected.set_index("method").loc["equal_confounding"]
    row, bias = result.calibrated.iloc[0], equal.uncorrected - equal.estimate
    assert (row.measure, row.method, row.controls) == ("difference", "assumed_k", 1)
    expected = stats.norm.interval(0.95, equal.estimate, math.hypot(equal.std_err, bias / 2))
    assert (row.lower, row.upper) == pytest.approx(expected, rel=1e-3)
    exact = result.calibrate(k=1, k_sd=0).iloc[0]
    assert (exact.lower, exact.upper) == pytest.approx((equal.lower, equal.upper), rel=1e-3)
    assert result.calibrate(k=0).estimate[0] == pytest.approx(equal.uncorrected)
    pd.testing.assert_frame_equal(result.calibrate(), result.calibrated)


def test_one_control_gives_the_prior_event_rate_ratio(data):
    result = krcd.test(data, "y ~ t + a + b", pre_outcome="c0")
    main, control = ratio(result), result.negative_controls.ratio.iloc[0]
    assert result.calibrated.estimate[0] == pytest.approx(main[0] / control)
    assert main[1] > 1 > result.calibrated.lower[0]
    # The estimate that it corrects is never the one that is already adjusted for it.
    inside = krcd.test(data, "y ~ t + a + b + c0", pre_outcome="c0")
    assert inside.calibrated.estimate[0] == pytest.approx(main[0] / control, rel=1e-3)


@pytest.mark.parametrize("outcome", ["y", "Surv(time, died)"])
def test_a_measured_control_calibrates_a_ratio_however_it_is_coded(data, outcome):
    each = [
        krcd.test(data, f"{outcome} ~ t + a + b", negative_outcomes=control).calibrated.iloc[0]
        for control in ("before", "I(5 - 100 * before)")
    ]
    assert each[0].measure.endswith("_ratio") and each[0].lower < 1 < each[0].upper
    assert each[0].estimate == pytest.approx(each[1].estimate)


def test_many_controls_measure_the_bias_as_calibrate_does(many):
    row, controls, main = many.calibrated.iloc[0], many.negative_controls, ratio(many)
    assert (row.measure, row.method, row.controls) == ("risk_ratio", "empirical", 12)
    assert main[1] > 1 and row.lower < 1 < row.upper
    errors = np.log(controls.ratio_upper / controls.ratio_lower) / 3.92
    error = math.log(main[2] / main[1]) / 3.92
    alike = krcd.calibrate(math.log(main[0]), error, np.log(controls.ratio), errors)
    assert np.log([row.lower, row.upper]) == pytest.approx(alike.conf_int, abs=0.01)
    assert many.calibrate(k=1).method[0] == "assumed_k"


def test_many_controls_need_no_relation_to_the_outcome(data):
    noise = 1 * (np.random.default_rng(1).random((len(data), 12)) < 0.1)
    rows = data.assign(**dict(zip(MANY, noise.T, strict=True)))
    result = krcd.test(rows, "y ~ t + a + b", negative_outcomes=MANY)
    assert result.calibrated.controls[0] == 12 and result.bracket is None
    assert not of_kind(result.caveats, "unrelated_control")
    with pytest.raises(krcd.OptionError, match="clearly related"):
        result.calibrate(k=1)


@pytest.mark.parametrize(("every", "first"), [(200, 1), (4000, 0)])
def test_a_rare_control_corrects_nothing_if_it_never_or_once_meets_the_outcome(data, every, first):
    rows = data.assign(y=1 * (data.index % 50 == 0), noise=1 * (data.index % every == first))
    result = krcd.test(rows, "y ~ t + a", negative_outcomes="noise")
    assert result.bracket is None and result.calibrated is None


@pytest.mark.parametrize("outcome", ["y", "Surv(time, died)"])
def test_a_control_with_too_few_events_is_named_and_stops_nothing(data, outcome):
    rows = data.assign(zero=0, no="No", one_arm=data.c0 * (1 - data.t) * (data.index < 60))
    none = ["zero", "no", "Surv(years, I(2 * zero))"]
    few = ["one_arm", "Surv(t_fall, I(1 * one_arm))"]
    result = krcd.test(rows, f"{outcome} ~ t + a", negative_outcomes=[*none, *few, *MANY[:7]])
    frame = result.negative_controls
    assert of_kind(result.caveats, "untested_control")[0].fields["controls"] == none
    assert of_kind(result.caveats, "empty_control_arm")[0].fields["controls"] == few
    assert frame.pvalue[none].isna().all() and (frame.ratio_lower[few] == 0).all()
    assert frame.pvalue_bonferroni["c0"] == pytest.approx(9 * frame.pvalue["c0"])
    assert result.calibrated[["method", "controls"]].to_numpy().tolist() == [["empirical", 9]]
    json.dumps(result.to_dict(), allow_nan=False)
    alone = krcd.test(rows, f"{outcome} ~ t + a", negative_outcomes="zero")
    assert alone.calibrated is None and "zero is not tested" in " ".join(repr(alone).split())


def test_each_control_keeps_its_own_rows(data):
    rows = data.assign(c1=data.c1.where(data.index % 3 > 0), c2=data.c2.where(data.y == 0))
    frame = krcd.test(rows, "y ~ t + a", negative_outcomes=MANY[:3]).negative_controls
    assert frame.nobs.tolist() == [4000, rows.c1.count(), rows.c2.count()]
    for name in ("c1", "c2"):
        alone = krcd.test(rows, f"{name} ~ t + a").effect
        assert frame.estimate[name] == pytest.approx(alone.estimate, abs=alone.std_err / 10)


def test_arms_and_imputations(data):
    rows = data.assign(arm=np.where(data.t, np.where(data.site % 2, "b", "c"), "a"))
    controls = ["Surv(t_fall, fell)", *MANY[:9]]
    result = krcd.test(rows, "y ~ arm + a", negative_outcomes=controls)
    pair = krcd.test(rows[rows.arm != "b"], "y ~ arm + a", negative_outcomes=controls)
    assert result.calibrated.level.tolist() == ["b", "c"]
    assert result.calibrated.upper[1] == pytest.approx(pair.calibrated.upper[0])
    rng = np.random.default_rng(0)
    copies = [data.assign(a=data.a + rng.normal(0, 0.3, len(data))) for _ in range(2)]
    *each, pooled = (
        krcd.test(own, "y ~ t + a", negative_outcomes=controls) for own in (*copies, copies)
    )
    logs = np.log([one.negative_controls.ratio for one in (*each, pooled)])
    assert logs[2] == pytest.approx(logs[:2].mean(axis=0), abs=1e-3)
    ends = sorted(one.calibrated.estimate[0] for one in each)
    assert ends[0] - 0.005 < pooled.calibrated.estimate[0] < ends[1] + 0.005


def test_entry_times_strata_and_several_rows_for_a_person(data):
    rows = data.assign(start=data.index % 7 / 2, centre=data.site % 3)
    rows = rows.eval("stop = start + time\nend = start + t_fall")
    right, control = "t + b + strata(centre)", "Surv(start, end, fell)"
    found = krcd.test(rows, f"Surv(start, stop, died) ~ {right}", negative_outcomes=control)
    cox = PHReg(rows.end, rows[["t", "b"]], rows.fell, rows.start, rows.centre).fit()
    assert found.negative_controls.estimate[control] == pytest.approx(cox.params[0], abs=0.06)

    cut = np.minimum(rows.time, rows.t_fall) / 2
    early = rows.assign(start=0.0, stop=cut, end=cut, died=0, fell=0)
    split = pd.concat([early, rows.assign(start=cut, stop=rows.time, end=rows.t_fall)])
    split = split.rename_axis("id").reset_index()
    formula = "Surv(start, stop, died) ~ t + a + b"
    found = krcd.test(split, formula, groups="id", negative_outcomes=[control, "c0"])
    cox = PHReg(rows.t_fall, rows[["t", "a", "b"]], rows.fell).fit()
    assert found.negative_controls.estimate[control] == pytest.approx(cox.params[0], abs=0.03)
    assert found.calibrated.measure[0] == "hazard_ratio" and found.calibrated.lower[0] < 1


def test_dask_gives_the_same_in_at_most_four_more_passes(data, many):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=1)
    reads = []

    def counted(partition):
        reads.append(len(partition))
        return partition

    def run(**controls):
        reads.clear()
        found = krcd.test(frame.map_partitions(counted, meta=data[:0]), "y ~ t + a + b", **controls)
        return found, len(reads)

    (_, plain), (there, more) = run(), run(negative_outcomes=MANY)
    assert plain < more <= plain + 4
    pd.testing.assert_frame_equal(there.negative_controls, many.negative_controls, rtol=1e-6)
    controls = ["Surv(t_fall, fell)", "injuries + offset(log(years))", "c0"]
    here, there = (
        krcd.test(rows, "y ~ t + a", family="binomial", negative_outcomes=controls).calibrated
        for rows in (data, frame.repartition(npartitions=3))
    )
    pd.testing.assert_frame_equal(here, there, rtol=1e-6)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ("Surv(t_fall, site)", "Write the one that is meant"),
        ("Surv(a, fell)", "cannot be negative"),
        ("Surv(years, t_fall, fell)", "ends before it starts"),
        ("Surv(t_fall, y)", "also in the formula"),
        ("before + offset(log(years))", "whole numbers"),
        ("Surv(t_fall, fell) + fell", "repeats"),
    ],
)
def test_a_faulty_control_is_named(data, control, message):
    with pytest.raises(krcd.KRCDError, match=message):
        krcd.test(data, "y ~ t + b", negative_outcomes=control)


def test_it_is_stated_stored_drawn_and_reported(many, tmp_path):
    again, row = pickle.loads(pickle.dumps(many)), many.calibrated.iloc[0]
    as_json = json.loads(json.dumps(again.to_dict(), allow_nan=False))
    assert as_json["calibrated"] == [row.to_dict()]
    assert f"{row.estimate:.3f}"[:4] in " ".join(as_json["verdict"][:2])
    assert "if you have one" not in as_json["conclusion"]
    (panel,) = chosen_plot(many, "controls")
    points = {mark.name: mark.x for mark in panel.marks}
    assert len(points["held"]) == 12 * as_json["calibration"]["left_out_coverage"]
    assert points["estimate"] == pytest.approx(ratio(many)[:1])
    pytest.importorskip("matplotlib")
    many.report(tmp_path / "report.html")
    assert "left out" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_shell_takes_censored_controls_and_a_k(data, tmp_path, capsys):
    data.to_csv(file := str(tmp_path / "cohort.csv"), index=False)
    controls = "Surv(t_fall, fell)", "injuries + offset(log(years))"
    line = ["test", file, "y ~ t + a", "--negative-outcomes", ",".join(controls), "--json"]
    assert main([*line, "--k", "0.5"]) == 0
    found = json.loads(capsys.readouterr().out)
    own = krcd.test(data, "y ~ t + a", negative_outcomes=controls).calibrate(k=0.5)
    assert found["calibrated"][0]["upper"] == pytest.approx(own.upper[0])
    assert found["calibration"]["k"] == 0.5
