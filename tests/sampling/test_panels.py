"""Fixed effects and two-way clusters, against pyfixest and against dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import krcd
from krcd.engine.fixed_effects import levels as absorption
from krcd.findings import of_kind

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")


def panel(firms=150, periods=6, seed=0, confounded=False, kept=0.7):
    """Unbalanced and shuffled. Each firm's level confounds, and the effect is 1."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(rng.permutation(firms * periods)[: int(kept * firms * periods)], periods)
    n, level = len(firm), rng.exponential(size=firms)[firm]
    x, u = rng.normal(size=n) + 0.5 * level, 2.0 * (rng.random(n) < 0.3) * confounded
    t = 2 * np.sin(x) + level + 0.2 * year + u + 0.5 * rng.normal(size=n)
    y = t + np.abs(x) + 2 * level + np.cos(year) + u + 0.5 * rng.normal(size=n)
    columns = {"y": y, "t": t, "x": x, "firm": firm, "year": year, "level": level}
    return pd.DataFrame(columns).assign(
        w=rng.uniform(1, 5, n), city=rng.integers(60, size=n), sector=firm % 25
    )


@pytest.fixture(scope="module")
def data():
    return panel(kept=0.5)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "ours", "theirs"),
    [
        (" | firm", {}, {"CRV1": "firm"}),
        (" | firm + year", {}, {"CRV1": "firm"}),
        (" | year + firm + city", {"groups": "sector"}, {"CRV1": "sector"}),
        (" | firm + year", {"groups": "city"}, {"CRV1": "city"}),
        (" | firm + year", {"groups": ["firm", "year"]}, {"CRV1": "firm+year"}),
        ("", {"groups": ["sector", "city"]}, {"CRV1": "sector+city"}),
        (" | firm + year", {"cov_type": "HC1"}, "hetero"),
        (" | firm + year", {"cov_type": "nonrobust"}, "iid"),
    ],
)
def test_linear_effects_match_pyfixest(data, effects, ours, theirs, weights):
    peer = pytest.importorskip("pyfixest")
    formula = f"y ~ t + x{effects}"
    ols = krcd.test(data, formula, weights=weights, **ours).effect.ols
    fit = peer.feols(
        formula, data, vcov=theirs, weights=weights, fixef_tol=1e-12, fixef_rm="singleton"
    )
    assert_allclose([ols.estimate, ols.std_err], [fit.coef()["t"], fit.se()["t"]], rtol=1e-7)
    assert_allclose(ols.conf_int, fit.confint().loc["t"], rtol=1e-7)


def test_one_factor_has_its_exact_leverage(data):
    absorbed, dummies = (
        krcd.test(data, formula, cov_type="HC3", weights="w").effect.ols
        for formula in ("y ~ t + x | city", "y ~ t + x + C(city)")
    )
    assert_allclose(absorbed.conf_int, dummies.conf_int, rtol=1e-8)
    with pytest.raises(krcd.OptionError, match="HC1"):
        krcd.test(data, "y ~ t + x | firm + year", cov_type="HC2")


def figures(result):
    return [result.pvalue, *result.zvalues, *result.effect.conf_int, *result.effect.ols.conf_int]


def test_blocks_sums_by_level_and_dask_agree(data, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    formula, options = "y ~ t + x | firm + year", {"weights": "w"}
    expected = figures(krcd.test(data, formula, **options))
    found = [figures(krcd.test(dd.from_pandas(data, npartitions=4), formula, **options))]
    for module in (
        "engine.gram",
        "detection.adaptive.final_pass",
        "engine.estimator",
        "engine.basis.space",
    ):
        monkeypatch.setattr(f"krcd.{module}.rows_per_block", lambda _: 37)
    monkeypatch.setattr(absorption, "BLOCK_ROWS", 50)
    found.append(figures(krcd.test(data[::-1], formula, **options)))
    monkeypatch.setattr(absorption, "LARGEST_DEMEANED", 0)
    found.append(figures(krcd.test(data, formula, **options)))
    assert_allclose(found, [expected] * 3, rtol=1e-5, atol=1e-6)


def test_levels_that_confound_raise_no_alarm_and_a_varying_confounder_does():
    formula = "y ~ t + x | firm + year"
    null = [krcd.test(panel(500, seed=seed), formula) for seed in range(20)]
    assert sum(result.reject for result in null) <= 4
    assert sum(r.effect.conf_int[0] < 1 < r.effect.conf_int[1] for r in null) >= 16
    assert all(krcd.test(panel(500, 6, seed, True), formula).reject for seed in range(5))


def test_what_the_effects_take_is_named(data):
    alone = int((data.groupby("firm").firm.transform("size") == 1).sum())
    result = krcd.test(data, "y ~ t + level + x | firm")
    assert f"{alone} rows are alone" in " ".join(result.notes)
    assert "absorb these covariates: level" in " ".join(result.notes)
    assert list(result.leave_out().index) == ["x"]
    for formula, role in (
        ("y ~ level + x | firm", "treatment"),
        ("level ~ t + x | firm", "outcome"),
    ):
        with pytest.raises(krcd.DataError, match=f"absorb the {role} 'level'"):
            krcd.test(data, formula)
    with pytest.raises(krcd.DataError, match="absorb the treatment"):
        krcd.test(data, "y ~ I(level + year) + x | firm + year")
    with pytest.raises(krcd.DataError, match="Every row is alone"):
        krcd.test(data.assign(row=np.arange(len(data))), "y ~ t + x | row")


def test_what_cannot_take_them_says_so(data):
    formula = "y ~ t + x | firm"
    for call in (
        lambda: krcd.test(data, formula, method="paper"),
        lambda: krcd.test(data, formula, kernel="gaussian"),
        krcd.test(data, formula).power,
    ):
        with pytest.raises(krcd.OptionError, match="cannot take fixed effects"):
            call()


def test_a_treatment_drawn_by_cluster_is_not_taken_as_predicted():
    blind = 0
    for seed in range(20):
        rng, site = np.random.default_rng(seed), np.arange(6000) % 120
        x, t = rng.normal(size=(120, 3))[site], rng.normal(size=120)[site]
        result = krcd.KRCD(t + rng.normal(size=6000), t, x, groups=site).fit()
        blind += any("predict" in reason for reason in result.blind)
    assert blind >= 17


def adoption(starts):
    unit, year = np.divmod(np.arange(480), 12)
    data = pd.DataFrame({"unit": unit, "year": year, "t": 1 * (year >= np.array(starts)[unit % 4])})
    return data.assign(y=data.t + np.random.default_rng(0).normal(size=480))


@pytest.mark.parametrize("starts", [(2, 5, 7, 10), (1, 2, 4, 5)])
def test_staggered_adoption_reports_its_negative_weights_and_claims_no_average(starts):
    data = adoption(starts)
    result = krcd.test(data, "y ~ t | unit + year")
    dummies = pd.get_dummies(data[["unit", "year"]].astype(str), dtype=float)
    v = (data.t - dummies @ np.linalg.lstsq(dummies, data.t, rcond=None)[0])[data.t == 1]
    (note,) = of_kind(result.notes, "negative_weights")
    expected = {"share": (v < -1e-9).mean(), "total": v[v < 0].sum() / v.sum()}
    assert note.fields == pytest.approx(expected)
    assert "negative weight" in " ".join(str(result).split())
    assert "their average" not in " ".join(str(result.summary(full=True)).split())


def test_one_date_of_adoption_has_no_negative_weights():
    result = krcd.test(adoption((5, 5, 99, 99)), "y ~ t | unit + year")
    assert "their average" in " ".join(str(result.summary(full=True)).split())
