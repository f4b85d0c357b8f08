"""Fixed effects, two-way clusters, strata and negative controls, in memory and on Dask."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.inputs import formula_study
from krcd.effects.negative_controls import control_study
from krcd.errors import DataError, FormulaError, LimitError, OptionError
from krcd.options import resolve


@pytest.fixture
def panel():
    rng = np.random.default_rng(3)
    n = 240
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["Y", "T", "X", "before", "partner"])
    data["firm"] = [f"f{code}" for code in rng.integers(0, 30, n)]
    data["year"] = rng.integers(2000, 2006, n)
    data["stratum"] = rng.choice(["b", "a", "c"], n)
    data["psu"] = rng.integers(1, 4, n)
    data["w"] = rng.uniform(1, 2, n)
    data.loc[data.firm == "f7", "Y"] = np.nan
    data.loc[(data.firm == "f9") | (data.index % 7 == 0), "before"] = np.nan
    return data


def rows_of(study):
    return study.rows.head(study.rows.nobs)


def codes(data, *names):
    return data.groupby(list(names)).ngroup().to_numpy()


@pytest.mark.parametrize("crossed", ["stratum^year", "stratum:year", "C(stratum):I(year + 1)"])
def test_fixed_effects_are_coded_on_the_rows_used(panel, hold, crossed):
    study = formula_study(hold(panel), f"Y ~ T + X | firm + {crossed}")
    used, block = panel.dropna(subset="Y"), rows_of(study)
    expected = np.column_stack([codes(used, "firm"), codes(used, "stratum", "year")])
    assert_array_equal(block.effects, expected)
    assert block.effects.dtype == np.int64
    assert study.effect_levels == (29, 18)
    assert study.labels.absorbed == ("firm", crossed.replace(":", "^"))
    assert study.labels.covariates == ("X",)


def test_long_identifiers_stay_distinct(panel):
    panel["id"] = 10**17 + np.arange(240) // 2
    assert formula_study(panel, "T ~ X | id").effect_levels == (120,)


def test_errors_cluster_on_the_first_effect_unless_told_otherwise(panel, hold):
    study = formula_study(hold(panel), "Y ~ T | firm + year", negative_outcomes="before")
    assert_array_equal(rows_of(study).groups, rows_of(study).effects[:, 0])
    assert (study.labels.groups, study.rows.n_groups) == ("firm", 29)
    assert "clustered on firm" in study.labels.notes[0]
    assert study.for_covariance("Cluster") is study.for_covariance(None) is study

    plain = study.for_covariance("HC1")
    for each in (plain, control_study(plain, 0)):
        assert rows_of(each).groups is each.labels.groups is each.rows.n_groups is None
        assert not each.labels.notes
    assert resolve(plain.rows, cov_type="HC1").cov_type == "HC1"

    chosen = formula_study(hold(panel), "Y ~ T | firm", groups="year")
    assert chosen.for_covariance("HC1").rows.n_groups == 6


def test_two_way_clusters(panel, hold):
    study = formula_study(hold(panel), "Y ~ T + X", groups=["firm", "year"])
    used, block = panel.dropna(subset="Y"), rows_of(study)
    assert_array_equal(block.groups, codes(used, "firm"))
    assert_array_equal(block.second_groups, codes(used, "year"))
    assert (study.labels.second_groups, study.n_second_groups) == ("year", 6)


@pytest.mark.parametrize("form", [lambda d: d, np.asarray, lambda d: [d.psu, d.year]])
def test_two_way_clusters_as_arrays(panel, form):
    block = rows_of(krcd.KRCD(panel.X, panel["T"], groups=form(panel[["psu", "year"]])).study)
    assert_array_equal(block.groups, panel.psu - 1)
    assert_array_equal(block.second_groups, panel.year - 2000)


def test_strata_count_the_clusters_drawn_and_not_those_used(panel, hold):
    panel = panel.sort_values(["stratum", "psu"], ignore_index=True)
    panel.loc[(panel.stratum == "a") & (panel.psu < 3), "Y"] = np.nan  # a whole partition
    panel.loc[(panel.stratum == "c") & (panel.psu == 2), "w"] = 0
    panel.loc[(panel.stratum == "b") & (panel.psu == 3), "psu"] = 1
    used = panel[panel.Y.notna() & (panel.w > 0)]
    study = formula_study(hold(panel), "Y ~ T", groups="psu", strata="stratum", weights="w")
    assert_array_equal(rows_of(study).groups, codes(used, "stratum", "psu"))
    assert_array_equal(rows_of(study).strata, codes(used, "stratum"))
    assert (study.rows.n_groups, study.stratum_clusters.tolist()) == (5, [3, 2, 3])

    by_row = formula_study(hold(panel), "Y ~ T", strata="stratum", weights="w")
    assert rows_of(by_row).groups is None
    assert_array_equal(by_row.stratum_clusters, panel.groupby("stratum").size())


def test_strata_settle_the_covariance(panel):
    model = krcd.KRCD(panel.Y, panel["T"], strata=panel.stratum)
    assert resolve(model.study.rows, stratified=True).cov_type == "cluster"
    with pytest.raises(OptionError, match="would ignore strata"):
        model.fit(cov_type="HC1")


def test_each_negative_control_is_a_study_on_the_rows_that_have_it(panel, hold):
    study = formula_study(
        hold(panel.drop(columns=["stratum", "psu", "year"])),
        "Y ~ T + . | firm",
        weights="w",
        negative_outcomes="before",
        negative_exposures=["I(2 * partner)"],
    )
    used = panel.dropna(subset="Y")
    assert (study.rows.nobs, study.labels.covariates) == (len(used), ("X",))
    outcome, exposure = study.negative_controls
    assert (outcome.name, outcome.kind, exposure.kind) == ("before", "outcome", "exposure")

    block, has = rows_of(control_study(study, 0)), used.dropna(subset="before")
    found = np.column_stack([block.y, block.t, block.x, block.weights])
    assert_array_equal(found, has[["before", "T", "X", "w"]])
    assert_array_equal(block.groups, codes(has, "firm"))
    assert control_study(study, 0).rows.n_groups == 28

    block = rows_of(control_study(study, 1))
    assert_allclose(
        np.column_stack([block.y, block.t / 2, block.x]), used[["Y", "partner", "X", "T"]]
    )
    assert control_study(study, 1).labels.covariates == ("X", "T")


def test_negative_controls_as_arrays_and_in_files(panel, tmp_path):
    expected = panel.dropna(subset=["Y", "before"]).before
    arrays = (panel[name].to_numpy() for name in ("Y", "T", "X"))
    model = krcd.KRCD(*arrays, negative_outcomes=panel.before.to_numpy())
    assert_array_equal(
        rows_of(control_study(pickle.loads(pickle.dumps(model.study)), 0)).y, expected
    )

    panel.rename(columns=str.upper).to_csv(tmp_path / "panel.csv", index=False)
    study = formula_study(
        tmp_path / "panel.csv", "Y ~ T | firm", groups=["psu", "year"], negative_outcomes="before"
    )
    assert_allclose(rows_of(control_study(study, 0)).y, expected)


@pytest.mark.parametrize("option", ["negative_outcomes", "negative_exposures"])
@pytest.mark.parametrize(
    ("control", "message"),
    [
        ("X", "also in the formula"),
        ("exp(Y)", "also in the formula"),
        ("copy_of_x", "repeats the values of 'center"),
        ("copy_of_y", "repeats the values of 'Y'"),
        ("copy_of_t", "repeats the values of 'T'"),
        ("constant", "is constant"),
        ("word", "is constant"),
        ("stratum", "'stratum' in negative_.*numeric or have two levels"),
        ("partner:before", "interaction"),
    ],
)
def test_useless_controls_are_refused(panel, hold, option, control, message):
    data = panel.assign(
        copy_of_x=3 - 2 * panel.X.astype("float32"),
        copy_of_y=panel.Y,
        copy_of_t=panel["T"].where(panel.psu > 1),
        constant=0.1,
        word="a",
    )
    with pytest.raises(krcd.KRCDError, match=message):
        formula_study(hold(data), "Y ~ T + center(X)", **{option: control})


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("Y ~ T | firm | 0 | year", {}, FormulaError, "groups="),
        ("Y ~ T + (1 | firm)", {}, FormulaError, "random effect"),
        ("Y ~ T |", {}, FormulaError, "both sides"),
        ("Y ~ T | firm[X]", {}, FormulaError, r"C\(firm\):X"),
        ("Y ~ T | Y", {}, FormulaError, "also on the right"),
        ("Y ~ T | frim", {}, FormulaError, "Did you mean 'firm'"),
        ("Y ~ T", {"groups": ["firm", "year", "psu"]}, OptionError, "one clustering or two"),
        ("Y ~ T", {"groups": ["firm", "yaer"]}, OptionError, "Did you mean 'year'"),
        ("Y ~ T", {"groups": ["firm", "firm"]}, OptionError, "twice"),
        ("Y ~ T", {"groups": ["firm", np.ones(240)]}, DataError, "one cluster"),
        ("Y ~ T", {"groups": ["firm", "year"], "strata": "psu"}, OptionError, "two-way"),
    ],
)
def test_refusals(panel, formula, options, error, message):
    with pytest.raises(error, match=message):
        formula_study(panel, formula, **options)


def test_a_factor_past_the_limit_is_pointed_to_the_bar():
    rng = np.random.default_rng(0)
    data = {"Y": rng.normal(size=6400), "T": rng.normal(size=6400), "id": np.arange(6400) // 2}
    with pytest.raises(LimitError, match=r'\| id"'):
        formula_study(data, "Y ~ T + C(id)")
    assert formula_study(data, "Y ~ T | id").effect_levels == (3200,)
