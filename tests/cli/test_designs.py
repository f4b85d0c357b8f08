"""Fixed effects, surveys, imputations and negative controls in the shell."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import krcd

FORMULA = "y ~ t + age + bmi"
STUDY = f'study.csv "{FORMULA}"'


def printed_json(printed):
    assert printed.status == 0, printed.err
    return json.loads(printed.out)


@pytest.fixture
def survey(study):
    data = study.assign(region=study.site % 3, year=np.arange(300) % 12)
    # In the file the names are in capitals, so only those that the reader is told of are found.
    data.rename(columns=str.upper).to_csv("study.csv", index=False)
    return data


@pytest.fixture
def imputed(study):
    rng = np.random.default_rng(1)
    gaps = study.index < 40
    copies = [
        study.assign(bmi=study.bmi.mask(gaps, rng.permutation(study.bmi.to_numpy())))
        for _ in range(3)
    ]
    for number, copy in enumerate(copies):
        copy.to_csv(f"copy{number}.csv", index=False)
    stacked = pd.concat(copies, keys=[1, 2, 3], names=[".imp", ".id"])
    stacked.to_csv("stacked.csv")
    return copies


@pytest.mark.parametrize(
    ("command", "formula", "line", "given"),
    [
        ("test", f"{FORMULA} | site + year", "", {}),
        ("test", FORMULA, "--groups site year", {"groups": ["site", "year"]}),
        ("test", FORMULA, "--groups site,year", {"groups": ["site", "year"]}),
        (
            "test",
            FORMULA,
            "--groups site --strata region --weights w",
            {"groups": "site", "strata": "region", "weights": "w"},
        ),
        (
            "test",
            FORMULA,
            "--negative-outcomes noise 'I(w / 2)' --negative-exposures z",
            {"negative_outcomes": ["noise", "I(w / 2)"], "negative_exposures": "z"},
        ),
        (
            "hausman",
            f"{FORMULA} | site",
            "--instruments z --groups site --groups year",
            {"instruments": "z", "groups": ["site", "year"]},
        ),
        (
            "hausman",
            FORMULA,
            "--instruments z --model flexible",
            {"instruments": "z", "model": "flexible"},
        ),
        (
            "compare",
            FORMULA,
            "--strata region --negative-outcomes noise",
            {"strata": "region", "negative_outcomes": "noise"},
        ),
    ],
)
def test_a_design_gives_the_librarys_result(run, survey, command, formula, line, given):
    printed = run(f'{command} study.csv "{formula}" --json {line}')
    assert printed_json(printed) == getattr(krcd, command)(survey, formula, **given).to_dict()


@pytest.mark.parametrize(
    "line",
    [
        f"--groups site {STUDY} --instruments z noise",
        f'study.csv --groups site "{FORMULA}" --instruments z noise',
        f"--instruments z noise --groups site {STUDY}",
    ],
)
def test_one_clustering_may_stand_anywhere(run, study, line):
    expected = krcd.hausman(study, FORMULA, ["z", "noise"], groups="site")
    assert printed_json(run(f"hausman --json {line}")) == expected.to_dict()


def test_a_column_with_a_comma_in_its_name_is_one_clustering(run, study):
    study.rename(columns={"site": "w,smoker"}).to_csv("study.csv", index=False)
    assert printed_json(run(f"test {STUDY} --groups w,smoker --json"))["n_groups"] == 30


@pytest.mark.parametrize("command", ["test", "compare"])
def test_a_negative_control_is_in_the_summary(run, command):
    out = run(f"{command} {STUDY} --negative-outcomes z" + " --full" * (command == "test")).out
    assert " ".join(out.split()).count("t seems to affect z") == 1


def test_several_files_are_imputations(run, imputed):
    line = f'copy0.csv copy1.csv copy2.csv "{FORMULA}" --json'
    pooled = krcd.test(imputed, FORMULA)
    assert printed_json(run(f"test {line}")) == pooled.to_dict()
    assert printed_json(run(f"sensitivity {line}")) == pooled.sensitivity().to_dict()


def test_a_report_spares_every_imputation(run, imputed):
    printed = run(f'test copy0.csv copy1.csv copy2.csv "{FORMULA}" --report copy1.csv')
    assert "it is the input 'copy1.csv'" in printed.err


def test_the_advice_on_stacked_imputations_works(run, imputed):
    line = f'test stacked.csv "{FORMULA}" --json'
    (advice,) = re.findall(r"--imputation \S+", run(line).err)
    pooled = run(f"{line} {advice}")
    assert printed_json(pooled) == krcd.test(imputed, FORMULA).to_dict()
    assert pooled.err == ""


def test_the_advice_on_a_random_effect_works(run):
    error = run('test study.csv "y ~ t + age + (1 | site)"').err
    assert "--groups g" in error
    assert printed_json(run('test study.csv "y ~ t + age" --groups site --json'))["n_groups"] == 30


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("--na-values 2,3", "--na-values 2 3?"),
        ("--na-values '2 -3'", "--na-values=2 --na-values=-3?"),
        ("--na-in w 2,3", "--na-in w 2 --na-in w 3?"),
        ("--na-values w=2", "--na-in w 2?"),
    ],
)
def test_codes_joined_in_one_word_are_not_passed_over(run, line, advice):
    assert advice in run(f"hausman {STUDY} --instruments z --weights w {line}").err


def test_a_code_may_hold_a_decimal_comma(run, study):
    study.assign(bmi=study.bmi.mask(study.index < 7, 99.9)).to_csv("de.csv", sep=";", decimal=",")
    printed = run(f'hausman de.csv "{FORMULA}" --instruments z --decimal , --na-values 99,9 --json')
    assert (printed_json(printed)["nobs"], "one code" in printed.err) == (293, False)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--strata site --strata=w", "--strata takes one column"),
        ("--strata site w", "--strata takes one value"),
        ("--na-in age 98 99", "Repeat --na-in"),
    ],
)
def test_a_second_value_is_never_dropped(run, line, words):
    printed = run(f"test {STUDY} {line}")
    assert (printed.status, words in printed.err) == (2, True)
