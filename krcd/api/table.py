"""Results side by side, for a paper."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from krcd.api.fitting import fit_studies
from krcd.data.study import Study
from krcd.detection.krcd_figures import recorded_studies
from krcd.errors import KRCDError, KRCDWarning, OptionError, warn
from krcd.findings import call
from krcd.options import checked_call
from krcd.present.paper_table import cells
from krcd.results.krcd_results import KRCDResults
from krcd.results.table import ResultsTable
from krcd.rows.blocks import Block
from krcd.rows.mapped import map_rows


@checked_call
def table(
    results: KRCDResults | Sequence[KRCDResults] | Mapping[Any, KRCDResults], *, crude: bool = True
) -> ResultsTable:
    """Set results side by side, such as specifications, subgroups or outcomes.

    Parameters
    ----------
    results : dict, list or one result of `krcd.test`
        A dict's keys head the columns. Otherwise they are numbered.
    crude : bool
        Whether to fit each study again with no covariates and no fixed effects, on the same rows
        and with the same weights and clusters. Matched sets stay matched.

    Returns
    -------
    ResultsTable
        A DataFrame of text. It has the rows, events and risks of each arm, the estimates with their
        intervals, and each check's p-value. A row that does not apply to a result is empty there.

    Examples
    --------
    >>> import krcd
    >>> data, model = krcd.datasets.drug_study(), "pressure ~ drug + age + bmi"
    >>> fits = {"All": krcd.test(data, model), "Older": krcd.test(data[data.age > 60], model)}
    >>> both = krcd.table(fits)
    >>> list(both.columns), both.loc["Rows", "All"]
    (['All', 'Older'], '2,000')
    """
    columns, places = {}, dict[str, tuple[int, ...]]()
    for name, result in _named(results).items():
        found = list(cells(result, _crude(name, result) if crude else None))
        columns[name] = {label: text for _, label, text in found}
        places |= {label: place for place, label, _ in found if label not in places}
    labels = sorted(places, key=places.__getitem__)
    texts = {name: [own.get(label, "") for label in labels] for name, own in columns.items()}
    return ResultsTable(texts, index=labels)


def _named(results: Any) -> dict[Any, KRCDResults]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results:
        raise OptionError(f"{call('table')} got no result. Pass some from {call('test')}.")
    for name, result in results.items():
        if not isinstance(result, KRCDResults):
            raise OptionError(
                f"{call('table')} takes the results of {call('test')}, and column {name} is a "
                f"{type(result).__name__}. Pass the result of {call('test')} in its place."
            )
    return dict(results)


def _crude(name: Any, result: KRCDResults) -> KRCDResults | None:
    if result.measures is None:
        return None
    options = {key: getattr(result.options, key) for key in ("cov_type", "alpha", "horizon")}
    try:
        studies = [_unadjusted(study) for study in recorded_studies(result)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KRCDWarning)  # the fit itself has given them
            return fit_studies(studies, options, False)
    except (KRCDError, OSError) as error:
        warn(f"Column {name} has no crude estimate. {error}")
        return None


def _unadjusted(study: Study) -> Study:
    study = study.without_covariates(range(len(study.labels.covariates)))
    labels = replace(study.labels, fitted=None, treatment_terms=(), caution=None, product_terms=())
    study = replace(study, labels=labels, negative_controls=(), instrument_names=None, written=None)
    if labels.case_control:
        return study
    labels = replace(labels, absorbed=(), default_groups=False, hazard_strata=None)
    return replace(study, rows=map_rows(study.rows, _pooled), labels=labels, effect_levels=())


def _pooled(block: Block) -> Block:
    return replace(block, effects=None, hazard_strata=None)
