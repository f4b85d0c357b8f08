"""A binary treatment's two mean outcomes, by augmented inverse probability weighting (AIPW).

With a logistic propensity e, the estimand weights the covariates by h(e): 1 for the ATE, e for the
ATT, and e (1 - e) for overlap weights (Li, Morgan and Zaslavsky 2018). With g = h + h'(e) (T - e),
and m_a the outcome's regression in arm a,

    mean of arm a = sum(g m_a + [T = a] h / P(a | X) (Y - m_a)) / sum(g).

The log odds of e are truncated about the whole study's. One least squares fit gives both m_a.
For the ATE and the ATT it has products with T, shrunk by empirical Bayes. Given that shrinkage m is
linear in Y, so each mean is a weighted sum of the outcomes, as `curves.py` needs.

"riesz" is the mean square of the Riesz representer r = h (T / e - (1 - T) / (1 - e)) / mean(g). It
scales a confounder's bias (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis). Unless a few
weights dominate, it has the debiased form 2 mean(g h / (e (1 - e))) / mean(g)^2 - mean(r^2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from krcd._typing import Floats, Ints
from krcd.effects.censoring import Risks
from krcd.effects.curves import Curves, RowWeights, fit_curves
from krcd.effects.effect import Partialled
from krcd.effects.flexible_basis import FlexibleBasis
from krcd.effects.mid_p import ARMS, TwoMeans, event_sizes, possible_means
from krcd.effects.outcome import EventScale
from krcd.effects.overlap import Overlap, OverlapSums, describe_overlap, overlap_sums
from krcd.effects.propensity import FARTHEST_LOG_ODDS, Propensity, fit_propensity, treated_share
from krcd.effects.unidentified import Unidentified
from krcd.engine.basis.features import selected
from krcd.engine.basis.space import TREATMENT, Coordinates, Space
from krcd.engine.basis.terms import Eigenfunctions, Products, Terms, evaluate, evaluate_compactly
from krcd.engine.covariance import Sampling
from krcd.engine.estimates import Estimates
from krcd.engine.estimator import BlockScores
from krcd.engine.gram import ROUND_OFF, Gram, Orthonormal, sum_gram
from krcd.engine.residualiser import Residualiser
from krcd.engine.residuals import Residuals
from krcd.rows.blocks import Block, rows_per_block

# A row lacks overlap if its odds of treatment are this far from the whole study's: a factor of 50.
UNSUPPORTED_LOG_ODDS = 3.9
# The fewest events for each effective nonlinear function of the outcome's regression.
EVENTS_PER_NONLINEAR_FUNCTION = 2


class ArmMeans(NamedTuple):
    """`means` are the "reference" arm's and the "treated", in the outcome's units."""

    effect: Partialled
    means: Estimates
    curves: Curves | None = None
    propensity: Propensity | None = None


@dataclass(frozen=True, eq=False)
class _Crossed:
    """Functions of the covariates, times the treatment."""

    part: Terms

    def __len__(self) -> int:
        return len(self.part)

    def write(self, z: Floats, out: Floats) -> None:
        self.part.write(z, out)
        out *= z[TREATMENT]

    def take(self, positions: Ints) -> _Crossed:
        return _Crossed(self.part.take(positions))


@dataclass(frozen=True)
class _Weighting:
    estimand: str
    split: float  # between the treatment's two values
    gap: float  # between them, as a coordinate
    log_odds: float  # of treatment, in the whole study
    truncation: float  # no row's log odds are taken further from those
    with_treatment: tuple[Terms, ...]  # the last parts of the basis
    unidentified: Unidentified | None

    def __call__(self, block: Block, log_odds: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """e, h, g, and each arm's inverse weights [T = a] h / P(a | X)."""
        truncation = self.log_odds + self.truncation * np.array([-1, 1])
        e, treated = special.expit(log_odds.clip(*truncation)), block.t > self.split
        h, g = np.ones((2, len(e)))
        if self.estimand == "att":
            h, g = e, treated.astype(np.float64)
        elif self.estimand == "overlap":
            h, g = e * (1 - e), (treated - e) ** 2
        return e, h, g, np.array([~treated * h / (1 - e), treated * h / e])

    def differences(self, z: Floats) -> Floats:
        """What each function with the treatment in it gains from the reference to the other arm."""
        z = z.copy()
        z[TREATMENT] = self.gap
        gains = evaluate(self.with_treatment, z)
        if self.unidentified is not None:
            gains[1 : 1 + len(self.unidentified.slopes)] -= self.gap * self.unidentified(z)
        return gains


