"""From a fit to its sensitivity analysis: check the options, and measure the benchmarks."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.data.study import Labels, Study
from krcd.effects.adjustment import Adjustment, adjust_study
from krcd.effects.effect import Partialled, pooled
from krcd.effects.partial_r2 import CovariateMoments
from krcd.effects.sensitivity.bias import multiple_of
from krcd.effects.sensitivity.covariates import Units, chosen_covariates, hiding, named_groups
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.effects.sensitivity.oster import Oster, oster_from
from krcd.effects.sensitivity.ranking import (
    bias_factors,
    fitted_units,
    in_moments,
    in_order,
    near_duplicates,
    on_flexible_basis,
)
from krcd.effects.sensitivity.ratio import MOST_HIDDEN, ratio_sensitivity
from krcd.errors import OptionError
from krcd.findings import Finding, named, option, phrase
from krcd.options import Options, check_choice
from krcd.progress import progress_bar

MODELS = ("flexible", "linear")
MOST_MULTIPLES = 100
MULTIPLES = (1, 2, 3)  # this very tuple, as a default, gives way to smaller ones where it must
# Ranking on the basis is rough, so a covariate with this share of the first's bias is refitted too.
CONTENDING = 0.6


def analyse(
    adjustment: Adjustment,
    labels: Labels,
    options: Options,
    studies: Sequence[Study],
    *,
    nobs: int,
    fit_id: str,
    earlier: bool,
    benchmarks: Any = None,
    multiples: Any = MULTIPLES,
    model: str = "flexible",
    reduce: bool = True,
    r_max: float | None = None,
    rho: float = 1.0,
    progress: bool | None = False,
) -> SensitivityFigures:
    """`studies` has one for each imputation, and none if the rows were removed.

    An `earlier` release made the `adjustment`.
    """
    model = check_choice("model", model, MODELS)
    chosen = multiples is not None and multiples is not MULTIPLES
    multiples = _multiples(multiples if chosen else MULTIPLES)
    if isinstance(rho, bool) or not (isinstance(rho, Real) and 0 < abs(float(rho)) <= 1):
        raise OptionError(
            f"{named('rho')} must be a correlation from -1 to 1 other than 0, not {rho!r}."
        )
    if not isinstance(reduce, bool | np.bool_):
        either = phrase("True or False", r="TRUE or FALSE")
        raise OptionError(f"{named('reduce')} must be {either}, not {reduce!r}.")
    notes = list(labels.notes)  # the sign, for one, depends on which level is coded 1
    if adjustment.linear_only and model != "linear":
        model = "linear"
        notes.append(
            f"Flexible adjustment leaves nothing of {labels.treatment}: the model is linear."
        )
    linear, twins = model == "linear", adjustment.additive_moments[0].twins
    if r_max is not None and not (linear and isinstance(r_max, Real) and 0 < float(r_max) <= 1):
        raise OptionError(
            f"{option('r_max', r_max)} must be an R-squared from 0 to 1, and is for Oster's delta, "
            f"which needs {option('model', 'linear')}."
        )
    moments = adjustment.linear_moments if linear else adjustment.additive_moments
    members = None if benchmarks is None else named_groups(benchmarks, "benchmarks")
    units = chosen_covariates(labels, members, "benchmarks", twins, whole=not linear)
    if members and (idle := sorted(units.keys() - fitted_units(moments, units))):
        raise OptionError(
            f"The benchmark {idle[0]!r} was left out of the fit, as constant, collinear or "
            "absorbed, so it has no strength of its own. Name another covariate."
        )
    refits, hidden = () if linear else studies, units
    if members is None:
        hidden, units = _contenders(moments, fitted_units(moments, units), labels, options, refits)
    strengths = in_moments(moments, units.values())
    if refits and units:
        full = refitted(adjustment, refits, options) if earlier else adjustment
        with progress_bar(
            len(units), "Measuring benchmarks", unit="fits", show=progress
        ) as advance:
            for row, columns in enumerate(units.values()):
                fewer = (hiding(study, columns, adjustment.redundant, labels) for study in refits)
                fits = (
                    adjust_study(one, options.cov_type, False, options.estimand) for one in fewer
                )
                strengths[row] = gain(full, columns, [fit.flexible for fit in fits])
                advance(1)
    elif not linear and units:
        said = "The rows were removed, so the benchmarks' strengths leave out interactions."
        notes.append(Finding("rows_removed", said))
    index = pd.Index(list(units), name="benchmark")
    table = pd.DataFrame(strengths, index, ["r2_treatment", "r2_outcome", "rho"])
    if members is None and units:
        table = table.loc[list(in_order(units, strengths))[:1]]
        multiples = multiples if chosen else _possible_multiples(*table.iloc[0, :2])
    notes += _twin_notes(labels, {name: units[name] for name in table.index}, twins)
    return SensitivityFigures(
        fit=adjustment.linear if linear else adjustment.flexible,
        model=model,
        alpha=options.alpha,
        cov_type=options.cov_type,
        nobs=nobs,
        labels=labels,
        benchmarks=table.drop(columns="rho"),
        benchmark_rho=table["rho"],
        rho=abs(float(rho)),
        multiples=multiples,
        reduce=bool(reduce),
        treatment_scale=adjustment.linear_treatment if linear else adjustment.treatment,
        outcome_scale=adjustment.outcome,
        oster=median_oster(moments, r_max) if linear else None,
        fit_id=fit_id,
        notes=tuple(notes),
        members=members,
        estimand="overlap" if linear else options.estimand,
        ratio=ratio_sensitivity(adjustment, labels, linear, options, studies, hidden),
    )


def _contenders(
    moments: Sequence[CovariateMoments],
    units: Units,
    labels: Labels,
    options: Options,
    studies: Sequence[Study],
) -> tuple[Units, Units]:
    """The strongest few covariates; and those of them that a refit of `studies` could put first."""
    if not units:
        return {}, {}
    groups = near_duplicates(moments[0], units)
    units = {name: frozenset().union(*map(units.__getitem__, own)) for name, own in groups.items()}
    strengths = in_moments(moments, units.values())[:, :2]
    if studies and len(units) > 1:
        study = next(one for one in studies if one.labels.covariates == labels.covariates)
        strengths = np.maximum(strengths, on_flexible_basis(study, options.cov_type, units))
    ranked, factors = (
        list(in_order(units, strengths).items())[:MOST_HIDDEN],
        bias_factors(strengths),
    )
    close = np.count_nonzero(factors >= CONTENDING * factors.max()) if studies else 1
    return dict(ranked), dict(ranked[:close])


def _possible_multiples(of_treatment: float, of_outcome: float) -> tuple[float, ...]:
    """`MULTIPLES`, or the largest three round ones at which a confounder can exist."""
    smaller = (digit / 10**power for power in range(1, 16) for digit in (5, 2.5, 1))
    ladder = (*MULTIPLES[::-1], *smaller)
    possible = (float(k) for k in ladder if multiple_of(of_treatment, of_outcome, k)[0] < 1)
    return tuple(sorted(islice(possible, len(MULTIPLES))))


def _twin_notes(labels: Labels, units: Units, twins: Collection[tuple[int, int]]) -> list[str]:
    notes = []
    for name, columns in units.items():
        if twinned := sorted({j for pair in twins if columns >= set(pair) for j in pair}):
            names = " and ".join(labels.covariates[j] for j in twinned)
            notes.append(f"{names} are curves of one another, and count together as {name}.")
    return notes


def refitted(adjustment: Adjustment, studies: Sequence[Study], options: Options) -> Adjustment:
    """With today's flexible fit, since a fit without a covariate compares only with its like."""
    fits = [adjust_study(s, options.cov_type, False, options.estimand).flexible for s in studies]
    return replace(adjustment, flexible=pooled(fits) if fits[1:] else fits[0])


