"""The treatment's effect, adjusted for the covariates in two ways.

The formula's model is least squares as written. The flexible one is Y = b T + g(X) + e, with g on a
basis chosen from the data: by partialling out for a dose, and by augmented weighting for two arms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from krcd._typing import Ints
from krcd.data.study import Study
from krcd.effects.arm_means import ArmMeans, fit_arms
from krcd.effects.censoring import Risks
from krcd.effects.crude_risk import crude_risks
from krcd.effects.effect import Effect, Partialled, pooled
from krcd.effects.flexible_basis import FlexibleBasis, flexible_basis
from krcd.effects.formula_fit import covariate_moments, fit_formula, with_restricted_time
from krcd.effects.measures.fitting import FlexibleFit, fit_measures
from krcd.effects.measures.measure import Measures
from krcd.effects.outcome import describe_outcome
from krcd.effects.partial_r2 import CovariateMoments
from krcd.effects.partialling import Scale, partial_out
from krcd.effects.propensity import Propensity
from krcd.engine.basis.space import TREATMENT, Space
from krcd.engine.basis.terms import Terms
from krcd.engine.covariance import Sampling
from krcd.engine.likelihood.predictors import sample_of
from krcd.engine.notes import naming
from krcd.engine.prepare import PreparedStudy, Screened
from krcd.errors import OptionError
from krcd.findings import named, option, phrase
from krcd.limits import MAX_ARMS
from krcd.rows.threads import single_threaded_blas


@dataclass(frozen=True)
class Adjustment:
    """Both models. `linear_moments` and `additive_moments` have an item for each imputation.

    Where flexible adjustment leaves nothing of T, the linear model stands in for it: `linear_only`.
    """

    flexible: Partialled
    linear: Partialled
    linear_moments: tuple[CovariateMoments, ...]
    additive_moments: tuple[CovariateMoments, ...]
    treatment: Scale
    outcome: Scale
    linear_treatment: Scale  # `treatment` is that of the flexible fit, which clips outliers
    linear_only: bool
    few_valued: bool
    redundant: frozenset[int]  # covariate columns that were left out as collinear
    measures: Measures | None = None

    def effect(self, alpha: float) -> Effect:
        own = self.flexible.at_level(alpha)
        return Effect(**vars(own), ols=self.linear.at_level(alpha))

    def renumbered(self, places: Ints) -> Adjustment:
        """With each covariate column at its place among another imputation's."""
        return replace(
            self,
            linear_moments=tuple(own.renumbered(places) for own in self.linear_moments),
            additive_moments=tuple(own.renumbered(places) for own in self.additive_moments),
            redundant=frozenset(places[list(self.redundant)].tolist()),
        )

    @classmethod
    def pooled(cls, parts: Sequence[Adjustment]) -> Adjustment:
        measures = [part.measures for part in parts if part.measures]
        return cls(
            pooled([part.flexible for part in parts]),
            pooled([part.linear for part in parts]),
            tuple(part.linear_moments[0] for part in parts),
            tuple(part.additive_moments[0] for part in parts),
            Scale.pooled([part.treatment for part in parts]),
            Scale.pooled([part.outcome for part in parts]),
            Scale.pooled([part.linear_treatment for part in parts]),
            any(part.linear_only for part in parts),
            any(part.few_valued for part in parts),
            frozenset.intersection(*(part.redundant for part in parts)),
            Measures.pooled(measures) if measures else None,
        )


class Adjusted(NamedTuple):
    """An adjustment, and what other outcomes on the same rows can reuse of its fit."""

    adjustment: Adjustment
    basis: FlexibleBasis | None
    propensity: Propensity | None


def adjust(
    sample: PreparedStudy, estimand: str = "overlap", horizon: float | None = None, **more: bool
) -> Adjustment:
    """`more` are options of `fit_adjustment`."""
    return fit_adjustment(sample, estimand, horizon, **more).adjustment


def fit_adjustment(
    sample: PreparedStudy,
    estimand: str = "overlap",
    horizon: float | None = None,
    *,
    measures: bool = False,
    curves: bool = True,
) -> Adjusted:
    """With `measures`, every measure that suits the study is fitted too, and any `curves`."""
    with single_threaded_blas(), naming(sample.study.labels):
        horizon = horizon if measures else None
        found, sampling = sample.screened, sample.prepared.sampling
        return _adjust(sample.study, found, sampling, estimand, horizon, measures, curves)


