import json

import numpy as np
import pytest
import statsmodels.api as sm
from studies import curved
from threadpoolctl import threadpool_limits

import krcd
from krcd.detection.power.planting import SHAPES, Planter


def partial_r_squared(target, given, u):
    given = sm.add_constant(given)
    return 1 - sm.OLS(target, np.c_[given, u]).fit().ssr / sm.OLS(target, given).fit().ssr


def linear(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    t = 50 - 9 * x[:, 0] + 6 * rng.normal(size=n)
    return 3 * t + 20 * x[:, 1] + 11 * rng.normal(size=n), t, x


@pytest.fixture(scope="module")
def results():
    return krcd.KRCD(*curved(400)).fit()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("noise", ["gaussian", "residuals"])
def test_the_planted_confounder_has_the_stated_strength(shape, noise):
    n = 8000
    planter = Planter(krcd.KRCD(*linear(n)).study, shape, noise)
    copy = planter.draw(np.random.default_rng(1), 0.5, 0.2)
    u = SHAPES[shape](np.random.default_rng(1), n)
    assert partial_r_squared(copy.t, copy.x, u) == pytest.approx(0.5, abs=0.03)
    assert partial_r_squared(copy.y, np.c_[copy.t, copy.x], u) == pytest.approx(0.2, abs=0.03)
    fit = sm.OLS(copy.y, sm.add_constant(np.c_[copy.t, copy.x])).fit()
    assert [fit.params[1], fit.params[3], fit.scale**0.5] == pytest.approx([3, 20, 11], rel=0.05)


def test_a_binary_treatment_keeps_its_values_and_its_propensity():
    y, t, x = linear(4000)
    t = (t > 53) * 1.0
    copy = Planter(krcd.KRCD(y, t, x).study, "skewed", "gaussian").draw(
        np.random.default_rng(0), 0.5, 0.5
    )
    assert sorted(copy.t) == sorted(t)
    assert (copy.t != t).mean() > 0.1
    assert copy.t[x[:, 0] > 0].mean() == pytest.approx(t[x[:, 0] > 0].mean(), abs=0.02)


def test_clusters_keep_their_shared_noise():
    y, t, x = linear(2000)
    groups = np.arange(2000) % 100
    t = t + 6 * np.random.default_rng(1).normal(size=100)[groups]
    planter = Planter(krcd.KRCD(y, t, x, groups=groups).study, "skewed", "gaussian")
    v = sm.OLS(planter.draw(np.random.default_rng(2), 0, 0).t, sm.add_constant(x)).fit().resid
    assert (np.bincount(groups, v) / 20).var() / v.var() == pytest.approx(0.52, abs=0.15)


def test_a_strong_binary_confounder_is_found_and_a_gaussian_one_is_not(results):
    binary = results.power([0.8], shape="binary", runs=30)
    assert binary.weakest == (0.8, 0.8)
    assert binary.false_alarms <= 0.2
    gaussian = results.power([0.8], shape="gaussian", runs=30)
    assert gaussian.detection.max() <= 0.2
    assert gaussian.weakest is None
    assert "None of the gaussian confounders" in gaussian.conclusion


def test_seeded_on_any_number_of_threads(results):
    def run(threads, seed):
        with threadpool_limits(threads):
            return results.power([0.5, (0.6, 0.3)], runs=12, seed=seed).to_dict()

    first = run(1, seed=1)
    assert first == run(2, seed=1) == json.loads(json.dumps(first))
    assert first["table"] != run(2, seed=2)["table"]
    assert [row["outcome_share"] for row in first["table"]] == [0, 0.3, 0.5]


def test_the_papers_false_alarms_show_at_strength_zero():
    y, t, x = curved(400)
    power = krcd.KRCD(y + 10, t, x).fit("paper").power([0.5], runs=30)
    assert "false alarms are common" in power.conclusion


def test_progress_goes_to_standard_error(results, capsys):
    results.power([], runs=2, progress=True)
    assert "Simulating" in capsys.readouterr().err
    results.power([], runs=2, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strengths": [50]}, "strengths has 50"),
        ({"strengths": [(0.1, 0.2, 0.3)]}, "or a pair"),
        ({"shape": "skew"}, "Did you mean 'skewed'"),
        ({"runs": 10**9}, "limit"),
        ({"seed": -1}, "seed must be"),
        ({"run": 5}, "Did you mean 'runs'"),
    ],
)
def test_bad_options(results, options, message):
    with pytest.raises(krcd.KRCDError, match=message):
        results.power(**options)


def test_a_rare_outcome_stays_rare():
    y, t, x = linear(2000)
    y = (y > np.quantile(y, 0.97)) * 1.0
    planter = Planter(krcd.KRCD(y, t, x).study, "skewed", "gaussian")
    copy = planter.draw(np.random.default_rng(0), 0.5, 0.5)
    assert sorted(copy.y) == sorted(y)
    assert copy.t[copy.y == 1].mean() > t.mean() + t.std()


@pytest.mark.parametrize("binary", [False, True])
def test_a_treatment_set_by_cluster_stays_so(binary):
    y, t, x = linear(1000)
    groups = np.arange(1000) % 50
    t = (t > 50) * 1.0 if binary else t
    planter = Planter(krcd.KRCD(y, t[groups], x, groups=groups).study, "binary", "gaussian")
    copy = planter.draw(np.random.default_rng(0), 0.5, 0.5)
    assert (copy.t == copy.t[groups]).all()
    assert (copy.t != t[groups]).any()
