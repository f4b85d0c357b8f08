import io
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import font_manager, pyplot
from matplotlib.figure import Figure
from scipy import stats

import krcd

FORMULA = "blood_pressure ~ exercise + age + bmi"
ODD = "<b>dose</b> $x_1$ & 5%"


@pytest.fixture(autouse=True)
def _headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def study():
    return krcd.datasets.simulated_study(600, confounded=True)


@pytest.fixture(scope="module")
def result(study):
    return krcd.test(study, FORMULA)


@pytest.fixture(scope="module")
def power(result):
    return result.power([0.3, 0.7], runs=2)


def named(study, outcome, treatment):
    data = study.rename(columns={"blood_pressure": outcome, "exercise": treatment})
    return krcd.test(data, f"`{outcome}` ~ `{treatment}` + age")


def points(ax, markers="oD"):
    marked = [line.get_xydata() for line in ax.lines if line.get_marker() in tuple(markers)]
    found = np.concatenate(marked)
    return found[np.argsort(found[:, 0])]


def drawn_texts(figure):
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return [node.text for node in ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")]


def test_every_z_score_stands_between_bonferroni_limits(study):
    result = krcd.test(study, FORMULA, method="paper", n_basis=25, alpha=0.1)
    (ax,) = result.plot().axes
    np.testing.assert_array_equal(points(ax), np.c_[1:26, result.zvalues])
    limits = [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"]
    limit = stats.norm.isf(0.1 / 50)
    assert limits == pytest.approx([limit, -limit])


def test_the_z_scores_run_along_the_treatment_in_its_own_units(result, study):
    ax = result.plot().axes[0]
    np.testing.assert_array_equal(points(ax), np.c_[result.positions, result.zvalues])
    assert ax.get_xlabel() == "Observed minus expected exercise"
    minutes = krcd.test(study.assign(exercise=60 * study.exercise), FORMULA).plot().axes[0]
    np.testing.assert_allclose(points(minutes)[:, 0], 60 * points(ax)[:, 0], rtol=1e-4)


def test_points_past_the_limits_are_marked():
    result = krcd.test(krcd.datasets.simulated_study(1000), FORMULA, method="paper", n_basis=999)
    result.zvalues = np.where(np.arange(999) % 7 == 0, -1.01, 0.99) * result.critical_value
    (ax,) = result.plot().axes
    np.testing.assert_array_equal(points(ax, "D")[:, 0], np.arange(1, 1000, 7))
    assert len(points(ax)) == 999


def test_the_trace_shows_the_bins_and_the_band(result):
    ax, trace = result.plot().axes[1], result.trace
    np.testing.assert_array_equal(points(ax), np.c_[trace.v, trace.residual])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((trace.fitted + 1.96 * trace.fitted_se).max())
    assert band.min() == pytest.approx((trace.fitted - 1.96 * trace.fitted_se).min())


def test_given_axes_are_used_and_no_figure_is_opened(result, study):
    figure = Figure()
    left, right = figure.subfigures(1, 2)
    alone, pair = left.subplots(), right.subplots(2)
    assert result.plot(alone) is figure
    assert result.plot(ax=pair) is figure
    assert "exercise" in alone.get_xlabel()
    assert (pair[0].get_ylabel(), pair[1].get_xlabel()) == ("z-score", alone.get_xlabel())
    paper = krcd.test(study, FORMULA, method="paper").plot(Figure().subplots(2))
    assert "The paper's method has no trace." in drawn_texts(paper)
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("ax", [3, [], Figure(), Figure().subplots(3)], ids=type)
def test_anything_but_axes_is_refused(result, ax):
    with pytest.raises(krcd.OptionError, match="ax must be one matplotlib Axes"):
        result.plot(ax)


def test_a_blind_result_says_so(study):
    texts = drawn_texts(krcd.test(study, "blood_pressure ~ exercise").plot())
    assert any("largely blind" in text for text in texts)
    assert not any("Fitted trace" in text for text in texts)


def test_a_plot_needs_no_rows(study):
    result = krcd.test(study, FORMULA)
    result.remove_data()
    assert len(points(result.plot().axes[1])) == len(result.trace.v)


@pytest.mark.parametrize("name", [ODD, r"$\frac{$ \$"])
def test_markup_in_a_name_is_drawn_as_typed(study, name):
    texts = drawn_texts(named(study, name + "!", name).plot())
    assert any(text.endswith(name) for text in texts)
    assert any(text.endswith(name + "!") for text in texts)


def test_a_long_name_keeps_both_ends_and_stays_inside(study):
    figure = named(study, "first " + "word " * 60 + "last", "x" * 300).plot()
    figure.draw_without_rendering()
    ax = figure.axes[1]
    assert "first" in ax.get_ylabel()
    assert "last" in ax.get_ylabel()
    for label in (ax.xaxis.label, ax.yaxis.label):
        assert all(figure.bbox.contains(*xy) for xy in label.get_window_extent().corners())


@pytest.mark.filterwarnings("error:Glyph")
def test_another_font_supplies_what_the_first_lacks(study):
    # matplotlib ships STIX, which has this letter.
    name = "\N{SCRIPT SMALL G}"
    assert not font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_char_index(ord(name))
    figure = named(study, "давление", name).plot()
    figure.draw_without_rendering()
    assert len(figure.axes[1].xaxis.label.get_fontfamily()) == 2


def test_the_power_curve_is_detection_by_strength(power):
    (ax,) = power.plot().axes
    np.testing.assert_array_equal(points(ax), np.c_[[0, 0.3, 0.7], power.detection])
    bars = np.concatenate(ax.collections[0].get_segments())[:, 1]
    assert 0 <= bars.min() < bars.max() <= 1


def test_unequal_shares_are_labelled_as_pairs(power):
    figure = replace(power, shares=np.array([[0, 0], [0.5, 0.1], [0.5, 0.4]])).plot()
    assert {"0% / 0%", "50% / 10%", "50% / 40%"} <= set(drawn_texts(figure))


def test_without_matplotlib_the_error_gives_the_install_command(result, power, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for plotted in (result, power):
        with pytest.raises(krcd.MissingDependencyError, match="pip install matplotlib"):
            plotted.plot()
