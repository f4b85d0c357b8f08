"""Run every test that the inputs allow on one common sample."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from krcd.api.instruments import hausman_on
from krcd.api.keywords import refuse_foreign
from krcd.api.model import KRCD, studies_of
from krcd.data.fitted.std_errors import lent_cov_type
from krcd.data.inputs import formula_first
from krcd.data.study import Study
from krcd.detection.checks import refuse_imputations
from krcd.errors import DataError, KRCDError, LimitError, OptionError
from krcd.findings import Finding, option, phrase
from krcd.options import COV_TYPES, OPTION_NAMES, check_alpha, check_choice, resolve
from krcd.present.about import TESTS
from krcd.present.agreement import listed
from krcd.results.baselines import cnf2_on, cnf3_on, copula_on, me_icm_on, rocd_on
from krcd.results.comparison import Comparison
from krcd.results.hausman import panel_hausman_on
from krcd.results.krcd_results import KRCDResults
from krcd.results.single_test import Result
from krcd.rows.memory import MemoryRows


@formula_first
def compare(
    data: Any,
    formula: Any = None,
    instruments: str | Sequence[str] | None = None,
    entity: str | None = None,
    environment: str | None = None,
    *,
    treatment: str | None = None,
    groups: Any = None,
    weights: Any = None,
    strata: Any = None,
    frequencies: Any = None,
    event: Any = None,
    reference: Any = None,
    family: str | None = None,
    case_control: bool = False,
    pre_outcome: str | None = None,
    negative_outcomes: Any = None,
    negative_exposures: Any = None,
    imputation: Any = None,
    cov_type: str | None = None,
    alpha: float = 0.05,
    missing: str = "drop",
    **options: Any,
) -> Comparison:
    """Run KRCD beside the Hausman tests and the baselines, on the rows that all of them can use.

    Parameters
    ----------
    data, formula, treatment, groups, weights, strata, alpha, missing
        As in `krcd.test`. A fitted model needs no formula.
    frequencies, event, reference, family, case_control, imputation
        As in `krcd.test`. Only KRCD and the Hausman test with instruments take a censored time, an
        offset, a case-control sample, three or more arms, imputations or a Dask frame.
    instruments : str or list of str, optional
        Adds each form of the Hausman test. They may be written in the formula instead.
    entity : str, optional
        The units of a panel. Adds the panel Hausman test. KRCD and both Hausman tests then cluster
        on it, unless `groups` or `cov_type` says otherwise.
    environment : str, optional
        Sites, regions or periods. Adds ME-ICM, CNF-2 and CNF-3.
    pre_outcome, negative_outcomes, negative_exposures : str or list of str, optional
        Negative controls, as in `krcd.test`. Their results are in KRCD's.
    cov_type : str, optional
        One covariance for KRCD, both Hausman tests and the copula test: by default KRCD's, which is
        robust. ROCD is as published, and assumes constant variance.
    **options
        Further options of `krcd.test`, such as `method`.

    Returns
    -------
    Comparison
        A test that cannot run, or cannot take the study's design, is listed with the reason.

    Notes
    -----
    Each statistic is that of its own function: `krcd.test`, `krcd.hausman` or one in
    `krcd.baselines`, where the formulas and references are. No p-value is adjusted for the others.

    Examples
    --------
    >>> import numpy as np
    >>> import krcd
    >>> x, z, u, noise = np.random.default_rng(0).normal(size=(4, 500))
    >>> data = {"y": x + z + 2 * u + noise, "t": x + z + u, "x": x, "z": z}
    >>> both = krcd.compare(data, "y ~ t + x", instruments="z")
    >>> list(both.results)
    ['krcd', 'hausman', 'rocd', 'copula']
    >>> both.results["hausman"].reject
    True
    >>> both.reasons["me_icm"]
    'Needs environment=.'
    """
    refuse_foreign(options, compare, (*OPTION_NAMES, "progress"))
    alpha = check_alpha(alpha)
    if cov_type is not None:
        options["cov_type"] = cov_type = check_choice("cov_type", cov_type, COV_TYPES)
    given = {"treatment": treatment, "groups": groups, "weights": weights, "strata": strata}
    given |= {"frequencies": frequencies, "event": event, "reference": reference}
    given |= {"family": family, "case_control": case_control, "imputation": imputation}
    given |= {"negative_outcomes": negative_outcomes, "negative_exposures": negative_exposures}
    given |= {"pre_outcome": pre_outcome, "instruments": instruments, "entity": entity}
    given |= {"environment": environment, "missing": missing}
    studies = studies_of({"data": data, "formula": formula, **given})
    if cov_type in (None, "cluster"):
        studies = [study.changed(_clustered_on_entity) for study in studies]
    if kind := lent_cov_type(studies[0], cov_type, flexible=options.get("method") != "paper"):
        options["cov_type"], studies = kind, [study.for_covariance(kind) for study in studies]
    study = studies[0]
    # A bad option is an error. What KRCD cannot do with this study is only a reason.
    own = {name: value for name, value in options.items() if name in OPTION_NAMES}
    # Rows that differed in their covariance would disagree for that reason alone.
    shared = resolve(study.rows, stratified=study.labels.strata is not None, **own).cov_type
    results: dict[str, Any] = {}
    reasons = _absent_inputs(study)
    failure = None
    if study.instrument_names is not None:
        with suppress(KRCDError):  # each is then run alone, to tell whose fault it is
            both = KRCD.from_study(studies).fit(alpha=alpha, **options)
            results = {"krcd": _without_hausman(both), "hausman": both.hausman}
    try:
        if not results:
            alone = [replace(each, instrument_names=None) for each in studies]
            results["krcd"] = KRCD.from_study(alone).fit(alpha=alpha, **options)
    except (DataError, LimitError, OptionError) as error:
        failure, reasons["krcd"] = error, str(error)

    runs: dict[str, Callable[[], Result]] = {
        "hausman": lambda: hausman_on(studies, "every", shared, alpha),
        "panel_hausman": lambda: panel_hausman_on(study, cov_type=shared, alpha=alpha),
        "rocd": lambda: rocd_on(study, alpha=alpha),
        "me_icm": lambda: me_icm_on(study, alpha=alpha),
        "cnf2": lambda: cnf2_on(study),
        "cnf3": lambda: cnf3_on(study),
        "copula": lambda: copula_on(study, cov_type=shared, alpha=alpha),
    }
    for key, run in runs.items():
        if key not in reasons and key not in results:
            try:
                if key != "hausman":
                    refuse_imputations(len(studies), TESTS[key].name)
                results[key] = run()
            except KRCDError as error:
                reasons[key] = str(error)
    if failure is not None and not results:
        raise failure
    return Comparison(
        results=results,
        reasons={key: reasons[key] for key in TESTS if key in reasons},
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=study.labels,
        notes=_notes(study, results),
    )


def _without_hausman(results: KRCDResults) -> KRCDResults:
    """The Hausman test gets its own row."""
    studies = [replace(study, instrument_names=None) for study in results._studies]
    return results.of_fits(studies, results.options, results.fits)


def _clustered_on_entity(study: Study) -> Study:
    """An entity's rows are dependent, and a test that ignored that would reject too often."""
    entity, rows = study.entity, study.rows
    if entity is None or not isinstance(rows, MemoryRows):
        return study
    labels = study.labels
    if labels.groups == entity.name or entity.n_levels == rows.nobs:
        return study
    if rows.n_groups is not None and not labels.default_groups:
        return study
    if labels.strata is not None:
        raise OptionError(
            f"The rows of one {entity.name} are dependent, and with strata the clusters must be "
            f"the survey's own. Pass {option('groups')} with its sampling units, such as "
            f"{entity.name!r}."
        )
    plain = study.for_covariance("HC1")  # without the first fixed effect as clusters
    return replace(
        plain,
        rows=MemoryRows(replace(rows.data, groups=entity.codes), entity.n_levels),
        labels=replace(plain.labels, groups=entity.name),
    )


