"""Covariates ranked by the bias that omitting each could cause, its curves and products included.

With partial R-squareds a for T and b for Y, that bias is proportional to
sqrt(a / (1 - a) * b / (1 - b)).
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from krcd._typing import Floats
from krcd.data.study import Study
from krcd.effects.flexible_basis import flexible_basis
from krcd.effects.partial_r2 import CovariateMoments, partial_r2s
from krcd.effects.sensitivity.covariates import Units
from krcd.engine.basis.space import Derived, Space, Step
from krcd.engine.basis.terms import Eigenfunctions, Hinges, Products, Terms
from krcd.engine.gram import INDEPENDENT
from krcd.engine.notes import naming
from krcd.engine.prepare import prepare, screened
from krcd.rows.threads import single_threaded_blas

# Either of two columns so correlated has under a fifth of its variance to itself.
NEAR_DUPLICATE = 0.9
_MANY = -1  # a linear predictor's functions belong to no covariate, and would stand in for each


def in_moments(moments: Sequence[CovariateMoments], units: Iterable[Collection[int]]) -> Floats:
    """A row for each: its partial R-squareds with T and with Y, and its rho."""
    listed = list(units)
    return np.mean([one.strengths(listed) for one in moments], axis=0)


def bias_factors(strengths: Floats) -> Floats:
    """About the bias of a confounder as strong as each, in units of sd(e) / sd(V)."""
    of_t, of_y = strengths[:, 0], strengths[:, 1]
    return np.sqrt(of_t / (1 - of_t) * of_y / (1 - of_y))


def fitted_units(moments: Sequence[CovariateMoments], units: Units) -> Units:
    return {name: c for name, c in units.items() if np.isin(moments[0].owners, list(c)).any()}


def in_order(units: Units, strengths: Floats) -> Units:
    names = list(units)
    order = np.argsort(-bias_factors(strengths).round(9), kind="stable")
    return {names[j]: units[names[j]] for j in order}


def strongest(moments: Sequence[CovariateMoments], units: Units, count: int | None) -> Units:
    """Those whose omission could bias an additive fit's estimate most, the strongest first."""
    units = fitted_units(moments, units)
    return dict(list(in_order(units, in_moments(moments, units.values())).items())[:count])


def near_duplicates(moments: CovariateMoments, units: Units) -> dict[str, list[str]]:
    """The units in groups. Two measures of one thing mask each other, and so count as one."""
    columns, lines = np.unique(moments.owners, return_index=True)
    among = moments.matrix[np.ix_(lines, lines)]
    near = among**2 > NEAR_DUPLICATE**2 * np.outer(among.diagonal(), among.diagonal())
    holds = np.array([np.isin(columns, list(own)) for own in units.values()])
    holds &= holds.sum(axis=0) == 1  # a product resembles the variables in it
    _, groups = connected_components(1.0 * holds @ near @ holds.T, directed=False)
    names = np.array(list(units), dtype=object)
    members = (names[groups == group].tolist() for group in dict.fromkeys(groups))
    return {" + ".join(own): own for own in members}


def on_flexible_basis(study: Study, cov_type: str, units: Units) -> Floats:
    """Each unit's partial R-squareds, when every function that reads it leaves the basis."""
    with single_threaded_blas(), naming(study.labels):
        found = screened(prepare(study, cov_type, False), study.labels, False)
        chosen = flexible_basis(found)
    if chosen is None:
        return np.zeros((len(units), 2))
    space, lines = chosen.space, chosen.lines
    parts = [lines.constant, lines.covariates, *chosen.nonlinear]
    sources = _sources(space)
    reads = [set().union(*(sources[row] for row in rows)) for p in parts for rows in _rows(p)]
    kept = [j for j, columns in enumerate(reads) if _MANY not in columns]
    matrix = chosen.gram.correlations([*parts, *lines.targets])[np.ix_(*[[*kept, -2, -1]] * 2)]
    owned = [
        np.flatnonzero([reads[j] & columns != set() for j in kept]) for columns in units.values()
    ]
    shares = partial_r2s(matrix + INDEPENDENT * np.eye(len(matrix)), owned)[:, :2]
    return shares - np.array([len(own) for own in owned])[:, None] / space.nobs


def _sources(space: Space) -> dict[int, set[int]]:
    """The covariate columns that each coordinate reads."""
    coordinates = space.coordinates
    sources = {row: {j} for row, j in enumerate(space.summary.columns.tolist(), 1)}
    sources[coordinates.constant] = set()
    for row, derived in enumerate(coordinates.derived, coordinates.constant + 1):
        if isinstance(derived, Step):
            sources[row] = set().union(*(sources[own] for own in derived.rows))
        elif isinstance(derived, Derived) and row in space.scores:
            sources[row] = set().union(*(sources[own] for (own,) in _rows(derived.parts[0])))
        else:
            sources[row] = {_MANY}
    return sources


def _rows(part: Terms) -> list[list[int]]:
    """The coordinates of each function."""
    if isinstance(part, Eigenfunctions):
        return [part.rows[own > 0 if own.any() else own == 0].tolist() for own in part.degrees]
    assert isinstance(part, Hinges | Products)
    return (part.sources[:, None] if isinstance(part, Hinges) else part.factors).tolist()
