"""CNF-2 and CNF-3: how the means of two quantities move together across environments (contexts).

Both are regressed on the covariates, and r is the correlation of the residuals' means by
environment, less the covariance that sampling the same rows gives. The score is

    1 - exp(-I) = 1 - sqrt(1 - r^2),

where I is the mutual information of two normal variables. CNF-2 takes T and Y. CNF-3 takes Y - b T
and Y, where b is the slope of T within environments, given the covariates. Neither has a p-value.
"""

from __future__ import annotations

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.study import Factor, Study
from krcd.detection import checks
from krcd.detection.figures import Score
from krcd.engine.least_squares import centre, group_means, length, residual, span, vanishes
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.rows.blocks import Block

FEWEST_CONTEXTS = 10  # each is one observation to a correlation
_FEWEST_SHIFTS = 3  # with fewer free directions, two sets of means correlate whatever the data


def fit_cnf2(study: Study) -> Score:
    """CNF-2 on a prepared study."""
    rows, contexts = _prepare(study, "CNF-2")
    return _scored(study, "CNF-2", np.c_[rows.t, rows.y], rows, contexts)


def fit_cnf3(study: Study) -> Score:
    """CNF-3 on a prepared study."""
    study = checks.linear_formula(study, "CNF-3")
    rows, contexts = _prepare(study, "CNF-3")
    columns = centre(np.c_[rows.x, rows.t, rows.y])
    within = columns - group_means(columns, contexts.codes)[contexts.codes]
    own = residual(span(within[:, :-2], length(columns[:, :-2]))[0], within[:, -2])
    if vanishes(own, columns[:, -2]):
        raise DataError(
            f"CNF-3 needs {study.labels.treatment!r} to vary within {contexts.name!r}, given the "
            "covariates, and it does not. Use CNF-2, or a coarser grouping."
        )
    at_fixed_treatment = rows.y - (own @ within[:, -1]) / (own @ own) * rows.t
    return _scored(study, "CNF-3", np.c_[at_fixed_treatment, rows.y], rows, contexts)


def _prepare(study: Study, test: str) -> tuple[Block, Factor]:
    study.require_design(test)
    checks.refuse_case_control(study, test)
    contexts = checks.require_environments(study, test, FEWEST_CONTEXTS)
    checks.refuse_weights(study, test)
    rows = study.arrays(test)
    checks.refuse_other_clusters(rows.groups, contexts, test)
    if len(rows) < 2 * contexts.n_levels:
        raise DataError(
            f"{test} needs two or more rows in the average environment, and "
            f"{contexts.name!r} has {contexts.n_levels} levels in {len(rows)} rows. "
            "Use a coarser grouping."
        )
    return rows, contexts


def _scored(study: Study, test: str, pair: Floats, rows: Block, contexts: Factor) -> Score:
    pair, controls = centre(pair), span(centre(rows.x))[0]
    if vanishes(residual(controls, centre(rows.t)), centre(rows.t)):
        raise checks.explained_treatment(study.labels)
    adjusted = residual(controls, pair)
    if any(vanishes(part, whole) for part, whole in zip(adjusted.T, pair.T, strict=True)):
        raise checks.exact_outcome(study.labels)
    notes = _check_shifts_remain(controls, contexts, test)
    correlation = _correlation_of_shifts(adjusted, contexts.codes)
    return Score(
        statistic=float(1 - np.sqrt(1 - correlation**2)),  # the information is -log(1 - r^2) / 2
        nobs=len(rows),
        labels=study.labels,
        notes=notes,
        counts={"environments": contexts.n_levels},
    )


def _check_shifts_remain(controls: Floats, contexts: Factor, test: str) -> tuple[str, ...]:
    """Covariates that are constant within environments take shifts away. Refuse, or say so."""
    sizes, means = np.bincount(contexts.codes), group_means(controls, contexts.codes)
    varying = span(controls - means[contexts.codes], length(controls))[1]
    if contexts.n_levels - 1 - (controls.shape[1] - len(varying)) < _FEWEST_SHIFTS:
        raise DataError(
            f"The covariates identify levels of {contexts.name!r}, so adjusting for them removes "
            f"the shifts that {test} measures. Take {contexts.name!r}, or the covariates "
            "that are constant within it, out of the formula."
        )
    # The share of each environment's indicator that the intercept and the covariates fit.
    fitted = sizes / len(controls) + sizes * (means**2).sum(1)
    if not (marked := int((fitted > 1 - 1e-9).sum())):
        return ()
    words = (
        f"The covariates single out {marked} of the {contexts.n_levels} levels of "
        f"{contexts.name}, so the score rests on the shifts of the others."
    )
    return (Finding("singled_out_environments", words, count=marked),)


def _correlation_of_shifts(pair: Floats, codes: Ints) -> float:
    """The correlation of two columns' means across contexts, less what sampling puts there.

    Means of the same rows covary as the rows do, even if every context is alike.
    """
    sizes, means = np.bincount(codes), group_means(pair, codes)
    within, between = pair - means[codes], np.cov(means.T)
    spread = np.sqrt(np.diag(between))
    if (spread <= 1e-10 * pair.std(0)).any():
        return 0.0
    sampling = within[:, 0] @ within[:, 1] / (len(pair) - len(sizes)) * np.mean(1 / sizes)
    return float(np.clip((between[0, 1] - sampling) / spread.prod(), -1, 1))
