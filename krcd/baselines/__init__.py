"""Rival tests that need no instrument, behind the same formula interface."""

from __future__ import annotations

from typing import Any

from krcd.api.keywords import refuse_foreign
from krcd.data.inputs import formula_first, formula_study
from krcd.errors import OptionError
from krcd.results.baselines import (
    CNFResults,
    CopulaResults,
    MEICMResults,
    ROCDResults,
    cnf1_on,
    cnf2_on,
    cnf3_on,
    copula_on,
    me_icm_on,
    rocd_on,
)

__all__ = [
    "CNFResults",
    "CopulaResults",
    "MEICMResults",
    "ROCDResults",
    "cnf1",
    "cnf2",
    "cnf3",
    "copula",
    "me_icm",
    "rocd",
]


@formula_first
def rocd(
    data: Any,
    formula: str | None = None,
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

    Returns
    -------
    ROCDResults

    Notes
    -----
    Everything is centred. For a column x, let M project out the other columns and z = M x. Then

        OLS = z'y / z'z,    HOLS = (z^3)'M y / sum(z^4),    HOLS - OLS = v'y,

    with standard error s |v|, for the residual standard deviation s. The statistic is the
    chi-square of all the columns' differences. With a two-valued treatment the test is largely
    blind, and the result says so.

    References
    ----------
    Schultheiss, C., Buehlmann, P. and Yuan, M. (2024). Higher-order least squares: assessing
    partial goodness of fit of linear causal models. Journal of the American Statistical
    Association 119, 1019-1031.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> rng = np.random.default_rng(0)
    >>> u = rng.exponential(size=2000)  # a skewed confounder
    >>> t = u + rng.normal(size=2000)
    >>> baselines.rocd({"y": t + u + rng.normal(size=2000), "t": t}, "y ~ t").reject
    True
    """
    refuse_foreign(unknown, rocd)
    study = formula_study(data, formula, treatment=treatment, missing=missing)
    return rocd_on(study, alpha=alpha)


@formula_first
def copula(
    data: Any,
    formula: str | None = None,
    *,
    treatment: str | None = None,
    cov_type: str | None = None,
    groups: Any = None,
    weights: Any = None,
    strata: Any = None,
    frequencies: Any = None,
    event: Any = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **unknown: Any,
) -> CopulaResults:
    """Test a linear model for confounding with a Gaussian copula, which needs no instrument.

    It needs a continuous treatment whose residuals are not normal, and also rejects when the model
    is not linear. It gives no corrected estimate, since that would rest wholly on the copula.

    Parameters
    ----------
    data, formula, treatment, groups, weights, strata, frequencies, event, alpha, missing
        As in `krcd.test`, but in memory and not multiply imputed.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        By default "cluster" with `groups`, `strata` or fixed effects, and otherwise "HC2".

    Returns
    -------
    CopulaResults

    Notes
    -----
    Let v be the residual of T on X, and c = Phi^-1(rank(v) / (n + 1)) its normal score. In

        Y = b T + X'a + g c + e,        F = g^2 / Var(g),

    with the degrees of freedom of `krcd.hausman`. Tied residuals share their mean rank. If v looks
    normal then c is nearly v itself, so the test is largely blind, and the result says so. A
    treatment with two values is refused.

    References
    ----------
    Breitung, J., Mayer, A. and Wied, D. (2024). Asymptotic properties of endogeneity corrections
    using nonlinear transformations. The Econometrics Journal.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 2000))
    >>> t = np.exp(u)  # skewed, and driven by the confounder
    >>> baselines.copula({"y": t + u + noise, "t": t}, "y ~ t").reject
    True
    """
    refuse_foreign(unknown, copula)
    design = {"groups": groups, "weights": weights, "strata": strata, "frequencies": frequencies}
    study = formula_study(
        data, formula, treatment=treatment, event=event, missing=missing, **design
    )
    return copula_on(study, cov_type=cov_type, alpha=alpha)


@formula_first
def me_icm(
    data: Any,
    formula: str | None = None,
    environment: str | None = None,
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

    Returns
    -------
    MEICMResults

    Notes
    -----
    For the p-values p of R rounds, Tippett's rule gives 1 - (1 - min p)^R. Fisher's refers
    -2 sum(log p) to a chi-square on 2R degrees of freedom.

    References
    ----------
    Karlsson, R. K. A. and Krijthe, J. H. (2023). Detecting hidden confounding in observational
    data using multiple environments. Advances in Neural Information Processing Systems 36.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> rng = np.random.default_rng(0)
    >>> site = np.repeat(np.arange(100), 10)
    >>> u = rng.normal(size=100)[site]  # a confounder that each site shares
    >>> t = u + rng.normal(size=1000)
    >>> data = {"y": t + 2 * u + rng.normal(size=1000), "t": t, "site": site}
    >>> res = baselines.me_icm(data, "y ~ t", environment="site")
    >>> res.reject, len(res.pvalues)
    (True, 5)
    """
    refuse_foreign(unknown, me_icm)
    study = formula_study(
        data, formula, treatment=treatment, environment=environment, missing=missing
    )
    study.labels.warn_of_treatment_terms()
    return me_icm_on(
        study, test=test, combine=combine, max_rounds=max_rounds, seed=seed, alpha=alpha
    )


