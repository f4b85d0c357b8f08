import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary
from studies import curved

import krcd

FORMULA = "blood_pressure ~ exercise + age + bmi + smoker"
# Schema 1. Keys may be added; none of these may go or change its type.
SCHEMA = {
    int: "schema_version nobs n_dropped rank",
    float: "pvalue alpha critical_value",
    bool: "reject",
    str: "krcd_version test method formula outcome treatment conclusion",
    dict: "options alpha_shares tests directed_tests",
    list: "covariates blind caveats notes params_kls params_hkls params bse zvalues pvalues "
    "pvalues_bonferroni",
    object: "groups weights n_groups treatment_rsquared outcome_rsquared strength trace hausman",
}


@pytest.fixture(scope="module", params=["adaptive", "paper"])
def results(request):
    data = krcd.datasets.simulated_study(600, confounded=True)
    data.loc[:4, "bmi"] = np.nan
    return krcd.test(data, FORMULA, method=request.param)


def test_the_summary_fits_80_columns_and_counts_what_it_hides(results):
    summary = results.summary(full=True)
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "30 more" in str(summary)
    assert " more" not in str(results.summary(top=None))
    grids = (grid for top in (0, 3, None) for grid in results.summary(top, full=True).grids)
    assert [len(grid.rows) for grid in grids if "z" in grid.header] == [0, 3, 40]
    assert f"{results.zvalues[np.argmax(abs(results.zvalues))]:.3f}" in str(results.summary(1))


def test_the_table_is_consistent(results):
    frame = results.summary_frame()
    np.testing.assert_allclose(frame.params, frame.params_hkls - frame.params_kls, atol=1e-9)
    np.testing.assert_allclose(frame.zvalues, frame.params / frame.bse)
    np.testing.assert_allclose(frame.pvalues_bonferroni, np.minimum(40 * frame.pvalues, 1))
    assert (results.nobs, results.n_dropped) == (595, 5)


def test_the_critical_value_is_where_the_z_scores_begin_to_reject():
    model = krcd.KRCD(*curved(seed=2))
    first = model.fit("paper", bandwidth=2)
    at_the_edge = model.fit("paper", bandwidth=2, alpha=first.pvalue)
    assert at_the_edge.critical_value == pytest.approx(np.abs(first.zvalues).max())


def test_the_json_format(results):
    stored = json.loads(json.dumps(results.to_dict(), allow_nan=False))
    assert stored == results.to_dict()
    for kind, keys in SCHEMA.items():
        assert all(isinstance(stored[key], kind) for key in keys.split())
    assert (stored["schema_version"], stored["pvalue"]) == (1, results.pvalue)
    assert stored["tests"]["krcd"]["pvalue"] == results.pvalues_simultaneous.min()


def test_pickles_with_and_without_its_rows(results):
    copy = pickle.loads(pickle.dumps(results))
    assert str(copy.summary()) == str(results.summary())
    row = copy.study.rows.data.y[:8].tobytes()
    assert row in pickle.dumps(copy)
    copy.remove_data()
    assert row not in pickle.dumps(copy)
    assert copy.to_dict() == results.to_dict()
    with pytest.raises(krcd.OptionError, match="remove_data"):
        copy.power()


def test_displays_in_a_terminal_and_a_notebook(results):
    assert results.conclusion in " ".join(repr(results).split())
    assert "<table" in results._repr_html_()


def test_hausman_joins_the_tests_and_not_the_pvalue():
    y, t, x = curved(confounded=True)
    data = {"y": y, "t": t, "a": x[:, 0], "z": x[:, 2]}
    results, alone = krcd.test(data, "y ~ t + a", instruments=["z"]), krcd.test(data, "y ~ t + a")
    expected = krcd.hausman(data, "y ~ t + a", instruments=["z"], cov_type="HC2")
    assert results.tests.pvalue["hausman"] == expected.pvalue
    assert results.pvalue == alone.pvalue
    assert "Hausman does not enter" in " ".join(str(results.summary(full=True)).split())


def test_the_three_ways_in_agree():
    y, t, x = curved()
    data, weights = {"y": y, "t": t, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}, 1 + x[:, 1] ** 2
    expected = krcd.test(data, "y ~ t + a + b + c", weights=weights).pvalue
    assert krcd.KRCD(y, t, x).fit(weights=weights).pvalue == pytest.approx(expected)
    model = krcd.KRCD.from_formula("y ~ a + b + c + t", data, treatment="t")
    assert model.fit(weights=weights).pvalue == pytest.approx(expected)


def test_import_is_light_and_pytest_leaves_test_alone():
    heavy = "{'pandas', 'scipy', 'statsmodels', 'matplotlib', 'rpy2', 'dask'}"
    code = f"import krcd, sys; assert not {heavy} & set(sys.modules); assert not krcd.test.__test__"
    subprocess.run([sys.executable, "-c", code], check=True)
