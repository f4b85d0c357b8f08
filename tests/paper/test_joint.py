"""The joint test of the paper's contrast, against its dense definition and against statsmodels."""

from itertools import combinations_with_replacement

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from studies import curved, in_blocks

import krcd
from krcd.findings import of_kind


def joint(y, t, x, **options):
    return krcd.KRCD(y, t, x).fit(method="paper", **options).fit.z_scores.joint


def quadratics(t, x):
    """What the paper's kernel spans, and its weights."""
    z = np.c_[t, x]
    products = [a * b for a, b in combinations_with_replacement(z.T, 2)]
    return np.column_stack(products), (z**2).sum(axis=1)


def dense(y, t, x, weights):
    """V0, delta, the KLS residuals and their leverages, with no ridge."""
    features, psi = quadratics(t, x)
    root = np.sqrt(weights / weights.mean())
    k, y = features.T * root, y * root
    plain = np.linalg.solve(k @ k.T, k)
    v0 = np.linalg.solve(k * psi @ k.T, k * psi) - plain
    return v0, v0 @ y, y - plain @ y @ k, (k * plain).sum(axis=0)


def null_study(rng, n):
    """The kernel fits it exactly, and the noise is uneven and shared within 50 clusters."""
    t, x, own = rng.normal(size=(3, n))
    groups = np.arange(n) % 50
    return t * x + x**2, t, x, own * np.sqrt(0.3 + t**2), groups, rng.normal(size=50)[groups]


