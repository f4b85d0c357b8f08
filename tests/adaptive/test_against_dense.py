"""Given the basis that was chosen, every number against statsmodels or dense NumPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from studies import curved

import krcd
from krcd.detection.adaptive.run import choose_bases
from krcd.detection.adaptive.z_table import mixtures
from krcd.engine.basis.terms import evaluate
from krcd.engine.gram import Gram
from krcd.engine.prepare import prepare, screened

N = 500


@pytest.fixture(autouse=True)
def _one_basis(monkeypatch):
    """Plain least squares, which statsmodels can repeat."""
    monkeypatch.setattr("krcd.detection.adaptive.outcome.AIC_WINDOW", 1e-6)
    monkeypatch.setattr("krcd.detection.adaptive.modifiers.inclusion_weight", lambda p, at: p < at)
    monkeypatch.setattr(Gram, "smoother", lambda _, basis, *__: np.eye(len(basis)))


class Dense:
    def __init__(self, confounded=True, **options):
        self.y, t, x = curved(N, seed=3, confounded=confounded)
        self.weights = options.get("weights", np.ones(N))
        model = krcd.KRCD(self.y, t, x, weights=options.pop("weights", None))
        self.results, study = model.fit(**options), model.study
        found = screened(prepare(study, "HC2", False), study.labels, False)
        space, _, treatment, _, directions, bumps, outcome = choose_bases(found)
        z, parts = space.coordinates(study.rows.data), outcome.basis.parts
        self.basis, self.v = evaluate(parts, z).T, z[treatment.residual]
        self.splines = [evaluate([spline], z).T for spline in directions.parts[:3]]
        q = self.basis @ outcome.basis.lower.T
        self.hat = q @ outcome.smoother @ q.T
        self.rising = np.sign(np.cov(self.v, t)[0, 1])
        self.psi = (mixtures(self.results.n_basis) @ evaluate([bumps], z))[:: int(self.rising)]
        self.means = self.psi * self.weights / (self.psi @ self.weights)[:, None]
        self.fit = self.regress(self.y)

    def regress(self, y, psi=1):
        return sm.WLS(y, self.basis, weights=self.weights * psi).fit()

    def omega(self, cov_type):
        root = np.sqrt(self.weights)
        slack = 1 - (np.linalg.qr(self.basis * root[:, None])[0] ** 2).sum(1)
        squares = self.fit.wresid**2
        lent = np.minimum(np.average(self.weights, weights=self.weights) / self.weights, 1)
        return {
            "nonrobust": np.full(N, self.fit.scale),
            "HC0": squares,
            "HC1": squares * N / self.fit.df_resid,
            "HC2": squares / (slack**2 + slack * (1 - slack) * lent),
            "HC3": squares / slack**2,
        }[cov_type]


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_basis", [9, 120])
def test_z_scores_along_v(cov_type, weighted, n_basis):
    weights = {"weights": np.random.default_rng(0).uniform(1, 5, N)} if weighted else {}
    dense = Dense(cov_type=cov_type, n_basis=n_basis, **weights)
    results, root = dense.results, np.sqrt(dense.weights)
    assert_allclose(results.params_kls, dense.means @ dense.fit.fittedvalues, atol=1e-6)
    for row in (0, n_basis // 3):
        heavy = dense.regress(dense.y, dense.psi[row]).fittedvalues
        assert results.params_hkls[row] == pytest.approx(dense.means[row] @ heavy, abs=1e-6)
    q = np.linalg.qr(dense.basis * root[:, None])[0]
    v0 = (dense.means / root) @ (np.eye(N) - q @ q.T)
    variance = np.maximum(v0**2 @ dense.omega(cov_type), v0**2 @ dense.omega("nonrobust"))
    zvalues = v0 @ (root * dense.y) / np.sqrt(variance)
    assert_allclose(results.zvalues, zvalues, atol=1e-6)
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(zvalues), dense.fit.df_resid), atol=1e-6)


def test_simultaneous_p_values_are_those_of_the_rows_joint_law():
    dense = Dense(confounded=False, cov_type="nonrobust")
    v0 = np.array([dense.regress(row).resid for row in dense.means])
    axes, lengths, _ = np.linalg.svd(v0 / np.linalg.norm(v0, axis=1, keepdims=True), False)
    drawn = np.abs(axes * lengths @ np.random.default_rng(0).normal(size=(40, 40_000))).max(axis=0)
    simulated = (drawn[:, None] > stats.norm.isf(dense.results.pvalues / 2)).mean(axis=0)
    assert_allclose(dense.results.pvalues_simultaneous, simulated, atol=0.012)


def test_each_spline_test_is_a_robust_score_test():
    dense = Dense()
    table = dense.results.directed_tests
    for spline, (_, row) in zip(dense.splines, table.iterrows(), strict=False):
        left = np.linalg.qr(np.column_stack([dense.regress(c).resid for c in spline.T]))[0]
        variances, axes = np.linalg.eigh(left.T * dense.omega("HC2") @ left)
        scores = axes.T @ left.T @ dense.y
        statistic = np.mean(scores**2 / np.maximum(variances, dense.fit.scale))
        assert row.statistic == pytest.approx(statistic, rel=1e-6)
        assert row.pvalue == pytest.approx(stats.f.sf(statistic, row.df, dense.fit.df_resid), 1e-4)


@pytest.mark.parametrize("confounded", [False, True])
def test_the_tests_combine_as_documented(confounded):
    results = Dense(confounded).results
    table, tests = results.directed_tests, results.tests
    mean, directed = stats.hmean(table.pvalue, weights=table.weight), tests.loc["directed"]
    assert 0.999 * mean < directed.pvalue < 1.3 * mean
    assert stats.chi2.sf(directed.statistic, directed.df) == pytest.approx(directed.pvalue, 1e-6)
    assert results.pvalue == min(1, tests.pvalue["krcd"] / 0.1, directed.pvalue / 0.9)


def test_strength_is_the_partial_r_squared_less_its_bias():
    dense = Dense(cov_type="nonrobust")
    full = sm.OLS(dense.y, np.c_[dense.basis, dense.splines[0]]).fit()
    raw, strength = 1 - full.ssr / dense.fit.ssr, dense.results.strength
    assert strength.estimate == pytest.approx(raw - 4 / dense.fit.df_resid, rel=1e-6)
    statistic, noncentrality = raw * dense.fit.df_resid / 4, strength.lower * dense.fit.df_resid
    assert stats.ncf.sf(statistic, 4, dense.fit.df_resid, noncentrality) == pytest.approx(
        0.05, abs=2e-4
    )


def test_the_trace_is_the_residual_in_bins_of_v():
    dense = Dense()
    trace = dense.results.trace
    assert trace.count.sum() == N
    explained = dense.fit.resid - sm.OLS(dense.y, np.c_[dense.basis, dense.splines[0]]).fit().resid
    bins = np.split(np.argsort(dense.v * dense.rising), np.cumsum(trace.count[:-1]).astype(int))
    for ours, values in [
        (trace.v, dense.v * dense.rising),
        (trace.residual, dense.fit.resid),
        (trace.fitted, explained),
    ]:
        assert_allclose(ours, [values[rows].mean() for rows in bins], atol=1e-6)


def test_an_average_of_fits_gives_the_same_contrast_with_its_own_hat_matrix(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("krcd.detection.adaptive.outcome.AIC_WINDOW", 40)
    dense = Dense(cov_type="HC0")
    shrinkage = np.linalg.eigvalsh(dense.hat)
    assert shrinkage[0] > -1e-6 and shrinkage[-1] < 1 + 1e-6
    assert ((shrinkage > 0.05) & (shrinkage < 0.95)).any()
    assert_allclose(dense.hat @ dense.basis[:, :5], dense.basis[:, :5], atol=1e-6)
    v0, residuals = dense.means - dense.means @ dense.hat, dense.y - dense.hat @ dense.y
    noise = residuals @ residuals / (N - shrinkage.sum())
    variance = np.maximum(v0**2 @ residuals**2, noise * (v0**2).sum(1))
    assert_allclose(dense.results.zvalues, v0 @ dense.y / np.sqrt(variance), atol=1e-5)


def test_a_ridge_shrinks_the_plain_fit():
    dense = Dense(ridge=3.0)
    centred, penalty = dense.y - dense.y.mean(), 3 * np.eye(dense.basis.shape[1])
    slopes = np.linalg.solve(dense.basis.T @ dense.basis + penalty, dense.basis.T @ centred)
    fitted = dense.y.mean() + dense.basis @ slopes
    assert_allclose(dense.results.params_kls, dense.means @ fitted, atol=1e-6)
    assert_allclose(dense.results.params_hkls, dense.means @ dense.y, atol=1e-6)


@pytest.mark.parametrize("unit", [1, -1000])
def test_positions_are_in_the_treatments_units(unit):
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(2, 20_000))
    t = unit * (x + 3 * v)
    results = krcd.KRCD(rng.normal(size=20_000), t, x).fit(n_basis=7)
    # A bell at normal score c, of variance b, weights a standard normal to a mean of c / (1 + b).
    assert_allclose(results.positions[2:5] / abs(unit), 3 * np.r_[-1, 0, 1] / 1.42, atol=0.1)
    assert (np.diff(results.positions) > 0).all()
    assert "above expected" in results.summary().as_csv()


def test_the_mean_leverage_serves_with_many_rows(monkeypatch):
    model = krcd.KRCD(*curved(3000, confounded=True, d=1))
    exact = model.fit()
    monkeypatch.setattr("krcd.engine.residuals.ROWS_FOR_MEAN_LEVERAGE", 0)
    rough = model.fit()
    assert_allclose(rough.params, exact.params, atol=1e-9)
    assert_allclose(rough.bse, exact.bse, rtol=0.1)
    assert not np.array_equal(rough.bse, exact.bse)


def test_clustered_errors_are_close_to_exact_cr2():
    groups = np.arange(N) % 50
    dense = Dense(confounded=False, groups=groups)
    q = np.linalg.qr(dense.basis)[0]
    v0 = dense.means @ (np.eye(N) - q @ q.T)
    variance = 0
    for rows in np.arange(50)[:, None] == groups:
        slack, axes = np.linalg.eigh(np.eye(rows.sum()) - q[rows] @ q[rows].T)
        variance += (v0[:, rows] @ (axes / np.sqrt(slack)) @ axes.T @ dense.fit.resid[rows]) ** 2
    exact = np.sqrt(np.maximum(variance, v0**2 @ dense.omega("nonrobust")))
    assert_allclose(dense.results.bse, exact, rtol=0.1)
    assert_allclose(dense.results.pvalues, 2 * stats.t.sf(np.abs(dense.results.zvalues), 49))


@pytest.mark.parametrize("seed", range(4))
def test_nearly_dependent_splines_leave_none_of_the_surface_in_the_residuals(monkeypatch, seed):
    """With one covariate, its splines, the propensity's and the kernel's functions all overlap."""
    monkeypatch.undo()
    rng = np.random.default_rng(seed)
    x, v, noise = rng.normal(size=(3, 10_000))
    surface = np.sin(x + v) / (1 + np.exp(-x))
    study = krcd.KRCD(surface + 0.5 * noise, x + v, x).study
    found = screened(prepare(study, "HC2", False), study.labels, False)
    space, *_, outcome = choose_bases(found)
    assert np.linalg.eigvalsh(outcome.smoother)[-1] < 1 + 1e-6
    q = outcome.basis.lower @ evaluate(outcome.basis.parts, space.coordinates(study.rows.data))
    assert np.linalg.norm(surface - q.T @ outcome.smoother @ q @ surface) < 0.5
