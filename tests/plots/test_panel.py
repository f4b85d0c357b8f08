import json
import sys

import numpy as np
import pytest

import krcd
from krcd.present.plots.contours import contours
from krcd.present.plots.panel import Axis, Mark, Panel, round_ticks, steps
from krcd.present.plots.power import power_curve
from krcd.present.plots.render import off_screen
from krcd.present.plots.trace import trace, zscores


@pytest.fixture(scope="module")
def result():
    return krcd.test(krcd.datasets.simulated_study(300), "blood_pressure ~ exercise + age + bmi")


def drawn(*marks, **axes):
    figure = off_screen(Panel("", axes.get("x", Axis()), axes.get("y", Axis()), marks))
    figure.draw_without_rendering()
    return figure.axes[0]


def test_every_plot_is_described_in_json_without_matplotlib(result, monkeypatch):
    power, analysis = result.power([0.5], runs=1), result.sensitivity(model="linear")
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    for panel in (zscores(result), trace(result), power_curve(power), contours(analysis, power)):
        assert json.loads(json.dumps(panel.to_dict(), allow_nan=False)) == panel.to_dict()


def test_contours_fill_the_limits_that_are_given(result):
    analysis = result.sensitivity(model="linear")
    for end in (0.05, 1):
        panel = contours(analysis, xlim=(0, end), ylim=(0, 0.5))
        (harmful,) = (mark for mark in panel.marks if mark.name == "harmful")
        assert (panel.x.limits, panel.y.limits) == ((0, end), (0, 0.5))
        assert max(harmful.x) == pytest.approx(end)


def test_a_forest_has_named_rows_on_a_log_axis():
    ax = drawn(
        Mark("errors", [0.5, 2], [0, 1], [1.5, 8], [0, 1]),
        Mark("rule", x=[1]),
        x=Axis(scale="log", ticks=[0.5, 1, 4], names=["0.5", "1", "4"]),
        y=Axis(limits=(1.5, -0.5), ticks=[0, 1], names=["$a$", "b"]),
    )
    assert ax.get_xscale() == "log"
    assert 0.3 < ax.get_xlim()[0] < 0.5 < 8 < ax.get_xlim()[1] < 12
    np.testing.assert_array_equal(ax.collections[0].get_segments()[1], [[2, 1], [8, 1]])
    assert ax.yaxis_inverted()
    first = ax.get_yticklabels()[0]
    assert (first.get_text(), first.get_parse_math()) == ("$a$", False)


def test_bars_may_hang_below_their_base():
    ax = drawn(Mark("bars", [0, 1], [0, 0], [1, 3], [2, -4], legend="Rows"))
    assert [bar.get_bbox().bounds for bar in ax.patches] == [(0, 0, 1, 2), (1, 0, 2, -4)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Rows"]


def test_steps_hold_each_value_until_the_next_time():
    (line,) = drawn(Mark("line", *steps([0, 2, 5], [1, 0.8, 0.3]))).lines
    assert line.get_xydata().tolist() == [[0, 1], [2, 1], [2, 0.8], [5, 0.8], [5, 0.3]]


@pytest.mark.parametrize("end", [1e-4, 0.012, 0.3, 0.6, 0.99, 1, 40, 999])
def test_round_ticks_are_those_that_matplotlib_would_choose(end):
    from matplotlib.ticker import MaxNLocator

    theirs = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, end)
    np.testing.assert_allclose(round_ticks(end), theirs[theirs <= end * (1 + 1e-9)])
