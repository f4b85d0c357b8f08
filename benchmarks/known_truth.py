"""Observational studies whose answer is known, from an experiment or by design."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import statsmodels.formula.api as smf
from real_studies import public

import krcd

NSW = "age + education + black + hispanic + married + nodegree"
NSW_WOMEN = "age + educ + nodegree + married + black + hisp + nchildren75"
TRAINING = "female + white + black + asian + hisp + married + logAge + income + collegeS"
WELLNESS = "male + age50 + age37_49 + white"
JTPA = "age + married + black + hispanic + hsorged + yrs_educ"
LOTTERY = "male + agew + educ + tixbot + yearw"


class KnownTruth(NamedTuple):
    file: str
    outcome: str
    treatment: str
    covariates: str
    control: str
    exposure: str | None = None
    earlier: bool = True  # the control is the outcome, before treatment

    def rows(self, kind: str) -> pd.DataFrame:
        """`kind` is "observational" or "trial"."""
        rows = public(f"known_truth/{self.file}")
        return rows[rows[kind]]

    def formula(self, kind: str) -> str:
        """Where a trial randomised only an invitation, that is its treatment."""
        invited = kind == "trial" and "invited" in self.rows(kind)
        return f"{self.outcome} ~ {'invited' if invited else self.treatment} + {self.covariates}"

    def test(self, kind: str, **options: str) -> krcd.KRCDResults:
        control = {"pre_outcome" if self.earlier else "negative_outcomes": self.control}
        rows, formula = self.rows(kind), self.formula(kind)
        return krcd.test(rows, formula, negative_exposures=self.exposure, **control, **options)

    def truth(self, kind: str) -> tuple[float, float]:
        """The trial's estimate of the effect that `formula(kind)` asks for, and its error.

        It adjusts for the controls too, which in a trial only adds precision.
        """
        rows, formula = self.rows("trial"), self.formula(kind)
        if rows.empty:  # the outcome came before the treatment
            return 0.0, 0.0
        by_invitation = formula != self.formula("trial")
        formula = " + ".join(filter(None, (formula, self.control, self.exposure)))
        if by_invitation:
            fit = krcd.hausman(rows, formula, "invited", cov_type="HC1")
            return tuple(fit.estimates.loc["2SLS"])
        fit = smf.ols(formula, rows).fit(cov_type="HC1")
        return fit.params.iloc[1], fit.bse.iloc[1]


class Further(NamedTuple):
    """An analysis that `known_truth/further.json` describes. It has observational rows alone."""

    described: dict

    @property
    def control(self) -> str:
        return self.described["pre_outcome"] or self.described["negative_outcome"]

    @property
    def exposure(self) -> str | None:
        return self.described["negative_exposure"]

    def rows(self, kind: str) -> pd.DataFrame:
        file = self.described["file"].removesuffix(".parquet")
        return public(f"known_truth/{file}").query(self.described["row_filter"])

    def formula(self, kind: str) -> str:
        return self.described["formula"]

    def test(self, kind: str, **options: str) -> krcd.KRCDResults:
        own = self.described
        options |= {name: own[name] for name in ("pre_outcome", "groups")}
        options |= {
            f"negative_{role}s": own[f"negative_{role}"] for role in ("outcome", "exposure")
        }
        return krcd.test(self.rows(kind), self.formula(kind), **options)

    def truth(self, kind: str) -> tuple[float, float]:
        return self.described["truth"], self.described["truth_se"]


def further() -> dict[str, Further]:
    """Those that were gathered after the bracket had been chosen on `STUDIES`."""
    listed = json.loads(Path(os.environ["KRCD_DATA"], "known_truth", "further.json").read_text())
    return {name: Further(listed[key]) for key, name in FURTHER.items()}


FURTHER = {
    "ist_aspirin": "Stroke: aspirin",
    "ist_heparin": "Stroke: heparin",
    "thornton_condoms": "HIV results: condoms",
    "thornton_hiv": "HIV results: infection",
    "washb_latrine": "Latrines",
    "washb_handwash": "Handwashing",
    "opt_adherence": "Dental visits",
    "newhaven_inperson": "Canvassing in person",
    "newhaven_phone": "Canvassing by phone",
    "college_signup": "College support",
    "fox_debate": "A televised debate",
}
STUDIES = {
    "Job training, CPS": KnownTruth("nsw_cps", "re78", "treat", NSW, "re75", "re74"),
    "Job training, PSID": KnownTruth("nsw_psid", "re78", "treat", NSW, "re75", "re74"),
    "Job training, women": KnownTruth("nsw_women", "re79", "treat", NSW_WOMEN, "re75", "re74"),
    "JTPA": KnownTruth("jtpa", "earn", "treat", JTPA, "prevearn", "lwage", earlier=False),
    "Maths training": KnownTruth("training", "mathPost", "mathGrp", TRAINING, "mathPre", "MCS"),
    "Vocabulary training": KnownTruth(
        "training", "vocabPost", "vocabGrp", TRAINING, "vocabPre", "logBooks"
    ),
    "Wellness: gym visits": KnownTruth(
        "gym", "gym_0816_0717", "took", WELLNESS, "gym_0815_0716", "prod_index_yr0"
    ),
    "Wellness: running": KnownTruth(
        "running", "marathon_2017", "took", WELLNESS, "marathon_2014_2016"
    ),
    "Wellness: sick leave": KnownTruth(
        "sick_leave",
        "sickleave_0816_0717",
        "took",
        WELLNESS,
        "sickleave_0815_0716",
        "prod_index_yr0",
    ),
    "Lottery": KnownTruth("lottery", "xearn6", "winner", LOTTERY, "xearn3", "xearn1"),
}
# The lottery has no trial, and the two surveys stand in for the controls of one.
TRIALS = {
    name.replace("CPS", "men"): study
    for name, study in STUDIES.items()
    if study.file not in ("lottery", "nsw_psid")
}
