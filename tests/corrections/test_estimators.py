"""Each correction against an independent fit, under every sampling design."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.data.inputs import formula_study
from krcd.effects.adjustment import fit_adjustment
from krcd.effects.controls.fitting import fit_control_outcomes
from krcd.effects.corrections.correction import METHODS, Correction
from krcd.engine.prepare import PreparedStudy
from krcd.options import resolve

MODEL = "y ~ t + x"
DESIGNS = [
    ("", {"cov_type": "nonrobust"}),
    ("", {"cov_type": "HC1", "weights": "w"}),
    ("", {"groups": "firm"}),
    ("", {"groups": ["firm", "year"]}),
    ("", {"groups": "firm", "strata": "region", "weights": "w"}),
    ("| firm", {"weights": "w"}),
    ("| firm + year", {"cov_type": "HC1"}),
]


@pytest.fixture(scope="module")
def data():
    """The control is missing here and there, and for two whole firms. So is an exposure."""
    rng, n = np.random.default_rng(0), 600
    x, u, in_t, in_y, in_p, in_z, in_v = rng.normal(size=(7, n))
    firm, year = np.divmod(np.arange(n), 15)
    t = x + u + in_t
    rows = pd.DataFrame({"y": t + x + u + in_y * (1 + abs(x) / 2), "t": t, "x": x})
    rows = rows.assign(p=(x + u + in_p) + 100, z=u + in_z, v=u + in_v, w=rng.uniform(0.5, 2, n))
    rows.loc[(rng.random(n) < 0.1) | np.isin(firm, [3, 17]), "p"] = np.nan
    rows.loc[rng.random(n) < 0.1, "z"] = np.nan
    return rows.assign(firm=firm, year=year, region=firm % 4)


def corrected(rows, formula=MODEL, cov_type=None, flexible=False, control="p", **design):
    study = formula_study(rows, formula, pre_outcome=control, **design).for_covariance(cov_type)
    chosen = resolve(study.rows, stratified="strata" in design, cov_type=cov_type)
    sample = PreparedStudy(study, chosen.cov_type)
    main = fit_adjustment(sample, measures=True)
    (found,) = fit_control_outcomes(study, sample, main, chosen, flexible)[1]
    return found


def figures(found, name):
    return found.at_level(name, 0.05).estimate, found.at_level(name, 0.05).std_err


@pytest.mark.skipif("KRCD_DATA" not in os.environ, reason="needs the public data")
def test_reference_values_on_lalondes_survey_controls():
    rows = pd.read_parquet(Path(os.environ["KRCD_DATA"], "known_truth", "nsw_psid.parquet"))
    formula = "re78 ~ treat + age + education + black + hispanic + married + nodegree"
    found = corrected(
        rows[rows.observational], formula, "HC0", control="re75", negative_exposures="re74"
    )
    expected = {
        "uncorrected": (-5928.112, 834.613),
        "adjusted": (395.782, 797.616),
        "difference_in_differences": (2087.351, 768.184),
        "equal_confounding": (3428.390, 855.469),
        "proximal": (1359.691, 816.879),
    }
    for name, pair in expected.items():
        assert figures(found, name) == pytest.approx(pair, abs=5e-4), name


@pytest.mark.parametrize(("effects", "design"), DESIGNS)
def test_linear_corrections_are_regressions(data, effects, design):
    found = corrected(data, f"{MODEL} {effects}", negative_exposures=["z", "v"], **design)
    rows = data.assign(same=data.y + 0 * data.p, change=data.y - data.p)
    for name, formula in {
        "uncorrected": "same ~ t + x",
        "adjusted": "y ~ t + x + p",
        "difference_in_differences": "change ~ t + x",
    }.items():
        ols = krcd.test(rows, f"{formula} {effects}", **design).effect.ols
        assert figures(found, name) == pytest.approx((ols.estimate, ols.std_err)), name
        assert found.figures[name].df == ols.df
    first = krcd.hausman(data, f"y ~ p + t + x {effects}", ["z", "v"], **design)
    assert found.first_stage_f == pytest.approx(first.first_stage_f)
    assert (found.nobs, found.proximal_nobs) == (data.p.count(), len(data.dropna()))


@pytest.mark.parametrize("exposures", [["z"], ["z", "v"]])
@pytest.mark.parametrize(
    ("cov_type", "kind"), [("nonrobust", "unadjusted"), ("HC1", "robust"), ("cluster", "clustered")]
)
def test_proximal_matches_linearmodels(data, exposures, cov_type, kind):
    iv, rows = pytest.importorskip("linearmodels.iv"), data.dropna()
    design = {"weights": "w"} | ({"groups": "firm"} if cov_type == "cluster" else {})
    found = corrected(data, cov_type=cov_type, negative_exposures=exposures, **design)
    formula = f"y ~ 1 + t + x + [p ~ {' + '.join(exposures)}]"
    clusters = {"clusters": rows.firm} if cov_type == "cluster" else {}
    theirs = iv.IV2SLS.from_formula(formula, rows, weights=rows.w)
    theirs = theirs.fit(cov_type=kind, debiased=True, **clusters)
    assert figures(found, "proximal") == pytest.approx((theirs.params.t, theirs.std_errors.t))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_curve_in_k_has_the_error_of_the_infinitesimal_jackknife(data, sign):
    rows, k = data.dropna()[:120].eval(f"p = {sign} * p"), np.array([0, 0.4, 1, 3])
    design, targets = np.c_[rows.t, rows.x, np.ones(120)], rows[["y", "p"]].to_numpy()

    def estimates(weights):
        root = np.sqrt(weights)[:, None]
        coefficients, squares, *_ = np.linalg.lstsq(design * root, targets * root, rcond=None)
        on_y, on_p = coefficients[0]
        return on_y - k * sign * np.sqrt(squares[0] / squares[1]) * on_p

    w = rows.w.to_numpy()
    moves = [(estimates(w + step) - estimates(w - step)) / 2e-4 for step in np.diag(1e-4 * w)]
    found = corrected(rows, cov_type="HC0", weights="w")
    estimate, _, high = found.against_k(k, 0.05)
    assert estimate == pytest.approx(estimates(w))
    errors = (high - estimate) / found.at_level("uncorrected", 0.05).critical_value
    assert errors == pytest.approx(np.linalg.norm(moves, axis=0), rel=1e-5)
    assert found.against_k(np.array([found.erasing_k]), 0.05)[0] == pytest.approx(0, abs=1e-9)


def test_flexible_corrections_are_not_misled_by_curves():
    x, u, in_t, in_y, in_p, in_z = np.random.default_rng(1).normal(size=(6, 3000))
    t = abs(x) + u + in_t
    rows = {"y": t + 3 * abs(x) + u + in_y, "t": t, "x": x, "p": u - x**2 + in_p, "z": u + in_z}
    linear, flexible = (corrected(rows, flexible=f, negative_exposures="z") for f in (False, True))
    for method in METHODS[1:]:
        (estimate, std_err), (straight, _) = figures(flexible, method), figures(linear, method)
        assert abs(estimate - 1) < 2.5 * std_err < abs(straight - 1), method


@pytest.mark.parametrize(("effects", "design"), [DESIGNS[3], DESIGNS[4], DESIGNS[5]])
def test_dask_gives_what_memory_does(data, effects, design):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    here, there = (
        corrected(rows, f"{MODEL} + p {effects}", flexible=True, negative_exposures="z", **design)
        for rows in (data, frame)
    )
    assert there.methods == METHODS and there.left_out == ("p",)
    for name in METHODS:
        assert figures(there, name) == pytest.approx(figures(here, name), rel=1e-6)


def test_imputations_pool_by_rubins_rules(data):
    rng, k = np.random.default_rng(2), np.array([3.0])
    parts = [corrected(data.fillna(pd.DataFrame({"p": rng.normal(100, 2, 600)}))) for _ in range(4)]
    pooled = Correction.pooled(parts)
    for name in METHODS[:3]:
        estimates, errors = np.transpose([figures(part, name) for part in parts])
        total = np.mean(errors**2) + 1.25 * estimates.var(ddof=1)
        assert figures(pooled, name) == pytest.approx((estimates.mean(), np.sqrt(total)))
    estimates, _, highs = np.hstack([part.against_k(k, 0.05) for part in parts])
    total = np.mean((highs - estimates) ** 2) / 1.964**2 + 1.25 * estimates.var(ddof=1)
    estimate, _, high = pooled.against_k(k, 0.05)
    assert (high - estimate) / 1.964 == pytest.approx(np.sqrt(total), rel=0.1)
