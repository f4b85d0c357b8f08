"""A table of counts is the study of its people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.from_formula import study_from_formula
from krcd.errors import KRCDError


@pytest.fixture
def table(frame):
    counts = np.random.default_rng(1).integers(0, 9, (2, len(frame)))
    data = frame.assign(n=counts[0], m=counts[1], site=np.arange(len(frame)) % 12)
    data.loc[:1, ["n", "m", "g"]] = 0, 0, "nobody"
    data.loc[5, ["X", "n", "m"]] = np.nan, 1, 0
    return data.assign(z=np.cos(data["T"] * 9).mask(data.k == 1))


def assert_same_study(study, other):
    n = other.rows.nobs
    assert (study.rows.nobs, study.rows.n_groups) == (n, other.rows.n_groups)
    assert study.labels.covariates == other.labels.covariates
    assert_array_equal(study.stratum_clusters, other.stratum_clusters)
    for mine, theirs in zip(study.rows.head(n).parts, other.rows.head(n).parts, strict=True):
        assert (mine is None) == (theirs is None)
        if mine is not None:
            assert_allclose(mine, theirs, atol=1e-12)


DESIGNS = [{"groups": "site", "weights": "W"}, {"strata": "arm"}, {"negative_exposures": "z"}]


@pytest.mark.parametrize("options", DESIGNS)
def test_frequencies_give_the_expanded_rows(table, hold, options):
    formula, people = "Y ~ scale(T) + X + g", table.loc[table.index.repeat(table.n)]
    study = study_from_formula(hold(table), formula, frequencies="n", **options)
    expanded = study_from_formula(people, formula, **options)
    assert_same_study(study, expanded)
    assert (study.labels.frequencies, study.labels.n_dropped) == ("n", expanded.labels.n_dropped)


@pytest.mark.parametrize("options", DESIGNS)
def test_cases_and_controls_give_a_row_a_person(table, hold, options):
    people = table.loc[table.index.repeat(table.n + table.m)]
    people = people.assign(case=1.0 * (people.groupby(level=0).cumcount() < people.n))
    data = hold(table.assign(total=table.n + table.m))
    study = study_from_formula(data, "cbind(n, total - n) ~ T + X + g", **options)
    assert_same_study(study, study_from_formula(people, "case ~ T + X + g", **options))
    assert (study.labels.family, study.labels.n_dropped) == ("binomial", 1)


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_result_is_that_of_the_expanded_rows(table, groups):
    formula, people = "Y ~ T + bs(X, df=4)", table.loc[table.index.repeat(table.n)]
    found = krcd.test(table, formula, frequencies=table.n.to_numpy(), groups=groups)
    expected = krcd.test(people, formula, groups=groups)
    assert (found.nobs, found.pvalue) == (expected.nobs, expected.pvalue)
    assert found.effect.conf_int == expected.effect.conf_int


@pytest.mark.parametrize("seed", range(4))
def test_copies_of_a_few_rows_do_not_make_room_for_a_basis_that_passes_through_them(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 2))
    t = x.sum(axis=1) + rng.normal(size=60)
    y = t + x[:, 0] + rng.normal(size=60)
    once, often = (krcd.KRCD(y, t, x, frequencies=np.full(60, n)).fit() for n in (1, 30))
    assert often.rank < 45
    assert abs(often.effect.estimate - 1) < 4 * once.effect.std_err


def test_arrays_and_a_callers_matrix_are_repeated_too(frame):
    counts = np.tile([2, 0], 30)  # as many people as rows
    matrix, rows = frame[["X", "W"]].to_numpy(), np.repeat(np.arange(60), counts)
    for study in (
        study_from_formula(frame, "Y ~ T + matrix", frequencies=counts),
        krcd.KRCD(frame.Y.to_numpy(), frame["T"].to_numpy(), matrix, frequencies=counts).study,
    ):
        assert_array_equal(study.rows.data.x, matrix[rows])


def test_a_row_with_no_frequency_is_incomplete(frame):
    study = study_from_formula(frame, "Y ~ T", frequencies=pd.Series([None, *[2] * 59]))
    assert (study.rows.nobs, study.labels.n_dropped) == (118, 1)


@pytest.mark.parametrize(
    ("count", "term", "message"),
    [
        (1.5, "X", "whole numbers.*weights="),
        (-1, "X", "include -1"),
        (np.inf, "X", "include inf"),
        ("few", "X", "must be numbers"),
        (0, "X", "Every count is zero"),
        (1e15, "X", "the limit is 20,000,000"),
        (2, "lag(X)", "a row stands for several"),
    ],
)
def test_refusals(frame, count, term, message):
    with pytest.raises(KRCDError, match=message):
        study_from_formula(frame.assign(n=count), f"Y ~ T + {term}", frequencies="n")
