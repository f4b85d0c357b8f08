"""The results of the baselines."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
from scipy import special

from krcd.data.study import Study
from krcd.detection.baselines.contexts import fit_cnf2, fit_cnf3
from krcd.detection.baselines.copula import CopulaFit, fit_copula
from krcd.detection.baselines.hols import ROCDFit, fit_rocd
from krcd.detection.baselines.interventions import fit_cnf1
from krcd.detection.baselines.mechanisms import MEICMFit, fit_me_icm
from krcd.detection.figures import Score
from krcd.number_format import format_df, format_number, format_pvalue
from krcd.present.about import TESTS, About
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import Result, tests_table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ROCDResults(ROCDFit, Result):
    """The result of `rocd`, which gives the formula and the reference.

    Attributes
    ----------
    statistic, df, pvalue
        The chi-square test of all the differences at once.
    params_ols, params_hols, params, bse, zvalues, pvalues, pvalues_bonferroni : pandas.Series
        One value for each column, the treatment first. `params` is HOLS minus OLS.
    blind : tuple of str
        Why the test can say little about this treatment. Usually empty.

    Examples
    --------
    >>> import krcd
    >>> study = krcd.datasets.simulated_study()
    >>> res = krcd.baselines.rocd(study, "blood_pressure ~ smoker + age")
    >>> list(res.summary_frame().index)
    ['smoker', 'age']
    >>> res.blind
    ('smoker takes two values, so its cube says no more than smoker itself',)
    """

    about: ClassVar[About] = TESTS["rocd"]

    @property
    def params_hols(self) -> pd.Series:
        return self.params_ols + self.params

    @property
    def zvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-self.zvalues.abs())

    @property
    def pvalues_bonferroni(self) -> pd.Series:
        return (self.pvalues * self.pvalues.count()).clip(upper=1)

    def summary_frame(self) -> pd.DataFrame:
        """The table of columns as a DataFrame."""
        columns = {"ols": self.params_ols, "hols": self.params_hols, "std_err": self.bse}
        tests = {"pvalue": self.pvalues, "pvalue_bonferroni": self.pvalues_bonferroni}
        return pd.DataFrame({**columns, "z": self.zvalues, **tests})

    def _reading(self) -> str:
        if self.reject:
            return (
                "That is evidence against the linear model. A hidden confounder is one possible "
                "cause; curvature, interactions and noise of unequal variance are others."
            )
        if self.blind:
            return "That says little: the test is largely blind to a confounder of this treatment."
        return (
            "That does not rule out confounding: a Gaussian confounder with linear effects leaves "
            "no trace for this test."
        )

    def _facts(self) -> list[Fact]:
        return [("Covariance", "nonrobust")]

    def _tables(self) -> list[Table]:
        rows = [
            [name, *map(format_number, figures), format_pvalue(alone), format_pvalue(adjusted)]
            for name, *figures, alone, adjusted in self.summary_frame().itertuples()
        ]
        header = ["", "OLS", "HOLS", "std err", "z", "P>|z|", "Bonferroni"]
        overall = tests_table(("Global chi-square", self.statistic, self.df, self.pvalue))
        return [Table(header, rows, note="The standard error is that of HOLS minus OLS."), overall]

    def _details(self) -> dict[str, Any]:
        return {"columns": self.summary_frame().reset_index(names="name"), "blind": self.blind}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaResults(CopulaFit, Result):
    """The result of `copula`, which gives the formula and the reference.

    Attributes
    ----------
    statistic, df, pvalue
        The F test of the normal score.
    coefficient, std_err : float
        Of the normal score. It is no effect of the treatment.
    normality_pvalue : float
        Of Jarque and Bera's test that the treatment's residuals are normal.
    blind : tuple of str
        Why the test can say little about this treatment. Usually empty.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> baselines.copula({"y": np.exp(u) + u + noise, "t": np.exp(u)}, "y ~ t").reject
    True
    """

    about: ClassVar[About] = TESTS["copula"]

    def _reading(self) -> str:
        if self.reject:
            return (
                "That is evidence against the linear model. A hidden confounder is one possible "
                "cause; a curved effect of the treatment or of a covariate is another."
            )
        if self.blind:
            return "That says little: the test is largely blind to a confounder of this treatment."
        return (
            "That does not rule out confounding: a confounder whose mean is a straight line in the "
            "treatment's residual leaves no trace for this test."
        )

    def _facts(self) -> list[Fact]:
        clusters = [("Clusters", f"{self.n_groups:,}")] if self.n_groups else []
        normality = "Normal residuals, p", format_pvalue(self.normality_pvalue)
        return [("Covariance", self.cov_type), *clusters, normality]

    def _tables(self) -> list[Table]:
        return [tests_table(("Normal score (F)", self.statistic, self.df, self.pvalue))]

    def _details(self) -> dict[str, Any]:
        names = ("coefficient", "std_err", "normality_pvalue", "cov_type", "n_groups", "blind")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MEICMResults(MEICMFit, Result):
    """The result of `me_icm`, which gives the formula and the reference.

    Attributes
    ----------
    statistic, df, pvalue
        Tippett's smallest p-value (`df` is None), or Fisher's chi-square.
    pvalues : numpy.ndarray
        The p-value of each round.
    n_paired : int
        How many of the `nobs` complete rows entered a round.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> y, t = np.random.default_rng(0).normal(size=(2, 150))
    >>> res = baselines.me_icm({"y": y, "t": t, "site": np.arange(150) // 5}, "y ~ t", "site")
    >>> res.n_environments, len(res.pvalues), res.n_paired
    (30, 2, 120)
    """

    about: ClassVar[About] = TESTS["me_icm"]

    def _reading(self) -> str:
        if self.reject:
            curvature = (
                " Curvature in the relations between the columns also makes partial correlation "
                "reject: check with test='kernel'."
            )
            return (
                f"One row's {self.labels.treatment} predicts another row's {self.labels.outcome} "
                "in the same environment. A hidden confounder can cause that, and so can treatment "
                "and outcome mechanisms that change together."
            ) + (curvature if self.test == "partial" else "")
        return (
            "That does not rule out confounding: the test has one observation for each "
            "environment, and needs the mechanisms to differ between them."
        )

    def _facts(self) -> list[Fact]:
        return [
            ("Environments", f"{self.n_environments:,} ({self.environment})"),
            ("Rounds", f"{len(self.pvalues):,}"),
            ("Rows paired", f"{self.n_paired:,}"),
            ("Independence test", self.test),
            ("Seed", str(self.seed)),
        ]

    def _tables(self) -> list[Table]:
        name = "Fisher's chi-square" if self.combine == "fisher" else "Tippett's smallest p-value"
        row = [name, format_number(self.statistic), format_df(self.df), format_pvalue(self.pvalue)]
        return [Table(["", "statistic", "df", "p-value"], [row])]

    def _details(self) -> dict[str, Any]:
        names = ("pvalues", "environment", "n_environments", "n_paired", "combine", "seed")
        return {name: getattr(self, name) for name in names} | {"independence_test": self.test}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CNFResults(Score, Result):
    """The result of `cnf1`, `cnf2` or `cnf3`, which give the formulas and the reference.

    Attributes
    ----------
    score : float
        From 0 to 1; also given as `statistic`. `pvalue` and `reject` are None.
    information : float
        The information in nats behind the score, which is 1 - exp(-information).

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> y, t = np.random.default_rng(0).normal(size=(2, 1000))
    >>> res = baselines.cnf2({"y": y, "t": t, "site": np.arange(1000) // 10}, "y ~ t", "site")
    >>> round(res.score, 1), res.pvalue
    (0.0, None)
    """

    measure: About
    caveat: str

    @property
    def about(self) -> About:  # type: ignore[override]
        return self.measure

    @property
    def score(self) -> float:
        return self.statistic

    @property
    def information(self) -> float:
        return -math.log1p(-self.score) if self.score < 1 else math.inf

    def _reading(self) -> str:
        return (
            f"{self.about.name} is {self.score:.3f} on a scale from 0 to 1. It is a score with no "
            f"p-value, and chance alone lifts it above 0. {self.caveat}"
        )

    def _facts(self) -> list[Fact]:
        return [(name.replace("_", " ").capitalize(), f"{n:,}") for name, n in self.counts.items()]

    def _tables(self) -> list[Table]:
        row = [self.about.name, f"{self.score:.4f}", format_number(self.information)]
        return [Table(["", "score", "information (nats)"], [row])]

    def _details(self) -> dict[str, Any]:
        return {"score": self.score, "information": self.information, **self.counts}


def rocd_on(study: Study, **options: Any) -> ROCDResults:
    return ROCDResults(**vars(fit_rocd(study, **options)))


def copula_on(study: Study, **options: Any) -> CopulaResults:
    return CopulaResults(**vars(fit_copula(study, **options)))


def me_icm_on(study: Study, **options: Any) -> MEICMResults:
    return MEICMResults(**vars(fit_me_icm(study, **options)))


def cnf1_on(study: Study, do_treatment: str, do_outcome: str) -> CNFResults:
    caveat = "It also rises if the experiments were run on another population."
    score = fit_cnf1(study, do_treatment, do_outcome)
    return CNFResults(**vars(score), measure=TESTS["cnf1"], caveat=caveat)


def cnf2_on(study: Study) -> CNFResults:
    caveat = (
        "It also rises with no confounder, if environments shift the treatment directly and the "
        "treatment affects the outcome."
    )
    return CNFResults(**vars(fit_cnf2(study)), measure=TESTS["cnf2"], caveat=caveat)


def cnf3_on(study: Study) -> CNFResults:
    caveat = (
        "It also rises with no confounder, if environments shift the outcome directly or the "
        "treatment's effect is far from linear."
    )
    return CNFResults(**vars(fit_cnf3(study)), measure=TESTS["cnf3"], caveat=caveat)
