"""Simulated studies that are slow to fit. Each gives its data and its formula."""

import numpy as np
import pandas as pd
from scipy.special import expit

CONFOUNDING, LOG_ODDS_RATIO = 50, 0.3


def confounded_study(rng, rows, skewed=False):
    """A strong hidden confounder, and an outcome that needs the widest basis."""
    x = rng.normal(size=(rows, 4))
    u = rng.exponential(size=rows) if skewed else 2.0 * (rng.random(rows) < 0.3)
    a, b, c, d = x.T
    t = np.tanh(a) + b + u + 0.4 * rng.normal(size=rows)
    mean = np.tanh(t / 2 + a * b / 2) + np.sin(c + d) + 0.5 * t
    y = mean + u + 0.3 * rng.normal(size=rows)
    return pd.DataFrame(x, columns=list("abcd")).assign(t=t, y=y), "y ~ t + a + b + c + d"


def claims_study(rng, rows, codes, binary=True):
    """The data, the formula, and the true effects among those who could be in either arm.

    Codes have prevalences from 0.2% to 10%, and are commoner in the old.
    """
    age = rng.normal(size=rows)
    prevalences = np.exp(rng.uniform(np.log(0.002), np.log(0.1), codes))
    illness, risk, columns = 2 * expit(age), 0.4 * age, {}
    for j, prevalence in enumerate(prevalences):
        has = rng.random(rows) < prevalence * illness
        columns[f"code{j}"] = pd.arrays.SparseArray(has.astype(np.int8))
        risk = risk + 0.5 * (has - prevalence) * (j < CONFOUNDING)
    propensity = expit(risk - 0.5)
    t = 1 * (rng.random(rows) < propensity)
    y, truth = risk + LOG_ODDS_RATIO * t + rng.normal(size=rows), {"difference": LOG_ODDS_RATIO}
    if binary:
        risks = expit(risk - 2 + LOG_ODDS_RATIO * np.arange(2)[:, None])
        y = 1 * (rng.random(rows) < np.choose(t, risks))
        untreated, treated = np.average(risks, axis=1, weights=propensity * (1 - propensity))
        truth = {
            "difference": treated - untreated,
            "risk_ratio": treated / untreated,
            "odds_ratio": np.exp(LOG_ODDS_RATIO),
        }
    data = pd.DataFrame({"y": y, "t": t, "age": age, **columns})
    return data, " + ".join(["y ~ t", "age", *columns]), truth
