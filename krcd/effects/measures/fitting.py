"""Every measure that suits the outcome: from the formula, and with flexible adjustment.

    difference    E[Y(1)] - E[Y(0)], or a slope, as `adjustment.py` found it
    RMST          the same for min(time, horizon): the restricted mean survival time
    RMTL          with competing events, the same for the time lost to this one by the horizon
    ratios        exp(b) in the likelihoods of `ratios.py`

For two arms, the flexible risk ratio is instead that of their adjusted risks, and so is marginal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krcd.data.study import Labels, Study
from krcd.effects.arm_means import ArmMeans
from krcd.effects.effect import Partialled
from krcd.effects.flexible_basis import FlexibleBasis
from krcd.effects.formula_fit import FormulaFit
from krcd.effects.measures import doubts
from krcd.effects.measures.hazard import for_several_rows, hazard_models, is_split
from krcd.effects.measures.measure import RATIOS, Measure, Measures
from krcd.effects.measures.ratios import Model, fit_ratio
from krcd.effects.mid_p import TwoMeans
from krcd.effects.outcome import Outcome
from krcd.effects.overlap import Overlap
from krcd.engine.basis.space import Space
from krcd.engine.covariance import Sampling
from krcd.engine.likelihood.predictors import Predictors, sample_of
from krcd.errors import OptionError
from krcd.findings import Finding, named, of_kind
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows

# A robust variance from fewer residuals than this says little.
FEWEST_ROWS_LEFT = 20


class FlexibleFit(NamedTuple):
    """`effects` are on the outcome and, if there is one, on the restricted time."""

    chosen: FlexibleBasis
    sampling: Sampling
    effects: list[Partialled]
    sample: Block | None = None
    arms: ArmMeans | None = None
    overlap: Overlap | None = None


def fit_measures(
    study: Study,
    outcome: Outcome,
    formula: FormulaFit,
    flexible: FlexibleFit | None,
    estimand: str,
    horizon: float | None,
) -> Measures:
    labels, notes = study.labels, list(doubts.of_outcome(outcome, study.labels))
    rows, restricted_sd = list[Measure](), None
    if outcome.kind != "case_control":
        rows += _differences(outcome, formula, flexible, horizon)
    if horizon is not None and formula.effects[1:]:
        # Beside a term such as T:X, the formula's coefficient is no typical effect.
        own = (flexible if flexible and study.written else formula).effects[1]
        spread = own.noise + own.estimate**2 * formula.treatment.sd**2
        restricted_sd = horizon * math.sqrt(spread)
    if flexible is not None and flexible.effects[0].rows_left < FEWEST_ROWS_LEFT:
        notes += [doubts.too_small()] * outcome.has_events
        flexible = None
    several_rows = is_split(study)
    names = ("hazard_ratio",) if several_rows else RATIOS[outcome.kind]
    if labels.absorbed and names and outcome.kind != "case_control":
        notes.append(doubts.fixed_effects(outcome, labels))
        names = ()
    if names and labels.absorbed and study.effect_levels[0] < doubts.FEW_SETS:
        notes.append(doubts.few_sets(labels, study.effect_levels[0]))
    for found in _ratios(names, study, outcome, formula, flexible):
        if isinstance(found, Measure):
            rows.append(found)
        else:
            notes.append(found)
    overlap, arms = (flexible.overlap, flexible.arms) if flexible else (None, None)
    notes += doubts.of_overlap(overlap, outcome, labels, estimand)
    order = [*names[:1], "difference", *names[1:], "rmst_difference", "rmtl_difference"]
    rows.sort(key=lambda row: (order.index(row.name), row.model))
    measures = Measures(
        outcome,
        tuple(rows),
        _lead([row.name for row in rows], labels, outcome),
        overlap,
        arms.means if arms else None,
        restricted_sd,
        tuple(dict.fromkeys(notes)),
        arms.curves if arms else None,
    )
    return for_several_rows(measures, study) if several_rows else measures


def _lead(names: Sequence[str], labels: Labels, outcome: Outcome) -> str:
    """That of the model that the user named, and else the field's. A guess leads with no ratio."""
    wanted = {"binomial": "odds_ratio", "gaussian": "difference"}.get(labels.family or "", "")
    if labels.fitted and labels.fitted.link == "log" and outcome.kind == "binary":
        wanted = "risk_ratio"
    if outcome.kind == "count" and labels.family is None:
        wanted = "difference"
    return wanted if wanted in names else next(iter(names), "difference")