class _Totals(NamedTuple):
    population: float  # the sum of g
    weights: Floats  # of each arm
    outcomes: Floats  # by arm and outcome, weighted
    contrasts: Floats  # by function: the weighted treated arm's total, less the other's
    imbalance: Floats  # by arm and function: the population's total, less the weighted arm's
    riesz: Floats  # the sum of the weights' squares, and of its expectation given X
    unsupported: Floats
    overlap: OverlapSums
    differences: Floats  # the sums of products of `_Weighting.differences`


def fit_arms(
    chosen: FlexibleBasis,
    outcomes: Sequence[Terms],
    scale: EventScale | None,
    values: tuple[float, float],
    sample: Block | None,
    sampling: Sampling,
    estimand: str,
    names: Sequence[str],
    risks: Risks | None,
) -> tuple[list[ArmMeans], Overlap]:
    """For each of `outcomes`, which are coordinates on the scale of Y's. `values` are T's.

    With `risks`, the first gets its curves.
    """
    space, nobs = chosen.space, chosen.space.rows.nobs
    coordinates, split = space.coordinates, sum(values) / 2
    gap = (values[1] - values[0]) * coordinates.scaling.factor[TREATMENT]
    share = treated_share(chosen, values)
    gram, basis, unidentified = _basis(chosen, outcomes, estimand, nobs * min(share, 1 - share))
    propensity = fit_propensity(chosen, basis, split, share, sample)
    with_treatment = basis.parts[basis.parts.index(chosen.lines.treatment) :]
    # Inverse weights are held to Gruber and others' (2022) bound, which recedes as rows are added.
    bound = max(np.log(np.sqrt(nobs) * np.log(nobs) / 5), 2)
    truncation = FARTHEST_LOG_ODDS if estimand == "overlap" else bound
    weighting = _Weighting(
        estimand, split, gap, float(special.logit(share)), truncation, with_treatment, unidentified
    )
    totals = space.rows.total(
        partial(_totals, coordinates, basis, propensity, weighting, tuple(outcomes)),
        block_rows=rows_per_block(2 * len(basis) + 20),
        label="Weighting the arms",
        progress=space.progress,
    )
    arms = _Arms(space, gram, basis, propensity, weighting, totals, sampling)
    found = [
        arms.means(k, outcome, scale, values[1] - values[0], None if k else risks)
        for k, outcome in enumerate(outcomes)
    ]
    found[0] = found[0]._replace(propensity=Propensity.of(chosen, basis, propensity, share))
    unsupported = float(totals.unsupported[0] / totals.unsupported[1])
    return found, describe_overlap(totals.overlap, space, names, unsupported)


