import json

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.baselines import cnf1, cnf2, cnf3

MODEL = "y ~ t + x"


def contexts(strength, count=400, size=50, shift_t=0.0):
    """Contexts shift X, the confounder and, by `shift_t`, the treatment."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(count), size)
    of_x, of_u, of_t = rng.normal(size=(3, count))[:, site]
    in_x, in_t, in_y = rng.normal(size=(3, len(site)))
    x = of_x + in_x
    t = x + strength * of_u + shift_t * of_t + in_t
    return pd.DataFrame({"y": t + x + strength * of_u + in_y, "t": t, "x": x, "site": site})


def experiments(strength, size=5000, binary=False):
    rng = np.random.default_rng(0)
    set_t, set_y = np.repeat(np.arange(3), size) == np.array([[1], [2]])
    x, u, in_t, in_y, chosen = rng.normal(size=(5, 3 * size))
    cut = (lambda v: (v > 0.5) * 1.0) if binary else (lambda v: v)
    t = cut(np.where(set_t, 2 * chosen, x + strength * u + in_t))
    y = cut(np.where(set_y, 4 * chosen, t + x + strength * u + in_y))
    return pd.DataFrame({"y": y, "t": t, "x": x, "set_t": set_t, "set_y": set_y})


@pytest.mark.parametrize(
    "score",
    [
        lambda s: cnf1(experiments(3 * s), MODEL, "set_t", "set_y"),
        lambda s: cnf1(experiments(3 * s, binary=True), MODEL, "set_t", "set_y"),
        lambda s: cnf2(contexts(s), MODEL, "site"),
        lambda s: cnf3(contexts(s), MODEL, "site"),
    ],
    ids=["cnf1", "cnf1_binary", "cnf2", "cnf3"],
)
def test_near_zero_without_a_confounder_and_rising_with_it(score):
    scores = [score(strength).score for strength in (0, 0.2, 0.4, 1)]
    assert 0 <= scores[0] < 0.02
    assert (np.diff(scores) > 0).all()
    assert 0.15 < scores[-1] <= 1


def test_cnf1_matches_the_gaussian_divergence():
    # With s = 1, Y given T and X has variance 1.5, and 2 under do(T), whose mean is off by V / 2.
    forward = 0.5 * (np.log(2 / 1.5) + (1.5 + 0.5) / 2 - 1)
    res = cnf1(experiments(1, size=20_000), MODEL, "set_t", "set_y")
    assert res.information == pytest.approx(forward, abs=0.01)


def test_cnf2_and_cnf3_match_the_gaussian_information():
    # The contexts' means are T = U + S, Y = 2U + S, and Y at a fixed T is U.
    data = contexts(1, count=2000, size=100, shift_t=1).eval("y = y - 2 * x").eval("t = t - x")
    assert cnf2(data, "y ~ t", "site").score == pytest.approx(1 - np.sqrt(1 - 9 / 10), abs=0.04)
    assert cnf3(data, "y ~ t", "site").score == pytest.approx(1 - np.sqrt(1 - 4 / 5), abs=0.04)


def test_only_cnf3_allows_for_shifts_in_the_treatment():
    data = contexts(0, shift_t=1)
    assert cnf3(data, MODEL, "site").score < 0.02 < 0.5 < cnf2(data, MODEL, "site").score


def test_a_score_has_no_pvalue():
    res = cnf2(contexts(1, count=20), MODEL, "site")
    as_json = json.loads(json.dumps(res.to_dict(), allow_nan=False))
    assert (as_json["score"], as_json["pvalue"], as_json["reject"]) == (res.score, None, None)
    assert "CNF-2 Results" in str(res.summary()) and "Null" not in str(res.summary())


def test_bad_input_names_its_cause():
    sites, trial = contexts(1, count=12), experiments(1, size=50)
    for call, words in (
        (lambda: cnf2(sites.query("site < 9"), MODEL, "site"), "Too few environments"),
        (lambda: cnf2(contexts(1, size=1), MODEL, "site"), "coarser"),
        (lambda: cnf2(sites, MODEL + " + C(site)", "site"), "out of the formula"),
        (lambda: cnf3(sites.eval("t = site % 5"), MODEL, "site"), "vary within 'site'"),
        (lambda: cnf1(trial, MODEL, trial, trial), "names of columns"),
        (lambda: cnf1(trial, MODEL, "set_t", "sety"), "Did you mean 'set_y'"),
        (lambda: cnf1(trial.eval("set_t = set_t * 2"), MODEL, "set_t", "set_y"), "true and false"),
        (lambda: cnf1(trial.eval("set_y = set_t"), MODEL, "set_t", "set_y"), "marked in both"),
        (lambda: cnf1(trial[:103], MODEL, "set_t", "set_y"), "marked 'set_y'"),
        (lambda: cnf1(trial.eval("t = t * ~set_t"), MODEL, "set_t", "set_y"), "one value only"),
    ):
        with pytest.raises(krcd.KRCDError, match=words):
            call()


@pytest.mark.parametrize("measure", [cnf2, cnf3])
def test_a_covariate_that_marks_one_site_gives_one_score_for_any_labels(measure):
    data = contexts(1, count=12).eval("marked = site == 0")
    results = [
        measure(data.assign(site=(data.site + shift) % 12), MODEL + " + marked", "site")
        for shift in (0, 1, 11)
    ]
    assert [res.score for res in results] == pytest.approx([results[1].score] * 3)
    assert all("single out 1 of the 12" in res.notes[0] for res in results)
    assert not measure(data, MODEL, "site").notes
    for shift in (0, 5):  # two sites share a level, and the rest have their own
        relabelled = data.assign(own=data.site.clip(lower=1), site=(data.site + shift) % 12)
        with pytest.raises(krcd.DataError, match="identify levels of 'site'"):
            measure(relabelled, MODEL + " + C(own)", "site")
