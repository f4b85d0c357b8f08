"""From a fit to its sensitivity analysis: check the options, and measure the benchmarks."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.data.study import Labels, Study
from krcd.effects.adjustment import Adjustment, adjust_study
from krcd.effects.effect import Partialled
from krcd.effects.partial_r2 import CovariateMoments
from krcd.effects.sensitivity.bias import multiple_of
from krcd.effects.sensitivity.covariates import Units, chosen_covariates, hiding, named_groups
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.effects.sensitivity.oster import Oster, oster_from
from krcd.effects.sensitivity.ratio import MOST_HIDDEN, ratio_sensitivity
from krcd.errors import OptionError
from krcd.findings import Finding, named, option, phrase
from krcd.options import Options, check_choice
from krcd.progress import progress_bar

MODELS = ("flexible", "linear")
MOST_MULTIPLES = 100
# A benchmark's strength is ranked on an additive fit, and may come out a little higher.
MARGIN = 1.02


def analyse(
    adjustment: Adjustment,
    labels: Labels,
    options: Options,
    studies: Sequence[Study],
    *,
    nobs: int,
    fit_id: str,
    benchmarks: Any = None,
    multiples: Any = (1, 2, 3),
    model: str = "flexible",
    reduce: bool = True,
    r_max: float | None = None,
    progress: bool | None = False,
) -> SensitivityFigures:
    """`studies` has one for each imputation, and none if the rows were removed."""
    model, multiples = check_choice("model", model, MODELS), _multiples(multiples)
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
    hidden = units
    if members is None:
        hidden = strongest(moments, units, MOST_HIDDEN)
        units = _default_benchmarks(moments, units, min(multiples))
    notes += _twin_notes(labels, units, twins)
    for name, columns in units.items():
        if not np.isin(moments[0].owners, list(columns)).any():
            raise OptionError(
                f"The benchmark {name!r} was left out of the fit, as constant, collinear or "
                "absorbed, so it has no strength of its own. Name another covariate."
            )
    strengths = _in_moments(moments, units.values())
    if not linear and studies:
        with progress_bar(
            len(units), "Measuring benchmarks", unit="fits", show=progress
        ) as advance:
            for row, columns in enumerate(units.values()):
                without = [
                    adjust_study(
                        hiding(s, columns, adjustment.redundant),
                        options.cov_type,
                        False,
                        options.estimand,
                    )
                    for s in studies
                ]
                strengths[row] = gain(adjustment, columns, [fit.flexible for fit in without])
                advance(1)
    elif not linear and units:
        said = "The rows were removed, so the benchmarks' strengths leave out interactions."
        notes.append(Finding("rows_removed", said))
    return SensitivityFigures(
        fit=adjustment.linear if linear else adjustment.flexible,
        model=model,
        alpha=options.alpha,
        cov_type=options.cov_type,
        nobs=nobs,
        labels=labels,
        benchmarks=pd.DataFrame(
            strengths, pd.Index(list(units), name="benchmark"), ["r2_treatment", "r2_outcome"]
        ),
        multiples=multiples,
        reduce=bool(reduce),
        treatment_scale=adjustment.linear_treatment if linear else adjustment.treatment,
        outcome_scale=adjustment.outcome,
        oster=median_oster(moments, r_max) if linear else None,
        fit_id=fit_id,
        notes=tuple(notes),
        members=members,
        ratio=ratio_sensitivity(adjustment, linear, options, studies, hidden),
    )


def _default_benchmarks(
    moments: Sequence[CovariateMoments], units: Units, multiple: float
) -> Units:
    """The strongest covariate and, if no confounder can match it, the strongest that one can."""
    ranked = strongest(moments, units, None)
    strengths = zip(ranked, _in_moments(moments, ranked.values()), strict=True)
    possible = (n for n, (a, c) in strengths if multiple_of(a * MARGIN, c, multiple)[0] < 1)
    return {name: ranked[name] for name in [*list(ranked)[:1], *islice(possible, 1)]}


def _twin_notes(labels: Labels, units: Units, twins: Collection[tuple[int, int]]) -> list[str]:
    notes = []
    for name, columns in units.items():
        if twinned := sorted({j for pair in twins if columns >= set(pair) for j in pair}):
            names = " and ".join(labels.covariates[j] for j in twinned)
            notes.append(f"{names} are curves of one another, and count together as {name}.")
    return notes


def strongest(moments: Sequence[CovariateMoments], units: Units, count: int | None) -> Units:
    """Those whose omission could bias the estimate most, the strongest first."""
    fitted = {name: c for name, c in units.items() if np.isin(moments[0].owners, list(c)).any()}
    of_t, of_y = _in_moments(moments, fitted.values()).T
    order = np.argsort(-(of_t / (1 - of_t) * of_y / (1 - of_y)).round(12), kind="stable")
    names = list(fitted)
    return {names[j]: fitted[names[j]] for j in order[:count]}


def gain(full: Adjustment, columns: Collection[int], without: Sequence[Partialled]) -> Floats:
    """The partial R-squareds of the `columns` that were hidden, adjusted for the bases' sizes.

    For a weak covariate the difference of two fits is mostly noise, so it is never taken below
    the covariate's strength in an additive fit.
    """

    def variances(fit: Partialled) -> Floats:
        return np.array([fit.spread / (fit.rows_left + 1), fit.noise / fit.rows_left])

    additive = _in_moments(full.additive_moments, [columns])[0]
    if full.linear_only:
        return additive
    shares = 1 - variances(full.flexible) / np.mean([variances(fit) for fit in without], axis=0)
    return np.maximum(shares, additive)


def _in_moments(moments: Sequence[CovariateMoments], units: Iterable[Collection[int]]) -> Floats:
    listed = list(units)
    return np.mean([one.strengths(listed) for one in moments], axis=0)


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