def gain(full: Adjustment, columns: Collection[int], without: Sequence[Partialled]) -> Floats:
    """The partial R-squareds of the hidden `columns`, adjusted for the bases' sizes; and their rho.

    For a weak covariate the difference of two fits is mostly noise, so it is never taken below
    the covariate's strength in an additive fit.
    """

    def variances(fit: Partialled) -> Floats:
        return np.array([fit.spread / (fit.rows_left + 1), fit.noise / fit.rows_left])

    additive = in_moments(full.additive_moments, [columns])[0]
    if full.linear_only:
        return additive
    shares = 1 - variances(full.flexible) / np.mean([variances(fit) for fit in without], axis=0)
    shares, fit = np.maximum(shares, additive[:2]), full.flexible
    most = math.sqrt(fit.noise / fit.spread * shares.prod() / (1 - shares[1]))
    shift = np.mean([short.estimate for short in without]) - fit.estimate
    return np.append(shares, np.clip(shift / most, -1, 1) if most else 0)


def median_oster(moments: Sequence[CovariateMoments], r_max: float | None) -> Oster | None:
    found = [oster_from(one, r_max) for one in moments]
    if None in found:
        return None
    oster = Oster(*np.median(np.array(found), axis=0).tolist())
    if r_max is not None and math.isnan(oster.delta):
        raise OptionError(
            f"{option('r_max', float(r_max))} must be above the linear model's own R-squared, "
            f"{oster.r_max:.3f}."
        )
    return oster


def _multiples(given: Any) -> tuple[float, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    valid = all(
        isinstance(k, Real) and not isinstance(k, bool) and 0 < float(k) < math.inf for k in listed
    )
    if not valid or not 0 < len(listed) <= MOST_MULTIPLES:
        example = phrase("(1, 2, 3)", r="c(1, 2, 3)", shell="1 2 3")
        raise OptionError(
            f"{named('multiples')} must be 1 to {MOST_MULTIPLES} positive numbers, such as "
            f"{example}, not {given!r}."
        )
    return tuple(map(float, listed))
