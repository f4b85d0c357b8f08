"""The way in to both Hausman tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from krcd.api.instruments import hausman_on
from krcd.api.keywords import refuse_foreign
from krcd.api.model import studies_of
from krcd.data.fitted.std_errors import lent_cov_type
from krcd.data.inputs import formula_first
from krcd.detection.checks import refuse_imputations, some_instruments
from krcd.detection.hausman.figures import MODELS
from krcd.errors import OptionError
from krcd.findings import call, option, phrase
from krcd.options import check_choice
from krcd.results.hausman import HausmanResults, PanelHausmanResults, panel_hausman_on


@formula_first
def hausman(
    data: Any,
    formula: Any = None,
    instruments: str | Sequence[str] | None = None,
    *,
    entity: str | None = None,
    model: str | None = None,
    cov_type: str | None = None,
    groups: Any = None,
    weights: Any = None,
    strata: Any = None,
    frequencies: Any = None,
    treatment: str | None = None,
    event: Any = None,
    reference: Any = None,
    family: str | None = None,
    case_control: bool = False,
    imputation: Any = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **unknown: Any,
) -> HausmanResults | PanelHausmanResults:
    """Hausman's test: of exogeneity with instruments, or of random effects with `entity`.

    Parameters
    ----------
    data : data frame, dict of columns, path or fitted model
        As in `krcd.test`. With `entity`, it is in memory and not multiply imputed. A model of
        fixed or random effects gets the panel test, as does a pair: `krcd.hausman(fixed, random)`.
    formula : str
        As in `krcd.test`. It may hold the instruments, as in `"Y ~ X + [T ~ Z]"` or
        `"Y ~ X | firm | T ~ Z"`. Of several instrumented terms, the first is the treatment.
    instruments : str or list of str, optional
        Columns or terms that move the treatment and reach the outcome in no other way.
    entity : str, optional
        The column that identifies the units of a panel. Give this or instruments.
    model : {"linear", "flexible", "control_function"}, optional
        The form of the test with instruments. "linear" sets OLS against 2SLS, and can take any
        curve for a hidden confounder. "flexible" allows for curves and for effects that vary.
        "control_function" fits the formula's logistic, Poisson or Cox model, and gives the
        instrumental ratio. The default is "linear" where the study is one of least squares, and
        otherwise "control_function" or, failing that, "flexible".
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        By default "cluster" with `groups`, `strata` or fixed effects, "HC1" with `weights`, and
        otherwise "nonrobust"; but the flexible form and a Poisson model are robust by default.
        With `entity` every robust choice clusters, on `entity` unless `groups` is given.
    groups : str or array, optional
        Clusters: by default the first fixed effect, if there is one. With `instruments`, a list of
        two gives two-way clusters.
    weights : str or array, optional
        Sampling weights; with `cov_type="nonrobust"`, inverse variances. Not with `entity`.
    strata : str or array, optional
        A survey's strata, within which `groups` are the primary sampling units. Not with `entity`.
    treatment : str, optional
        The treatment, if it is not the formula's first term.
    frequencies, event, reference, family, case_control, imputation : optional
        As in `krcd.test`.
    alpha : float
        The level behind `reject` and the conclusion.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Returns
    -------
    HausmanResults or PanelHausmanResults

    Warns
    -----
    KRCDWarning
        If the first-stage F is below 10.

    Notes
    -----
    With instruments Z, let v be the residual of T on X and Z. The statistic is that of the
    control function v in the regression

        Y = b T + X'c + g v + e,        F = g^2 / Var(g),

    against F(1, n - k - 1), where k counts the columns beside v. With G clusters in H strata the
    second degrees of freedom are G - H, and H is 1 without strata. The
    "control_function" form adds v to a likelihood's linear predictor instead. The "flexible" form
    tests whether Z predicts Y beside the basis in (T, X) that the KRCD test chooses.

    With `entity`, a star marks the random effects transformation and D holds the regressors'
    deviations from their entity's means. In

        Y* = b T* + X*'c + D'g + e,     chi2 = g' Var(g)^-1 g,

    on as many degrees of freedom as there are columns that vary both within and between entities.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46, 1251-1271.

    Wu, D.-M. (1973). Alternative tests of independence between stochastic regressors and
    disturbances. Econometrica 41, 733-750.

    Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd edition,
    sections 6.3.1 and 10.7.3. MIT Press.

    Examples
    --------
    A confounder u, and an instrument z:

    >>> import numpy as np
    >>> import krcd
    >>> z, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> data = {"y": z + 2 * u + noise, "t": z + u, "z": z, "firm": np.arange(500) // 5}
    >>> res = krcd.hausman(data, "y ~ t", instruments="z", cov_type="HC1")
    >>> res.reject, res.df
    (True, (1, 497))
    >>> krcd.hausman(data, "y ~ t | firm", instruments="z").df
    (1, 99)

    The panel test cannot see u, which changes within firms:

    >>> krcd.hausman(data, "y ~ t", entity="firm").reject
    False
    """
    refuse_foreign(unknown, hausman)
    if instruments is not None and entity is not None:
        raise _either_test()
    if model is not None:
        model = check_choice("model", model, MODELS)
    given = {"treatment": treatment, "groups": groups, "weights": weights, "strata": strata}
    given |= {"frequencies": frequencies, "event": event, "reference": reference}
    given |= {"family": family, "case_control": case_control, "imputation": imputation}
    given |= {"instruments": instruments, "entity": entity, "missing": missing}
    given["panel_test"] = instruments is None
    studies = studies_of({"data": data, "formula": formula, **given})
    study, cov_type = studies[0], lent_cov_type(studies[0], cov_type)
    # A formula or a fitted model may bring either.
    if (study.instrument_names is None) == (study.entity is None):
        raise _either_test()
    if study.entity is None:
        return hausman_on(studies, model, cov_type, alpha, likelihood=family is not None)
    if model not in (None, "linear"):
        raise OptionError(
            f"The panel Hausman test is linear. {option('model', model)} is for the test with "
            f"{some_instruments()}."
        )
    refuse_imputations(len(studies), "The panel Hausman test")
    return panel_hausman_on(study, cov_type=cov_type, alpha=alpha)


def _either_test() -> OptionError:
    panel = phrase("entity=...", r="entity = ~ unit", shell="--entity")
    return OptionError(
        f"Give either {some_instruments()}, to test OLS against 2SLS, or {panel}, to test fixed "
        f"against random effects. {call('compare')} runs both; {call('test')} needs neither."
    )
