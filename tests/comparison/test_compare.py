import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.results.agreement import describe_agreement

MODEL = "y ~ t + x"


@pytest.fixture(scope="module")
def data():
    """A binary confounder, a valid instrument with gaps, 150 people and 30 sites."""
    rng = np.random.default_rng(0)
    x, z, in_t, in_y = rng.normal(size=(4, 600))
    u = 2.5 * (rng.random(600) < 0.3)
    t = x + 0.4 * z + u + 0.3 * in_t
    frame = pd.DataFrame({"y": t + x + u + 0.5 * in_y, "t": t, "x": x, "z": z})
    frame.loc[::25, "z"] = np.nan
    return frame.assign(person=np.arange(600) // 4, site=np.arange(600) // 20)


@pytest.fixture(scope="module")
def compared(data):
    return krcd.compare(data, MODEL, instruments="z", environment="site")


def test_every_row_is_that_test_on_the_common_sample(data, compared):
    rows = data.dropna()
    expected = {
        "krcd": krcd.test(rows, MODEL).pvalue,
        "hausman": krcd.hausman(rows, MODEL, "z").pvalue,
        "rocd": krcd.baselines.rocd(rows, MODEL).pvalue,
        "me_icm": krcd.baselines.me_icm(rows, MODEL, "site").pvalue,
    }
    assert compared.table.pvalue.dropna().to_dict() == pytest.approx(expected, abs=0, rel=1e-6)
    assert compared.table.statistic["cnf3"] == krcd.baselines.cnf3(rows, MODEL, "site").score
    assert {result.nobs for result in compared.results.values()} == {576}
    assert compared.krcd.reject and "strengthens the case" in compared.conclusion


def test_the_result_prints_pickles_and_serialises(compared):
    text = str(pickle.loads(pickle.dumps(compared)).summary())
    assert max(map(len, text.splitlines())) <= 80
    assert all(name in text for name in compared.table.name)
    as_json = json.loads(json.dumps(compared.to_dict(), allow_nan=False))
    assert (as_json["schema_version"], as_json["nobs"], as_json["n_dropped"]) == (1, 576, 24)
    assert [row["test"] for row in as_json["tests"]] == list(compared.table.index)


def test_a_test_that_cannot_run_says_why(data):
    res = krcd.compare(data.eval("z = 2 * x").eval("site = site % 4"), MODEL, "z", None, "site")
    assert set(res.results) == {"krcd", "rocd"}
    assert "collinear" in res.reasons["hausman"] and "entity=" in res.reasons["panel_hausman"]
    assert "Too few environments" in res.reasons["me_icm"]
    assert res.table.reason.dropna().to_dict() == res.reasons
    assert "Too few environments" in str(res.summary())


def test_a_panel_clusters_the_other_tests_unless_told_otherwise(data):
    rows = data.dropna()
    res = krcd.compare(data, MODEL, "z", entity="person")
    assert res.krcd.pvalue == pytest.approx(krcd.test(rows, MODEL, groups="person").pvalue, abs=0)
    assert res.results["hausman"].df == (1, 149)
    assert res.table.pvalue["panel_hausman"] == krcd.hausman(rows, MODEL, entity="person").pvalue
    assert "clustered" in res.reasons["rocd"]
    assert "rocd" in krcd.compare(data, MODEL, entity="person", cov_type="nonrobust").results


def test_weights_are_never_silently_ignored(data):
    res = krcd.compare(data.eval("w = 1 + person % 3"), MODEL, "z", None, "site", weights="w")
    assert set(res.results) == {"krcd", "hausman"}
    assert all("weights" in res.reasons[key] for key in ("rocd", "me_icm", "cnf2", "cnf3"))


def test_options_reach_krcd_and_misspelt_ones_are_refused(data):
    res = krcd.compare(data, MODEL, method="paper", n_basis=7, alpha=0.01)
    assert list(res.krcd.zvalues) == list(krcd.test(data, MODEL, method="paper", n_basis=7).zvalues)
    assert "1% level" in res.conclusion and "any lack of fit" in res.conclusion
    with pytest.raises(krcd.OptionError, match="n_basis"):
        krcd.compare(data, MODEL, nbasis=7)


@pytest.mark.parametrize(
    ("rejects", "words"),
    [
        ({"krcd": False, "rocd": False}, "KRCD and ROCD do not reject. That does not rule out"),
        ({"krcd": False, "rocd": True}, "poor linear model"),
        ({"krcd": True, "rocd": True}, "No test with an instrument"),
        ({"krcd": True, "hausman": False}, "KRCD rejects; HAUSMAN does not. There may be"),
        ({"krcd": False, "hausman": True}, "It also fits an invalid instrument"),
        ({"krcd": False, "me_icm": True}, "mechanisms that change together"),
    ],
)
def test_the_conclusion_fits_the_pattern(rejects, words):
    assert words in describe_agreement(rejects, {key: key.upper() for key in rejects}, 0.05)


def test_no_pattern_overclaims_or_speaks_for_a_test_that_did_not_run():
    keys = ["krcd", "hausman", "panel_hausman", "rocd", "me_icm"]
    for pattern in itertools.product([True, False, None], repeat=len(keys)):
        rejects = {key: seen for key, seen in zip(keys, pattern, strict=True) if seen is not None}
        text = describe_agreement(rejects, {key: key.upper() for key in keys}, 0.05)
        assert not any(word in text for word in ("prove", "no confound", "absent", "confirm"))
        assert all((key.upper() in text) == (key in rejects) for key in ("krcd", "rocd"))


def test_blind_and_weak_tests_are_flagged():
    names = {"krcd": "KRCD", "hausman": "Hausman"}
    text = describe_agreement(dict.fromkeys(names, False), names, 0.05, blind=True, weak=True)
    assert "blind" in text and "weak" in text
