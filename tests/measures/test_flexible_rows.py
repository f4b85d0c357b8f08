"""The flexible measures against known answers and peers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from measure_designs import COVERAGE, HORIZON, Design

import krcd


def rows_of(result, model="flexible"):
    return result.measures.query("model == @model").set_index("measure")


def fitted(design, n, seed=0, **options):
    data = design.draw(np.random.default_rng(seed), n)
    return krcd.test(data, design.formula, **design.options, **options)


@pytest.mark.parametrize("name", COVERAGE)
def test_curved_confounding_is_removed(name, monkeypatch):
    monkeypatch.setattr("measure_designs.POPULATION", 100_000)
    design = COVERAGE[name]
    result = fitted(design, 6000, alpha=1e-4)
    for measure, true in design.truth().items():
        flexible, formula = (rows_of(result, m).loc[measure] for m in ("flexible", "formula"))
        assert flexible.lower < true < flexible.upper, measure
        # There was something to remove: about a standard error, or more.
        assert abs(formula.estimate - flexible.estimate) > (flexible.upper - flexible.lower) / 8


@pytest.fixture(scope="module")
def cells():
    """Few kinds of people, so that any flexible fit is the cells' means."""
    rng = np.random.default_rng(1)
    kind = rng.integers(0, 4, 20_000)
    t = rng.binomial(1, np.array([0.15, 0.4, 0.6, 0.8])[kind])
    return pd.DataFrame({"kind": kind, "t": t, "y": kind + t * kind**2 + rng.normal(size=20_000)})


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_the_effect_and_its_bounds_are_doublemls(cells, estimand, score):
    doubleml = pytest.importorskip("doubleml")
    means = cells.groupby(["t", "kind"]).y.mean()
    fits = {f"ml_g{t}": means[t][cells.kind] for t in (0, 1)}
    fits["ml_m"] = cells.groupby("kind").t.transform("mean")
    learners = doubleml.utils.DMLDummyRegressor(), doubleml.utils.DMLDummyClassifier()
    theirs = doubleml.DoubleMLIRM(doubleml.DoubleMLData(cells, "y", "t"), *learners, score=score)
    theirs.fit(external_predictions={"t": {k: v.to_numpy()[:, None] for k, v in fits.items()}})
    bounds = theirs.sensitivity_analysis(cf_y=0.3, cf_d=0.2, rho=1.0).sensitivity_params
    result = krcd.test(cells, "y ~ t + C(kind)", estimand=estimand)
    ours = result.sensitivity([]).adjusted(0.2, 0.3)
    assert result.effect.estimate == pytest.approx(theirs.coef[0], rel=1e-4)
    assert result.effect.std_err == pytest.approx(theirs.se[0], rel=0.01)
    assert ours.estimate == pytest.approx(bounds["theta"]["lower"][0], rel=1e-4)
    if estimand == "ate":  # in the ATT's bound DoubleML takes the share treated as known
        assert ours.std_err == pytest.approx(bounds["se"]["lower"][0], rel=0.01)


def test_overlap_weights_by_hand(cells):
    result = krcd.test(cells, "y ~ t + C(kind)")
    e = cells.groupby("kind").t.transform("mean")
    arms = [(cells.y[cells.t == t], abs(t - e[cells.t == t])) for t in (0, 1)]
    assert result.arms.rows.tolist() == [len(y) for y, _ in arms]
    assert result.arms["mean"].tolist() == pytest.approx([y.mean() for y, _ in arms])
    adjusted = [np.average(y, weights=w) for y, w in arms]
    assert result.arms.adjusted_mean.tolist() == pytest.approx(adjusted, rel=1e-3)
    effective = [w.sum() ** 2 / (w**2).sum() for _, w in arms]
    assert result.arms.effective_rows.tolist() == pytest.approx(effective, rel=1e-3)
    last = (cells.kind == 3).groupby(cells.t)
    before = last.mean().diff()[1] / np.sqrt(last.var(ddof=0).mean())
    assert result.balance.smd_before.iloc[-1] == pytest.approx(before)
    assert result.balance.smd_after.abs().max() < 1e-3


def test_with_no_covariates_risks_and_curves_are_kaplan_meiers():
    data = Design("censored").draw(np.random.default_rng(2), 1500)
    data["time"] = np.ceil(2 * data.time) / 2
    result = krcd.test(data, "Surv(time, y) ~ t", horizon=HORIZON)
    curves = [sm.SurvfuncRight(own.time, own.y) for _, own in data.groupby("t")]
    alive = np.array([curve.surv_prob[curve.surv_times <= HORIZON] for curve in curves])
    assert result.arms.risk.tolist() == pytest.approx(1 - alive[:, -1])
    lived = np.c_[[1, 1], alive[:, :-1]].sum(axis=1) / 2
    assert rows_of(result).estimate["rmst_difference"] == pytest.approx(
        lived[1] - lived[0], abs=2e-3
    )
    drawn = result.curves.query("time > 0 and time % 0.5 == 0").risk
    assert drawn.tolist() == pytest.approx(1 - alive.ravel(), abs=1e-6)


