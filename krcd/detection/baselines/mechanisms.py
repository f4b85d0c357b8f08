"""ME-ICM: confounding seen through independent causal mechanisms (Karlsson and Krijthe 2023).

If the mechanisms of T and of Y vary independently across environments, and nothing is hidden, then
for two rows i and j of one environment

    T_j is independent of Y_i, given T_i, X_i and X_j.

Each round tests that on one new pair from every environment that has one. The K rounds' p-values
combine by Tippett's rule, 1 - (1 - min p)^K, or by Fisher's, -2 sum log p on 2 K df.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.detection import checks
from krcd.detection.baselines.independence import kernel_test, partial_correlation_test
from krcd.detection.figures import Df, Figures
from krcd.errors import DataError, LimitError, OptionError
from krcd.findings import Finding
from krcd.options import check_alpha, check_choice
from krcd.rows.blocks import Block

FEWEST_ENVIRONMENTS = 25  # each is one observation to a test of independence
MAX_KERNEL_ENVIRONMENTS = 1000  # each round decomposes several matrices of this order

_TESTS = {"partial": partial_correlation_test, "kernel": kernel_test}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MEICMFit(Figures):
    """`MEICMResults` describes these."""

    pvalue: float
    pvalues: Floats
    environment: str
    n_environments: int
    n_paired: int
    test: str
    combine: str
    seed: int


def fit_me_icm(
    study: Study,
    *,
    test: str = "partial",
    combine: str = "tippett",
    max_rounds: int = 50,
    seed: int = 0,
    alpha: float = 0.05,
) -> MEICMFit:
    """ME-ICM on a prepared study."""
    alpha = check_alpha(alpha)
    test = check_choice("test", test, list(_TESTS))
    combine = check_choice("combine", combine, ("tippett", "fisher"))
    for option, value, least in (("max_rounds", max_rounds, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise OptionError(f"{option} must be a whole number, {least} or more: not {value!r}.")
    study.require_design("ME-ICM")
    checks.refuse_case_control(study, "ME-ICM")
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
    return MEICMFit(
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
    words = f"Rounds left out because their rows did not vary: {skipped}."
    notes = [Finding("rounds_left_out", words, count=skipped)] if skipped else []
    if rule == "fisher":
        words = "Fisher's rule takes the rounds as independent, but they share environments."
        notes.append(Finding("dependent_rounds", words))
    return tuple(notes)
