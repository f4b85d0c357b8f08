import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import krcd
from krcd.data.imputations import imputed_studies
from krcd.errors import DataError, KRCDWarning
from krcd.findings import of_kind


@pytest.fixture
def copies(frame):
    """The original data, then three imputations of it."""
    rng = np.random.default_rng(1)
    original = frame[["Y", "T", "X"]].assign(X=frame.X.mask(frame.year == 3))
    fills = (pd.Series(rng.normal(size=len(frame))) for _ in range(3))
    return [original, *(original.assign(X=original.X.fillna(fill)) for fill in fills)]


def stack(copies, start=0, name=".imp"):
    parts = [c.assign(**{name: n, ".id": c.index}) for n, c in enumerate(copies, start)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("library", ["pandas", "dict", "polars", "dask", "csv"])
def test_a_stacked_frame_is_split_and_its_original_left_out(copies, library, tmp_path):
    data = stack(copies)
    if library == "csv":
        data.to_csv(tmp_path / "long.csv", index=False)
    data = {
        "pandas": lambda: data,
        "dict": lambda: data.to_dict("list"),
        "polars": lambda: pytest.importorskip("polars").from_pandas(data),
        "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3),
        "csv": lambda: tmp_path / "long.csv",
    }[library]()
    studies = imputed_studies(data, "Y ~ T + .", ".imp")
    for study, copy in zip(studies, copies[1:], strict=True):
        assert_allclose(study.rows.head(200).x, copy[["X"]])
        assert "original data" in study.labels.notes[-1]


def test_a_complete_imputation_0_is_kept_and_arrays_follow_their_rows(copies):
    data, weights = stack(copies[1:]), np.arange(1.0, 601)
    studies = imputed_studies(data, "Y ~ T + X", ".imp", weights=weights, groups=".id")
    assert_allclose(np.concatenate([study.rows.data.weights for study in studies]), weights)


def test_copies_that_do_not_match_are_refused(copies):
    for frames, message in [
        (copies, "180 complete rows and imputation 2 has 200"),
        ([copies[1], copies[2].assign(extra=copies[2].X ** 2)], "different terms: extra"),
        (dict(enumerate(copies[1:])), r"dict of frames.*list\(data.values\(\)\)"),
        (copies[1:2], "at least 2"),
        (copies[1].to_dict("records"), "pandas.DataFrame"),
    ]:
        with pytest.raises(DataError, match=message):
            krcd.test(frames, "Y ~ T + .")
    with pytest.raises(DataError, match=r"only krcd\.test pools"):
        krcd.baselines.rocd(copies[1:], "Y ~ T + X")


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_", "MULT_", "imp"])
def test_stacked_imputations_as_plain_data_are_pointed_out(copies, name):
    with pytest.warns(KRCDWarning, match=f'3 stacked imputations.*imputation="{name}"'):
        model = krcd.KRCD.from_formula("Y ~ T + X", stack(copies, name=name))
    assert "stacked imputations" in model.study.labels.notes[-1]


def test_a_name_alone_or_a_pattern_alone_is_no_sign_of_stacking(copies, frame):
    flagged = frame.assign(imputation=frame.year == 3, imp=np.minimum(frame.year, 3))
    for data in (flagged, stack(copies[1:], name="wave"), stack(copies[1:2], start=1)):
        assert not krcd.KRCD.from_formula("Y ~ T + X", data).study.labels.notes


def test_imputations_numbered_in_the_index_are_given_away(frame):
    stacked = pd.concat([frame] * 3, keys=[1, 2, 3], names=["imp", "row"])
    with pytest.warns(krcd.KRCDWarning, match="imp seems to number 3 stacked"):
        krcd.test(stacked, "Y ~ T + X")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("cut", [100, 90])
def test_parts_of_one_study_do_not_pass_for_imputations(frame, binary, cut):
    if binary:
        frame[["Y", "T"]] = frame[["Y", "T"]] > 0.8
    with pytest.warns(KRCDWarning, match="join them into one table"):
        studies = imputed_studies([frame[:cut], frame[cut:]], "Y ~ T + X")
    assert "pooled as imputations" in studies[0].labels.notes[-1]


def test_an_outcome_that_is_wholly_imputed_is_no_cause_for_doubt(frame):
    """As plausible values of a test score are."""
    studies = imputed_studies([frame, frame.assign(Y=frame.Y + frame.w)], "Y ~ T + X")
    assert studies[0].labels.notes == ()


def by_rubins_rules(fits):
    estimates, variances = np.array([[fit.params["T"], fit.bse["T"] ** 2] for fit in fits]).T
    between = (1 + 1 / len(fits)) * estimates.var(ddof=1)
    return estimates.mean(), np.sqrt(variances.mean() + between)


@pytest.mark.filterwarnings("error::krcd.KRCDWarning")
@pytest.mark.parametrize("given_as", ["subgroups", "weights", "models", "rare level"])
def test_imputations_that_differ_are_pooled_by_rubins_rules(copies, given_as):
    formula, done, options = "Y ~ T + X", copies[1:], {}
    used = frames = [copy[copy.X > 0] for copy in done]
    if given_as == "weights":
        frames, options = [copy.assign(w=1.0 * (copy.X > 0)) for copy in done], {"weights": "w"}
    elif given_as == "rare level":
        rows, formula = np.arange(200), "Y ~ T + X + job + ill"
        used = frames = [
            copy.assign(
                job=np.where(rows < 3 * i, "a", np.where(rows % 2, "b", "c")),
                ill=np.where(rows > 199 - 2 * i, "yes", "no"),
            )
            for i, copy in enumerate(done)
        ]
    fits = [smf.ols(formula, copy).fit() for copy in used]
    arguments = [fits] if given_as == "models" else [frames, formula]
    result = krcd.test(*arguments, cov_type="nonrobust", **options)
    assert_allclose([result.effect.ols.estimate, result.effect.ols.std_err], by_rubins_rules(fits))
    assert bool(of_kind(result.labels.notes, "imputed_rows")) == (given_as != "rare level")
    assert result.sensitivity().summary() and "X" in result.leave_out().to_string()


def test_models_of_different_formulas_are_no_imputations(frame):
    for other, odd in [("Y ~ T + X + z", "z"), ("Y ~ X + T", "T"), ("z ~ T + X", "the outcome")]:
        with pytest.raises(DataError, match=f"different terms: {odd}"):
            krcd.test([smf.ols(formula, frame).fit() for formula in ("Y ~ T + X", other)])


@pytest.mark.parametrize("library", ["pandas", "dask"])
@pytest.mark.parametrize(
    ("name", "gives"),
    [("row", "3,000 imputations of one row"), ("person", "300 .* 10 rows"), ("site", "100 .* 30")],
)
def test_an_identifier_is_not_taken_for_the_imputation(name, gives, library):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(300, 2)), columns=["Y", "T"])
    data = stack([people.assign(X=rng.normal(size=300)) for _ in range(10)])
    data = data.assign(row=data.index, person=data[".id"], site=data[".id"] // 3)
    if library == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with pytest.raises(DataError, match=f"gives {gives}"):
        krcd.test(data, "Y ~ T + X", imputation=name)


def test_more_imputations_than_rows_are_still_imputations():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(20, 2)), columns=["Y", "T"])
    data = stack([people.assign(X=rng.normal(size=20)) for _ in range(25)], start=1)
    assert len(imputed_studies(data, "Y ~ T + X", ".imp")) == 25