def _adjust(
    study: Study,
    found: Screened,
    sampling: Sampling,
    estimand: str,
    horizon: float | None,
    measures: bool,
    curves: bool,
) -> Adjusted:
    whole = found.whole
    risks = study.risks if horizon is not None and isinstance(study.risks, Risks) else None
    restricted = risks is not None and risks.time_is_lost
    space, also = with_restricted_time(found.space) if restricted else (found.space, [])
    chosen = flexible_basis(found._replace(space=space), also)
    formula = fit_formula(study, whole, sampling, restricted, chosen)
    _check_estimand(estimand, study, formula.treatment, whole)
    outcome = describe_outcome(whole, study.labels, formula.treatment, formula.outcome)
    if risks is not None and curves:
        crude = crude_risks(whole.rows, risks, whole.progress)
        outcome = replace(outcome, sums=outcome.sums | {"crude_risk": crude})
    scale, additive, flexible = formula.treatment, formula.moments, None
    events = outcome.scale  # which suits the restricted time too, as a share of the horizon

    def limited(fits: list[Partialled], mid_p: bool) -> list[Partialled]:
        return [events.limited(fit, formula.treatment, mid_p) if events else fit for fit in fits]

    # Least squares keeps its textbook interval where that holds, and another fit stands beside it.
    effects = limited(formula.effects, outcome.is_sparse or chosen is None)
    formula = formula._replace(effects=effects)
    if chosen is not None:
        # Fixed effects have no logistic propensity.
        values = None if study.effect_levels else scale.values
        space, outcomes = chosen.space, [chosen.lines.outcome, *also]
        needed = values or (measures and outcome.has_events)
        sample = sample_of(space.rows, space.summary, space.progress) if needed else None
        arms, overlap, names = list[ArmMeans](), None, study.labels.covariates
        if values:
            followed = risks if curves else None
            arms, overlap = fit_arms(
                chosen, outcomes, events, values, sample, sampling, estimand, names, followed
            )
            effects = [own.effect for own in arms]
        else:
            effects, scale = _partialled(chosen, outcomes, sampling)
            effects = limited(effects, True)
        flexible = FlexibleFit(
            chosen, sampling, effects, sample, arms[0] if arms else None, overlap
        )
        additive = covariate_moments(space, chosen.gram, chosen.lines, chosen.curves)
    if study.labels.case_control:  # whose odds ratio is a conditional likelihood's, with no weights
        effects = [replace(effects[0], negative_share=0.0, negative_total=0.0)]
    columns = range(len(whole.summary.every_skewness) - 2)
    adjustment = Adjustment(
        flexible=effects[0],
        linear=formula.effects[0],
        linear_moments=(formula.moments,),
        additive_moments=(additive,),
        treatment=scale,
        outcome=formula.outcome,
        linear_treatment=formula.treatment,
        linear_only=chosen is None,
        few_valued=not whole.continuous_treatment,
        redundant=frozenset(columns) - set(whole.summary.columns.tolist()),
        measures=fit_measures(study, outcome, formula, flexible, estimand, horizon)
        if measures
        else None,
    )
    return Adjusted(adjustment, chosen, flexible and flexible.arms and flexible.arms.propensity)


def _partialled(
    chosen: FlexibleBasis, outcomes: Sequence[Terms], sampling: Sampling
) -> tuple[list[Partialled], Scale]:
    space, lines, gram, basis, *_ = chosen
    fits = [partial_out(space, gram, basis, (lines.treatment, y), sampling, True) for y in outcomes]
    return [fit[0] for fit in fits], fits[0][1]


def adjust_study(
    study: Study, cov_type: str, progress: bool | None, estimand: str = "overlap", **more: Any
) -> Adjustment:
    """The effect alone. `more` are options of `adjust`."""
    return adjust(PreparedStudy(study, cov_type, progress), estimand, **more)


def _check_estimand(estimand: str, study: Study, treatment: Scale, space: Space) -> None:
    if estimand == "overlap":
        return
    asked, labels = option("estimand", estimand), study.labels
    if treatment.values is None:
        levels = f", or write its values as levels: {phrase('C', r='factor')}({labels.treatment})"
        few = len(space.marginal(TREATMENT).values) <= MAX_ARMS
        raise OptionError(
            f"{asked} compares two arms, and {labels.treatment!r} takes more values. Leave "
            f"{named('estimand')} out{levels * few}."
        )
    if labels.case_control:
        raise OptionError(
            f"{asked} needs risks, which a case-control study does not give. "
            f"Leave {named('estimand')} out."
        )
    if labels.absorbed:
        raise OptionError(
            f"{asked} cannot take fixed effects after |. Leave {named('estimand')} out. It weights "
            "rows by their chance of treatment, and in a panel the unit and the period often "
            "decide the treatment outright."
        )
