import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets
from rtools import r_values

import krcd


def panel(balanced, level=1.0):
    rng = np.random.default_rng(4)
    unit, year = np.divmod(np.arange(360), 6)
    effect, fixed = rng.normal(size=(2, 60))[:, unit]
    x = rng.normal(size=360) + rng.normal(size=60)[unit]
    t = rng.normal(size=360) + 0.2 * effect + 0.5 * x
    y = t + x + fixed + level * effect + 0.1 * year + rng.normal(size=360)
    if not level:  # makes the estimate of the entities' variance negative
        y = t + x + np.tile([1, -1], 180) * rng.uniform(0.5, 1.5, 360)
    frame = pd.DataFrame({"unit": unit, "year": year, "y": y, "t": t, "x": x, "fixed": fixed})
    if balanced:
        return frame
    frame.loc[rng.choice(360, 20), "x"] = np.nan
    return frame[rng.random(360) < 0.3 + unit / 80].sample(frac=1, random_state=0)


CASES = {
    "balanced": (panel(True), "y ~ t + x"),
    "unbalanced": (panel(False), "y ~ t + x"),
    "invariant": (panel(False), "y ~ t + x + fixed"),
    "no_effects": (panel(True, level=0), "y ~ t + x"),
}


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    for name, (frame, formula) in CASES.items():
        frame.assign(formula=formula).to_csv(folder / name, index=False)
    script = """
    library(plm)
    for (path in list.files(commandArgs(TRUE), full.names = TRUE)) {
      d <- read.csv(path)
      f <- as.formula(d$formula[1])
      d <- pdata.frame(na.omit(d), index = c("unit", "year"))
      for (type in c("nonrobust", "cluster")) {
        v <- if (type == "cluster") function(m) vcovHC(m, type = "sss")
        h <- phtest(f, data = d, method = "aux", vcov = v)
        fits <- lapply(c("within", "random"), function(model) plm(f, d, model = model))
        rows <- lapply(fits, function(fit) coef(summary(fit, vcov = v))["t", 1:2])
        emit(paste0(basename(path), type), c(h$statistic, h$parameter, h$p.value, rows))

        # The same regression from plm's own transformed data, with the intercept transformed too.
        random <- unclass(model.matrix(fits[[2]]))
        within <- unclass(model.matrix(fits[[1]], cstcovar.rm = "all"))
        aux <- lm(as.numeric(pmodel.response(fits[[2]])) ~ 0 + within + random)
        v <- if (is.null(v)) vcov(aux) else sandwich::vcovCL(aux, d$unit, type = "HC1")
        k <- seq_len(ncol(within))
        emit(paste0(basename(path), type, "_aux"), coef(aux)[k] %*% solve(v[k, k], coef(aux)[k]))
        emit(paste0(basename(path), type, "_t"), coef(aux)[1]^2 / v[1, 1])
      }
    }
    """
    return r_values(script, folder, packages=["plm", "sandwich"])


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
@pytest.mark.parametrize("case", CASES)
def test_matches_plm(from_r, case, cov_type):
    res = krcd.hausman(*CASES[case], entity="unit", cov_type=cov_type)
    statistic, df, pvalue, *estimates = from_r[case + cov_type]
    assert [res.df, *res.estimates.to_numpy().ravel()] == pytest.approx([df, *estimates])
    assert [res.statistic] == pytest.approx(from_r[case + cov_type + "_aux"])
    assert [res.treatment_statistic] == pytest.approx(from_r[case + cov_type + "_t"])
    if case == "unbalanced":
        assert res.plm_statistic == pytest.approx(statistic)
    elif case != "invariant":  # where plm 2.6.2 tests the wrong coefficients
        assert (res.statistic, res.pvalue) == pytest.approx((statistic, pvalue))


def test_an_unbalanced_panel_does_not_depend_on_the_origins_as_in_plm():
    data = panel(False)
    res = krcd.hausman(data, "y ~ t + x", entity="unit")
    moved = krcd.hausman(data.assign(y=data.y + 100, x=data.x + 10), "y ~ t + x", entity="unit")
    assert moved.statistic == pytest.approx(res.statistic)
    assert moved.plm_statistic > 50 * res.plm_statistic
    assert "unbalanced" in res.notes[0]


