"""A quick guard. The error rates themselves come from benchmarks/calibration.py."""

from functools import cache

import designs
import numpy as np
import pytest
from measure_designs import Design
from scipy import stats

import krcd

ALL = (
    designs.NULL
    | designs.FURTHER_NULL
    | designs.SURVEY
    | designs.INVISIBLE
    | designs.VARYING_EFFECTS
    | designs.HARD
    | designs.CONFOUNDED
)


def fits(name, n, runs):
    """Each design has its own draws, so that pooled runs are independent."""
    for run in range(runs):
        y, t, x, groups, weights, _ = ALL[name](np.random.default_rng([7, run, *name.encode()]), n)
        yield krcd.KRCD(y, t, x, groups=groups, weights=weights).fit()


NOTHING_TO_FIND = {
    "noise": ("linear", "heteroskedastic", "skewed", "linear_gaussian"),
    "surfaces": ("additive", "interacting", "log_link", "ten_interacting"),
    "discrete": ("binary_outcome", "sparse_counts", "five_doses", "effect_modification"),
    "tables": ("varying_slopes", "unrecoded", "survey_table", "joint_modification"),
    "survey": ("50_clusters", "50_treated_clusters", "50_weighted_clusters", "selected_on_outcome"),
    "varying effects": ("products", "shared_steps", "little_overlap"),
}
RUNS = 50


@cache
def alarms(name):
    return sum(fit.reject for fit in fits(name, 600, RUNS))


def assert_level_holds(names):
    """At most the count that a test of exactly 5% stays within 999 times in 1,000."""
    assert sum(map(alarms, names)) <= stats.binom.isf(0.001, RUNS * len(names), 0.05), names


@pytest.mark.parametrize("family", NOTHING_TO_FIND)
def test_no_design_or_family_has_many_false_alarms(family):
    for name in NOTHING_TO_FIND[family]:
        assert_level_holds([name])
    assert_level_holds(NOTHING_TO_FIND[family])


def test_the_pooled_false_alarm_rate_is_not_doubled():
    # A family's 200 runs may have 21 alarms, which a rate of 10% stays within 65% of the time.
    # All 23 x 50 = 1,150 runs may have 82. At 10% they have 115 on average, with a standard
    # deviation of sqrt(1,150 x 0.1 x 0.9) = 10.2, and so stay within 82 under once in 1,000 times.
    assert_level_holds([name for names in NOTHING_TO_FIND.values() for name in names])


@pytest.mark.parametrize(
    "name", ["linear_skewed_u", "linear_uniform_u", "additive_skewed_u", "ten_covariates_binary_u"]
)
def test_detection(name):
    assert sum(fit.reject for fit in fits(name, 1000, 25)) >= 18


def test_what_leaves_the_test_unable_to_tell_is_named():
    for name, words in (("subgroup", "varies with the covariates"), ("little_overlap", "overlap")):
        assert all(words in " ".join(fit.blind) for fit in fits(name, 1500, 3))
    assert not any(fit.blind for fit in fits("binary_treatment", 1500, 3))


def test_a_sole_predictor_is_not_said_to_fix_the_treatment():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1000))
    t = 1.0 * (rng.logistic(size=1000) < 0.5 * x)
    (reason,) = krcd.KRCD(x + t + noise, t, x).fit().blind
    assert reason.kind == "sole_predictor"


def test_a_threshold_in_treatment_and_outcome_is_no_trace():
    rng = np.random.default_rng(0)
    age, (income, v, noise) = rng.integers(40, 90, 10_000), rng.normal(size=(3, 10_000))
    step = 2.0 * (age >= 65)
    y, t = step + income + 0.1 * noise, step + 0.3 * income + v
    results = krcd.KRCD(y, t, np.c_[age, income]).fit()
    assert not results.reject and not results.blind
    assert results.fit.search.rsquared == pytest.approx(1 - 0.1**2 / y.var(), abs=2e-4)


def test_the_z_table_carries_the_evidence():
    assert all(fit.pvalues_bonferroni.min() < 1e-4 for fit in fits("linear_binary_u", 1000, 5))


def test_strength_rises_with_the_confounder_and_stays_below_it():
    estimates = []
    for strength in (0.0, 0.3, 0.6, 1.2):
        design = designs.study(designs.linear, designs.straight, u="binary", strength=strength)
        found = [krcd.KRCD(*design(np.random.default_rng(run), 1000)[:3]).fit() for run in range(8)]
        # U has variance 0.2 given T and X linearly, and the outcome's noise 0.25.
        truth = 0.2 * strength**2 / (0.2 * strength**2 + 0.25)
        assert sum(fit.strength.lower > truth for fit in found) <= 1
        estimates.append(np.mean([fit.strength.estimate for fit in found]))
    assert estimates == sorted(estimates)
    assert estimates[0] < 0.003 < 0.05 < estimates[-1]


def test_an_effect_that_varies_is_allowed_for_in_a_small_study():
    rejections = sum(fit.reject for fit in fits("effect_modification", 200, 200))
    assert rejections <= stats.binom.isf(0.05, 200, 0.05)


def test_a_curved_logistic_outcome_is_no_confounder_in_a_large_study():
    """On the linear predictor's spline alone, over a third of these reject."""
    design = Design("binary", "dose")
    draws = (design.draw(np.random.default_rng([5, run]), 20_000) for run in range(14))
    assert sum(krcd.test(data, design.formula).reject for data in draws) <= 2
