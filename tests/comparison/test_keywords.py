from functools import partial

import pytest

import krcd
from krcd import baselines

CALLS = {
    "hausman": partial(krcd.hausman, instruments="z"),
    "compare": krcd.compare,
    "rocd": baselines.rocd,
    "copula": baselines.copula,
    "me_icm": partial(baselines.me_icm, environment="site"),
    "cnf1": partial(baselines.cnf1, do_treatment="a", do_outcome="b"),
    "cnf2": partial(baselines.cnf2, environment="site"),
    "cnf3": partial(baselines.cnf3, environment="site"),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("keyword", "words"),
    [
        ("treatmnt", "'treatment'"),
        ("vcov", "vcov"),
        ("unknown", "unknown"),
        ("sep", "krcd.read"),
    ],
)
def test_a_foreign_keyword_is_refused_before_the_data_is_read(name, keyword, words):
    with pytest.raises(krcd.OptionError, match=words):
        CALLS[name]("absent.csv", "y ~ t + x", **{keyword: "a"})


@pytest.mark.parametrize("name", ["rocd", "me_icm", "cnf1", "cnf2", "cnf3"])
@pytest.mark.parametrize(
    "keyword", ["groups", "weights", "strata", "negative_outcomes", "imputation"]
)
def test_a_baseline_says_what_it_cannot_take(name, keyword):
    with pytest.raises(krcd.OptionError, match=f"{name} cannot take .* no {keyword}="):
        CALLS[name]("absent.csv", "y ~ t + x", **{keyword: "a"})