@formula_first
def cnf1(
    data: Any,
    formula: str | None = None,
    do_treatment: str | None = None,
    do_outcome: str | None = None,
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

    Returns
    -------
    CNFResults

    References
    ----------
    Reddy, A. G. and Balasubramanian, V. N. (2024). Detecting and measuring confounding using
    causal mechanism shifts. Advances in Neural Information Processing Systems 37.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> u, chosen, in_t, in_y = np.random.default_rng(0).normal(size=(4, 3000))
    >>> arm = np.arange(3000) % 3  # observed, T set, Y set
    >>> t = np.where(arm == 1, 2 * chosen, 2 * u + in_t)
    >>> y = np.where(arm == 2, 4 * chosen, t + 2 * u + in_y)
    >>> data = {"y": y, "t": t, "set_t": arm == 1, "set_y": arm == 2}
    >>> round(baselines.cnf1(data, "y ~ t", "set_t", "set_y").score, 1)
    0.4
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


@formula_first
def cnf2(
    data: Any,
    formula: str | None = None,
    environment: str | None = None,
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

    Returns
    -------
    CNFResults

    Notes
    -----
    Let r be the correlation of the two means across environments, less what sampling alone gives
    means of the same rows. The information is -log(1 - r^2) / 2, so the score is 1 - sqrt(1 - r^2).

    References
    ----------
    Reddy, A. G. and Balasubramanian, V. N. (2024). Detecting and measuring confounding using
    causal mechanism shifts. Advances in Neural Information Processing Systems 37.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> rng = np.random.default_rng(0)
    >>> site = np.repeat(np.arange(100), 10)
    >>> u = rng.normal(size=100)[site]  # a confounder that each site shares
    >>> t = u + rng.normal(size=1000)
    >>> data = {"y": t + 2 * u + rng.normal(size=1000), "t": t, "site": site}
    >>> round(baselines.cnf2(data, "y ~ t", environment="site").score, 1)
    0.7
    """
    refuse_foreign(unknown, cnf2)
    study = formula_study(
        data, formula, treatment=treatment, environment=environment, missing=missing
    )
    study.labels.warn_of_treatment_terms()
    return cnf2_on(study)


@formula_first
def cnf3(
    data: Any,
    formula: str | None = None,
    environment: str | None = None,
    *,
    treatment: str | None = None,
    missing: str = "drop",
    **unknown: Any,
) -> CNFResults:
    """Score how far the outcome's mean at a fixed treatment moves with its overall mean.

    For a treatment known to precede the outcome. The mean at a fixed treatment is an
    environment's intercept, under one slope fitted within environments.

    Parameters
    ----------
    data, formula, environment, treatment, missing
        As in `cnf2`.

    Returns
    -------
    CNFResults

    Notes
    -----
    The score is 1 - sqrt(1 - r^2) as in `cnf2`, with r between the environments' means of Y - b T
    and of Y, for that slope b.

    References
    ----------
    Reddy, A. G. and Balasubramanian, V. N. (2024). Detecting and measuring confounding using
    causal mechanism shifts. Advances in Neural Information Processing Systems 37.

    Examples
    --------
    >>> import numpy as np
    >>> from krcd import baselines
    >>> rng = np.random.default_rng(0)
    >>> site = np.repeat(np.arange(100), 10)
    >>> u = rng.normal(size=100)[site]  # a confounder that each site shares
    >>> t = u + rng.normal(size=1000)
    >>> data = {"y": t + 2 * u + rng.normal(size=1000), "t": t, "site": site}
    >>> round(baselines.cnf3(data, "y ~ t", environment="site").score, 1)
    0.8
    """
    refuse_foreign(unknown, cnf3)
    return cnf3_on(
        formula_study(data, formula, treatment=treatment, environment=environment, missing=missing)
    )
