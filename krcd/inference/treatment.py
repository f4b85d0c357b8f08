"""V, the part of the treatment that the covariates leave unexplained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Floats
from krcd.basis.column_summary import exact_treatment
from krcd.basis.sieve import build_sieve
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Hinges, Products, Terms
from krcd.inference.gram import Gram, Orthonormal, sum_gram
from krcd.inference.screening import Roles
from krcd.inference.selection import choose

MOST_COLUMNS = 150
FIRST_SECTIONS = 15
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

    @property
    def predicted(self) -> bool:
        return self.pvalue < PREDICTED


def fit_treatment(space: Space, roles: Roles) -> tuple[Space, TreatmentFit]:
    """Regress T on the covariates, with a basis chosen from the data. The space gains V."""
    nobs = space.rows.nobs
    treatment = Products.linear([TREATMENT])
    always = Products.linear([space.coordinates.constant, *space.covariates])
    room = max(min(nobs / 8, MOST_COLUMNS) - len(always), min(12, (nobs - len(always)) / 4))
    for most_sections in (FIRST_SECTIONS, MOST_COLUMNS):
        sieve = build_sieve(
            space,
            hub=None,
            active=roles.active,
            leading=roles.leading,
            room=room,
            most_knots=9,
            most_sections=most_sections,
        )
        every = [always, *sieve.splines, *sieve.interactions, treatment]
        gram = sum_gram(space, every, "Fitting the treatment")
        a, b = choose(gram, sieve, [always], treatment, nobs, PENALTY)
        if sieve.complete or b < len(sieve.interactions):
            break

    basis = gram.orthonormal([always, *sieve.candidate(a, b)])
    fitted = gram.project(basis, [treatment])[0]
    total = float(gram.between([treatment], [treatment])[0, 0])
    rss = total - fitted @ fitted
    total -= fitted[0] ** 2
    if rss < EXACT_FIT * total:
        raise exact_treatment()
    coefficients = np.append(-fitted @ basis.lower, 1) / np.sqrt(rss / nobs)
    parts = [*basis.parts, treatment]
    continuous = bool(space.marginal(TREATMENT).shares.max() < ATOM)
    if continuous and len(basis) > 1:
        coefficients[:-1] -= _efficient_step(*space.derive(parts, coefficients), basis)
    space, residual = space.derive(parts, coefficients)

    pvalue = 1.0
    if len(basis) > 1:
        df = len(basis) - 1, max(space.summary.effective_rows - len(basis), 1)
        pvalue = float(special.fdtrc(*df, max(total - rss, 0) / df[0] / (rss / df[1])))
    unexplained = rss / total
    return space, TreatmentFit(
        residual=residual,
        scale=float(coefficients[-1]),
        rsquared=1 - unexplained,
        adjusted_rsquared=max(1 - unexplained * (nobs - 1) / (nobs - len(basis)), 0),
        pvalue=pvalue,
        continuous=continuous,
    )


def density_score(gram: Gram, constant: Terms, linear: Terms, curves: Hinges) -> Floats:
    """Coefficients of -f'/f, for V's density f, on (1, V, curves), by score matching.

    Integrating by parts turns the regression of the score on a basis into one of the basis' slopes.
    """
    parts = [constant, linear, curves]
    products = gram.between(parts, parts)
    slopes = np.concatenate([[0, products[0, 0]], gram.slopes[gram.columns([curves])]])
    return np.linalg.lstsq(products, slopes, rcond=1e-12)[0]


def _efficient_step(space: Space, residual: int, basis: Orthonormal) -> Floats:
    """One Newton step towards the fit that is efficient for V's own density.

    A confounder makes V far from Gaussian, where least squares is noisy, and noise in V blurs
    the confounder's trace.
    """
    constant = Products.linear([space.coordinates.constant])
    linear, curves = Products.linear([residual]), space.marginal(residual).even_spline(SCORE_KNOTS)
    parts: list[Terms] = [constant, linear, curves]
    gram = sum_gram(space, [*basis.parts, *parts], "Refining the treatment's fit", sloped=[curves])
    score = density_score(gram, constant, linear, curves)
    information = score @ gram.between(parts, parts) @ score / space.rows.nobs
    step = basis.lower @ (gram.between(basis.parts, parts) @ score) / information
    return step @ basis.lower
