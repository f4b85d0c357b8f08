"""The methods that the KRCD paper compares itself with, behind the same formula interface."""

from __future__ import annotations

from typing import Any

from krcd.baseline_methods.contexts import cnf2_on, cnf3_on
from krcd.baseline_methods.hols import ROCDResults, rocd_on
from krcd.baseline_methods.interventions import cnf1_on
from krcd.baseline_methods.mechanisms import MEICMResults, me_icm_on
from krcd.baseline_methods.score import CNFResults
from krcd.entry.inputs import formula_study
from krcd.entry.keywords import refuse_foreign
from krcd.errors import OptionError

__all__ = ["CNFResults", "MEICMResults", "ROCDResults", "cnf1", "cnf2", "cnf3", "me_icm", "rocd"]


def rocd(
    data: Any,
    formula: str,
    *,
    treatment: str | None = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **unknown: Any,
) -> ROCDResults:
    """Test a linear model for confounding by comparing OLS with higher-order least squares.

    It also rejects when the model is not linear or the noise is not constant.

    Parameters
    ----------
    data, formula, treatment, alpha, missing
        As in `krcd.test`.
    """
    refuse_foreign(unknown, rocd)
    study = formula_study(data, formula, treatment=treatment, missing=missing)
    return rocd_on(study, alpha=alpha)


def me_icm(
    data: Any,
    formula: str,
    environment: str,
    *,
    test: str = "partial",
    combine: str = "tippett",
    max_rounds: int = 50,
    seed: int = 0,
    treatment: str | None = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **unknown: Any,
) -> MEICMResults:
    """Test for a confounder in data from many environments, such as hospitals or regions.

    Each round takes two new rows i and j from every environment, and tests across environments
    that T_j is independent of Y_i given T_i, X_i and X_j.

    Parameters
    ----------
    data, formula, treatment, alpha, missing
        As in `krcd.test`.
    environment : str
        The column that names each row's environment. At least 25 must have two or more rows.
    test : {"partial", "kernel"}
        Partial correlation, which assumes linear relations, or a kernel test.
    combine : {"tippett", "fisher"}
        How the rounds' p-values are combined. Rounds share their environments and so are
        dependent, which Fisher's rule ignores; it usually has more power.
    max_rounds : int
        The most rounds to run.
    seed : int
        Decides which rows are paired. The order of the rows does not.
    """
    refuse_foreign(unknown, me_icm)
    study = formula_study(
        data, formula, treatment=treatment, environment=environment, missing=missing
    )
    study.labels.warn_of_treatment_terms()
    return me_icm_on(
        study, test=test, combine=combine, max_rounds=max_rounds, seed=seed, alpha=alpha
    )


def cnf1(
    data: Any,
    formula: str,
    do_treatment: str,
    do_outcome: str,
    *,
    treatment: str | None = None,
    missing: str = "drop",
    **unknown: Any,
) -> CNFResults:
    """Score confounding from observed rows together with rows from two experiments.

    The score is 1 - exp(-min(a, b)), where a is the mean over the observed rows of
    log p(Y | T, X) - log p(Y | do T, X), and b is the same with T and Y exchanged. Each density is
    a logistic regression if its variable has two values and a Gaussian one otherwise, with
    squares and with products of the cause and each covariate.

    Parameters
    ----------
    data, formula, treatment, missing
        As in `krcd.test`. `data` holds the observed and the experimental rows together.
    do_treatment, do_outcome : str
        Columns that are true, or 1, in the rows where an experiment set the treatment or the
        outcome, and false or 0 elsewhere. Each experiment should span the observed values.
    """
    refuse_foreign(unknown, cnf1)
    if not (isinstance(do_treatment, str) and isinstance(do_outcome, str)):
        raise OptionError(
            "do_treatment and do_outcome are the names of columns that mark the experiments' rows. "
            "Stack the observed and experimental rows in one table, and add those two columns."
        )
    study = formula_study(
        data, formula, treatment=treatment, instruments=[do_treatment, do_outcome], missing=missing
    )
    return cnf1_on(study, do_treatment, do_outcome)


def cnf2(
    data: Any,
    formula: str,
    environment: str,
    *,
    treatment: str | None = None,
    missing: str = "drop",
    **unknown: Any,
) -> CNFResults:
    """Score how far the means of the treatment and the outcome move together across environments.

    Both are adjusted linearly for the covariates, and the information is the Gaussian one.

    Parameters
    ----------
    data, formula, treatment, missing
        As in `krcd.test`.
    environment : str
        The column that names each row's context. There must be at least 10.
    """
    refuse_foreign(unknown, cnf2)
    study = formula_study(
        data, formula, treatment=treatment, environment=environment, missing=missing
    )
    study.labels.warn_of_treatment_terms()
    return cnf2_on(study)


def cnf3(
    data: Any,
    formula: str,
    environment: str,
    *,
    treatment: str | None = None,
    missing: str = "drop",
    **unknown: Any,
) -> CNFResults:
    """Score how far the outcome's mean at a fixed treatment moves with its overall mean.

    For a treatment known to precede the outcome. The mean at a fixed treatment is an
    environment's intercept, under one slope fitted within environments. The parameters are those
    of `cnf2`.
    """
    refuse_foreign(unknown, cnf3)
    return cnf3_on(
        formula_study(data, formula, treatment=treatment, environment=environment, missing=missing)
    )
