"""Cox's likelihood with entry times and strata, against coxph and against its definition."""

from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from rtools import r_values
from scipy import special

from krcd.engine.basis.column_summary import summarize_columns
from krcd.engine.likelihood.cox import Cox, RiskSets
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows


def cohort(size, seed=0):
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=size), rng.integers(0, 15, size)
    t, site = rng.binomial(1, special.expit(x)), rng.integers(0, 7, size)
    life = np.ceil(rng.exponential(9 / np.exp(0.5 * x - 0.4 * t + 0.2 * site)))
    leave = rng.integers(1, 12, size)
    columns = {"x": x, "t": t, "site": site, "entry": entry, "w": rng.uniform(0.2, 3, size)}
    columns |= {"exit": entry + np.minimum(life, leave), "died": life <= leave}
    return pd.DataFrame(columns).astype(float)


def likelihood(data, entry=True, strata=True, weighted=False):
    x, weights = data[["x"]].to_numpy(), data.w.to_numpy() if weighted else None
    rows = MemoryRows(Block(data.died.to_numpy(), data.t.to_numpy(), x, weights))
    follow_up = (
        data.exit.to_numpy(),
        data.died.to_numpy() > 0,
        data.entry.to_numpy() if entry else None,
        data.site.to_numpy(np.int64) if strata else None,
    )
    predictors = Predictors.linear(summarize_columns(rows, False))
    return Cox(predictors, lambda _: follow_up, rows), predictors, rows


def test_coefficients_and_both_variances_are_those_of_coxph(tmp_path, monkeypatch):
    # Small blocks, so that risk sets and tied events straddle them.
    monkeypatch.setattr(Predictors, "block_rows", 37)
    data = cohort(600)
    data.to_csv(tmp_path / "d.csv", index=False, float_format="%.17g")
    expected = r_values(
        """library(survival); d <- read.csv(commandArgs(TRUE)[1])
        for (entry in 0:1) for (strata in 0:1) for (weighted in 0:1) {
          f <- paste(if (entry) "Surv(entry, exit, died)" else "Surv(exit, died)", "~ t + x",
                     if (strata) "+ strata(site)")
          m <- coxph(as.formula(f), d, weights = if (weighted) w / mean(w), robust = TRUE,
                     id = seq_len(nrow(d)), control = coxph.control(eps = 1e-11))
          emit(paste0(entry, strata, weighted), c(coef(m)[1], m$naive.var[1], m$var[1]))
        }""",
        tmp_path / "d.csv",
        packages=("survival",),
    )
    assert len(expected) == 8
    for flags, values in expected.items():
        model, predictors, rows = likelihood(data, *map(int, flags))
        start = flat_start(predictors, 0, range(len(predictors)))
        fit = maximise(lambda _, model=model: model, predictors, start, rows, None)
        unit = predictors.per_treatment
        direction = fit.covariance[-1] * unit
        scores, _ = model.scores(*np.array([fit.coefficients, direction]) @ predictors.lower)
        found = fit.coefficients[-1] * unit, direction[-1] * unit, scores.data.y @ scores.data.y
        np.testing.assert_allclose(found, values, rtol=1e-5, err_msg=flags)


def test_a_huge_hazard_leaves_no_trace_in_the_risk_sets_that_lack_it():
    data = cohort(300, seed=1)
    data["exit"] += np.random.default_rng(1).uniform(0, 0.5, len(data))  # no ties
    data.loc[data[(data.entry > 8) & (data.died > 0)].index[:3], "x"] = 60, 45, -50
    model, predictors, rows = likelihood(data)
    coefficients = np.array([0, data.x.std(), 0.3])
    features = predictors(rows.data)
    predictor, height, gradient, information = coefficients @ features, 0, 0, 0
    assert np.ptp(predictor) > 80
    for row, (time, site) in data[data.died > 0][["exit", "site"]].iterrows():
        at_risk = ((data.entry < time) & (data.exit >= time) & (data.site == site)).to_numpy()
        shares = special.softmax(predictor[at_risk])
        mean = features[:, at_risk] @ shares
        centred = features[:, at_risk] - mean[:, None]
        height += predictor[row] - special.logsumexp(predictor[at_risk])
        gradient += features[:, row] - mean
        information += (centred * shares) @ centred.T
    found = model.at(coefficients, True)
    assert found.log_likelihood == pytest.approx(height, rel=1e-9)
    np.testing.assert_allclose(found.gradient, gradient, atol=1e-6)
    np.testing.assert_allclose(found.information, information, atol=1e-6)
    np.testing.assert_allclose(model.at(coefficients, False).gradient, gradient, atol=1e-6)


def test_expected_events_add_up_to_each_stratums_own():
    data = cohort(400, seed=2)
    time, event, entry, site = map(
        pd.Series.to_numpy, attrgetter("exit", "died", "entry", "site")(data)
    )
    expected = RiskSets(time, event > 0, entry, site.astype(int)).expected_events(data.w.to_numpy())
    by_site = (data.w * (data.died - expected)).groupby(site).sum()
    np.testing.assert_allclose(by_site, 0, atol=1e-10)