def _differences(
    outcome: Outcome, formula: FormulaFit, flexible: FlexibleFit | None, horizon: float | None
) -> Iterator[Measure]:
    units = {"difference": 1.0}
    if horizon is not None:
        # A competing event ends the time lived too, so the measure is the time lost to this one.
        units |= (
            {"rmtl_difference": -horizon} if outcome.competing else {"rmst_difference": horizon}
        )
    for model, own in (("formula", formula), ("flexible", flexible)):
        for (name, unit), fit in zip(units.items(), own.effects if own else (), strict=False):
            found = fit.estimates.only("effect").scaled(np.array([unit]))
            of_means = unit * fit.means.unit if fit.means else None
            yield Measure(name, model, found, fit.means, of_means, abs(unit) * fit.largest)


def _ratios(
    names: Sequence[str],
    study: Study,
    outcome: Outcome,
    formula: FormulaFit,
    flexible: FlexibleFit | None,
) -> Iterator[Measure | Finding]:
    """The measures, and notes on them."""
    if not names:
        return
    labels = study.labels
    matched, kind = bool(labels.absorbed), formula.sampling.cov_type
    if matched and labels.weights:
        raise OptionError(
            "The conditional likelihood of matched sets takes no sampling weights. "
            f"Leave out {named('weights')}."
        )
    robust = labels.weights or of_kind(labels.notes, "model_errors")
    own_errors = kind == "nonrobust" or labels.default_groups or (kind == "HC2" and not robust)
    pair = formula.treatment.values
    dose_step = formula.treatment.sd if pair is None else pair[1] - pair[0]

    def model(
        space: Space, sampling: Sampling, predictors: Predictors, sample: Block | None
    ) -> Model:
        rows = space.rows
        if sample is not None and len(sample) == rows.nobs:
            rows = MemoryRows(sample, rows.n_groups)
        options = matched, own_errors, dose_step, space.progress
        return Model(predictors, rows, sample, sampling, False, *options)

    space, sample = formula.space, flexible.sample if flexible else None
    if flexible is None or flexible.chosen.space.rows is not space.rows:
        sample = sample_of(space.rows, space.summary, space.progress)
    shared = [model(space, formula.sampling, Predictors.linear(space.summary), sample)]
    if flexible is not None:
        chosen = flexible.chosen
        found = model(chosen.space, flexible.sampling, chosen.predictors(), flexible.sample)
        shared.append(found._replace(flexible=True))
    for name in names:
        models = shared
        if name == "hazard_ratio":
            models = hazard_models(study, shared[0], FEWEST_ROWS_LEFT)
        if not models or (matched and not isinstance(models[0].rows, MemoryRows)):
            yield doubts.needs_memory(name)
            continue
        written = fit_ratio(name, models[0], outcome)
        yield Measure(name, "formula", written.estimates, _formula_means(name, outcome, formula))
        yield from doubts.of_ratio(name, written, own_errors and not matched)
        if len(models) < 2:
            continue
        means = flexible.effects[0].means if flexible else None
        if name == "risk_ratio" and flexible and flexible.arms and means:
            yield Measure.ratio_of(name, means, 1 / dose_step)
            yield from [doubts.empty_arm()] * (not means.interval("ratio").is_finite)
            continue
        own = fit_ratio(name, models[1], outcome, written.separated)
        if pair or name == "hazard_ratio":
            means = outcome.counts(bounded=name in ("risk_ratio", "odds_ratio"))
        yield Measure(name, "flexible", own.estimates, None if own.separated else means)


def _formula_means(name: str, outcome: Outcome, formula: FormulaFit) -> TwoMeans | None:
    """A Poisson fit's robust variance vanishes in an arm where nearly all have the event."""
    nearly_all = outcome.is_sparse and outcome.min_nonevents < outcome.min_events
    if name != "risk_ratio" or not nearly_all or outcome.scale is None:
        return None
    return outcome.scale.sides(formula.effects[0])
