"""What every fit of a sample starts from.

`prepare` absorbs the fixed effects, and finds the columns' moments and the sampling design.
`screened` standardises the columns, and decides which covariates get curves and interactions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from krcd.data.study import Labels, Study
from krcd.engine import notes as wording
from krcd.engine.basis.column_summary import (
    OUTCOME,
    SPARE_ROWS,
    ColumnSummary,
    UnusableColumn,
    summarize_columns,
)
from krcd.engine.basis.factors import Blocks
from krcd.engine.basis.outliers import split_outliers
from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Products
from krcd.engine.covariance import Sampling
from krcd.engine.fixed_effects.levels import Absorption, absorb_effects
from krcd.engine.gram import INDEPENDENT, sum_gram
from krcd.engine.rough.found import with_rough_terms
from krcd.engine.selection.design_effect import Clustering, treatment_clustering
from krcd.engine.selection.screening import screen
from krcd.engine.selection.smooth import Smooth
from krcd.errors import DataError, OptionError
from krcd.findings import option
from krcd.rows.blocks import Rows


class Prepared(NamedTuple):
    rows: Rows
    summary: ColumnSummary
    sampling: Sampling
    absorption: Absorption | None
    notes: tuple[str, ...]


class Screened(NamedTuple):
    """`space` has any outliers split off; `whole` has the columns as they are."""

    space: Space
    roles: Roles
    smooth: Smooth
    clustering: Clustering
    whole: Space
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PreparedStudy:
    """A study on its own scale. It is prepared and screened once, however many fits ask."""

    study: Study
    cov_type: str
    progress: bool | None = False

    @cached_property
    def prepared(self) -> Prepared:
        with wording.naming(self.study.labels):
            return prepare(self.study, self.cov_type, self.progress)

    @cached_property
    def screened(self) -> Screened:
        with wording.naming(self.study.labels):
            return screened(self.prepared, self.study.labels, self.progress)

    def on(self, study: Study) -> PreparedStudy:
        """Another sample under the same options; or this one again, with its work kept."""
        return self if study is self.study else replace(self, study=study)


def prepare(study: Study, cov_type: str, progress: bool | None) -> Prepared:
    """Absorb any fixed effects, and summarise the columns."""
    rows, absorption, labels = study.rows, None, study.labels
    if len(study.effect_levels) > 1 and cov_type in ("HC2", "HC3"):
        raise OptionError(
            f"{option('cov_type', cov_type)} needs each row's leverage, which several absorbed "
            f"factors do not give. Pass {option('cov_type', 'HC1')}, or leave it out for "
            "clustered errors."
        )
    if study.effect_levels:
        rows, absorption = absorb_effects(
            rows, study.effect_levels, study.n_second_groups, progress
        )
    summary = summarize_columns(rows, progress)
    sampling = Sampling(
        cov_type,
        rows.nobs,
        rows.n_groups,
        absorption.n_second_groups if absorption else study.n_second_groups,
        study.stratum_clusters,
        rows.nobs / summary.effective_rows,
        *(absorption.parameters, absorption.unnested, absorption.level_weights)
        if absorption
        else (),
    )
    notes = wording.redundancy_notes(labels, summary.columns)
    notes += wording.singleton_notes(absorption.singletons if absorption else 0)
    notes += wording.lone_cluster_notes(study.stratum_clusters)
    return Prepared(rows, summary, sampling, absorption, notes)


def screened(prepared: Prepared, labels: Labels, progress: bool | None) -> Screened:
    """Build the coordinates, and give the covariates their roles."""
    blocks = column_blocks(labels, prepared.summary)
    whole = Space.of(prepared.rows, prepared.summary, blocks, prepared.absorption, progress)
    notes = wording.absorbed_notes(labels, absorbed_covariates(whole))
    space, ruled = split_outliers(whole, blocks)
    notes += wording.outlier_notes(labels, ruled)
    space, roles = screen(space)
    clustering = treatment_clustering(space, roles.active)
    smooth = with_rough_terms(Smooth.of(space, roles, clustering))
    return Screened(smooth.space, smooth.roles, smooth, clustering, whole, notes)


def absorbed_covariates(space: Space) -> list[int]:
    """The positions of the covariates that the fixed effects absorb.

    With M the within transformation, x_j is absorbed if M x_j is zero, or is collinear with
    M x_1, ..., M x_(j-1). If M T or M Y is zero, no effect is identified, and the study is refused.
    """
    if space.absorption is None:
        return []
    covariates, own = Products.linear(space.covariates), [TREATMENT, space.coordinates.outcome]
    targets = Products.linear(own)
    gram = sum_gram(space, [covariates, targets], "Absorbing fixed effects")
    basis = gram.orthonormal([covariates])
    for position, role, left in zip(
        (TREATMENT, OUTCOME),
        ("treatment", "outcome"),
        gram.correlations([targets]).diagonal(),
        strict=True,
    ):
        if left < INDEPENDENT:
            raise UnusableColumn(
                position,
                f"The fixed effects absorb the {role} {{name}}: it does not vary within their "
                "levels. After |, leave out the factor that determines it.",
            )
    if space.nobs < len(basis) + 2 + SPARE_ROWS:
        raise DataError(
            f"There are too few rows: the fixed effects leave {max(space.nobs, 0)} for a treatment "
            f"and {len(basis)} covariate columns. Add rows, or absorb fewer levels."
        )
    return np.delete(space.summary.columns, basis.columns).tolist()


def column_blocks(labels: Labels, summary: ColumnSummary) -> Blocks:
    """The factors and the products, whose coding must not matter."""
    places: dict[str, list[int]] = {}
    for j, term in enumerate(labels.column_terms):
        places.setdefault(term, []).append(j)

    def columns(*terms: str) -> tuple[int, ...]:
        return tuple(j for term in terms for j in places.get(term, ()))

    factors = (columns(term) for term in labels.factor_terms)
    products = {j: columns(*lower) for term, *lower in labels.product_terms for j in columns(term)}
    written = Blocks(
        tuple(f for f in factors if len(f) > 1), columns(*labels.slope_terms), products
    )
    return written.with_stored_dummies(summary, apart=columns(*labels.factor_terms))
