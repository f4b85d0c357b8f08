"""The outcome as measured before treatment, and each control's values on the main study's rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krcd
from krcd.data.from_formula import study_from_formula
from krcd.effects.negative_controls import control_study
from krcd.errors import KRCDError


def test_controls_follow_the_main_rows_and_cost_it_none(frame, hold):
    data = frame.assign(X=frame.X.mask(frame.index < 3), W=frame.W.mask(frame.k == 1))
    data.loc[48:, "arm"] = None  # a whole partition
    controls = {"pre_outcome": "scale(W)", "negative_outcomes": "arm", "negative_exposures": "k"}
    study, used = study_from_formula(hold(data), "Y ~ T + X", **controls), data[3:]
    expected = [(used.W - used.W.mean()) / used.W.std(), used.arm.map({"drug": 1, "placebo": 0})]
    assert_allclose(study.rows.head(60).controls, np.column_stack([*expected, used.k]))
    assert [control.earlier for control in study.negative_controls] == [True, False, False]
    assert study.labels.pre_outcome == "scale(W)"


def test_it_stays_in_the_formula_and_leaves_its_own_study(frame, hold):
    data = frame.assign(squared=frame.W**2)
    study = study_from_formula(hold(data), "Y ~ T + W + g + squared + X + W:X", pre_outcome="W")
    (control,) = study.negative_controls
    assert study.labels.covariates == ("W", "g[T.b]", "g[T.c]", "squared", "X", "W:X")
    assert control.columns == (0, 3, 5)
    assert_array_equal(control_study(study, 0).rows.head(60).x, study.rows.head(60).x[:, [1, 2, 4]])
    assert_array_equal(control_study(study, 0).rows.head(60).y, frame.W)


def test_among_arrays_it_is_known_by_its_values(frame):
    y, t, x = (frame[name].to_numpy() for name in ("Y", "T", ["X", "W"]))
    study = krcd.KRCD(y, t, x, pre_outcome=x[:, 1]).study
    (control,) = study.negative_controls
    assert (control.columns, control_study(study, 0).labels.covariates) == ((1,), ("x1",))


@pytest.mark.parametrize("levels", [("quit", "smokes"), (1, 2)])
def test_its_event_is_the_outcomes(frame, levels):
    data = frame.assign(now=np.where(frame.Y > 0, *levels), then=np.where(frame.X > 0, *levels))
    study = study_from_formula(data, "now ~ T", event=levels[0], pre_outcome="then")
    assert_array_equal(study.rows.data.controls[:, 0], frame.X > 0)


@pytest.mark.parametrize(
    ("formula", "earlier", "message"),
    [
        ("Y ~ T", ["X", "W"], "one column"),
        ("Y ~ T", "Y", "no part of the outcome"),
        ("Y ~ T", "T", "no part of the outcome"),
        ("I(Y - X) ~ T", "X", "later measure alone"),
        ("Y ~ T", "copy", "in pre_outcome cannot be used. It repeats"),
    ],
)
def test_refusals(frame, formula, earlier, message):
    with pytest.raises(KRCDError, match=message):
        study_from_formula(frame.assign(copy=2 * frame.Y), formula, pre_outcome=earlier)