def test_an_unbalanced_panel_holds_its_level_where_plms_form_does_not():
    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(200):
        unit = np.repeat(np.arange(100), rng.integers(2, 9, 100))
        x, errors = rng.normal(size=(2, len(unit))) + rng.normal(size=(2, 100))[:, unit]
        res = krcd.hausman({"y": 8 + x + errors, "x": 3 + x, "unit": unit}, "y ~ x", entity="unit")
        rejected.append([res.reject, res.plm_statistic > 3.84])
    ours, theirs = np.mean(rejected, axis=0)
    assert ours <= 0.08 and theirs > 0.5


def test_grunfeld_reference_value():
    # R's copy of the data lacks the eleventh firm.
    data = statsmodels.datasets.grunfeld.load_pandas().data.query("firm != 'American Steel'")
    res = krcd.hausman(data, "invest ~ value + capital", entity="firm")
    assert (res.statistic, res.df, res.nobs) == pytest.approx((2.131366225, 2, 200))


def test_period_dummies_drop_out_of_the_contrast():
    data = panel(True)
    res = krcd.hausman(data, "y ~ t + x + C(year)", entity="unit", cov_type="cluster")
    assert res.df == 2
    shifted = data.assign(y=data.y + data.year**2)
    again = krcd.hausman(shifted, "y ~ t + x + C(year)", entity="unit", cov_type="cluster")
    assert again.statistic == pytest.approx(res.statistic)


def test_a_robust_covariance_clusters_and_says_so():
    data = panel(True).query("unit < 20")
    res, clustered = (
        krcd.hausman(data, "y ~ t + x", entity="unit", cov_type=kind) for kind in ("HC1", "cluster")
    )
    assert (res.statistic, res.cov_type) == (clustered.statistic, "cluster")
    assert "replaced by clustering" in res.notes[0] and "F(2, 19)" in res.notes[1]


def test_a_treatment_that_never_changes_is_not_claimed_as_tested():
    res = krcd.hausman(panel(True), "y ~ fixed + x", entity="unit")
    assert (res.df, res.treatment_pvalue) == (1, None)
    assert "covariates alone" in " ".join(str(res.summary()).split())
    as_json = json.loads(json.dumps(res.to_dict(), allow_nan=False))
    assert as_json["estimates"]["Fixed effects"]["coef"] is None


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ t + x", {"entity": "row"}, "repeated rows"),
        ("y ~ t + x", {"entity": "half"}, "Too few entities"),
        ("y ~ t + C(unit)", {"entity": "unit"}, "out of the formula"),
        ("y ~ year", {"entity": "unit"}, "nothing to test"),
        ("fixed ~ t + x", {"entity": "unit"}, "'fixed' is constant within"),
        ("y ~ t + x", {"entity": "unit", "groups": "year"}, "inside one"),
        ("y ~ t + x", {"entity": "unit", "groups": "half"}, "2 clusters are too few"),
        ("y ~ t + x", {"entity": "unit", "weights": "row"}, "no weighted form"),
        ("y ~ t * x", {"entity": "unit"}, "t:x"),
    ],
)
@pytest.mark.filterwarnings("error:Terms that involve")
def test_bad_input_names_its_cause(formula, options, words):
    data = panel(True).assign(row=np.arange(1, 361), half=np.arange(360) // 180)
    with pytest.raises(krcd.KRCDError, match=words):
        krcd.hausman(data, formula, **options)


def test_the_result_says_whether_the_treatments_own_coefficient_differs():
    rng = np.random.default_rng(5)
    unit = np.repeat(np.arange(150), 4)
    results = []
    for _ in range(200):
        level = rng.normal(size=150)[unit]
        t, in_x, in_y = rng.normal(size=(3, 600))
        rows = {"y": t + 2 * level + in_x + in_y, "t": t, "x": level + in_x, "unit": unit}
        results.append(krcd.hausman(rows, "y ~ t + x", entity="unit"))
    assert all(res.reject for res in results)
    assert 0.92 <= np.mean([res.covariates_only for res in results]) < 1
    assert all(("only the covariates" in res.conclusion) == res.covariates_only for res in results)
    confounded = krcd.hausman(rows, "y ~ x + t", entity="unit")
    assert not confounded.covariates_only and "coefficient of x differs" in confounded.conclusion
