import itertools
import json
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import krcd
from krcd.cli import arguments, main
from krcd.effects.negative_controls import control_study
from krcd.present.agreement import describe_agreement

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
        "hausman": krcd.hausman(rows, MODEL, "z", cov_type=compared.krcd.cov_type).pvalue,
        "rocd": krcd.baselines.rocd(rows, MODEL).pvalue,
        "me_icm": krcd.baselines.me_icm(rows, MODEL, "site").pvalue,
        "copula": krcd.baselines.copula(rows, MODEL).pvalue,
    }
    assert compared.table.pvalue.dropna().to_dict() == pytest.approx(expected, abs=0, rel=1e-6)
    assert compared.table.statistic["cnf3"] == krcd.baselines.cnf3(rows, MODEL, "site").score
    assert {result.nobs for result in compared.results.values()} == {576}
    assert compared.krcd.reject and compared.results["hausman"].reject


def test_the_result_prints_pickles_and_serialises(compared):
    text = str(pickle.loads(pickle.dumps(compared)).summary())
    assert max(map(len, text.splitlines())) <= 80
    assert all(name in text for name in compared.table.name)
    as_json = json.loads(json.dumps(compared.to_dict(), allow_nan=False))
    assert (as_json["schema_version"], as_json["nobs"], as_json["n_dropped"]) == (1, 576, 24)
    assert [row["test"] for row in as_json["tests"]] == list(compared.table.index)


def test_a_test_that_cannot_run_says_why(data):
    res = krcd.compare(data.eval("z = 2 * x").eval("site = site % 4"), MODEL, "z", None, "site")
    assert set(res.results) == {"krcd", "rocd", "copula"}
    assert "collinear" in res.reasons["hausman"] and "entity=" in res.reasons["panel_hausman"]
    assert "Too few environments" in res.reasons["me_icm"]
    assert res.table.reason.dropna().to_dict() == res.reasons
    assert "Too few environments" in str(res.summary())


def test_a_panel_clusters_the_other_tests_unless_told_otherwise(data):
    rows = data.dropna()
    res = krcd.compare(data, MODEL, "z", entity="person")
    assert res.krcd.pvalue == pytest.approx(krcd.test(rows, MODEL, groups="person").pvalue, abs=0)
    assert res.results["hausman"].df == (1, 149)
    panel = krcd.hausman(rows, MODEL, entity="person", cov_type="cluster")
    assert res.table.pvalue["panel_hausman"] == panel.pvalue
    assert "clustered" in res.reasons["rocd"]
    assert "rocd" in krcd.compare(data, MODEL, entity="person", cov_type="nonrobust").results


def test_weights_are_never_silently_ignored(data):
    res = krcd.compare(data.eval("w = 1 + person % 3"), MODEL, "z", None, "site", weights="w")
    assert set(res.results) == {"krcd", "hausman", "copula"}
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
        ({"krcd": False, "rocd": False, "copula": True}, "not. The copula test also rejects for"),
        ({"krcd": True, "rocd": True}, "No test with an instrument"),
        ({"krcd": True, "hausman": False}, "KRCD rejects; HAUSMAN does not. There may be"),
        ({"krcd": False, "hausman": True}, "It also fits an invalid instrument"),
        ({"krcd": False, "me_icm": True}, "mechanisms that change together"),
        ({"krcd": False, "me_icm": True}, "It also fits curvature"),
    ],
)
def test_the_conclusion_fits_the_pattern(rejects, words):
    assert words in describe_agreement(rejects, {key: key.upper() for key in rejects}, 0.05)


def test_no_pattern_overclaims_or_speaks_for_a_test_that_did_not_run():
    keys = ["krcd", "hausman", "panel_hausman", "rocd", "me_icm", "copula"]
    for pattern in itertools.product([True, False, None], repeat=len(keys)):
        rejects = {key: seen for key, seen in zip(keys, pattern, strict=True) if seen is not None}
        text = describe_agreement(rejects, {key: key.upper() for key in keys}, 0.05)
        assert not any(word in text for word in ("prove", "no confound", "absent", "confirm"))
        assert all((key.upper() in text) == (key in rejects) for key in ("krcd", "rocd"))


def test_blind_and_weak_tests_are_flagged():
    names = {"krcd": "KRCD", "hausman": "Hausman"}
    text = describe_agreement(dict.fromkeys(names, False), names, 0.05, blind=True, weak=True)
    assert "blind" in text and "weak" in text


def test_unequal_variance_is_not_blamed_on_a_confounder():
    rng = np.random.default_rng(1)
    rejected = []
    for x, z, in_t, in_y in rng.normal(size=(100, 4, 300)):
        rows = {"t": x + 0.5 * z + in_t, "x": x, "z": z}
        rows["y"] = rows["t"] + x + in_y * z**2
        res = krcd.compare(rows, MODEL, "z")
        assert res.results["hausman"].cov_type == res.krcd.cov_type
        rejected.append([res.results["hausman"].reject, krcd.hausman(rows, MODEL, "z").reject])
    shared, classical = np.mean(rejected, axis=0)
    assert shared <= 0.1 and classical > 0.2


def test_a_panel_rejection_through_a_covariate_is_not_read_as_confounding():
    rng = np.random.default_rng(2)
    firm = np.repeat(np.arange(200), 4)
    level = rng.normal(size=200)[firm]
    t, in_x, in_y = rng.normal(size=(3, 800))
    x = level + in_x
    rows = {"y": t + x + level + in_y, "t": t, "x": x, "firm": firm}
    res = krcd.compare(rows, MODEL, entity="firm", alpha=1e-4)
    verdicts = {"krcd": False, "panel_hausman": True, "copula": False}
    assert res.table.reject.dropna().to_dict() == verdicts
    assert "only the covariates" in res.conclusion and "hidden confounder" not in res.conclusion


