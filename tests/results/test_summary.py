"""The summary answers first, on one screen, and the full one loses nothing."""

import re

import numpy as np
import pandas as pd
import pytest

import krcd
from krcd.findings import of_kind
from krcd.number_format import format_number, format_pvalue
from krcd.present.short_summary import reading_notes

CONTROLS = [f"c{j}" for j in range(50)]


@pytest.fixture(scope="module")
def claims():
    rng, n = np.random.default_rng(3), 1500
    age, bmi, frailty, gene = rng.normal(size=(4, n))
    drug = 1 * (age - bmi + frailty + gene + rng.normal(size=n) > 0)
    time = rng.exponential(8 * np.exp(-0.4 * age - 0.6 * frailty))
    end = rng.uniform(2, 12, n)
    data = {"age": age, "bmi": bmi, "gene": gene, "drug": drug, "years": np.minimum(time, end)}
    data |= {"died": 1 * (time < end), "cost": drug + age + frailty + rng.normal(size=n)}
    risks = np.exp(rng.uniform(-6, -2, (50, 1)) + 0.7 * frailty)
    return pd.DataFrame(data | dict(zip(CONTROLS, 1 * (rng.random((50, n)) < risks), strict=True)))


@pytest.fixture(scope="module")
def everything(claims):
    formula = "Surv(years, died) ~ drug + age + bmi"
    return krcd.test(claims, formula, instruments="gene", negative_outcomes=CONTROLS)


def lines(result, **options):
    return result.summary(**options).as_text().splitlines()


@pytest.mark.parametrize("outcome", ["cost", "died", "Surv(years, died)"])
def test_a_plain_study_fits_one_screen_with_one_e_value(claims, outcome):
    result = krcd.test(claims, f"{outcome} ~ drug + age + bmi")
    checks, effect, z_scores, arms = result.summary().grids
    assert len(lines(result)) <= 45 < len(lines(result, full=True))
    assert [row[:2] for row in checks.rows] == [["KRCD", format_pvalue(result.pvalue)]]
    lead = result.measures.query("model == 'flexible'").iloc[0]
    assert effect.rows[-1][1] == format_number(lead.estimate, 3)
    assert [row[-1] for row in effect.rows if row[-1]] == [format_number(lead.e_value, 3)]
    assert list(z_scores.header[1:]) == ["fitted", "observed", "z", "Bonf. p"]
    bonferroni = np.sort(result.pvalues_bonferroni)[:5]
    assert [row[-1] for row in z_scores.rows] == list(map(format_pvalue, bonferroni))
    assert [row[1] for row in arms.rows] == [f"{n:,}" for n in claims.groupby("drug").size()]


def test_a_study_with_an_instrument_and_fifty_controls_is_short_too(everything):
    summary, found = everything.summary(), everything.checks.set_index("check").pvalue
    assert len(lines(everything)) <= 65
    assert "the negative controls show effects" in summary.lead[0]
    assert of_kind(reading_notes(everything), "no_person_time")
    assert format_number(everything.calibrated.estimate.iloc[0], 3) in summary.lead[0]
    assert found["Negative controls"] == everything.negative_controls.pvalue_bonferroni.min()
    assert found["Hausman, flexible"] == everything.hausman.flexible.pvalue
    assert found["KRCD"] == everything.pvalue
    names = [row[0] for row in summary.grids[1].rows]
    assert names[2:] == ["Calibrated by the controls", "Instrumental"]
    assert len(set(summary.paragraphs)) == len(summary.paragraphs)
    assert everything.to_dict()["checks"] == everything.checks.to_dict("records")


def test_no_verdict_calls_a_study_unconfounded(claims):
    quiet = claims.assign(noise=np.random.default_rng(0).normal(size=len(claims)))
    for options in ({}, {"negative_outcomes": "noise"}, {"method": "paper"}):
        result = krcd.test(quiet, "gene ~ age + bmi + drug", **options)
        assert not re.search(r"unconfounded|not confounded|^No[.,:]", result.summary().lead[0])


def test_a_test_that_cannot_be_made_says_so_and_shows_no_zeros(claims):
    result = krcd.test(claims, "cost ~ drug")
    assert (result.pvalue, result.testable) == (1, False)
    assert of_kind(result.blind, "no_covariates")[0] in result.checks.reading.iloc[0]
    for summary in (result.summary(), result.summary(full=True)):
        assert "not testable" in summary.lead[0] and "1.0000" not in summary.as_text()
        assert not any("z" in table.header for table in summary.grids)


def test_a_note_that_changes_a_reading_stays_and_a_routine_one_goes(claims):
    data = claims.assign(arm=claims.drug.map({0: "placebo", 1: "drug"}))
    data["age"] = data.age.mask(data.index == 0, 1e6)
    result = krcd.test(data, "Surv(years, died) ~ arm + age + bmi + I(2 * bmi)")
    kept = reading_notes(result)
    assert of_kind(kept, "redundant") and any("very far" in note for note in kept)
    assert of_kind(result.notes, "coding") and not of_kind(kept, "coding")
    assert set(result.notes) <= set(result.summary(full=True).paragraphs)


def test_top_counts_the_z_scores(claims):
    result = krcd.test(claims, "cost ~ gene + age + bmi + drug")

    def count(**options):
        (table,) = (grid for grid in result.summary(**options).grids if "z" in grid.header)
        return len(table.rows)

    assert [count(), count(top=10), count(full=True), count(top=None)] == [5, 10, 10, 40]
    with pytest.raises(krcd.OptionError, match="full must be True or False"):
        result.summary(full="yes")
