"""`krcd.calibrate`, against OHDSI's published values, quadrature and simulation."""

import json
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import krcd
from krcd.cli import main
from krcd.effects.corrections.calibration import EmpiricalNull
from krcd.findings import of_kind
from krcd.results.calibration import calibration_panel

rng = np.random.default_rng(0)
ERRORS = rng.uniform(0.05, 0.6, 12)
ESTIMATES = rng.normal(0.3, np.hypot(0.2, ERRORS))


def test_the_pvalue_is_the_double_integral_over_the_mean_and_the_spread():
    mu, tau = np.meshgrid(np.linspace(-2.5, 3, 700), np.linspace(0, 3, 700))
    scales = np.hypot(tau[..., None], ERRORS)
    density = stats.norm.pdf(ESTIMATES, mu[..., None], scales).prod(axis=2)

    def below(effect):
        share = stats.norm.cdf(effect, 0.9 - mu, np.hypot(tau, 0.1))
        return np.divide(*(integrate.simpson(f.sum(axis=1)) for f in (density * share, density)))

    found = krcd.calibrate(0.9, 0.1, ESTIMATES, ERRORS)
    assert (found.method, found.controls) == ("empirical", 12)
    assert found.pvalue == pytest.approx(2 * below(0), rel=1e-4)
    shares = list(map(below, (found.estimate, *found.conf_int)))
    assert shares == pytest.approx([0.5, 0.025, 0.975], abs=1e-5)


def test_exact_controls_give_students_prediction_interval():
    found, n = krcd.calibrate(1, 1e-9, ESTIMATES, np.full(12, 1e-9)), 12
    scale = math.sqrt(ESTIMATES.var() * (n + 1) / (n - 2))
    assert found.conf_int == pytest.approx(
        stats.t.interval(0.95, n - 2, 1 - ESTIMATES.mean(), scale)
    )


@pytest.mark.parametrize("unit", [1e-30, -1, 1e30])
def test_units_and_order_change_nothing(unit):
    base = krcd.calibrate(0.9, 0.1, ESTIMATES, ERRORS)
    size = abs(unit)
    found = krcd.calibrate(0.9 * unit, 0.1 * size, ESTIMATES[::-1] * unit, ERRORS[::-1] * size)
    assert found.pvalue == pytest.approx(base.pvalue)
    assert sorted(np.divide(found.conf_int, unit)) == pytest.approx(base.conf_int)


def test_the_published_values_of_ohdsi():
    if "KRCD_DATA" not in os.environ:
        pytest.skip("KRCD_DATA is not set")
    rows = pd.read_csv(Path(os.environ["KRCD_DATA"], "ohdsi_controls.csv"))
    sccs = rows.query("study == 'sccs' and negative")
    null = EmpiricalNull(sccs.log_ratio.to_numpy(), sccs.std_err.to_numpy())
    assert null.maximum_likelihood() == pytest.approx((0.7921, 0.2834), abs=5e-5)
    found = krcd.calibrate(0.732623537, 0.073717085, sccs.log_ratio, sccs.std_err)
    assert found.pvalue == pytest.approx(0.850, abs=5e-4)


def test_few_controls_take_an_assumed_k():
    one = krcd.calibrate(0.5, 0.1, 0.3, 0.2)
    assert one.conf_int == pytest.approx(stats.norm.interval(0.95, 0.2, math.hypot(0.1, 0.2, 0.15)))
    own = krcd.calibrate(0.5, 0.1, [0.3], [0.2], k=2, k_sd=0, alpha=0.1)
    assert own.conf_int == pytest.approx(stats.norm.interval(0.9, -0.1, math.hypot(0.1, 0.4)))
    assert krcd.calibrate(0.5, 0.1, [0.3] * 9, [0.2] * 9).conf_int == pytest.approx(one.conf_int)
    apart = krcd.calibrate(0.5, 0.1, [0, 0.6], [0.2, 0.2])
    assert apart.estimate == pytest.approx(0.2) and apart.conf_int[1] > one.conf_int[1] + 0.2


