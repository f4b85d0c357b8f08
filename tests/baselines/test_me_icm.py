import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import krcd
from krcd.baselines import me_icm
from krcd.detection.baselines.independence import kernel_test, partial_correlation_test

MODEL = "y ~ t + x"


def sites(seed, strength, count=60, size=6):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(count), size)
    of_x, of_u, of_t, of_y = rng.normal(size=(4, count))[:, site]
    in_x, in_u, in_t, in_y = rng.normal(size=(4, len(site)))
    x, u = of_x + in_x, strength * (of_u + 0.25 * in_u)
    t = 0.5 * of_t + x + u + 1.5 * in_t
    return pd.DataFrame({"y": 0.5 * (of_y + in_y) + t + x + u, "t": t, "x": x, "site": site})


def test_partial_correlation_is_the_t_test_of_a_regression():
    a, b, *given = np.random.default_rng(0).normal(size=(5, 30))
    expected = sm.OLS(b, sm.add_constant(np.c_[a, np.transpose(given)])).fit().pvalues[1]
    repeated = np.transpose([*given, given[0]])
    assert partial_correlation_test(a, b, repeated) == pytest.approx(expected)


def test_the_kernel_test_sees_past_curvature_in_both_directions():
    rng = np.random.default_rng(1)
    found = []
    for z, one, two in rng.normal(size=(20, 3, 100)):
        a, given = z**2 + 0.5 * one, z[:, None]
        independent, dependent = z**2 + 0.5 * two, one**2 + 0.3 * two
        found.append([kernel_test(a, independent, given), kernel_test(one, dependent, given)])
        assert partial_correlation_test(a, independent, given) < 0.05
    false_alarms, detections = (np.array(found) < 0.05).sum(0)
    assert false_alarms <= 3 and detections == 20


def test_holds_its_level_and_detects_a_confounder():
    assert sum(me_icm(sites(seed, 0), MODEL, "site").reject for seed in range(200)) <= 16
    assert sum(me_icm(sites(seed, 2), MODEL, "site").reject for seed in range(20)) >= 18
    assert me_icm(sites(0, 2, count=150), MODEL, "site", test="kernel").reject


@pytest.mark.parametrize("rule", ["tippett", "fisher"])
def test_rounds_combine_as_in_scipy(rule):
    res = me_icm(sites(2, 0.5), MODEL, "site", combine=rule)
    assert len(res.pvalues) == 3
    assert (res.statistic, res.pvalue) == pytest.approx(stats.combine_pvalues(res.pvalues, rule))


def test_rounds_stop_when_too_few_environments_are_left():
    data = sites(3, 0, size=9)
    place = data.groupby("site").cumcount()
    data = data[(place < 3) | (place < 5) & (data.site < 30) | (data.site < 24)]
    res = me_icm(data, MODEL, "site")
    assert (len(res.pvalues), res.n_paired) == (2, 2 * (60 + 30))
    assert me_icm(data, MODEL, "site", max_rounds=1).n_paired == 120


def test_the_seed_decides_the_pairs_and_the_row_order_does_not():
    data = sites(4, 1)
    res = me_icm(data, MODEL, "site")
    shuffled = data.sample(frac=1, random_state=0)
    assert me_icm(shuffled, MODEL, "site").pvalue == pytest.approx(res.pvalue)
    assert me_icm(data, MODEL, "site", seed=1).pvalue != res.pvalue
    assert json.loads(json.dumps(res.to_dict(), allow_nan=False))["test"] == "me_icm"
    assert "60 (site)" in str(res.summary())


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (sites(0, 0, count=24), {}, "Too few environments: 'site' has 24"),
        (sites(0, 0, size=1), {}, "Too few environments: 'site' has 0 with two"),
        (sites(0, 0).eval("t = site % 7"), {}, "does not vary within 'site'"),
        (sites(0, 0, count=1001, size=2), {"test": "kernel"}, "at most 1,000"),
        (sites(0, 0), {"test": "kernal"}, "Did you mean 'kernel'"),
        (sites(0, 0), {"max_rounds": 0}, "max_rounds"),
    ],
)
def test_bad_input_names_its_cause(data, options, words):
    with pytest.raises(krcd.KRCDError, match=words):
        me_icm(data, MODEL, "site", **options)


def test_a_rejection_by_partial_correlation_names_curvature():
    data = sites(5, 0, count=300).eval("y = y + 2 * x ** 2").eval("t = t + 0.5 * x ** 2")
    res = me_icm(data, MODEL, "site")
    assert res.reject and "Curvature" in res.conclusion and "test='kernel'" in res.conclusion
    by_kernel = me_icm(sites(0, 2, count=150), MODEL, "site", test="kernel")
    assert by_kernel.reject and "Curvature" not in by_kernel.conclusion
