"""Observational studies whose answer is known, from an experiment or by design."""

from __future__ import annotations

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

    def test(self, kind: str) -> krcd.KRCDResults:
        control = {"pre_outcome" if self.earlier else "negative_outcomes": self.control}
        rows, formula = self.rows(kind), self.formula(kind)
        return krcd.test(rows, formula, negative_exposures=self.exposure, **control)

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
