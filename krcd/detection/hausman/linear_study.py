"""A study as the linear model with instruments sees it: weighted, less its fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.study import Columns, Study
from krcd.detection import checks
from krcd.engine.absorb import absorb, count_parameters, singletons
from krcd.engine.least_squares import COLLINEAR, Covariance, centre, length, span
from krcd.errors import DataError, OptionError
from krcd.rows.blocks import Block


@dataclass(frozen=True)
class LinearStudy:
    """Columns times the root of the weights, with their mean or the fixed effects taken out.

    A column that the effects absorb is exactly zero.
    """

    y: Floats
    t: Floats
    controls: Floats  # an orthonormal basis of the intercept and the covariates
    instruments: Floats
    parameters: int  # those of the fixed effects
    covariance: Covariance
    notes: tuple[str, ...]


def within(study: Study, instruments: Columns, kind: str, test: str) -> LinearStudy:
    """`kind` is the covariance, and `test` the name to blame in an error."""
    rows, labels = study.arrays(test, ("absorbed", "second_groups", "strata")), study.labels
    excluded, notes = instruments.values, []
    if rows.effects is not None and len(alone := singletons(rows.effects)):
        # They would count as rows and clusters, though they tell nothing.
        kept = np.delete(np.arange(len(rows)), alone)
        if not len(kept):
            raise DataError(
                f"The fixed effects of {' and '.join(labels.absorbed)} fit every row exactly. "
                "Absorb factors whose levels have several rows."
            )
        rows, excluded = rows[kept], excluded[kept]
        notes.append(
            f"Singletons, rows alone in a fixed effect, tell nothing: {len(alone):,} here."
        )

    y, t, x, z = (centre(part, rows.weights) for part in (rows.y, rows.t, rows.x, excluded))
    parameters = 0
    if rows.effects is not None:
        whole = np.c_[y, t, x, z]
        left = absorb(whole, rows.effects, rows.weights)
        left[:, length(left) <= COLLINEAR * length(whole)] = 0
        y, t, (x, z) = left[:, 0], left[:, 1], np.hsplit(left[:, 2:], [x.shape[1]])
        parameters = count_parameters(rows.effects)
        for role, name, column in (
            ("treatment", labels.treatment, t),
            ("outcome", labels.outcome, y),
        ):
            if not column.any():
                raise absorbed_column(role, name, labels.absorbed)
        if gone := [
            name for name, used in zip(labels.covariates, length(x), strict=True) if not used
        ]:
            notes.append(f"The fixed effects absorb these covariates: {', '.join(gone)}.")
    constant = np.ones(len(y)) if rows.weights is None else np.sqrt(rows.weights)
    controls = span(np.c_[constant, x])[0]
    covariance = _covariance(study, rows, kind)
    if study.stratum_clusters is not None and (lonely := (study.stratum_clusters == 1).sum()):
        notes.append(
            f"Strata with one cluster: {lonely:,}. Each is measured from the mean of all clusters, "
            "which errs towards wider intervals."
        )
    return LinearStudy(y, t, controls, z, parameters, covariance, tuple(notes))


def absorbed_column(role: str, name: str, factors: tuple[str, ...]) -> DataError:
    return DataError(
        f"The {role} {name!r} is absorbed by the fixed effects of {' and '.join(factors)}: it has "
        f"no variation of its own within them. Take out the factor after | that determines it, or "
        f"use another {role}."
    )


def _covariance(study: Study, rows: Block, kind: str) -> Covariance:
    ways = [
        np.unique(g, return_inverse=True)[1]
        for g in (rows.groups, rows.second_groups)
        if g is not None
    ]
    if rows.strata is not None:
        units = ways[0] if ways else np.arange(len(rows))
        covariance = Covariance(kind, units, strata=rows.strata, drawn=study.stratum_clusters)
        if covariance.df(len(rows), 0) < 1:
            raise DataError(
                f"Every stratum of {study.labels.strata!r} has one cluster in use, which leaves no "
                "degrees of freedom. Merge strata, or leave strata out."
            )
    else:
        covariance = Covariance(kind, ways[0] if ways else None, ways[1] if len(ways) > 1 else None)
    if kind == "cluster" and (covariance.n_groups or 0) < 2:
        raise OptionError("cov_type='cluster' needs groups=, a column with two or more clusters.")
    if rows.effects is None:
        return covariance
    # As in fixest and reghdfe, effects inside clusters cost no degrees of freedom of their own.
    counted = [not any(checks.is_nested(codes, way) for way in ways) for codes in rows.effects.T]
    covariance = replace(covariance, absorbed=count_parameters(rows.effects[:, counted]))
    if kind in ("HC2", "HC3"):
        return replace(covariance, absorbed_leverage=_leverage(rows.effects, rows.weights, kind))
    return covariance


def _leverage(effects: Ints, weights: Floats | None, kind: str) -> Floats:
    """What one factor's effects add to the leverage of the intercept."""
    if effects.shape[1] > 1:
        raise OptionError(
            f"cov_type={kind!r} needs each row's leverage, which is not known with several "
            "absorbed factors. Use cov_type='HC1', or cov_type='cluster'."
        )
    codes, weights = effects[:, 0], np.ones(len(effects)) if weights is None else weights
    return weights / np.bincount(codes, weights)[codes] - weights / weights.sum()
