"""Adjust the effect for the covariates: linearly, and on a basis chosen from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krcd.detection.adaptive.treatment import DETERMINED, is_continuous
from krcd.effects.effect import Effect, Partialled, pooled
from krcd.effects.partial_r2 import CovariateMoments, twin_columns
from krcd.effects.partialling import Scale, partial_out
from krcd.engine.basis.column_summary import exact_outcome
from krcd.engine.basis.sieve import Roles, Sieve, build_sieve
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Hinges, Products, Terms, width
from krcd.engine.covariance import Sampling
from krcd.engine.gram import ADDS_TO_SPAN, INDEPENDENT, ROUND_OFF, Gram, sum_gram
from krcd.engine.prepare import Screened
from krcd.engine.selection.criteria import choose

MOST_COLUMNS = 350
FIRST_KERNEL = 35
ROWS_PER_COLUMN = 4
KNOTS, INDEX_KNOTS = 5, 6
MOST_SPLINES = 60
SLIGHT_BIAS = 0.5
# With this many rows, a covariate that the screen passed over needs no more than a square.
SHARP_SCREEN_FROM = 50_000


@dataclass(frozen=True)
class Adjustment:
    """Both models. `linear_moments` and `additive_moments` have an item for each imputation.

    Where flexible adjustment leaves nothing of T, the linear model `stands_in` for it.
    """

    flexible: Partialled
    linear: Partialled
    linear_moments: tuple[CovariateMoments, ...]
    additive_moments: tuple[CovariateMoments, ...]
    treatment: Scale
    outcome: Scale
    linear_treatment: Scale  # `treatment` is that of the flexible fit, which holds outliers in
    stands_in: bool
    few_valued: bool
    redundant: frozenset[int]  # covariate columns that were left out as collinear

    def effect(self, alpha: float) -> Effect:
        own = self.flexible.at_level(alpha)
        return Effect(own.estimate, own.std_err, own.df, alpha, self.linear.at_level(alpha))

    @classmethod
    def pooled(cls, parts: Sequence[Adjustment]) -> Adjustment:
        return cls(
            pooled([part.flexible for part in parts]),
            pooled([part.linear for part in parts]),
            tuple(part.linear_moments[0] for part in parts),
            tuple(part.additive_moments[0] for part in parts),
            Scale.pooled([part.treatment for part in parts]),
            Scale.pooled([part.outcome for part in parts]),
            Scale.pooled([part.linear_treatment for part in parts]),
            any(part.stands_in for part in parts),
            any(part.few_valued for part in parts),
            frozenset.intersection(*(part.redundant for part in parts)),
        )


def adjust(found: Screened, sampling: Sampling) -> Adjustment:
    whole = found.whole
    lines = _Lines(whole)
    gram = sum_gram(whole, lines.every, "Fitting a line")
    parts = [lines.constant, lines.covariates]
    basis = gram.orthonormal([*parts, lines.treatment], tolerance=ROUND_OFF)
    linear, treatment, outcome = partial_out(whole, gram, basis, lines.targets, sampling, False)
    moments = _moments(whole, gram, lines, [])
    fitted = _flexible(found, sampling)
    flexible, scale, additive = fitted or (linear, treatment, moments)
    columns = range(len(whole.summary.every_skewness) - 2)
    return Adjustment(
        flexible=flexible,
        linear=linear,
        linear_moments=(moments,),
        additive_moments=(additive,),
        treatment=scale,
        outcome=outcome,
        linear_treatment=treatment,
        stands_in=fitted is None,
        few_valued=not is_continuous(whole),
        redundant=frozenset(columns) - set(whole.summary.columns.tolist()),
    )


class _Lines:
    def __init__(self, space: Space) -> None:
        self.constant = Products.linear([space.coordinates.constant])
        self.covariates = Products.linear(space.covariates)
        self.treatment = Products.linear([TREATMENT])
        self.outcome = Products.linear([space.coordinates.outcome])
        self.targets = (self.treatment, self.outcome)
        self.every: list[Terms] = [self.constant, self.covariates, *self.targets]


def _flexible(
    found: Screened, sampling: Sampling
) -> tuple[Partialled, Scale, CovariateMoments] | None:
    """Bias is the product of what the basis misses of T and of Y, so it serves the harder one.

    None if the basis leaves as good as nothing of T.
    """
    space, roles = found.space, found.roles
    lines, nobs = _Lines(space), found.clustering.units or space.nobs
    always: list[Terms] = [lines.covariates, lines.constant]
    spare = nobs - width(always)
    space, indices = _with_indices(space) if spare > 60 else (space, [])
    curves = _curves(space, roles, spare)
    extra: list[Terms] = [
        *curves,
        Hinges.joined([space.marginal(row).even_spline(INDEX_KNOTS) for row in indices]),
    ]
    room = max(min(nobs / ROWS_PER_COLUMN, MOST_COLUMNS) - width(always), min(30, spare / 4))
    for most_kernel in (FIRST_KERNEL, MOST_COLUMNS):
        sieve = build_sieve(
            space, roles, hub=None, room=room, most_knots=17, most_kernel=most_kernel
        )
        every = [*lines.every, *extra, *sieve.splines, *sieve.interactions]
        gram = sum_gram(space, every, "Adjusting the effect")
        choices = [
            choose(gram, sieve, [*always, *extra, *given], target, nobs, 2)
            for given, target in (([], lines.treatment), ([lines.treatment], lines.outcome))
        ]
        a, b = np.max(choices, axis=0).tolist()
        if sieve.complete or b < len(sieve.interactions):
            break
        if _bias_removed(gram, [*always, *extra], sieve, lines, nobs) < SLIGHT_BIAS:
            break
    # One level more on each axis, since at AIC's choice the bias left is as large as the noise.
    richer = sieve.candidate(a + 1, b + 1)
    chosen = richer if width([*extra, *richer]) < spare / 2 else sieve.candidate(a, b)
    basis = gram.orthonormal([*always, *extra, *chosen, lines.treatment])
    if gram.columns([lines.treatment])[0] not in basis.columns or len(basis) > nobs - 2:
        return None
    linear = gram.residual_products(gram.orthonormal(always), [lines.treatment])[0, 0]
    left = gram.project(basis, [lines.treatment])[0, -1] ** 2
    if left < (ADDS_TO_SPAN if is_continuous(space) else DETERMINED) * linear:
        return None
    if gram.residual_products(basis, [lines.outcome])[0, 0] < ROUND_OFF * space.rows.nobs:
        raise exact_outcome()
    fit, scale, _ = partial_out(space, gram, basis, lines.targets, sampling, True)
    return fit, scale, _moments(space, gram, lines, curves)


def _bias_removed(gram: Gram, fixed: list[Terms], sieve: Sieve, lines: _Lines, nobs: int) -> float:
    """The most bias, in standard errors, that the sieve's last level can have removed.

    What lies beyond it is taken to be no larger.
    """
    product = float(nobs)
    for given, target in (([], lines.treatment), ([lines.treatment], lines.outcome)):
        left, ranks = gram.nested_fits(
            [*fixed, *given, *sieve.splines, *sieve.interactions], target
        )
        product *= max(left[-2] / left[-1] - 1 - (ranks[-1] - ranks[-2]) / nobs, 0)
    return product**0.5


def _curves(space: Space, roles: Roles, spare: int) -> list[Hinges | Products]:
    """A spline or a square of every covariate: many slight curves can add up to much bias."""
    ranked = [
        r for r in space.curved(dict.fromkeys([*roles.active, *space.inputs])) if r < space.link
    ]
    budget = max(spare, 0) // ROWS_PER_COLUMN
    splined = min(max((budget - len(ranked)) // (KNOTS - 3), 0), MOST_SPLINES)
    if spare > SHARP_SCREEN_FROM:
        splined = min(splined, sum(row in roles.active for row in ranked))
    return [
        Hinges.joined([space.marginal(row).even_spline(KNOTS) for row in ranked[:splined]]),
        Products.pairs((row, row) for row in ranked[splined:budget]),
    ]


def _with_indices(space: Space) -> tuple[Space, list[int]]:
    """The linear predictors of T and of Y from the covariates alone, for logit and log links."""
    rows = list(space.covariates)
    if len(rows) < 2:
        return space, []
    among, indices = space.correlation[np.ix_(rows, rows)], []
    for target in (TREATMENT, space.coordinates.outcome):
        coefficients = np.linalg.solve(among, space.correlation[rows, target])
        variance = coefficients @ space.correlation[rows, target]
        if variance > ROUND_OFF:
            space, row = space.derive([Products.linear(rows)], coefficients / np.sqrt(variance))
            indices.append(row)
    return space, indices


def _moments(
    space: Space, gram: Gram, lines: _Lines, curves: list[Hinges | Products]
) -> CovariateMoments:
    parts: list[Hinges | Products] = [lines.covariates, *curves]
    rows = [part.sources if isinstance(part, Hinges) else part.factors[:, 0] for part in parts]
    basis = gram.orthonormal(
        [lines.constant, *parts], tolerance=INDEPENDENT if curves else ROUND_OFF
    )
    kept = np.isin(gram.columns(parts), basis.columns)
    wanted = np.append(kept, [True, True])
    matrix = gram.residual_products(gram.orthonormal([lines.constant]), [*parts, *lines.targets])
    owners = space.summary.columns[np.concatenate(rows) - 1]
    return CovariateMoments(
        matrix=matrix[np.ix_(wanted, wanted)] / space.rows.nobs,
        owners=owners[kept],
        treatment_sd=1 / space.coordinates.scaling.factor[TREATMENT],
        outcome_sd=space.summary.sd[-1],
        twins=twin_columns(matrix, owners, np.flatnonzero(kept[: len(lines.covariates)])),
    )
