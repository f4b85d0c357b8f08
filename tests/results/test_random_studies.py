"""Random whole studies keep every property of `benchmarks/study_properties.py`."""

import math
from dataclasses import replace

import pytest
import study_properties
from random_studies import OUTCOMES, TREATMENTS, random_study
from study_properties import check_possible, check_same, check_study, figures, fit

SEEDS = range(100)
# Each of these once failed.
FOUND = [84, 171, 194, 245, 265, 341, 346, 377, 609, 613, 976, 1476, 1743, 2479, 2848]
FOUND += [3431, 3514, 3932, 3963, 3988, 4105, 4819, 4934, 5007]


@pytest.mark.parametrize("seed", sorted({*SEEDS, *FOUND}))
def test_a_random_study(seed):
    check_study(seed)


@pytest.mark.parametrize("seed", [53, 96])
def test_a_study_under_every_change_and_with_every_plot(seed):
    fitted, tried = check_study(seed, everything=True)
    assert fitted and {"in_other_units", "with_other_names", "on_dask"} <= set(tried)


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
def test_a_flexible_hazard_ratio_on_eight_events():
    row = figures(fit(random_study(4105)))["measures", "hazard_ratio flexible"]
    assert 0.5 < row["lower"] < math.exp(0.125) < row["upper"] < 5  # the ratio that was drawn


def test_the_seeds_reach_every_feature():
    studies = [random_study(seed) for seed in SEEDS]
    assert {study.outcome for study in studies} == set(OUTCOMES)
    assert {study.treatment for study in studies} == set(TREATMENTS)
    written = " ".join(map(str, studies))
    features = (
        "groups weights strata= frequencies imputation negative_outcomes instruments [t event"
    )
    assert [word for word in (*features.split(), "start", "| site") if word not in written] == []


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
def test_the_properties_can_fail():
    study = random_study(96)
    found, fewer = figures(fit(study)), replace(study, data=study.data[1:])
    with pytest.raises(AssertionError, match="moves from"):
        check_same(study, found, study_properties.shuffled, fewer)
    found["effect", "0"]["lower"] = found["effect", "0"]["upper"]
    with pytest.raises(AssertionError, match="the interval misses"):
        check_possible(found)