def test_the_mean_of_rare_controls_is_not_drawn_towards_equal_counts():
    rng = np.random.default_rng(1)
    total = 1 + rng.poisson(2, 3000)
    treated = rng.binomial(total, special.expit(special.logit(0.1) + 0.4))
    events = np.c_[total - treated, treated]
    estimates = np.log((events + 0.5) @ [0, 9] / (events[:, 0] + 0.5))
    errors = np.sqrt((1 / (events + 0.5)).sum(axis=1))
    assert EmpiricalNull(estimates, errors).mean > 0.9
    estimates = np.where(
        events.all(axis=1), np.log(9 * treated.clip(1) / events[:, 0].clip(1)), estimates
    )
    found = EmpiricalNull.of_counts(estimates, errors, events, np.full(3000, special.logit(0.1)))
    assert found.mean == pytest.approx(0.4, abs=0.07)


def test_one_far_out_control_leaves_the_counts_fit_near_the_normal_one():
    events = np.array([[950.0, 50]] * 11 + [[10, 12]])
    estimates, errors = np.log(19 * events[:, 1] / events[:, 0]), (1 / events).sum(axis=1) ** 0.5
    found = EmpiricalNull.of_counts(estimates, errors, events, np.zeros(12))
    assert found.spread == pytest.approx(EmpiricalNull(estimates, errors).spread, rel=0.1)


def test_a_control_with_no_figure_is_named():
    errors = pd.Series([*ERRORS, np.inf, None], index=[*"abcdefghijkl", "rash", "gout"])
    estimates = pd.Series([*ESTIMATES, 1, 1], errors.index)
    with pytest.warns(krcd.KRCDWarning, match="rash, gout"):
        found = krcd.calibrate(0.9, 0.1, estimates, errors)
    assert of_kind(found.notes, "controls_left_out")
    assert found.conf_int == krcd.calibrate(0.9, 0.1, ESTIMATES, ERRORS).conf_int


@pytest.mark.parametrize(
    ("arguments", "options", "blamed"),
    [
        ((1, 0, [1], [1]), {}, "std_err"),
        ((np.nan, 1, [1], [1]), {}, "estimate"),
        (([1, 2], 1, [1], [1]), {}, "2 values"),
        ((1, 1, [1, 2], [1]), {}, "2 and 1"),
        ((1, 1, [], []), {}, "at least one"),
        ((1, 1, ["a"], [1]), {}, "control_estimates"),
        ((1, 1, [np.inf], [1]), {}, "control_estimates"),
        ((1, 1, [1], [-1]), {}, "control_std_errs"),
        ((1, 1, {"a": 1, "b": 2}, {"b": 1, "a": 2}), {}, "labels"),
        ((1, 1, [1], [1]), {"k_sd": -1}, "k_sd"),
        ((1, 1, [1], [1]), {"method": "empirical"}, "at least 4"),
        ((1, 1, ESTIMATES, ERRORS), {"method": "empirical", "k": 1}, "takes no k"),
    ],
)
def test_bad_input_is_named(arguments, options, blamed):
    with pytest.raises(krcd.KRCDError, match=blamed):
        krcd.calibrate(*arguments, **options)


def test_the_plotted_limits_are_where_the_pvalue_is_alpha():
    found = krcd.calibrate(0.9, 0.1, ESTIMATES, ERRORS, log_ratios=True)
    marks = {mark.name: mark for mark in calibration_panel(found).marks}
    for line in (marks["limit_0"], marks["limit_1"]):
        edge = krcd.calibrate(math.log(line.x[7]), line.y[7], ESTIMATES, ERRORS)
        assert edge.pvalue == pytest.approx(0.05)
    others = [(np.delete(ESTIMATES, j), np.delete(ERRORS, j)) for j in range(12)]
    each = [krcd.calibrate(ESTIMATES[j], ERRORS[j], *others[j]).pvalue for j in range(12)]
    assert found.summary_frame().left_out_pvalue.tolist() == pytest.approx(each)
    assert len(marks["held"].x) == 12 * found.left_out_coverage == sum(p >= 0.05 for p in each)


def test_the_shell_and_a_pickle_give_the_same_figures(tmp_path, capsys):
    found, file = krcd.calibrate(-0.3, 0.1, ESTIMATES, ERRORS), tmp_path / "controls.csv"
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    pd.DataFrame({"b": ESTIMATES, "std_err": ERRORS}).to_csv(file, index=False)
    line = ["calibrate", str(file), "--estimate", "-0.3", "--std-err", "0.1", "--json"]
    assert main(line) == 1 and "--control-estimates" in capsys.readouterr().err
    assert main([*line, "--control-estimates", "b", "--plot", str(tmp_path / "plot.png")]) == 0
    assert json.loads(capsys.readouterr().out)["conf_int"] == pytest.approx(found.conf_int)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