def test_a_blind_rocd_is_flagged(data):
    assert "ROCD is largely blind" in krcd.compare(data.eval("t = t > 1"), MODEL).conclusion
    assert "ROCD is largely blind" not in krcd.compare(data, MODEL).conclusion


def test_notes_speak_only_of_tests_that_ran(data):
    res = krcd.compare(data, MODEL, entity="person", environment="site")
    assert set(res.results) == {"krcd", "panel_hausman", "copula"} and len(res.notes) == 2
    assert all("KRCD, Panel Hausman and Copula." in note for note in res.notes)


@pytest.mark.parametrize("line", arguments.COMMANDS["compare"].examples.splitlines())
def test_each_example_in_the_help_runs_the_tests_that_it_asks_for(data, line, tmp_path, capsys):
    rows = data.eval("wage = exp(y / 10)").eval("educ = t").eval("exper = x")
    rows = rows.assign(near_college=data.z, firm=data.person, hospital=data.site)
    rows.to_csv(tmp_path / "study.csv", index=False)
    _, command, _, *rest = shlex.split(line)
    assert not main([command, str(tmp_path / "study.csv"), *rest, "--json"])
    ran = set(json.loads(capsys.readouterr().out)["results"])
    asked = {
        "--instruments": {"hausman"},
        "--entity": {"panel_hausman"},
        "--environment": {"me_icm", "cnf2", "cnf3"},
    }
    assert all(tests <= ran for flag, tests in asked.items() if flag in rest)


def test_a_fitted_model_brings_its_rows_and_clusters(data):
    fitted = smf.ols(MODEL, data).fit(cov_type="cluster", cov_kwds={"groups": data.site})
    res, typed = (
        krcd.compare(fitted, instruments="z"),
        krcd.compare(data, MODEL, "z", groups="site"),
    )
    pd.testing.assert_frame_equal(res.table, typed.table)
    assert krcd.hausman(fitted, instruments="z").pvalue == typed.results["hausman"].pvalue
    with pytest.raises(krcd.OptionError, match="clustered"):
        krcd.baselines.rocd(fitted)
    assert krcd.compare(MODEL, data=data).nobs == krcd.baselines.rocd(MODEL, data=data).nobs == 600


def test_only_krcd_and_the_test_with_instruments_pool_imputations(data):
    copies = [data, data.assign(x=data.x + 0.1 * data.z.fillna(0))]
    both = krcd.compare(copies, MODEL, "z", "person")
    assert list(both.results) == ["krcd", "hausman"] and "imputations" in both.reasons["rocd"]
    with pytest.raises(krcd.OptionError, match="imputations"):
        krcd.hausman(copies, MODEL, entity="person")


def test_negative_controls_reach_krcd_and_are_clustered_as_it_is(data):
    rows = data.assign(earlier=data.z, other=data.z[::-1].to_numpy())
    controls = {"negative_outcomes": "earlier", "negative_exposures": "other"}
    study = krcd.compare(rows, MODEL, entity="person", **controls).krcd.study
    assert [control.name for control in study.negative_controls] == ["earlier", "other"]
    for each in (study, control_study(study, 0), control_study(study, 1)):
        assert (each.labels.groups, each.rows.n_groups) == ("person", 150)


def test_the_entity_and_not_the_first_fixed_effect_gives_the_clusters(data):
    rows, formula = data.assign(wave=data.index % 4), f"{MODEL} | wave"
    res = krcd.compare(rows, formula, "z", entity="person")
    assert res.results["hausman"].pvalue == krcd.hausman(rows, formula, "z", groups="person").pvalue
    assert "first fixed effect" not in " ".join(res.to_dict()["notes"])


def test_a_panel_in_strata_must_name_its_clusters(data):
    with pytest.raises(krcd.OptionError, match="groups="):
        krcd.compare(data, MODEL, entity="person", strata="site")


def test_negative_controls_and_the_effect_are_shown(data):
    rows = data.assign(earlier=data.t + data.z, idle=np.sin(data.index**2))
    res = krcd.compare(rows, MODEL, negative_outcomes=["earlier", "idle"])
    alone = krcd.test(rows, MODEL, negative_outcomes=["earlier", "idle"])
    pd.testing.assert_frame_equal(res.negative_controls, alone.negative_controls)
    as_json, expected = json.loads(json.dumps(res.to_dict())), alone.to_dict()
    for key in ("effect", "negative_controls", "negative_controls_reading"):
        assert as_json[key] == expected[key] is not None
    text = " ".join(str(res.summary()).split())
    for words in ("t on earlier", "t on idle", "t seems to affect earlier", repr(res.effect)):
        assert words in text
    assert "negative control shows an effect" in res.conclusion
    assert "negative control" not in krcd.compare(rows, MODEL, negative_outcomes="idle").conclusion
    assert krcd.compare(rows, MODEL, method="paper").to_dict()["effect"] is None


def test_no_pattern_talks_down_a_flagged_control():
    keys = ["krcd", "hausman", "rocd"]
    for pattern in itertools.product([True, False], repeat=len(keys)):
        rejects = dict(zip(keys, pattern, strict=True))
        text = describe_agreement(rejects, {k: k for k in keys}, 0.05, control_flagged=True)
        assert "negative control shows an effect" in text
        assert not any(words in text for words in ("does not rule out", "alone", "may be reacting"))
