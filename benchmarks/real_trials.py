"""Single trials on real studies whose answer is known by construction."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from real_studies import ACIC, STUDIES, public, rows_of
from simulate import generator, test_alone

import krcd
from krcd.rows.memory import MemoryRows


@cache
def _prepared(name):
    return krcd.KRCD.from_formula(STUDIES[name].formula(), rows_of(name)).study


def _refit(study, data):
    return test_alone(replace(study, rows=MemoryRows(data)))


@cache
def _boosted_treatment(name):
    from sklearn.ensemble import HistGradientBoostingRegressor

    study, data = STUDIES[name], rows_of(name)
    x = pd.get_dummies(data[study.covariates.split()], dtype=float)
    booster = HistGradientBoostingRegressor(max_depth=3, max_iter=60, random_state=0)
    return booster.fit(x, data[study.treatment]).predict(x)


def placebo(task):
    """The real outcome and covariates, with a treatment drawn afresh from its boosted fit."""
    seed, name, run = task
    study, fit, rng = _prepared(name), _boosted_treatment(name), generator(seed, name, run)
    data = study.rows.data
    if len(np.unique(data.t)) == 2:
        drawn = 1.0 * (rng.random(len(fit)) < fit)
    else:
        drawn = fit + rng.permutation(data.t - fit)
    return _refit(study, replace(data, t=drawn))


def one_row_less(task):
    """The p-value without one random row; with every row for a run of None."""
    seed, name, run = task
    study = _prepared(name)
    kept = np.ones(study.rows.nobs, dtype=bool)
    if run is not None:
        kept[generator(seed, name, run).integers(len(kept))] = False
    return _refit(study, study.rows.data[kept]).pvalue


@cache
def acic_instance(instance):
    data = public("acic2016").query("instance == @instance")
    return data, krcd.KRCD.from_formula(ACIC, data).study


def acic(task):
    """An instance's own surfaces and treatment, with its noise drawn afresh."""
    seed, instance, run = task
    data, study = acic_instance(instance)
    mean = np.where(data.z == 1, data.mu1, data.mu0)
    noise = generator(seed, "acic", instance, run).permutation(data.y.to_numpy() - mean)
    return _refit(study, replace(study.rows.data, y=mean + noise))