def _absent_inputs(study: Study) -> dict[str, str]:
    where = phrase("", shell=" in Python")
    reasons = {"cnf1": f"Needs rows from experiments: see krcd.baselines.cnf1{where}."}
    for name, gloss, tests in (
        ("instruments", "", ["hausman"]),
        ("entity", ", the units of a panel", ["panel_hausman"]),
        ("environment", "", ["me_icm", "cnf2", "cnf3"]),
    ):
        if getattr(study, "instrument_names" if name == "instruments" else name) is None:
            reason = Finding("needs_input", f"Needs {option(name)}{gloss}.", option=name)
            reasons |= dict.fromkeys(tests, reason)
    return reasons


def _notes(study: Study, ran: Collection[str]) -> tuple[str, ...]:
    def those(*keys: str) -> str:
        names = [TESTS[key].name for key in keys if key in ran]
        return listed(names) if names else ""

    notes, entity, environment = [], study.entity, study.environment
    clustered, labels = those("krcd", "hausman", "panel_hausman", "copula"), study.labels
    said_elsewhere = labels.default_groups or labels.second_groups
    if clustered and entity is not None and entity.name == labels.groups and not said_elsewhere:
        notes.append(f"Errors are clustered on {entity.name} for {clustered}.")
    pooled = those("krcd", "hausman", "panel_hausman", "rocd", "copula")
    if pooled and environment is not None and environment.name not in labels.absorbed:
        notes.append(
            f"Unless the formula adjusts for {environment.name}, it can itself be a hidden "
            f"confounder to {pooled}."
        )
    return tuple(notes)
