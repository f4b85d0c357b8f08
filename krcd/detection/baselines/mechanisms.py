"""ME-ICM: confounding seen through independent mechanisms (Karlsson and Krijthe 2023)."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.detection import checks
from krcd.detection.baselines.independence import kernel_test, partial_correlation_test
from krcd.errors import DataError, LimitError, OptionError
from krcd.number_format import format_df, format_number, format_pvalue
from krcd.options import check_alpha, check_choice
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.results.single_test import About, Df, Result
from krcd.rows.blocks import Block

FEWEST_ENVIRONMENTS = 25
MAX_KERNEL_ENVIRONMENTS = 1000

_TESTS = {"partial": partial_correlation_test, "kernel": kernel_test}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MEICMResults(Result):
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

    about: ClassVar[About] = About(
        "me_icm",
        "ME-ICM",
        "there is no confounder, and mechanisms vary independently",
        f"{FEWEST_ENVIRONMENTS} or more environments that differ",
    )

    pvalue: float
    pvalues: Floats
    environment: str
    n_environments: int
    n_paired: int
    test: str
    combine: str
    seed: int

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


def me_icm_on(
    study: Study,
    *,
    test: str = "partial",
    combine: str = "tippett",
    max_rounds: int = 50,
    seed: int = 0,
    alpha: float = 0.05,
) -> MEICMResults:
    """ME-ICM on a prepared study."""
    alpha = check_alpha(alpha)
    test = check_choice("test", test, list(_TESTS))
    combine = check_choice("combine", combine, ("tippett", "fisher"))
    for option, value, least in (("max_rounds", max_rounds, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise OptionError(f"{option} must be a whole number, {least} or more: not {value!r}.")
    study.require_design("ME-ICM")
    environment = checks.require_environments(study, "ME-ICM", FEWEST_ENVIRONMENTS)
    checks.refuse_weights(study, "ME-ICM")
    rows = study.arrays("ME-ICM")
    checks.refuse_other_clusters(rows.groups, environment, "ME-ICM")
    if test == "kernel" and environment.n_levels > MAX_KERNEL_ENVIRONMENTS:
        raise LimitError(
            f"test='kernel' takes at most {MAX_KERNEL_ENVIRONMENTS:,} environments, and "
            f"{environment.name!r} has {environment.n_levels:,}. Use test='partial'."
        )

    sizes = np.bincount(environment.codes)
    starts, order = (
        np.cumsum(sizes) - sizes,
        _shuffled_by_environment(rows, environment.codes, seed),
    )
    fewest = max(FEWEST_ENVIRONMENTS, 2 * rows.x.shape[1] + 5)
    if (sizes >= 2).sum() < fewest:
        raise DataError(
            f"Too few environments: {environment.name!r} has {(sizes >= 2).sum()} with two or more "
            f"rows, and ME-ICM with {rows.x.shape[1]} covariate columns needs {fewest}. "
            "Use another grouping, or fewer covariates."
        )
    pvalues, records = [], []
    for used in range(0, 2 * min(max_rounds, np.sort(sizes)[-fewest] // 2), 2):
        first = starts[sizes >= used + 2] + used
        i, j = rows[order[first]], rows[order[first + 1]]
        pvalues.append(_TESTS[test](j.t, i.y, np.c_[i.t, i.x, j.x]))
        records.append(len(first))
    tested = ~np.isnan(pvalues)
    if not tested.any():
        raise DataError(
            f"ME-ICM has nothing to test: {study.labels.treatment!r} does not vary within "
            f"{environment.name!r}, or it or the outcome is a linear function of the other "
            "columns. Use a grouping within which the treatment varies."
        )
    found = np.array(pvalues)[tested]
    statistic, df, pvalue = _combined(found, combine)
    return MEICMResults(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        alpha=alpha,
        nobs=len(rows),
        labels=study.labels,
        notes=_notes(int((~tested).sum()), combine if len(found) > 1 else None),
        pvalues=found,
        environment=environment.name,
        n_environments=environment.n_levels,
        n_paired=2 * int(np.array(records)[tested].sum()),
        test=test,
        combine=combine,
        seed=int(seed),
    )


def _shuffled_by_environment(rows: Block, codes: Ints, seed: int) -> Ints:
    """Row numbers, grouped by environment and in random order within it."""
    by_value = np.lexsort((codes, *rows.x.T, rows.t, rows.y))
    shuffled = np.random.default_rng(seed).permutation(by_value)
    return shuffled[np.argsort(codes[shuffled], kind="stable")]


def _combined(pvalues: Floats, rule: str) -> tuple[float, Df, float]:
    if rule == "fisher":
        statistic = float(-2 * np.log(np.maximum(pvalues, np.finfo(float).tiny)).sum())
        return statistic, 2 * len(pvalues), float(special.chdtrc(2 * len(pvalues), statistic))
    smallest = float(pvalues.min())
    return smallest, None, float(special.betainc(1, len(pvalues), smallest))


def _notes(skipped: int, rule: str | None) -> tuple[str, ...]:
    notes = [f"Rounds left out because their rows did not vary: {skipped}."] if skipped else []
    if rule == "fisher":
        notes.append("Fisher's rule takes the rounds as independent, but they share environments.")
    return tuple(notes)
