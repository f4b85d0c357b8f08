"""The way in to both Hausman tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from krcd.entry.inputs import formula_study
from krcd.entry.keywords import refuse_foreign
from krcd.errors import OptionError
from krcd.exogeneity.durbin import HausmanResults, hausman_on
from krcd.exogeneity.panel import PanelHausmanResults, panel_hausman_on


def hausman(
    data: Any,
    formula: str,
    instruments: str | Sequence[str] | None = None,
    *,
    entity: str | None = None,
    cov_type: str | None = None,
    groups: Any = None,
    weights: Any = None,
    treatment: str | None = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **unknown: Any,
) -> HausmanResults | PanelHausmanResults:
    """Hausman's test: OLS against 2SLS with `instruments`, fixed against random with `entity`.

    Parameters
    ----------
    data : data frame, dict of columns or path
    formula : str
        `"Y ~ T + X1 + X2"`. The model is linear in these terms, with an intercept.
    instruments : str or list of str, optional
        Columns that move the treatment and reach the outcome in no other way.
    entity : str, optional
        The column that identifies the units of a panel. Give this or `instruments`.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        By default "cluster" with `groups`, "HC1" with `weights`, and otherwise "nonrobust". In a
        panel every robust choice clusters, on `entity` unless `groups` is given.
    groups : str or array, optional
        Clusters.
    weights : str or array, optional
        Sampling weights; with `cov_type="nonrobust"`, inverse variances. Not for panels.
    treatment : str, optional
        The treatment, if it is not the formula's first term.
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
    """
    refuse_foreign(unknown, hausman)
    if (instruments is None) == (entity is None):
        raise OptionError(
            "Give either instruments=[...], to test OLS against 2SLS, or entity=..., to test fixed "
            "against random effects. krcd.compare runs both; krcd.test needs neither."
        )
    study = formula_study(
        data,
        formula,
        treatment=treatment,
        groups=groups,
        weights=weights,
        instruments=instruments,
        entity=entity,
        missing=missing,
    )
    run = hausman_on if entity is None else panel_hausman_on
    return run(study, cov_type=cov_type, alpha=alpha)
