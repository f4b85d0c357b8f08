"""V, the part of the treatment that the covariates leave unexplained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.basis.column_summary import exact_treatment
from krcd.basis.sieve import Roles, build_sieve
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Products, Terms
from krcd.inference.clustering import treatment_clustering
from krcd.inference.density import density_score
from krcd.inference.gram import Orthonormal, sum_gram
from krcd.inference.selection import choose

MOST_COLUMNS = 300
FINE_SPLINES_FROM = 2000
FIRST_KERNEL = 15
PENALTY = 2.5
# T counts as continuous while no single value holds this share of the rows.
ATOM = 0.1
SCORE_KNOTS = 5
PREDICTED = 0.01
EXACT_FIT = 1e-9


@dataclass(frozen=True)
class TreatmentFit:
    """`residual` is V's row among the coordinates. V has variance near 1."""

    residual: int
    scale: float  # of V per standard deviation of T
    rsquared: float
    adjusted_rsquared: float
    pvalue: float  # of the hypothesis that the covariates do not predict T
    continuous: bool
    by_cluster: bool = False  # T is the same throughout each cluster

    @property
    def predicted(self) -> bool:
        return self.pvalue < PREDICTED


def fit_treatment(space: Space, roles: Roles) -> tuple[Space, TreatmentFit]:
    """Regress T on the covariates, with a basis chosen from the data. The space gains V."""
    nobs, constant = space.nobs, Products.linear([space.coordinates.constant])
    treatment = Products.linear([TREATMENT])
    always = Products.linear([space.coordinates.constant, *space.covariates])
    room = max(min(nobs / 8, MOST_COLUMNS) - len(always), min(12, (nobs - len(always)) / 4))
    knots = 17 if nobs >= FINE_SPLINES_FROM else 9
    for most_kernel in (FIRST_KERNEL, MOST_COLUMNS):
        sieve = build_sieve(
            space, roles, hub=None, room=room, most_knots=knots, most_kernel=most_kernel
        )
        every = [constant, always, *sieve.splines, *sieve.interactions, treatment]
        gram = sum_gram(space, every, "Fitting the treatment")
        a, b = choose(gram, sieve, [always], treatment, nobs, PENALTY)
        if sieve.complete or b < len(sieve.interactions):
            break

    basis = gram.orthonormal([always, *sieve.candidate(a, b)])
    flat = gram.orthonormal([constant])
    rss, total = (float(gram.residual_products(fit, [treatment])[0, 0]) for fit in (basis, flat))
    if rss < EXACT_FIT * total:
        raise exact_treatment()
    coefficients = np.append(-gram.project(basis, [treatment])[0] @ basis.lower, 1)
    coefficients /= np.sqrt(rss / space.rows.nobs)

    def with_residual() -> tuple[Space, int]:
        effects = gram.level_effects
        if effects is not None:
            effects = coefficients @ effects[np.append(basis.columns, gram.columns([treatment]))]
        return space.derive([*basis.parts, treatment], coefficients, effects)

    continuous = bool(space.marginal(TREATMENT).shares.max() < ATOM)
    slopes = len(basis) - len(flat)
    if continuous and slopes:
        coefficients[:-1] -= _efficient_step(*with_residual(), basis)
    clustering = treatment_clustering(space, gram, flat, treatment, roles.active)
    space, residual = with_residual()

    unexplained, pvalue = rss / total, 1.0
    # With clusters, chance explains more of T: as much as if the basis had this many functions.
    chance = slopes * clustering.design_effect
    if slopes:
        left = max(space.effective_rows / clustering.design_effect - len(basis), 1)
        pvalue = float(special.fdtrc(slopes, left, max(1 / unexplained - 1, 0) * left / slopes))
    return space, TreatmentFit(
        residual=residual,
        scale=float(coefficients[-1]),
        rsquared=1 - unexplained,
        adjusted_rsquared=max(1 - unexplained * (nobs - 1) / max(nobs - 1 - chance, 1), 0),
        pvalue=pvalue,
        continuous=continuous,
        by_cluster=clustering.by_cluster,
    )


def _efficient_step(space: Space, residual: int, basis: Orthonormal) -> Floats:
    """One Newton step towards the fit that is efficient for V's own density.

    A confounder makes V far from Gaussian, where least squares is noisy, and noise in V blurs
    the confounder's trace.
    """
    v = space.marginal(residual)
    curves = v.even_spline(SCORE_KNOTS)
    score, information = density_score(v, curves)
    parts: list[Terms] = [Products.linear([space.coordinates.constant, residual]), curves]
    gram = sum_gram(space, [*basis.parts, *parts], "Refining the treatment's fit")
    step = basis.lower @ (gram.between(basis.parts, parts) @ score) / information
    return step @ basis.lower
