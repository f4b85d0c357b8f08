"""The adaptive method: robust score tests of m = 0 in E[Y | T, X] = g(T, X) + m(V).

1. V = T - E[T | X], by series regression (`treatment.py`).
2. S, the linear smoother that fits g on a basis in T and X (`outcome.py`).
3. For functions D of V, the scores U = D'(I - S)Y. With R = (I - S)D and e = (I - S)Y, their
   covariance is the sandwich sum_i e_i^2 R_i R_i', or its clustered form (`final_pass.py`).
4. Gaussian bumps in V give the z table (`z_table.py`), and splines in V give the directed test
   (`directed.py`). A weighted Bonferroni rule, `ALPHA_SHARES`, combines the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krcd.detection.adaptive.directed import DirectedTest, Scores, directed_test
from krcd.detection.adaptive.directions import Directions
from krcd.detection.adaptive.final_pass import FinalPass
from krcd.detection.adaptive.outcome import OutcomeBasis, choose_outcome_basis
from krcd.detection.adaptive.propensity import Propensity, with_propensity
from krcd.detection.adaptive.strength import Strength, measure_strength
from krcd.detection.adaptive.trace import Trace, bin_edges, binned_trace
from krcd.detection.adaptive.treatment import TreatmentFit, fit_treatment
from krcd.detection.adaptive.z_table import bumps_along, z_table
from krcd.detection.z_scores import ZScores
from krcd.engine.algebra import definite_inverse, mirrored
from krcd.engine.basis.column_summary import COLLINEAR_VARIANCE, exact_outcome
from krcd.engine.basis.sieve import Roles
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Bumps, Terms
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.prepare import Screened
from krcd.engine.residuals import Residuals
from krcd.options import Options

# The split of alpha, fixed in advance. The z-scores seldom see what the directed test misses.
ALPHA_SHARES = {"krcd": 0.1, "directed": 0.9}
# The squared distance of a subsampled fit from least squares, as a share of its sampling variance.
# Past this, the fit takes another step. The usual share is about a tenth.
MAX_SUBSAMPLE_ERROR = 0.3
# A step usually divides that by a hundred. Under this, the sample is unfit and all rows are used.
MIN_CONTRACTION = 4


@dataclass(frozen=True)
class TraceFit:
    """The directed test, and what bears on reading it."""

    test: DirectedTest
    strength: Strength
    trace: Trace
    treatment: TreatmentFit
    rsquared: float
    capped: bool  # the outcome's basis reached its limit on size
    noisy_rows: float  # (sum e^2)^2 / sum e^4: the effective rows behind the residual variance
    dispersion: float = 1.0  # of a few-valued treatment's effect over the covariates
    overlap: float | None = None  # the effective share of rows at which it varies
    sole_predictor: bool = False  # a binary treatment's propensity follows one covariate alone


class Bases(NamedTuple):
    """`space` has gained the coordinates that the others use."""

    space: Space
    roles: Roles
    treatment: TreatmentFit
    propensity: Propensity
    directions: Directions
    bumps: Bumps
    outcome: OutcomeBasis


def choose_bases(found: Screened) -> Bases:
    """Fit T on X, then choose the basis for Y."""
    roles = found.roles
    space, treatment = fit_treatment(found.space, roles, found.clustering)
    space, propensity = with_propensity(space, treatment, roles.leading)
    directions = Directions.of(space, treatment, propensity)
    bumps = bumps_along(space.marginal(treatment.residual))
    outcome = choose_outcome_basis(space, roles, treatment, propensity, directions, bumps)
    return Bases(space, roles, treatment, propensity, directions, bumps, outcome)


def run_adaptive(bases: Bases, options: Options, sampling: Sampling) -> tuple[ZScores, TraceFit]:
    space, _, treatment, propensity, directions, bumps, outcome = bases
    basis, gram = outcome.basis, outcome.gram
    targets: tuple[Terms, ...] = (bumps, *directions.parts, outcome.outcome)
    projected = gram.project(basis, targets)
    sandwich = Sandwich(sampling, float(np.trace(outcome.smoother)), corrected=True)
    edges = bin_edges(space.marginal(treatment.residual), space.rows.nobs)
    before = np.inf
    while True:
        fitted = projected @ outcome.smoother
        if options.ridge and options.kernel is None:
            penalty = options.ridge * basis.lower @ basis.lower.T
            fitted[: len(bumps)] = fitted[: len(bumps)] @ definite_inverse(
                np.eye(len(basis)) + penalty
            )
        residuals = Residuals.of(space, gram, basis, targets, fitted=fitted)
        sums = FinalPass(
            residuals, len(bumps), sandwich, treatment.residual, edges, outcome.sampled
        ).run(space)
        products = mirrored(sums.products)
        rss = float(products[-1, -1])
        if rss < COLLINEAR_VARIANCE * space.rows.nobs:
            raise exact_outcome()
        noise = rss / sandwich.rows_left
        if sums.normal is None:
            break
        # The pass gave the exact gradient, and the basis is orthonormal under the sampled Gram
        # matrix. So this is a Newton step towards least squares, preconditioned by that matrix.
        gradient = sums.normal if residuals.orthonormal else basis.lower @ sums.normal
        step = gradient - (projected - fitted)[-1]
        if (error := step @ step / (len(basis) * noise)) < MAX_SUBSAMPLE_ERROR:
            break
        if not error < before / MIN_CONTRACTION:
            exact = choose_outcome_basis(replace(space, part=None), *bases[1:-1])
            return run_adaptive(bases._replace(outcome=exact), options, sampling)
        projected[-1] += step
        before = error

    # S is no projection, so U = R'Y = R'e + R'SY. The pass gives the first, and this the second.
    with_fit = (projected - fitted)[:-1] @ fitted[-1]
    df = sandwich.df_resid(sums.sandwich)
    covariance = products[:-1, :-1] * noise
    if sampling.cov_type != "nonrobust":
        covariance = sandwich.covariance(
            sums.sandwich, None if residuals.orthonormal else basis.lower
        )

    def scores(parts: Sequence[Terms], own: slice) -> Scores:
        with_residual = (products[-1, :-1] + with_fit)[own]
        raw, left = gram.between(parts, parts), products[:-1, :-1][own, own]
        return Scores(raw, left, with_residual, covariance[own, own], noise, outcome.dispersion)

    test = directed_test(directions.shapes, scores(directions.parts, np.s_[len(bumps) :]), df)
    rejected = test.pvalue < ALPHA_SHARES["directed"] * options.alpha
    v_per_t = treatment.scale * space.coordinates.scaling.factor[TREATMENT]
    # The Gram matrix may rest on a sample, unless there are fixed effects.
    total = sums.outcome[2] - sums.outcome[0] ** 2 / space.rows.nobs
    search = TraceFit(
        test=test,
        strength=measure_strength(test, rss, options.alpha, rejected),
        trace=binned_trace(sums.bins, test, space.summary.sd[-1], v_per_t),
        treatment=treatment,
        rsquared=1 - rss / (outcome.total if space.absorption else float(total)),
        capped=outcome.capped,
        noisy_rows=rss**2 / sums.fourth_powers,
        dispersion=outcome.dispersion,
        overlap=propensity.overlap,
        sole_predictor=propensity.sole is not None,
    )
    of_bumps = scores([bumps], np.s_[: len(bumps)])
    if propensity.sole is not None or treatment.determined or not space.covariates:
        # m is then not identified: any function of V is also a plausible g(T, X).
        of_bumps = of_bumps._replace(gram=0 * of_bumps.gram, with_residual=np.zeros(len(bumps)))
    table = z_table(space, v_per_t, options.n_basis, of_bumps, sums.moments, df, len(basis))
    return table, search