class _Arms(NamedTuple):
    space: Space
    gram: Gram
    basis: Orthonormal
    propensity: Floats
    weighting: _Weighting
    totals: _Totals
    sampling: Sampling

    def means(
        self,
        place: int,
        outcome: Terms,
        scale: EventScale | None,
        t_unit: float,
        risks: Risks | None,
    ) -> ArmMeans:
        """Of the outcome at this `place`."""
        space, gram, basis, propensity, weighting, totals, sampling = self
        nobs, population = space.rows.nobs, totals.population
        imbalance = totals.imbalance @ basis.lower.T
        plain, expected = totals.riesz * nobs / population**2
        # The debiased form is an expansion in the weights' error, and fails where a few dominate.
        debiased = bool(2 * expected - plain > plain / 2)
        projected = gram.project(basis, [outcome])[0]
        rss = max(gram.residual_products(basis, [outcome])[0, 0], ROUND_OFF * nobs)
        noise = rss / max(nobs - len(basis), 1)
        shrinkage = _shrinkage(basis, projected, noise, totals.differences / nobs)
        if scale is not None:
            _limit_to_events(shrinkage, basis, weighting.with_treatment[0], scale.events)
        fitted = projected @ shrinkage
        reference, treated = (totals.outcomes[:, place] + imbalance @ fitted) / population
        figures = {
            "effect": treated - reference,
            "reference": reference,
            "noise": (rss + ((projected - fitted) ** 2).sum()) / nobs,
            "riesz": 2 * expected - plain if debiased else plain,
        }
        model = Residualiser.of(
            *(space, gram, basis, [outcome], fitted[None], sampling),
            flexible=True,
            df_model=float(shrinkage.trace()),
        )
        weight_fits, mean_g = np.vstack([propensity, imbalance @ shrinkage]), population / nobs
        # Under constant noise, a weighted sum's variance is that noise times the weights' squares.
        classical = sampling.cov_type == "nonrobust" and weighting.estimand == "overlap"
        classical, added = classical and scale is None, weight_fits[2] - weight_fits[1]
        squares = totals.riesz[0] + added @ (2 * basis.lower @ totals.contrasts + added)
        constant = np.array([[figures["noise"] * nobs * squares / population**2]])
        inference = model.infer(
            figures,
            partial(_scores, model.residuals, weight_fits, weighting, figures, mean_g, debiased),
            np.diag([population, population, nobs, nobs]),
            width=20,
            classical=constant if classical else None,
        )
        y_unit, shift = space.summary.sd[-1], space.summary.mean[-1]
        means = inference.estimates.derived(
            reference=lambda at: shift + y_unit * at["reference"],
            treated=lambda at: shift + y_unit * (at["reference"] + at["effect"]),
        )
        estimates = inference.estimates.derived(
            effect=lambda at: at["effect"] * y_unit / t_unit,
            noise=lambda at: at["noise"] * y_unit**2,
            spread=lambda at: t_unit**2 / at["riesz"],
        )
        two, curves = None, None
        if scale is not None:
            weighted = shift + y_unit * totals.outcomes[:, place] / totals.weights
            two = _as_events(means, weighted, inference.sums / population**2, scale, t_unit)
            means = replace(means, values=scale.origin + scale.step * two.estimates.values)
            estimates.values[0] = (means["treated"] - means["reference"]) / t_unit
        if risks is not None and two is not None:
            weigh = partial(
                _row_weights, space.coordinates, basis, weighting, weight_fits @ basis.lower
            )
            fit = basis.lower.T @ shrinkage @ basis.lower
            curves = fit_curves(risks, space, weigh, fit, model.sandwich, two)
        effect = Partialled(
            estimates,
            rows_left=model.sandwich.rows_left,
            rows=nobs,
            classical=classical,
            outcome_level=float(means.values.mean()),
            units=inference.units,
            one_way=inference.one_way,
            means=two,
            arm_gap=t_unit,
            largest=scale.step / t_unit if scale and scale.bounded else np.inf,
        )
        return ArmMeans(effect, means, curves)


def _as_events(
    means: Estimates, weighted: Floats, event_weights: Floats, scale: EventScale, t_unit: float
) -> TwoMeans:
    """As risks or rates. `weighted` are the means before the outcome's fit corrects them."""
    origin, step, bounded, _ = scale
    fitted, plain = ((levels - origin) / step for levels in (means.values, weighted))
    values = possible_means(fitted, plain, event_weights, bounded)
    # An arm whose outcomes are all alike has residuals only from the fit that the arms share.
    varies = (values > 0) & ((values < 1) | (not bounded))
    covariance = means.covariance * np.outer(varies, varies) / step**2
    found = Estimates(ARMS, values, covariance, means.df)
    return TwoMeans(found, event_weights, bounded, step / t_unit)


