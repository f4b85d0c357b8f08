import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import krcd

FORMULA = "blood_pressure ~ exercise + age + bmi + smoker"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def study():
    return krcd.datasets.simulated_study(600)


@pytest.fixture(scope="module")
def result(study):
    return krcd.test(study, FORMULA)


@pytest.fixture(scope="module")
def planted(result):
    power = result.power([0.5], runs=1)

    def with_rates(rates, false_alarms=0.05):
        shares, detection = np.array([(0, 0), *rates]), np.array([false_alarms, *rates.values()])
        return replace(power, shares=shares, detection=detection, runs=100)

    return with_rates


def drawn(analysis, **options):
    figure = analysis.plot(**options)
    figure.draw_without_rendering()
    return figure.axes[0]


def legend(ax):
    return " | ".join(text.get_text() for text in ax.get_legend().get_texts())


def region_at(ax, *place):
    shaded = [c.get_label() for c in ax.collections if c.get_paths()[0].contains_point(place)]
    assert len(shaded) <= 1
    return shaded[0] if shaded else ""


@pytest.mark.parametrize("reduce", [True, False])
def test_each_line_is_the_estimate_that_least_squares_would_give(result, study, reduce):
    ols = smf.ols(FORMULA, study).fit()
    b, scale = ols.params.exercise, ols.bse.exercise * np.sqrt(ols.df_resid)
    ax = drawn(result.sensitivity("smoker", model="linear", reduce=reduce))
    lines = {line.get_gid(): line.get_xydata() for line in ax.lines if line.get_gid()}
    assert len(lines) >= 6
    for name, points in lines.items():
        of_t, of_y = points[points[:, 1] <= 1].T
        moved = b + np.sign(-b if reduce else b) * scale * np.sqrt(of_y * of_t / (1 - of_t))
        level = (0 if reduce else 2 * b) if name == "harmful" else float(name.split()[1])
        np.testing.assert_allclose(moved, level, atol=1e-6)
        assert name == "harmful" or f"{level:g}" in [text.get_text() for text in ax.texts]
    assert ("erase" if reduce else "double") in legend(ax)


def test_the_band_to_argue_away_lies_between_erasing_and_being_seen(result, planted):
    analysis = result.sensitivity("smoker")
    value = analysis.robustness_value
    assert value < 0.5
    ax = drawn(analysis, power=planted({(0.5, 0.5): 0.4, (0.7, 0.6): 0.85, (0.9, 0.9): 1}))
    assert region_at(ax, 0.97 * value, 0.97 * value) == ""
    for place in [(1.03 * value, 1.03 * value), (0.69, 0.95), (0.95, 0.59)]:
        assert "argue away" in region_at(ax, *place)
    assert "skewed one is seen by the test" in region_at(ax, 0.705, 0.605)
    assert {"40%", "85%", "100%"} <= {text.get_text() for text in ax.texts}


def test_no_strength_that_was_missed_is_shaded_as_seen(result, planted):
    rates = {(0.5, 0.5): 0.81, (0.6, 0.6): 0.7, (0.8, 0.8): 0.9}
    ax = drawn(result.sensitivity("smoker"), power=planted(rates, false_alarms=0.4))
    assert "argue away" in region_at(ax, 0.65, 0.65)
    assert "40% reject with none" in region_at(ax, 0.85, 0.85)


def test_a_power_that_finds_nothing_leaves_everything_to_argue_away(result, planted):
    ax = drawn(result.sensitivity("smoker"), power=planted({(0.9, 0.9): 0.2}))
    assert "argue away" in region_at(ax, 0.95, 0.95)
    assert "no skewed one is seen" in legend(ax)


def test_benchmarks_are_at_their_strengths_and_impossible_ones_are_named(result):
    analysis = result.sensitivity(["smoker", "bmi", "age"], [0.1, 0.5, 1, 50], "linear")
    ax, bounds = drawn(analysis), analysis.bounds.dropna()
    for name in analysis.benchmarks.index:
        (line,) = (line for line in ax.lines if f"of {name} (" in line.get_label())
        own = bounds[bounds.benchmark == name]
        np.testing.assert_array_equal(line.get_xydata(), own[["r2_treatment", "r2_outcome"]])
    assert "smoker (50x is impossible)" in legend(ax)
    assert bounds.r2_treatment.max() <= ax.get_xlim()[1]
    assert bounds.r2_outcome.max() <= ax.get_ylim()[1]


def test_many_labels_do_not_cover_each_other(result):
    ax = drawn(result.sensitivity(["smoker", "bmi"], np.arange(1, 41) / 20, "linear"))
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts]
    assert len(boxes) > 10
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("benchmarks", [["smoker"], ["smoker", "bmi"]], ids=len)
def test_no_line_runs_through_a_label(result, planted, benchmarks):
    ax = drawn(result.sensitivity(benchmarks), power=planted({(0.2, 0.2): 0.1, (0.5, 0.5): 0.9}))
    lines = [line for line in ax.lines if line.get_linestyle() != "None"]
    paths = [line.get_transform().transform_path(line.get_path()) for line in lines]
    bare = [text.get_window_extent() for text in ax.texts if text.get_bbox_patch() is None]
    assert len(bare) >= 2
    assert not any(path.intersects_bbox(box, filled=False) for path in paths for box in bare)
    backed = filter(None, (text.get_bbox_patch() for text in ax.texts))
    assert {patch.get_facecolor() for patch in backed} == {(1, 1, 1, 1)}


@pytest.mark.parametrize("estimate", [1e-2, 1e-9, 0.0])
def test_a_tiny_robustness_value_is_drawn(result, planted, estimate):
    analysis = result.sensitivity([], model="linear")
    scaled = analysis.fit.estimates.scaled(np.array([estimate / analysis.estimate, 1, 1]))
    estimates = replace(analysis.fit.estimates, values=scaled.values)
    tiny = replace(analysis, fit=replace(analysis.fit, estimates=estimates))
    for options in ({}, {"power": planted({(0.9, 0.9): 1})}):
        ax = drawn(tiny, **options)
        place = (ax.transScale + ax.transLimits).transform([tiny.robustness_value] * 2)
        assert estimate < 1e-3 or min(place) > 0.03
        assert "erase" in region_at(ax, 0.9 * ax.get_xlim()[1], 0.9 * ax.get_ylim()[1])


def test_long_and_foreign_names_stay_inside_and_as_typed(study):
    covariate, treatment = "_$x^$ \N{SCRIPT SMALL G}" + " возраст" * 30, "dose " * 40 + "end"
    data = study.rename(columns={"smoker": covariate, "exercise": treatment})
    ax = drawn(krcd.test(data, f"blood_pressure ~ `{treatment}` + `{covariate}`").sensitivity())
    assert "_$x^$ \N{SCRIPT SMALL G}" in legend(ax)
    for part in (ax.get_legend(), ax.xaxis.label, ax.yaxis.label):
        assert all(ax.figure.bbox.contains(*xy) for xy in part.get_window_extent().corners())
