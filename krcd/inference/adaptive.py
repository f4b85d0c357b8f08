"""The adaptive method, from a study's coordinates to its two tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krcd.algebra import mirrored
from krcd.basis.column_summary import exact_outcome
from krcd.basis.space import TREATMENT, Space
from krcd.basis.terms import Products
from krcd.inference.contrast import Contrast
from krcd.inference.directed import DirectedTest, Scores, directed_test
from krcd.inference.directions import Directions
from krcd.inference.final_passes import ResidualPass
from krcd.inference.landmarks import Landmarks
from krcd.inference.outcome import OutcomeBasis, choose_outcome_basis
from krcd.inference.sandwich import Sandwich
from krcd.inference.screening import screen
from krcd.inference.strength import Strength, measure_strength
from krcd.inference.trace import Trace, bin_edges, binned_trace
from krcd.inference.treatment import TreatmentFit, fit_treatment
from krcd.options import Options

# The split of alpha, fixed in advance. The z-scores seldom see what the directed test misses.
ALPHA_SHARES = {"krcd": 0.1, "directed": 0.9}
EXACT_FIT = 1e-11


@dataclass(frozen=True)
class Search:
    """The directed test, and what bears on reading it."""

    test: DirectedTest
    strength: Strength
    trace: Trace
    treatment: TreatmentFit
    rsquared: float
    capped: bool
    noisy_rows: float  # how many rows hold the residual variance, in effect


def run_adaptive(space: Space, options: Options) -> tuple[Contrast | None, Search]:
    """The contrast is None if the options name a kernel for it."""
    space, treatment, directions, outcome = choose_bases(space)
    rows, basis, gram = space.rows, outcome.basis, outcome.gram
    targets = (*directions.parts, outcome.outcome)
    fitted = gram.project(basis, targets)
    landmarks = Landmarks(space, outcome, options, fitted[-1])
    sandwich = Sandwich(options.cov_type, rows.nobs, len(basis), rows.n_groups, corrected=True)
    sums = ResidualPass(
        coordinates=space.coordinates,
        basis=basis,
        targets=targets,
        fitted=fitted,
        scaling=space.summary.scaling(options.standardize),
        weighted=landmarks.weighted,
        plain=landmarks.plain,
        sandwich=sandwich,
        binned_row=treatment.residual,
        edges=bin_edges(space.marginal(treatment.residual), rows.nobs),
    ).run(space)

    products, covariance = mirrored(sums.sandwich.plain), sandwich.covariance(sums.sandwich)
    rss = float(products[-1, -1])
    if rss < EXACT_FIT * rows.nobs:
        raise exact_outcome()
    noise = rss / (rows.nobs - len(basis))
    first, along = slice(len(landmarks.plain)), slice(len(landmarks.plain), len(covariance))
    scores = Scores(
        raw=gram.between(directions.parts, directions.parts),
        gram=products[along, along],
        with_residual=products[-1, along],
        covariance=covariance[along, along],
        noise=noise,
    )
    test = directed_test(directions.shapes(gram), scores, sandwich.df_resid)
    rejected = test.pvalue < ALPHA_SHARES["directed"] * options.alpha
    t_sign = np.sign(space.coordinates.scaling.factor[TREATMENT])
    mean_y = gram.between([directions.constant], [outcome.outcome])[0, 0] / rows.nobs
    total = gram.between([outcome.outcome], [outcome.outcome])[0, 0] - rows.nobs * mean_y**2
    search = Search(
        test=test,
        strength=measure_strength(test, rss, options.alpha, rejected),
        trace=binned_trace(sums.bins, test, space.summary.sd[-1], t_sign),
        treatment=treatment,
        rsquared=float(1 - rss / total),
        capped=outcome.capped,
        noisy_rows=rss**2 / sums.fourth_powers,
    )
    if options.kernel is not None:
        return None, search
    contrast = landmarks.contrast(
        products[-1, first],
        products[first, first],
        covariance[first, first],
        noise,
        sandwich.df_resid,
    )
    return contrast, search


def choose_bases(space: Space) -> tuple[Space, TreatmentFit, Directions, OutcomeBasis]:
    """Fit T on X, then choose the basis for Y. The space gains the coordinates that they use."""
    space, roles = screen(space)
    space, treatment = fit_treatment(space, roles)
    space, link = _with_linear_predictor(space)
    links = [link]
    if treatment.predicted and not treatment.continuous:
        # With few values of T, a function of V is in large part one of the propensity T - V.
        # That part is an innocent effect of the covariates.
        parts = [Products.linear([TREATMENT, treatment.residual])]
        weights = np.array([1, -1 / treatment.scale]) / np.sqrt(treatment.rsquared)
        space, propensity = space.derive(parts, weights)
        links.append(propensity)
    directions = Directions.of(space, treatment)
    outcome = choose_outcome_basis(space, roles, links, directions, treatment.continuous)
    return space, treatment, directions, outcome


def _with_linear_predictor(space: Space) -> tuple[Space, int]:
    correlation = space.summary.correlation
    coefficients = np.linalg.solve(correlation[:-1, :-1], correlation[:-1, -1])
    spread = np.sqrt(max(float(coefficients @ correlation[:-1, -1]), 1e-12))
    signs = np.sign(space.coordinates.scaling.factor)
    return space.derive([Products.linear(range(len(signs)))], coefficients * signs / spread)