@pytest.mark.parametrize("scale", [1, np.array([40, 3e4, 0.01])], ids=["even", "uneven units"])
def test_under_constant_noise_it_is_the_f_test_of_the_weighted_features(scale):
    y, t, x = curved(300, confounded=True)
    features, psi = quadratics(t, x * scale)
    wider = np.c_[features, features * psi[:, None]]
    narrow, wide = (sm.OLS(y, m / m.std(axis=0)).fit() for m in (features, wider))
    statistic, pvalue, df = wide.compare_f_test(narrow)
    found = joint(y, t, x * scale)
    assert found == pytest.approx((statistic, df, 300 - 20, pvalue), rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_it_is_the_quadratic_form_in_delta(kind, weighted):
    (y, t, x), n, q, groups = curved(300), 300, 10, np.arange(300) % 30
    weights = np.random.default_rng(1).uniform(1, 4, n) if weighted else np.ones(n)
    v0, delta, e, h = dense(y, t, x, weights)
    omega = {
        "nonrobust": np.eye(n) * (e @ e) / (n - q),
        "HC0": np.diag(e**2),
        "HC1": np.diag(e**2) * n / (n - q),
        "HC2": np.diag(e**2 / (1 - h)),
        "HC3": np.diag(e**2 / (1 - h) ** 2),
        "cluster": np.outer(e, e) * (groups == groups[:, None]) * 30 / 29 * (n - 1) / (n - q),
    }[kind]
    score, units = delta @ np.linalg.pinv(v0 @ omega @ v0.T) @ delta, n - q
    given = {"weights": weights} if weighted else {}
    if kind == "cluster":
        units, given = 29, given | {"groups": groups}
    statistic = score / q * (units - q) / (units - score)
    expected = statistic, q, units - q, stats.f.sf(statistic, q, units - q)
    assert joint(y, t, x, cov_type=kind, **given) == pytest.approx(expected, rel=1e-6)


def test_its_df_are_the_dimensions_that_the_differences_span():
    y, t, x = curved(300, d=1)
    # With a constant in the basis, Psi times that constant is in the basis too.
    assert joint(y, t, x, coef0=1).df == 6 - 1
    assert joint(y, t, x, n_basis=299).df == joint(y, t, x, n_basis=3).df == 3
    assert joint(y, t, x, ridge=1.0) == pytest.approx(joint(y, t, x, ridge=0), rel=1e-6)


def test_blocks_do_not_change_it():
    model = krcd.KRCD(*curved(300), groups=np.arange(300) % 30)
    whole, cut = (m.fit(method="paper").fit.z_scores.joint for m in (model, in_blocks(model, 37)))
    assert cut == pytest.approx(whole, rel=1e-8)


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster", "two-way", "strata"])
def test_it_holds_its_level_where_the_kernel_fits(kind):
    rejections = np.zeros(2)
    for seed in range(200):
        rng = np.random.default_rng([3, seed])
        mean, t, x, uneven, groups, shared = null_study(rng, 400)
        noise, options = {
            "nonrobust": (rng.normal(size=400), {}),
            "HC1": (uneven, {"cov_type": "HC1"}),
            "cluster": (uneven + shared, {"groups": groups}),
            "two-way": (uneven + shared, {"groups": [groups, np.arange(400) // 10]}),
            "strata": (uneven + shared, {"groups": groups, "strata": groups % 5}),
        }[kind]
        curves = (0, 3 * np.abs(t))[: 1 + (seed < 10)]
        for j, curve in enumerate(curves):
            rejections[j] += joint(mean + noise + curve, t, x, **options).pvalue < 0.05
    assert rejections[0] <= stats.binom.isf(0.01, 200, 0.05)
    assert rejections[1] >= 9


def frame(n=300, **options):
    y, t, x = curved(n, **options)
    return pd.DataFrame({"y": y, "t": t, "a": x[:, 0], "b": x[:, -1], "site": np.arange(n) % 30})


def test_it_is_a_row_of_the_papers_method_alone_and_leaves_its_pvalue():
    data = frame()
    fit = krcd.test(data, "y ~ t + a + b", method="paper")
    own = joint(data.y, data.t, data[["a", "b"]])
    row = {"statistic": own.statistic, "df": 6, "pvalue": own.pvalue}
    assert fit.tests.loc["joint"].to_dict() == fit.to_dict()["tests"]["joint"] == pytest.approx(row)
    assert fit.pvalue == fit.pvalues_bonferroni.min()
    assert "Differences jointly (F)" in fit.summary(full=True).as_text()
    assert "joint" not in krcd.test(data, "y ~ t + a + b", kernel="polynomial").tests.index


@pytest.mark.parametrize("options", [{}, {"groups": "site"}], ids=str)
def test_dask_gives_the_same_row(options):
    here, there = (
        krcd.test(data, "y ~ t + a + b", method="paper", **options).tests.loc["joint"]
        for data in (frame(), dd.from_pandas(frame(), 3))
    )
    np.testing.assert_allclose(there, here, rtol=1e-7)


def test_several_arms_get_bonferronis_correction():
    data = frame(600).assign(arm=lambda d: pd.qcut(d.t, 3, labels=list("abc")))
    fit = krcd.test(data, "y ~ arm + a + b", method="paper")
    each = [pair.tests.pvalue["joint"] for pair in fit.contrasts.values()]
    assert fit.tests.pvalue["joint"] == pytest.approx(2 * min(each), abs=0)


def test_too_few_clusters_are_named_and_give_no_rejection():
    data = frame().eval("site = site % 6")
    fit = krcd.test(data, "y ~ t + a + b", method="paper", groups="site")
    assert fit.tests.pvalue["joint"] == 1 and of_kind(fit.caveats, "joint_untestable")
    assert fit.checks.reading.iloc[-1] == "Not testable"
    assert "not testable" in fit.summary(full=True).as_text()


def test_a_constant_psi_leaves_nothing_to_test():
    rng = np.random.default_rng(0)
    t, *x = rng.choice([-0.3, 0.3], (3, 200))
    assert joint(rng.normal(size=200), t, np.transpose(x)) == (0, 0, 0, 1)


def test_on_200_twins_it_finds_what_algorithm_1_misses_and_the_result_says_so(data_dir):
    table, found = pd.read_csv(data_dir / "twins.csv"), {0: 0, 0.5: 0}
    for rho, runs in ((0, 100), (0.5, 20)):
        for seed in range(runs):
            data = krcd.datasets.twins(table, 200, rho, np.random.default_rng(seed))
            fit = krcd.test(data, "Y ~ T + birmon + brstate + dfageq", method="paper", n_basis=199)
            found[rho] += (rejects := fit.tests.pvalue["joint"] < 0.05)
            assert bool(of_kind(fit.caveats, "joint_rejects")) == (rejects and not fit.reject)
    assert found[0] <= stats.binom.isf(0.01, 100, 0.05) and found[0.5] >= 19
