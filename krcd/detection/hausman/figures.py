"""What a Hausman test with instruments finds, and how its arms and imputations are combined.

Imputations are pooled by Rubin's rules. The flexible tests of several arms, each against the
reference, get Bonferroni's correction; the other forms test all the arms at once already.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median_high
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from krcd.detection.figures import Figures, estimates_frame
from krcd.detection.hausman.anderson_rubin import Intervals
from krcd.effects.corrections.correction import WEAK_F
from krcd.effects.measures.measure import Measure, Measures
from krcd.engine.estimates import Estimates

MODELS = ("linear", "flexible", "control_function")
STRENGTH = ("first_stage_f", "first_stage_df", "first_stage_pvalue", "conditional_f")
_Fit = TypeVar("_Fit", bound="InstrumentFit")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InstrumentFit(Figures):
    """`HausmanResults` describes these. `tested` are the coefficients that the null makes zero."""

    df: int | tuple[int, int]
    pvalue: float
    alpha: float
    instruments: tuple[str, ...]
    cov_type: str
    n_groups: int | None
    first_stage_f: float
    first_stage_df: tuple[int, int]
    first_stage_pvalue: float
    estimates: pd.DataFrame
    model: str = "linear"
    durbin: float | None = None
    durbin_pvalue: float | None = None
    hansen_j: float | None = None
    hansen_pvalue: float | None = None
    anderson_rubin: float | None = None
    anderson_rubin_pvalue: float | None = None
    anderson_rubin_set: Intervals | None = None
    endogenous: tuple[str, ...] = ()
    conditional_f: float | None = None
    tested: Estimates | None = None
    effects: tuple[Measure, ...] = ()
    imputations: int = 1
    arms: tuple[InstrumentFit, ...] = ()
    flexible: InstrumentFit | None = None
    control_function: InstrumentFit | None = None

    @property
    def strength(self) -> float:
        """The F by which the instruments are judged: with several regressors, the conditional."""
        return self.first_stage_f if self.conditional_f is None else self.conditional_f

    @property
    def weak(self) -> bool:
        return not self.strength >= WEAK_F

    @property
    def forms(self) -> tuple[InstrumentFit, ...]:
        """Each form that ran. The last is the one that a verdict rests on."""
        others = filter(None, (self.control_function, self.flexible))
        return self, *(form for form in others if form.model != self.model)


def wald_test(tested: Estimates) -> dict[str, Any]:
    """The fields of the test that all are zero: an F, or a chi-square for a normal reference."""
    count = len(tested.values)
    wald = float(tested.values @ np.linalg.solve(tested.covariance, tested.values))
    if math.isinf(tested.df):
        pvalue = float(special.chdtrc(count, wald))
        return {"tested": tested, "statistic": wald, "df": count, "pvalue": pvalue}
    df = count, max(round(tested.df), 1)
    pvalue = float(special.fdtrc(*df, wald / count))
    return {"tested": tested, "statistic": wald / count, "df": df, "pvalue": pvalue}


def with_formula_ratio(fit: InstrumentFit, measures: Measures) -> InstrumentFit:
    """A control function's ordinary ratio is that of `measures`, so that a result has only one."""
    if fit.control_function:
        return replace(fit, control_function=with_formula_ratio(fit.control_function, measures))
    own = measures.get(fit.effects[0].name, "formula") if fit.effects else None
    if own is None or not own.is_ratio:
        return fit
    estimates = fit.estimates.copy()
    estimates.iloc[0] = own.estimates["effect"], own.estimates.std_err("effect")
    return replace(fit, estimates=estimates, effects=(own, *fit.effects[1:]))


def over_imputations(fits: Sequence[InstrumentFit]) -> InstrumentFit:
    """The first-stage F is their mean and Hansen's J their median. Other tests are left out."""
    first, count = fits[0], len(fits)
    if count == 1:
        return first
    each = [fit.tested for fit in fits if fit.tested]
    size = min(len(own.values) for own in each)
    tested = Estimates.pooled(
        [Estimates(e.names[:size], e.values[:size], e.covariance[:size, :size], e.df) for e in each]
    )
    effects = (
        Measure(rows[0].name, rows[0].model, Estimates.pooled([row.estimates for row in rows]))
        for rows in zip(*(fit.effects for fit in fits), strict=False)
    )
    first_f = fmean(fit.first_stage_f for fit in fits)
    hansen = [(fit.hansen_pvalue, fit.hansen_j) for fit in fits if fit.hansen_j is not None]
    hansen_pvalue, hansen_j = median_high(hansen) if hansen else (None, None)
    absent: dict[str, Any] = dict.fromkeys(["durbin", "durbin_pvalue", "anderson_rubin"])
    absent |= dict.fromkeys(["anderson_rubin_pvalue", "anderson_rubin_set"])
    return replace(
        first,
        **wald_test(replace(tested, df=min(tested.df, first.nobs))),
        **absent,
        estimates=_pooled_rows([fit.estimates for fit in fits]),
        effects=tuple(effects),
        first_stage_f=first_f,
        first_stage_pvalue=float(special.fdtrc(*first.first_stage_df, first_f)),
        conditional_f=first.conditional_f and fmean(fit.strength for fit in fits),
        hansen_j=hansen_j,
        hansen_pvalue=hansen_pvalue,
        notes=_one_of_each_kind(fits),
        imputations=count,
    )


def _one_of_each_kind(fits: Sequence[InstrumentFit]) -> tuple[str, ...]:
    by_kind = {getattr(note, "kind", note): note for fit in fits for note in fit.notes}
    return tuple(by_kind.values())


def _pooled_rows(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name in frames[0].index:
        if all(name in frame.index for frame in frames):
            coefs, std_errs = np.transpose([frame.loc[name] for frame in frames])
            between = (1 + 1 / len(frames)) * coefs.var(ddof=1)
            rows[name] = coefs.mean(), math.sqrt(np.mean(std_errs**2) + between)
    return estimates_frame(rows)


def over_arms(fits: Sequence[_Fit], **sample: Any) -> _Fit:
    """`sample` has the `labels` and `nobs` of all the arms together."""
    nearest = min(fits, key=lambda fit: fit.pvalue)
    weakest = min(fits, key=lambda fit: fit.strength)
    rows = {
        f"{name}, {fit.labels.treatment_levels[1]}": (row.coef, row.std_err)
        for fit in fits
        for name, row in fit.estimates.iterrows()
    }
    return replace(
        nearest,
        **sample,
        **{name: getattr(weakest, name) for name in STRENGTH},
        pvalue=min(nearest.pvalue * (len(fits) if nearest.model == "flexible" else 1), 1.0),
        estimates=estimates_frame(rows),
        effects=(),
        notes=_one_of_each_kind(fits),
        arms=tuple(fits),
    )
