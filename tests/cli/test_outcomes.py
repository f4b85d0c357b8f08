"""Risks, rates, censored times and arms, read from a file."""

import json

import numpy as np
import pytest

import krcd

pytestmark = pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")


@pytest.fixture
def cohort(study):
    rng = np.random.default_rng(2)
    data = study.assign(
        state=rng.choice(["well", "ill"], 300),
        status=rng.integers(1, 3, 300),
        smoking=rng.choice(["current", "former", "never"], 300),
        years=rng.exponential(5, 300).round(2) + 0.1,
        falls=rng.poisson(1, 300),
        case=np.arange(300) % 2,
        pair=np.arange(300) // 2,
    )
    # In the file the names are in capitals, so only those that the reader is told of are found.
    data.rename(columns=str.upper).to_csv("study.csv", index=False)
    return data


@pytest.mark.parametrize(
    ("formula", "line", "given"),
    [
        ("state ~ t + age", "--event ill --frequencies w", {"event": "ill", "frequencies": "w"}),
        ("status ~ t + age", "--event 1", {"event": 1}),
        ("y ~ smoking + age", "--reference never", {"reference": "never"}),
        ("y ~ C(w) + age", "--reference 2", {"reference": 2}),
        ("Surv(years, status == 2) ~ smoker + age", "--horizon 4", {"horizon": 4}),
        ("y ~ smoker + age", "--estimand att", {"estimand": "att"}),
        ("falls ~ t + age + offset(log(years))", "", {}),
        ("falls ~ t + age", "--family poisson", {"family": "poisson"}),
        ("cbind(falls, w) ~ t + age", "", {}),
        ("case ~ t + age | pair", "--case-control", {"case_control": True}),
        ("y ~ t + age", "--pre-outcome 'I(z + w)'", {"pre_outcome": "I(z + w)"}),
    ],
)
def test_an_outcome_gives_the_librarys_result(run, cohort, formula, line, given):
    printed = run(f'test study.csv "{formula}" --json {line}')
    assert printed.status == 0, printed.err
    assert json.loads(printed.out) == krcd.test(cohort, formula, **given).to_dict()


@pytest.mark.parametrize("command", ["hausman", "compare"])
def test_the_other_tests_take_the_levels_and_the_counts(run, cohort, command):
    line = "--instruments z --event ill --frequencies w --json"
    given = {"instruments": "z", "event": "ill", "frequencies": "w"}
    expected = getattr(krcd, command)(cohort, "state ~ t + age", **given).to_dict()
    assert json.loads(run(f'{command} study.csv "state ~ t + age" {line}').out) == expected


def test_a_follow_up_is_for_the_level_chosen(run, cohort):
    line = 'sensitivity study.csv "y ~ smoking + age" --reference never --json'
    assert "--level current" in run(line).err
    assert "one of 'current', 'former', not 'never'" in run(f"{line} --level never").err
    fit = krcd.test(cohort, "y ~ smoking + age", reference="never").contrasts["former"]
    printed = run(f"{line} --level former --rho 0.4")
    assert json.loads(printed.out) == fit.sensitivity(rho=0.4).to_dict()


@pytest.mark.parametrize("output", ["", "--json"])
def test_a_wrong_level_is_refused_in_flags(run, cohort, output):
    printed = run(f'test study.csv "state ~ t + age" --event dead {output}')
    assert printed.status == 1
    assert "--event" in printed.err and "'ill'" in printed.err