def _basis(
    chosen: FlexibleBasis, outcomes: Sequence[Terms], estimand: str, smaller_arm: float
) -> tuple[Gram, Orthonormal, Unidentified | None]:
    """Overlap weights average a varying effect by themselves. The others need it fitted."""
    lines, gram = chosen.lines, chosen.gram
    parts: list[Terms] = [lines.constant, lines.covariates, *chosen.nonlinear, lines.treatment]
    basis = gram.orthonormal(parts)
    room = min(smaller_arm, (chosen.space.nobs - len(chosen.basis)) / 2)
    modifiers = basis.parts[1:-1]
    if chosen.space.linear_only and isinstance(modifiers[0], Products):
        varied = np.isin(modifiers[0].factors[:, 0], list(chosen.space.linear_only), invert=True)
        modifiers = (modifiers[0].take(np.flatnonzero(varied)), *modifiers[1:])
    modifiers = modifiers[: np.count_nonzero(np.cumsum(list(map(len, modifiers))) < room)]
    if estimand == "overlap" or not modifiers:
        return gram, basis, None
    # As products these enter before any curve, so that no coding decides which stands for another.
    covariates = modifiers[0]
    assert isinstance(covariates, Products)
    slopes = Products.pairs((TREATMENT, row) for row in covariates.factors[:, 0])
    parts += [slopes, *map(_Crossed, modifiers[1:])]
    gram = sum_gram(chosen.space, [*parts, covariates, *outcomes], "Letting the effect vary")
    basis = gram.orthonormal(parts)
    return gram, basis, Unidentified.of(gram, basis, lines.constant, covariates, slopes)


def _shrinkage(basis: Orthonormal, projected: Floats, noise: float, differences: Floats) -> Floats:
    """The matrix from least squares coefficients to shrunken ones. It shrinks products with T.

    It shrinks the kernel's eigenfunctions too, by James and Stein's rule. A steep propensity needs
    many of those, and where the outcome does not, they would only put weight outside the overlap.
    """
    shrinkage, start = np.eye(len(basis)), 0
    to_differences = basis.lower[:, -len(differences) :]
    for part in basis.parts:
        own, start = slice(start, start + len(part)), start + len(part)
        if isinstance(part, Eigenfunctions):
            shrinkage[own, own] *= max(1 - len(part) * noise / (projected[own] ** 2).sum(), 0)
        elif own.start > len(basis) - len(differences):  # it comes after T
            effects = to_differences[own] @ differences @ to_differences[own].T
            shrinkage[own, own] = _ridge(effects, projected[own], noise)
    return shrinkage


def _limit_to_events(
    shrinkage: Floats, basis: Orthonormal, treatment: Terms, events: float
) -> None:
    """Shrink what is not linear until the events can support it.

    Else a curve fits single events, which then count in both arms and leave no residual.
    """
    linear = [k < 2 or part is treatment for k, part in enumerate(basis.parts)]
    curved = ~np.repeat(linear, list(map(len, basis.parts)))
    used = EVENTS_PER_NONLINEAR_FUNCTION * shrinkage.diagonal()[curved].sum()
    shrinkage[np.ix_(curved, curved)] *= events / max(used, events)


def _ridge(effects: Floats, projected: Floats, noise: float) -> Floats:
    """Empirical Bayes, under a prior on the mean square of the effects, which `effects` measures.

    A curve that is slight on the rows of one arm can be huge where that arm has none, and is then
    shrunk away. Where the arms overlap evenly this is James and Stein's rule.
    """
    squares, directions = np.linalg.eigh(effects)
    support = 1 / np.maximum(squares, ROUND_OFF)
    excess = (projected @ directions) ** 2 - noise
    prior = support * np.clip(support @ excess / (support @ support), 0, 1 / len(support))
    return directions * (prior / (prior + noise)) @ directions.T


