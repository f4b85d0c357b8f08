"""The corrections as a user meets them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.findings import of_kind

MODEL = "y ~ t + x"


@pytest.fixture(scope="module")
def data():
    x, u, in_t, in_y, in_p, in_q, in_z, idle = np.random.default_rng(0).normal(size=(8, 800))
    t = 1.0 * (x + u + in_t > 0)
    columns = {"y": t + x + u + in_y, "t": t, "x": x, "before": x + u + in_p}
    return pd.DataFrame(columns).assign(other=3 * in_q - u, z=u + in_z, idle=idle)


@pytest.fixture(scope="module")
def result(data):
    return krcd.test(data, MODEL, pre_outcome="before", negative_exposures="z")


def text(result):
    return " ".join(str(result.summary(full=True)).split())


def test_the_bracket_spans_two_intervals_and_holds_the_truth_that_the_effect_misses(result):
    rows = result.corrected.set_index("method")
    assert list(rows.index) == [
        "adjusted",
        "equal_confounding",
        "difference_in_differences",
        "proximal",
    ]
    assert result.bracket == (rows.lower["equal_confounding"], rows.upper["adjusted"])
    assert result.bracket[0] < 1 < result.bracket[1] and result.effect.conf_int[0] > 1
    assert all(assumption in text(result) for assumption in rows.assumes)
    assert f"were {rows.erasing_k['equal_confounding']:.2f} times" in text(result)


def test_an_earlier_outcome_may_be_in_the_formula(data, result):
    inside = krcd.test(data, f"{MODEL} + before + I(before ** 2)", pre_outcome="before")
    assert inside.bracket == pytest.approx(result.bracket)
    assert inside.corrected.uncorrected[0] > inside.effect.conf_int[1]
    assert f"ignores before ({inside.corrected.uncorrected[0]:.3f}) would be zero" in text(inside)
    assert f"could erase the estimate of {inside.effect.estimate:.3f} " in text(inside)


def test_the_bracket_is_the_earlier_outcomes_or_else_spans_every_control(data, result):
    assert (
        krcd.test(data, MODEL, pre_outcome="before", negative_outcomes="other").bracket
        == result.bracket
    )
    both = krcd.test(data, MODEL, negative_outcomes=["before", "other", "idle"])
    assert both.bracket == (both.corrected.lower.min(), both.corrected.upper.max())
    assert set(both.corrected.control) == {"before", "other"}
    assert set(both.corrected.method) == {"adjusted", "equal_confounding"}


def test_an_unrelated_control_gives_no_correction_and_says_why(data):
    res = krcd.test(data, MODEL, negative_outcomes="idle")
    assert res.corrected is None and res.bracket is None and len(res.negative_controls) == 1
    assert of_kind(res.caveats, "unrelated_control") and "idle gives no correction" in text(res)
    with pytest.raises(krcd.OptionError, match="related to the outcome"):
        res.plot(which="correction")


def test_doubts_are_noted(data, result):
    assert not of_kind(result.caveats, "weak_proxy") + of_kind(result.caveats, "other_scale")
    res = krcd.test(
        data.eval("before = 100 * before"), MODEL, pre_outcome="before", negative_exposures="idle"
    )
    assert of_kind(res.caveats, "weak_proxy") and of_kind(res.caveats, "other_scale")


@pytest.mark.parametrize("recoded", ["-before", "4 * before"])
def test_an_earlier_outcome_coded_otherwise_casts_doubt_beside_its_table(data, recoded):
    res = krcd.test(data.eval(f"before = {recoded}"), MODEL, pre_outcome="before")
    assumes = res.corrected.set_index("method").assumes["difference_in_differences"]
    assert of_kind(res.caveats, "other_scale") and "in doubt" in assumes and assumes in text(res)


def test_an_estimate_that_may_be_zero_is_not_said_to_withstand_bias(data, result):
    start = result.corrected.uncorrected[0]
    for shift, said in ((0.01, "holds zero already. The bracket"), (1, "could not erase")):
        rows = data.assign(y=data.y - (start + shift) * data.t)
        assert said in text(krcd.test(rows, MODEL, pre_outcome="before"))


def test_an_exposure_on_other_rows_costs_only_the_proximal_estimate(data):
    first = data.index < 400
    rows = data.assign(before=data.before.where(first), z=data.z.mask(first))
    res = krcd.test(rows, MODEL, pre_outcome="before", negative_exposures="z")
    assert list(res.corrected.nobs) == [400] * 3 and of_kind(res.caveats, "no_proximal")


def test_imputations_are_pooled(data):
    rng, gaps = np.random.default_rng(1), data.index % 3 == 0
    copies = [data.assign(before=data.before + gaps * rng.normal(size=800)) for _ in range(3)]
    each = [krcd.test(copy, MODEL, pre_outcome="before").corrected for copy in copies]
    pooled = krcd.test(copies, MODEL, pre_outcome="before").corrected
    assert list(pooled.estimate) == pytest.approx(np.mean([one.estimate for one in each], axis=0))
    assert (pooled.std_err > np.mean([one.std_err for one in each], axis=0)).all()


def test_a_time_and_a_rate_have_no_difference_in_differences(data):
    rows = data.assign(
        time=np.exp(-data.y / 3), died=data.idle > -1, visits=np.exp(data.y / 3) // 1
    )
    for formula in ("Surv(time, died) ~ t + x", "visits ~ t + x + offset(idle / 10)"):
        res = krcd.test(rows, formula, pre_outcome="before")
        assert list(res.corrected.method) == ["adjusted", "equal_confounding"]
        assert res.corrected.uncorrected[0] == pytest.approx(res.effect.estimate, rel=0.1)


def test_each_arm_is_corrected_against_the_reference(data):
    rows = data.assign(arm=np.where(data.t, np.where(data.idle > 0, "b", "c"), "a"))
    res = krcd.test(rows, "y ~ arm + x", pre_outcome="before")
    pair = krcd.test(rows[rows.arm != "b"], "y ~ arm + x", pre_outcome="before")
    assert res.contrasts["c"].bracket == pytest.approx(pair.bracket)
    assert res.bracket is None and set(res.corrected.level) == {"b", "c"}

    res = krcd.test(rows, "y ~ arm + x", negative_outcomes="idle", negative_exposures="z")
    controls = res.negative_controls
    assert list(controls.level.items()) == [("idle", "b"), ("idle", "c"), ("z", "")]
    assert controls.pvalue_bonferroni["z"] == 3 * controls.pvalue["z"]
    assert all(f"For {level}: idle gives no correction" in text(res) for level in "bc")


def test_they_are_stored_drawn_and_reported(result, tmp_path):
    again = pickle.loads(pickle.dumps(result))
    as_json = json.loads(json.dumps(again.to_dict(), allow_nan=False))
    assert as_json["bracket"] == list(result.bracket)
    assert [row["estimate"] for row in as_json["corrected"]] == list(result.corrected.estimate)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result.plot(which="correction", ax=figure.add_subplot())
    (line,) = (line for line in figure.axes[0].lines if line.get_gid() == "estimate")
    assert np.interp(1, *line.get_data()) == pytest.approx(result.corrected.estimate[1])
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "is bracketed by" in page and "At 0 there is no correction" in page
    assert "pre_outcome=" in page and "negative_outcomes=" not in page


def test_several_arms_keep_each_pairs_caveat_about_a_control():
    rng, n = np.random.default_rng(0), 900
    data = {"x": rng.normal(size=n), "arm": rng.choice(list("abc"), n), "g": np.arange(n) % 60}
    data["y"] = data["x"] + rng.normal(size=n)
    data["control"] = np.where(data["g"] < 5, rng.normal(size=n), np.nan)  # in five clusters
    result = krcd.test(data, "y ~ arm + x", groups="g", negative_outcomes="control")
    assert of_kind(result.caveats, "thin_control")


def test_controls_on_the_studys_own_rows_share_its_preparation(monkeypatch):
    rng, prepared, prepare = np.random.default_rng(0), [], krcd.engine.prepare.prepare
    monkeypatch.setattr("krcd.engine.prepare.prepare", lambda *a: prepared.append(a) or prepare(*a))
    data = dict(zip(["y", "t", "x", "a", "b", "c"], rng.normal(size=(6, 300)), strict=True))
    krcd.test(data, "y ~ t + x", negative_outcomes=["a", "b", "c"])
    assert [study.labels.outcome for study, *_ in prepared].count("y") == 1