def test_with_no_censoring_the_risk_is_a_binary_outcomes():
    data = Design("censored").draw(np.random.default_rng(3), 800).assign(y=1)
    timed = krcd.test(data, "Surv(time, y) ~ t + a + b", horizon=2)
    binary = krcd.test(data, "I(time <= 2) ~ t + a + b")
    assert timed.pvalue == pytest.approx(binary.pvalue, rel=1e-6)
    assert timed.effect.ols.estimate == pytest.approx(binary.effect.ols.estimate)


def test_no_event_among_few_exposed_is_no_finding():
    rng, row = np.random.default_rng(0), np.arange(3000)
    data = pd.DataFrame({"x": rng.normal(size=3000), "other": rng.normal(size=3000)})
    data = data.assign(t=(row < 60) * 1, y=(row >= 2970) * 1)
    result = krcd.test(data, "y ~ t + x")
    assert result.measures.pvalue.min() > 0.3 and np.isfinite(result.measures.upper).all()
    # Clopper and Pearson's limit for 0 of 60 is 6%, against 1% in the others.
    assert 0.03 < result.effect.conf_int[1] < 0.07
    assert {"sparse_events", "separation"} <= {note.kind for note in result.notes}
    assert (
        krcd.test(data, "other ~ t + x", negative_outcomes="y").negative_controls.pvalue.min() > 0.3
    )


@pytest.mark.parametrize("outcome", ["binary", "rate", "censored"])
def test_a_sample_only_starts_a_large_fit(outcome, monkeypatch):
    whole = fitted(Design(outcome), 9000).to_dict()["measures"]
    monkeypatch.setattr("krcd.engine.likelihood.predictors.SAMPLE_ROWS", 2500)
    monkeypatch.setattr("krcd.engine.likelihood.newton.LEAST_INFORMATION", 3)
    for ours, theirs in zip(
        fitted(Design(outcome), 9000).to_dict()["measures"], whole, strict=True
    ):
        exact = ours["model"] == "formula" and (
            outcome != "censored" or "hazard" in ours["measure"]
        )
        close = 1e-7 if exact else 0.3 * theirs["std_err"]
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=close), ours


@pytest.mark.parametrize(
    "design",
    [
        Design("binary", estimand="att"),
        Design("rate"),
        Design("censored", "arms"),
        Design("matched"),
    ],
    ids=lambda design: design.outcome,
)
def test_dask_and_the_order_of_rows_change_nothing(design):
    dd = pytest.importorskip("dask.dataframe")
    data = design.draw(np.random.default_rng(4), 700).reset_index(drop=True)
    shuffled = dd.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), 2)
    ours, theirs = (krcd.test(rows, design.formula, **design.options) for rows in (data, shuffled))
    pd.testing.assert_frame_equal(ours.measures, theirs.measures, rtol=1e-4)
    pd.testing.assert_frame_equal(ours.arms, theirs.arms, rtol=1e-4)


def test_imputations_pool_each_ratio_on_the_log_scale():
    design, rng = Design("censored"), np.random.default_rng(5)
    data = design.draw(rng, 400)
    copies = [data.assign(a=data.a.mask(data.index < 150, rng.normal(size=400))) for _ in range(3)]
    each = [krcd.test(copy, design.formula, horizon=3).to_dict()["measures"][0] for copy in copies]
    logs, errors = np.log([row["estimate"] for row in each]), np.array([r["std_err"] for r in each])
    pooled = krcd.test(copies, design.formula, horizon=3).to_dict()["measures"][0]
    assert pooled["measure"] == "hazard_ratio"
    assert pooled["estimate"] == pytest.approx(np.exp(logs.mean()))
    assert pooled["std_err"] ** 2 == pytest.approx(np.mean(errors**2) + 4 / 3 * logs.var(ddof=1))


def test_a_small_arm_in_which_all_have_the_event_is_no_finding():
    """Fisher's exact p-value is 0.62."""
    y, x = [1] * 12 + ([1] * 9 + [0]) * 60, np.random.default_rng(0).normal(size=612)
    result = krcd.test({"t": [1] * 12 + [0] * 600, "y": y, "x": x}, "y ~ t + x")
    assert result.measures.pvalue.min() > 0.2
    assert result.arms.adjusted_risk.max() <= 1


def test_a_very_strong_effect_is_not_shrunk():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1500))
    t = rng.binomial(1, 1 / (1 + np.exp(-x)))
    data = {"x": x, "z": z, "t": t, "y": rng.poisson(0.01 * np.exp(0.3 * x) * 100.0**t)}
    flexible, formula = np.log(
        krcd.test(data, "y ~ t + x + z", family="poisson").measures.estimate[:2]
    )
    assert flexible == pytest.approx(formula, abs=0.1)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_small_trial_with_skewed_covariates_is_not_extrapolated(estimand):
    errors = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame(rng.lognormal(size=(140, 3)), columns=["a", "b", "c"])
        rows = rows.assign(t=rng.integers(0, 2, 140), y=np.log(rows.a) + rng.normal(size=140))
        errors.append(krcd.test(rows, "y ~ t + a + b + c", estimand=estimand).effect.estimate)
    # With the true model known, the standard error would be 2 / sqrt(140).
    assert np.sqrt(np.mean(np.square(errors))) < 1.5 * 2 / np.sqrt(140)
