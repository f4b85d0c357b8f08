"""Refuse options and studies that a comparison test would answer wrongly."""

from __future__ import annotations

import numpy as np

from krcd._typing import Ints
from krcd.data.study import Factor, Labels, Study
from krcd.errors import DataError, FormulaError, OptionError
from krcd.findings import call, named, option, phrase
from krcd.options import COV_TYPES, check_choice

DWH = "The Durbin-Wu-Hausman test"


def check_cov_type(cov_type: str | None, study: Study) -> str:
    """The covariance asked for, or else the plainest that the study's design allows."""
    clustered, stratified = study.rows.n_groups is not None, study.labels.strata is not None
    if cov_type is None:
        if clustered or stratified:  # with strata alone, each row is a cluster
            return "cluster"
        return "HC1" if study.rows.weighted else "nonrobust"
    kind = check_choice("cov_type", cov_type, COV_TYPES)
    if kind != "cluster" and (clustered or stratified):
        ignored = f"the clusters in {named('groups')}" if clustered else named("strata")
        raise OptionError(
            f"{option('cov_type', kind)} would ignore {ignored}. Leave out one of the two."
        )
    return kind


def refuse_case_control(study: Study, test: str) -> None:
    if study.labels.case_control:
        raise OptionError(
            f"{test} cannot take a case-control sample, since choosing rows by their outcome "
            f"distorts a linear model. {call('test')} can."
        )


def linear_formula(study: Study, test: str) -> Study:
    """The study as written. Without its further terms in T, the test would be of another model."""
    refuse_case_control(study, test)
    study = study.as_written or study
    labels = study.labels
    if labels.treatment_terms:
        terms = ", ".join(map(repr, labels.treatment_terms))
        raise FormulaError(
            f"{test} takes the treatment {labels.treatment!r} as one linear term, and the formula "
            f"also has {terms}. Take those terms out."
        )
    return study


def refuse_imputations(count: int, test: str) -> None:
    if count > 1:
        raise OptionError(f"{test} cannot pool imputations. Pass one of them.")


def refuse_weights(study: Study, test: str) -> None:
    if study.rows.weighted:
        raise OptionError(f"{test} has no weighted form, and these rows have weights.")


def refuse_clusters(study: Study, test: str) -> None:
    if study.rows.n_groups is not None:
        raise OptionError(f"{test} assumes independent rows, and these are clustered.")


def refuse_other_clusters(groups: Ints | None, environment: Factor, test: str) -> None:
    """Rows of one environment may be dependent. Any other clusters break the test."""
    codes = environment.codes
    if groups is not None and not (is_nested(groups, codes) and is_nested(codes, groups)):
        raise OptionError(
            f"{test} assumes that rows are independent given {environment.name!r}, and these are "
            "clustered in another way. It runs when the clusters are the environments."
        )


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether all the rows of each `inner` code share one `outer` code."""
    outer_of = np.empty(int(inner.max()) + 1, dtype=np.int64)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


def require_rows(nobs: int, columns: int, test: str) -> None:
    if nobs <= columns:
        raise DataError(
            f"{test} fits {columns} columns here and so needs more than {columns} complete rows; "
            f"there are {nobs}. Use fewer columns, or more rows."
        )


def require_environments(study: Study, test: str, fewest: int) -> Factor:
    if study.environment is None:
        raise OptionError(
            f"{test} needs {option('environment')}, the column of sites, regions or periods."
        )
    if study.environment.n_levels < fewest:
        raise DataError(
            f"Too few environments: {study.environment.name!r} has {study.environment.n_levels}, "
            f"and {test} needs at least {fewest}, since each is one observation to it. "
            "Use a finer grouping."
        )
    return study.environment


def some_instruments() -> str:
    return phrase("instruments=[...]", r="instruments = ~ z", shell="--instruments")


def explained_treatment(labels: Labels) -> DataError:
    return DataError(
        f"The treatment {labels.treatment!r} is a linear function of the covariates, so its "
        "effect cannot be estimated. Take out the covariate that repeats it."
    )


def exact_outcome(labels: Labels) -> DataError:
    return DataError(
        f"The outcome {labels.outcome!r} is an exact linear function of the other columns, so "
        "there is no noise to test against. Take out the column that repeats it."
    )
