"""A figure says what it is of, and a warning is given only where it applies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import krcd
from krcd.findings import of_kind

pytestmark = pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 600
    d = pd.DataFrame({"age": rng.uniform(50, 90, n), "drug": rng.integers(0, 2, n)})
    d = d.assign(sex=rng.choice(["female", "male"], n), dose=rng.uniform(1, 5, n))
    d["y"] = 1 * (rng.random(n) < 0.2 * np.exp(d.drug * 0.03 * (d.age - 50)))
    return d.assign(
        stored=d.drug * d.age, day=pd.date_range("2020-03-01", periods=n), size=d.dose**2
    )


@pytest.mark.parametrize(
    ("right", "at"),
    [
        ("drug * age", "at age = 0"),
        ("drug * age * sex", "at age = 0, sex = female"),
        ("drug * C(sex, Treatment('male'))", "at C(sex, Treatment('male')) = male"),
        ("drug * C(sex, Sum)", "at the mean over C(sex, Sum)"),
        ("drug * I(age - 70)", "at I(age - 70) = 0"),
        ("drug * day", "at day = 2020-03-01"),
        ("drug + age + I(drug * age)", "at age = 0"),
        ("dose + I(dose**2) + age", "at dose = 0"),
        ("dose + log(dose) + dose:age + age", "at age = 0 and with log(dose) held fixed"),
        ("drug + age + stored", "with stored held fixed"),
        ("drug + age * sex", None),
    ],
)
def test_where_the_formulas_effect_applies(data, right, at):
    notes = of_kind(krcd.test(data, f"y ~ {right}").notes, "effect_at")
    assert [note.fields["at"] for note in notes] == [at] * bool(at)


@pytest.mark.parametrize("outcome", ["y", "size"])
def test_the_formulas_row_says_so(data, outcome):
    result = krcd.test(data, f"{outcome} ~ drug * age")
    coefficient = smf.ols(f"{outcome} ~ drug * age", data).fit().params["drug"]
    assert result.effect.ols.estimate == pytest.approx(coefficient)
    rows = [row for row in result.summary(full=True).as_csv().splitlines() if ", at age = 0" in row]
    assert any(f"{coefficient:.3g}"[:-1] in row for row in rows)
    assert result.summary().grids[1].rows[0][0].startswith("As written, at age = 0")
    assert "at age = 0" in " ".join(repr(result).split())


def test_matched_sets_have_no_negative_weights():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"set": np.arange(500) // 5, "case": 1 * (np.arange(500) % 5 == 0)})
    d["x"] = rng.normal(size=500)
    d["drug"] = 1 * (1.5 * d.x + d.case + rng.logistic(size=500) > 0)
    panel, matched = (krcd.test(d, "case ~ drug + x | set", case_control=c) for c in (False, True))
    assert of_kind(panel.notes, "negative_weights")
    assert not of_kind(matched.notes, "negative_weights")
