"""The same data gives the same answer, however it is ordered, scaled, stored or cut."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import curved, in_blocks
from threadpoolctl import threadpool_info, threadpool_limits

import krcd
from krcd.detection.adaptive.fading import inclusion_weight, nested_sets
from krcd.engine.basis import space

seeds = st.integers(0, 10_000)


def same(left, right, tolerance=1e-6, order=1):
    """The z table runs up the treatment, so reversing that reverses its `order`."""
    assert left.rank == right.rank
    assert_allclose(left.zvalues, right.zvalues[::order], rtol=0, atol=tolerance)
    assert_allclose(left.tests.statistic, right.tests.statistic, rtol=tolerance, atol=tolerance)


def of_kind(kind, seed, n=300):
    y, t, x = curved(n, seed, confounded=seed % 2, d=7 if kind == "wide" else 3)
    if kind == "tied":
        return np.round(y), np.round(t), np.c_[x[:, 0] > 0, np.round(x[:, 1:])]
    return y, (t > np.median(t)) * 1.0 if kind == "binary" else t, x


kinds = st.sampled_from(["smooth", "tied", "binary", "wide"])


@given(seed=seeds, kind=kinds, pilot=st.sampled_from([60, 4000]))
def test_row_order_and_units(seed, kind, pilot):
    y, t, x = of_kind(kind, seed)
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(len(y)), 10 ** rng.uniform(-4, 6, x.shape[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(space, "pilot_rows", lambda _: pilot)
        moved = krcd.KRCD(1e3 * y[order] - 7, 0.01 * t[order] + 3, (x[order] + 40) * units).fit()
        same(krcd.KRCD(y, t, x).fit(), moved)


@given(seed=seeds)
@settings(max_examples=5)
def test_reversed_scales_and_codings(seed):
    y, t, x = curved(300, seed)
    t = (t > 0.4) * 1.0
    same(krcd.KRCD(y, t, x).fit(), krcd.KRCD(y, 1 - t, -x).fit(), order=-1)


@given(
    seed=seeds,
    size=st.integers(20, 299),
    method=st.sampled_from(["paper", "adaptive"]),
    kind=kinds,
    survey=st.booleans(),
)
def test_block_size(seed, size, method, kind, survey):
    rng = np.random.default_rng(seed)
    design = {"groups": rng.integers(40, size=300), "weights": rng.uniform(1, 4, 300)}
    model = krcd.KRCD(*of_kind(kind, seed), **(design if survey else {}))
    same(model.fit(method), in_blocks(model, size).fit(method))


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_blocks_of_one_row(method):
    model = krcd.KRCD(*curved(80))
    same(model.fit(method), in_blocks(model, 1).fit(method))


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_threads_change_nothing_and_their_limit_is_restored(method):
    model, fits = in_blocks(krcd.KRCD(*curved(2000)), 300), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            before = [library["num_threads"] for library in threadpool_info()]
            fits.append(model.fit(method))
            assert [library["num_threads"] for library in threadpool_info()] == before
    same(*fits, tolerance=0)


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_redundant_columns(method):
    y, t, x = curved()
    padded = np.c_[np.full(len(y), 0.1), x, x[:, 0], x[:, 1] - 3 * x[:, 2] + 5]
    results = krcd.KRCD(y, t, padded).fit(method)
    same(results, krcd.KRCD(y, t, x).fit(method))
    assert "constant or collinear" in str(results.summary())


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_the_scale_of_the_weights(method):
    model, weights = krcd.KRCD(*curved()), np.random.default_rng(0).uniform(1, 5, 400)
    same(model.fit(method, weights=weights), model.fit(method, weights=1e6 * weights))
    same(model.fit(method, weights=np.full(400, 7)), model.fit(method, cov_type="HC2"))


def test_an_explicit_kernel_ignores_row_order_too():
    y, t, x = curved()
    options = {"kernel": "gaussian", "n_basis": 25}
    same(krcd.KRCD(y, t, x).fit(**options), krcd.KRCD(y[::-1], t[::-1], x[::-1]).fit(**options))


def test_a_balanced_treatment_recoded_and_covariates_reordered(monkeypatch):
    monkeypatch.setattr(space, "pilot_rows", lambda _: 100)
    y, t, x = curved(600)
    t = (t > np.median(t)) * 1.0
    same(krcd.KRCD(y, t, x).fit(), krcd.KRCD(y, 1 - t, x[:, ::-1]).fit(), order=-1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_weights_work_and_an_extreme_outcome_is_refused(scale):
    y, t, x = curved()
    weights = 1 + x[:, 1] ** 2
    same(krcd.KRCD(y, t, x).fit(weights=weights), krcd.KRCD(y, t, x).fit(weights=weights * scale))
    with pytest.raises(krcd.DataError, match="Rescale"):
        krcd.KRCD(y * scale, t, x).fit()


@pytest.mark.parametrize("column", [0, 1])
def test_the_size_of_an_outlier(column):
    y, t, x = curved(600, confounded=True)
    clean, z, fits = krcd.KRCD(y, t, x).fit(), np.c_[t, x], []
    for code in (99_999, 99_999_999):
        z[7, column] = code
        fits.append(krcd.KRCD(y, z[:, 0], z[:, 1:]).fit())
    same(*fits, tolerance=1e-5)
    assert "very far from the rest" in fits[0].notes[-1]
    assert not clean.notes
    assert fits[0].strength.estimate == pytest.approx(clean.strength.estimate, rel=0.3)


def with_factors(seed, binary):
    y, t, x = curved(700, seed, confounded=seed % 2)
    rng = np.random.default_rng(seed)
    region, grade = rng.choice(7, 700, p=np.arange(1, 8) / 28), rng.integers(3, size=700)
    t = t + 0.5 * np.sin(region) + 0.3 * grade * x[:, 1]
    t = (t > 0.5) * 1.0 if binary else t
    y = y + np.cos(region) * (1 + 0.3 * t) + grade
    columns = {"y": y, "t": t, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "south": region < 2}
    return pd.DataFrame(columns).assign(region=region, grade=grade, sex=rng.integers(2, size=700))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("pilot", [150, 4000])
@pytest.mark.parametrize(
    "terms",
    [
        "a + {region}",
        "a + b + c + {region} + {grade} + {sex}",
        "south + a + c + {region}",
        "a + c + {grade} * b + {region} + {sex} * {grade}",
    ],
)
def test_a_factors_reference_and_contrasts(terms, pilot, binary, monkeypatch):
    monkeypatch.setattr(space, "pilot_rows", lambda _: pilot)
    data, fits = with_factors(len(terms), binary), []
    for coding in ("C({})", "C({}, Treatment(1))", "C({}, Sum)", "C({}, Helmert)", "C({}, Poly)"):
        coded = {name: coding.format(name) for name in ("region", "grade", "sex")}
        fits.append(krcd.test(data, "y ~ t + " + terms.format(**coded)))
    for other in fits[1:]:
        same(fits[0], other)
        assert other.pvalue == pytest.approx(fits[0].pvalue, rel=1e-6)
        assert other.effect.conf_int == pytest.approx(fits[0].effect.conf_int, rel=1e-6)


def test_stored_dummies_are_a_factor_too():
    data = with_factors(3, False)
    named = krcd.test(data, "y ~ t + a + b + C(region)")
    dummies = pd.get_dummies(data.region, dtype=float).drop(columns=4).to_numpy()
    same(named, krcd.KRCD(data.y, data.t, np.c_[data[["a", "b"]], dummies]).fit())


def test_one_row_less_seldom_moves_the_p_value():
    moves = []
    for seed in range(4):
        y, t, x = curved(4500, seed, d=5)
        whole = krcd.KRCD(y, t, x).fit().pvalue
        less = (krcd.KRCD(*(np.delete(a, row, 0) for a in (y, t, x))).fit() for row in range(4))
        moves += [abs(fit.pvalue / whole - 1) for fit in less]
    assert np.mean(np.array(moves) > 0.25) <= 0.125


def test_the_steps_that_are_found_do_not_depend_on_the_order_of_the_covariates():
    rng = np.random.default_rng(2)
    x, u = rng.normal(size=(20_000, 3)), rng.exponential(size=20_000)
    t = x.sum(axis=1) + u + rng.normal(size=20_000)
    y = t + np.sin(x[:, 0] * x[:, 1]) + 0.08 * u + rng.normal(size=20_000)
    one, other = (krcd.KRCD(y, t, own).fit().effect.estimate for own in (x, x[:, ::-1]))
    assert one == pytest.approx(other, rel=1e-7)


@pytest.mark.parametrize("ramp", ["treatment.FINER_ROWS", 0, 1, 2])
def test_finer_splines_fade_in(ramp, monkeypatch):
    """The rows stay and the ramp moves past them, so that the basis alone changes."""
    y, t, x = curved(1500, 0, d=2)
    t = t + np.sin(5 * x[:, 0])
    t = 1.0 * (t > np.median(t))
    model = krcd.KRCD(y + np.sin(9 * x[:, 0]) + t * np.sin(4 * x[:, 1]), t, x)

    def zvalues(start):
        name, ramps = ramp, [(start, start + 1000)]
        if isinstance(ramp, int):
            name = "outcome.DETAIL_ROWS"
            ramps = [(1, 2), (3, 4)][:ramp] + ramps + [(8000, 8001), (8002, 8003)][ramp:]
        monkeypatch.setattr(f"krcd.detection.adaptive.{name}", ramps)
        return model.fit().zvalues

    first, whole, last = np.abs(np.diff([zvalues(s) for s in (1500, 1499, 501, 500)], axis=0)).max(
        1
    )
    assert max(first, last) < whole / 3


def test_a_group_near_its_level_is_fitted_in_part():
    shares = [inclusion_weight(p, 0.01) for p in (0, 0.01, 0.01 * 2**0.5, 0.01 * 2**0.75, 0.04)]
    assert shares == pytest.approx([1, 1, 0.5, 0.25, 0], abs=1e-4)
    sets = list(nested_sets(shares))
    assert sum(weight for _, weight in sets) == pytest.approx(1)
    assert [sum(w for chosen, w in sets if j in chosen) for j in range(5)] == pytest.approx(shares)


@pytest.mark.parametrize(
    "terms", ["a + b + c", "a + b + c + sex + C(region)", "a + b | firm + grade"]
)
def test_a_thinned_fit_of_the_treatment_ignores_row_order_and_finds_the_trace(terms, monkeypatch):
    data = with_factors(1, False)
    y, t, x = curved(6000, 1, confounded=True)
    data = data.sample(6000, replace=True, random_state=0, ignore_index=True)
    data = data.assign(y=y, t=t, a=x[:, 0], b=x[:, 2], c=x[:, 1], firm=np.arange(6000) % 900)
    whole = krcd.test(data, f"y ~ t + {terms}")
    monkeypatch.setattr("krcd.engine.basis.subsample.ENOUGH_ROWS", 1500)
    monkeypatch.setattr(space, "pilot_rows", lambda _: 1000)
    thin = krcd.test(data, f"y ~ t + {terms}")
    same(thin, krcd.test(data[::-1], f"y ~ t + {terms}"))
    assert thin.strength.estimate == pytest.approx(whole.strength.estimate, rel=0.15)
    assert thin.fit.search.treatment.rsquared != whole.fit.search.treatment.rsquared
