"""The first stage: V = T - E[T | X], standardised, by a model-averaged series regression.

Candidate bases B(X) are scored by n log RSS + 2.5 rank, and those near the best are averaged. For
a continuous T, the coefficients then take one Newton step towards maximum likelihood under V's own
density (adaptive estimation): b += (B'B)^-1 B' psi(V) / E[psi^2], with psi the density score.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.detection.adaptive.density import density_score
from krcd.detection.adaptive.fading import weights_by_rows
from krcd.engine.basis.column_summary import exact_treatment
from krcd.engine.basis.sieve import Roles, build_sieve
from krcd.engine.basis.space import DETERMINED, TREATMENT, Derived, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.gram import sum_gram
from krcd.engine.selection.criteria import averaged_fit, criteria, weights_up_to
from krcd.engine.selection.design_effect import Clustering

# V affects the test's power and not its level, so its sieve is smaller than Y's, and its penalty
# stricter than AIC's.
MAX_FIRST_STAGE_COLUMNS, ROWS_PER_FIRST_STAGE_COLUMN = 300, 8
FIRST_STAGE_EIGENFUNCTIONS, FIRST_STAGE_PENALTY = 15, 2.5
FIRST_STAGE_LEVELS, FINER_ROWS = (
    (3, 4),
    ((1500, 2500),),
)  # 17 knots take over from 9 across these rows
FIRST_STAGE_WINDOW = 20  # a wide average, so that one row hardly moves V
SCORE_KNOTS = 5
PREDICTION_LEVEL = 0.01  # the level at which X must predict T, or V would be T itself
MIN_UNEXPLAINED = 1e-9  # of T's variance. With less, V would be round-off


@dataclass(frozen=True)
class TreatmentFit:
    """`residual` is V's row among the coordinates. V has variance near 1."""

    residual: int
    scale: float  # of V per standard deviation of T
    rsquared: float
    adjusted_rsquared: float
    pvalue: float  # of the hypothesis that the covariates do not predict T
    continuous: bool
    units: int | None = None  # the clusters, if T is the same throughout each
    determined: bool = False  # V is then the residual of a linear fit, and holds no information

    @property
    def predicted(self) -> bool:
        return self.pvalue < PREDICTION_LEVEL


def fit_treatment(space: Space, roles: Roles, clustering: Clustering) -> tuple[Space, TreatmentFit]:
    """Regress T on the covariates. The space gains V.

    The test is valid however V is fitted, so a subsample of a large study will do.
    For the same reason it goes without `roles.found`, which one row can change.
    """
    part = space if clustering.units else space.thinned()
    averaged = _averaged_fit(part, roles, clustering)
    if averaged is None:
        with_v, fit = _refitted(space, [], clustering)
        return with_v, replace(fit, determined=True)
    with_v, fit = averaged
    if part is space:
        return with_v, fit
    v = with_v.coordinates.derived[-1]
    assert isinstance(v, Derived)
    if space.absorption is None and not space.scores:
        return space.derive(v.parts, v.coefficients)[0], fit
    space, curve = space.derive(v.parts[:-1], v.coefficients[:-1])
    return _refitted(space, [curve], clustering)


def _refitted(
    space: Space, curves: list[int], clustering: Clustering
) -> tuple[Space, TreatmentFit]:
    """Fit T on the covariates and the coordinates `curves`, on rows that have every level."""
    treatment, constant = (Products.linear([j]) for j in (TREATMENT, space.coordinates.constant))
    lines = Products.linear([space.coordinates.constant, *space.covariates, *curves])
    gram = sum_gram(space, [constant, lines, treatment], "Fitting the treatment")
    basis, flat = gram.orthonormal([lines]), gram.orthonormal([constant])
    rss, total = (float(gram.residual_products(b, [treatment])[0, 0]) for b in (basis, flat))
    if rss < MIN_UNEXPLAINED * total:
        raise exact_treatment()
    coefficients = np.append(-gram.project(basis, [treatment])[0] @ basis.lower, 1)
    coefficients /= np.sqrt(rss / space.rows.nobs)
    used, effects = np.append(basis.columns, gram.columns([treatment])), gram.level_effects
    with_v, row = space.derive(
        [*basis.parts, treatment],
        coefficients,
        None if effects is None else coefficients @ effects[used],
    )
    slopes = len(basis) - len(flat)
    return with_v, _described(space, row, coefficients[-1], rss / total, slopes, clustering)


