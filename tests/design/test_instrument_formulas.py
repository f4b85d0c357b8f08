"""Instruments inside the formula, as linearmodels, fixest and lfe write them."""

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.errors import FormulaError, OptionError


@pytest.fixture(scope="module")
def frame():
    x, z, w, u, a, b = np.random.default_rng(0).normal(size=(6, 300))
    t, s = z + x + u + a, w + u + b
    columns = {"y": t + s + x + u, "t": t, "s": s, "x": x, "z": z, "w": w}
    return pd.DataFrame(columns | {"firm": np.arange(300) % 30})


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ x + [t ~ z + I(w**2)]", "y ~ t + x"),
        ("y ~ 1 + [t ~ z + I(w**2)] + x", "y ~ t + x"),
        ("y ~ . - s - firm + [t ~ z + I(w**2)]", "y ~ t + x"),
        ("y ~ [t ~ z + I(w**2)]", "y ~ t"),
        ("y ~ x | t ~ z + I(w**2)", "y ~ t + x"),
        ("y ~ 1 | firm | t ~ z + I(w**2)", "y ~ t | firm"),
        ("y ~ x | firm | (t ~ z + I(w**2))", "y ~ t + x | firm"),
        ("y ~ x + [t ~ z + I(w**2)] | firm", "y ~ t + x | firm"),
    ],
)
def test_each_spelling_is_the_same_study(frame, formula, plain):
    found, expected = krcd.hausman(frame, formula), krcd.hausman(frame, plain, ["z", "I(w**2)"])
    assert (found.labels.treatment, found.instruments) == ("t", expected.instruments)
    assert found.statistic == pytest.approx(expected.statistic)


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("y ~ x + (t ~ z)", FormulaError, r"\[T ~ Z\]"),
        ("y ~ x + (t = z)", FormulaError, r"\[T ~ Z\]"),
        ("y ~ x * [t ~ z]", FormulaError, r"\[T ~ Z\]"),
        ("y ~ x + [t ~ ]", FormulaError, r"\[T ~ Z\]"),
        ("y ~ x | t | z", FormulaError, r"\[T ~ Z\]"),
        ("y ~ x + [t ~ 1]", FormulaError, "name columns on both sides"),
        ("y ~ [t ~ z] + [s ~ w]", FormulaError, "write one part"),
        ("y ~ [t + s ~ z + s]", FormulaError, "its own instrument"),
        ("y ~ x + [t ~ zz]", krcd.KRCDError, "Did you mean 'z'"),
        ("y ~ x + [t ~ y]", OptionError, "Remove it from the instruments"),
    ],
)
def test_a_faulty_first_stage_is_refused(frame, formula, error, words):
    with pytest.raises(error, match=words):
        krcd.test(frame, formula)


def test_the_treatment_must_be_instrumented(frame):
    with pytest.raises(OptionError, match="instruments are for t"):
        krcd.test(frame, "y ~ x + [t ~ z]", treatment="x")


def test_an_ivreg_formula_gets_its_right_spelling(frame):
    coarse = frame.assign(x=frame.x.round(), z=frame.z.round())
    with pytest.warns(krcd.KRCDWarning, match="ivreg"):
        result = krcd.test(coarse, "y ~ t + x | z + x")
    (note,) = (note for note in result.notes if getattr(note, "kind", "") == "ivreg_formula")
    advised = krcd.hausman(coarse, note.fields["formula"])
    assert advised.statistic == pytest.approx(krcd.hausman(coarse, "y ~ t + x", "z").statistic)
