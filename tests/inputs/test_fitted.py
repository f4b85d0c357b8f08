import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.inputs import formula_study

FORMULA = "Y ~ T + np.exp(X) + C(year)"


def test_a_model_lends_its_rows_weights_and_clusters(frame):
    frame.index = frame.firm.to_numpy()  # labels that repeat cannot say which rows were used
    frame.iloc[3, 2] = frame.iloc[0, 6] = frame.iloc[50, 6] = np.nan
    chosen = frame[frame.firm != 4]
    used = chosen.dropna()
    model = smf.wls(FORMULA, chosen, weights=chosen.w)
    result = krcd.test(model.fit(cov_type="cluster", cov_kwds={"groups": used.firm}))
    direct = krcd.test(chosen, FORMULA, weights="w", groups="firm")
    assert (result.nobs, result.labels.n_dropped) == (187, 3)
    assert_allclose(result.zvalues, direct.zvalues)
    assert result.options.cov_type == "cluster"
    assert "sampling weights" in result.labels.notes[-1]


def test_a_subset_and_two_way_clusters(frame):
    used = frame[frame.year > 2]
    fitted = smf.ols("Y ~ X + T", frame, subset=frame.year > 2).fit(
        cov_type="cluster", cov_kwds={"groups": used[["firm", "year"]].to_numpy()}
    )
    block = formula_study(fitted, treatment="T").rows.data
    assert_array_equal(block.t, used["T"])
    assert_array_equal(block.second_groups, used.year - 3)


def test_what_cannot_be_carried_over_is_refused(frame):
    ols = smf.ols(FORMULA, frame)
    for fitted, message in [
        (ols.fit(cov_type="HAC", cov_kwds={"maxlags": 2}), "HAC errors.*groups="),
        (smf.glm(FORMULA, frame, offset=frame.w).fit(), "offset"),
        (smf.gls(FORMULA, frame, sigma=frame.w).fit(), "GLS.*groups="),
        (smf.mixedlm(FORMULA, frame, groups="firm"), r"MixedLM.*\| g"),
        (sm.OLS(frame.Y, frame[["T", "X"]]).fit(), r"krcd.KRCD\("),
    ]:
        with pytest.raises(krcd.KRCDError, match=message):
            krcd.test(fitted)
    with pytest.raises(krcd.KRCDError, match="its own data"):
        krcd.test(frame, ols.fit())


@pytest.mark.parametrize("column", ["Y", "T"])
def test_a_frame_edited_since_the_fit_is_refused(frame, column):
    fitted = smf.ols(FORMULA, frame).fit()
    frame[column] = frame[column] ** 2
    with pytest.raises(krcd.KRCDError, match=f"no longer gives the values of {column}"):
        krcd.test(fitted)


@pytest.mark.parametrize("column", ["site", "X"])
def test_edits_are_seen_in_categories_and_beside_zero_weights(frame, column):
    frame = frame.assign(arm=frame.z > 0, site=np.array(list("abc"))[frame.firm % 3])
    fitted = smf.wls("Y ~ arm + site + X", frame, weights=frame.w * (frame.year > 0)).fit()
    assert krcd.test(fitted).nobs == 180
    frame[column] = frame[column].to_numpy()[::-1]
    with pytest.raises(krcd.KRCDError, match=f"no longer gives the values of {column}"):
        krcd.test(fitted)


def test_fewer_rows_than_the_model_used_are_noted(frame):
    fitted = smf.ols(FORMULA, frame).fit()
    frame.loc[:9, "Y"] = np.nan
    assert "fitted on 200 rows, and the test can use 190" in krcd.test(fitted).labels.notes[-1]


def test_a_column_that_the_model_dropped_is_noted(frame):
    whole = formula_study(smf.ols(FORMULA, frame).fit())
    assert not any("columns" in note for note in whole.labels.notes)
    part = formula_study(smf.ols(FORMULA, frame, drop_cols=["np.exp(X)"]).fit())
    assert part.labels.covariates == whole.labels.covariates
    assert f"uses all {1 + len(whole.labels.covariates)}" in part.labels.notes[-1]