def _totals(
    coordinates: Coordinates,
    basis: Orthonormal,
    propensity: Floats,
    weighting: _Weighting,
    outcomes: tuple[Terms, ...],
    block: Block,
) -> _Totals:
    z = coordinates.compactly(block)
    w = np.ones(len(block)) if block.weights is None else block.weights / coordinates.mean_weight
    features, treated = evaluate_compactly(basis.parts, z), block.t > weighting.split
    log_odds = propensity @ basis.lower @ features
    e, h, g, arms = weighting(block, log_odds)
    imbalance, differences = (features @ (w * (g - arms)).T).T, weighting.differences(z)
    imbalance[:, -len(differences) :] += w * g * [-1.0 * treated, ~treated] @ differences.T
    beyond = log_odds - weighting.log_odds
    outside = (beyond if weighting.estimand == "att" else abs(beyond)) > UNSUPPORTED_LOG_ODDS
    weights = w * np.vstack([~treated, treated, arms])
    written = (
        z
        if coordinates.scaling.mixed is None
        else replace(coordinates.scaling, mixed=None).compactly(block)
    )
    return _Totals(
        float(w @ g),
        weights[2:].sum(axis=1),
        weights[2:] @ evaluate(outcomes, z).T,
        features @ (weights[3] - weights[2]),
        imbalance,
        np.array([w @ arms.sum(axis=0) ** 2, w @ (g * h / (e * (1 - e)))]),
        np.array([w @ (h * outside), w @ h]),
        overlap_sums(selected(written, slice(1, coordinates.outcome)), e, weights),
        w * differences @ differences.T,
    )


def _scores(
    residuals: Residuals,
    weight_fits: Floats,
    weighting: _Weighting,
    figures: dict[str, float],
    mean_g: float,
    debiased: bool,
    block: Block,
) -> BlockScores:
    """The influence functions of the effect, the reference mean, the noise and "riesz".

    `weight_fits` are coefficients on the basis: of the log odds, and of what the outcome's fit adds
    to each arm's weights.
    """
    fit = residuals(block)
    root = np.ones(len(block)) if fit.root_weights is None else fit.root_weights
    log_odds, *added = (
        (weight_fits if fit.lower is None else weight_fits @ fit.lower) @ fit.basis / root
    )
    e, h, g, arms = weighting(block, log_odds)
    differences = weighting.differences(fit.z)
    effect = residuals.coefficients[0, -len(differences) :] @ differences
    error = fit.residuals[0] / root
    untreated = fit.targets[0] - error - (block.t > weighting.split) * effect
    squares = arms.sum(axis=0) ** 2
    riesz = (2 * g * h / (e * (1 - e)) - squares if debiased else squares) / mean_g**2
    scores = root**2 * [
        g * (effect - figures["effect"]),
        g * (untreated - figures["reference"]),
        error**2 - figures["noise"],
        riesz - figures["riesz"] * (2 * g / mean_g - 1),
    ]
    reference, treated = (arms + added) * root
    event_weights = (np.array([reference, treated]) ** 2 * root**2 * event_sizes(block)).sum(axis=1)
    return BlockScores(scores, fit, np.array([treated - reference, reference]), event_weights)


def _row_weights(
    coordinates: Coordinates,
    basis: Orthonormal,
    weighting: _Weighting,
    weight_fits: Floats,
    block: Block,
) -> RowWeights:
    """`weight_fits` are as in `_scores`, but on the basis' own functions."""
    z = coordinates.compactly(block)
    w = np.ones(len(block)) if block.weights is None else block.weights / coordinates.mean_weight
    features, treated = (
        evaluate_compactly(basis.parts, z),
        np.where(block.t > weighting.split, 1.0, 0.0),
    )
    log_odds, *added = weight_fits @ features
    _, _, g, arms = weighting(block, log_odds)
    return RowWeights(w, g, arms, arms + added, features, weighting.differences(z), treated)
