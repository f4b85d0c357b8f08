"""Warnings and hints that must fit what the user is doing."""

import warnings

import numpy as np
import pytest

import krcd
from krcd.errors import did_you_mean

FORMULA = "blood_pressure ~ exercise * age"


@pytest.fixture(scope="module")
def study():
    data = krcd.datasets.simulated_study(300)
    return data.assign(site=np.arange(300) % 30, z=data.exercise + data.bmi)


@pytest.mark.parametrize(
    ("run", "options"),
    [
        (krcd.test, {}),
        (krcd.compare, {"environment": "site"}),
        (krcd.baselines.me_icm, {"environment": "site"}),
        (krcd.baselines.cnf2, {"environment": "site"}),
    ],
)
def test_a_test_that_leaves_out_terms_in_the_treatment_warns_once(study, run, options):
    with pytest.warns(krcd.KRCDWarning, match="involve the treatment") as caught:
        run(study, FORMULA, **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("run", "options"),
    [
        (krcd.hausman, {"entity": "site"}),
        (krcd.baselines.rocd, {}),
        (krcd.baselines.cnf3, {"environment": "site"}),
    ],
)
def test_a_test_that_refuses_them_does_not_warn_first(study, run, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(krcd.FormulaError, match="Take those terms out"):
            run(study, FORMULA, **options)


def test_another_packages_word_leads_to_ours(study):
    with pytest.raises(krcd.OptionError, match="Did you mean 'groups'"):
        krcd.test(study, FORMULA, cluster="site")
    with pytest.raises(krcd.OptionError, match="Did you mean 'gaussian'"):
        krcd.test(study, "blood_pressure ~ exercise + age").power(shape="normal")
    assert did_you_mean("--cluster", ["--columns", "--groups"]) == " Did you mean '--groups'?"