def _averaged_fit(
    space: Space, roles: Roles, clustering: Clustering
) -> tuple[Space, TreatmentFit] | None:
    """The weighted mean of the fits on the bases that fit best.

    None if they determine a few-valued T, as unit and year do in a difference in differences.
    """
    nobs = clustering.units or space.nobs
    treatment, constant = (Products.linear([j]) for j in (TREATMENT, space.coordinates.constant))
    always = Products.linear([space.coordinates.constant, *space.covariates])
    room = min(
        nobs / ROWS_PER_FIRST_STAGE_COLUMN, MAX_FIRST_STAGE_COLUMNS + len(space.linear_only)
    ) - len(always)
    room = max(room, min(12, (nobs - len(always)) / 4))
    details = weights_by_rows(nobs, FIRST_STAGE_LEVELS, FINER_ROWS)
    first = build_sieve(
        space, roles, room=room, most_knots=17, most_kernel=FIRST_STAGE_EIGENFUNCTIONS
    )
    first = replace(first, splines=first.splines[: details[-1][0]])
    for sieve in (first, first.completed()):
        spanning = [always, *sieve.splines, *sieve.interactions]
        gram = sum_gram(space, [constant, *spanning, treatment], "Fitting the treatment")
        found = criteria(gram, sieve, [always], treatment, nobs, FIRST_STAGE_PENALTY)
        weighed = [weights_up_to(found, levels, FIRST_STAGE_WINDOW) for levels, _ in details]
        if sieve.complete or all(b < len(sieve.interactions) for _, b in chain(*weighed)):
            break

    fits: dict[tuple[Terms, ...], float] = defaultdict(float)
    for (_, share), weights in zip(details, weighed, strict=True):
        for candidate, weight in weights.items():
            fits[(always, *sieve.candidate(*candidate))] += share * weight
    basis, smoother = averaged_fit(gram, spanning, fits, nobs)
    parts, used = [*basis.parts, treatment], np.append(basis.columns, gram.columns([treatment]))
    projected = gram.project(basis, [treatment])[0]
    shortfall = projected - projected @ smoother
    coefficients = np.append((shortfall - projected) @ basis.lower, 1)
    flat = gram.orthonormal([constant])
    rss = float(gram.residual_products(basis, [treatment])[0, 0] + shortfall @ shortfall)
    total = float(gram.residual_products(flat, [treatment])[0, 0])
    linear = gram.residual_products(gram.orthonormal([always]), [treatment])[0, 0]
    if rss < DETERMINED * linear and space.determinable_treatment:
        return None
    if rss < MIN_UNEXPLAINED * total:
        raise exact_treatment()
    coefficients /= np.sqrt(rss / space.rows.nobs)

    def with_residual() -> tuple[Space, int]:
        effects = None if gram.level_effects is None else coefficients @ gram.level_effects[used]
        return space.derive(parts, coefficients.copy(), effects)

    slopes = float(np.trace(smoother)) - len(flat) if len(basis) > len(flat) else 0
    if space.continuous_treatment and slopes:
        step = basis.lower @ _newton_target(*with_residual(), basis.parts)
        coefficients[:-1] -= step @ smoother @ basis.lower
    with_v, row = with_residual()
    return with_v, _described(space, row, coefficients[-1], rss / total, slopes, clustering)


def _described(
    space: Space, row: int, scale: float, unexplained: float, slopes: float, clustering: Clustering
) -> TreatmentFit:
    pvalue = 1.0
    # With clusters, chance explains as much of T as it would of this many independent rows.
    independent = space.nobs / clustering.design_effect
    if slopes:
        left = max(independent * space.effective_rows / space.nobs - slopes - 1, 1)
        pvalue = float(special.fdtrc(slopes, left, max(1 / unexplained - 1, 0) * left / slopes))
    by_chance = min(slopes / max(independent - 1, 1), 0.99)
    return TreatmentFit(
        residual=row,
        scale=float(scale),
        rsquared=1 - unexplained,
        adjusted_rsquared=max(1 - unexplained / (1 - by_chance), 0),
        pvalue=pvalue,
        continuous=space.continuous_treatment,
        units=clustering.units,
    )


def _newton_target(space: Space, residual: int, parts: Sequence[Terms]) -> Floats:
    """The products of `parts` with V's score, for a step towards the fit efficient for its density.

    A confounder makes V far from Gaussian, where least squares is noisy, and noise in V blurs
    the confounder's trace.
    """
    v = space.marginal(residual)
    curves = v.even_spline(SCORE_KNOTS)
    score, information = density_score(v, curves, space.nobs)
    of_v: list[Terms] = [Products.linear([space.coordinates.constant, residual]), curves]
    gram = sum_gram(space, [*parts, *of_v], "Refining the treatment's fit")
    return gram.between(parts, of_v) @ score / information
