"""What one negative control outcome makes of the effect, and the bracket of several.

With b the uncorrected estimate and b_eq that of equal confounding (`estimators.py`), a bias that is
k times the control's, in standard deviations, leaves the effect

    b(k) = (1 - k) b + k b_eq,    which is zero at k = b / (b - b_eq).

A control's bracket spans the intervals of the adjusted and the equal-confounding estimates.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from krcd._typing import Floats
from krcd.effects.effect import Estimate
from krcd.effects.measures.measure import Measure
from krcd.engine.estimates import Estimates

METHODS = ("adjusted", "equal_confounding", "difference_in_differences", "proximal")
# Equal confounding takes its direction from the control's relation to the outcome, and is as large
# however faint that is. So the relation must be clear: at 5%, one unrelated in 20 would pass.
RELATED_BELOW = 0.01
WEAK_F = 10  # Staiger and Stock's rule of thumb for a first stage


@dataclass(frozen=True)
class Correction:
    """`figures` has "uncorrected" and the `METHODS` that apply, each on the control's own rows.

    It also has "relation", the control's coefficient in the outcome's regression. It is empty if
    there could be no fit, and `notes` then say why.
    """

    control: str
    earlier: bool
    nobs: int = 0
    figures: Mapping[str, Estimates] = field(default_factory=dict)
    correlation: float = 0.0  # of the uncorrected estimate with that of equal confounding
    left_out: tuple[str, ...] = ()  # the covariate columns that read the control
    exposures: tuple[str, ...] = ()  # those behind the proximal estimate
    proximal_nobs: int = 0
    first_stage_f: float = math.nan
    notes: tuple[str, ...] = ()
    null_std_err: float = 0.0  # of the relation, if there is none
    spreads: tuple[float, float] | None = None  # of the outcome's residual and the control's
    as_differences: bool = True  # otherwise the figures only serve a calibration
    effect: Measure | None = None  # the study's own measure, fitted without `left_out`

    def at_level(self, name: str, alpha: float) -> Estimate:
        found = self.figures[name]
        return Estimate(found[name], found.std_err(name), found.df, alpha)

    @property
    def relation_pvalue(self) -> float:
        """Under the larger of two errors. A robust one collapses where no row has both events."""
        found = self.at_level("relation", RELATED_BELOW)
        return replace(found, std_err=max(found.std_err, self.null_std_err)).pvalue

    @property
    def related(self) -> bool:
        return bool(self.figures) and self.relation_pvalue < RELATED_BELOW

    @property
    def methods(self) -> tuple[str, ...]:
        """None for a control that is not clearly related to the outcome."""
        usable = self.as_differences and self.related
        return tuple(method for method in METHODS if usable and method in self.figures)

    @property
    def weak(self) -> bool:
        return "proximal" in self.methods and not self.first_stage_f >= WEAK_F

    def bracket(self, alpha: float) -> tuple[float, float]:
        limits = [limit for end in METHODS[:2] for limit in self.at_level(end, alpha).conf_int]
        return min(limits), max(limits)

    @property
    def erasing_k(self) -> float:
        """The k at which the estimate is zero. Negative if the correction leads away from zero."""
        start, equal = (self.figures[name][name] for name in ("uncorrected", "equal_confounding"))
        return start / (start - equal) if start != equal else math.inf

    def against_k(self, k: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
        """The estimate and its limits, if Y's bias is k times the control's in standard deviations.

        It is (1 - k) times the uncorrected estimate, plus k times that of equal confounding.
        """
        start, equal = (self.at_level(end, alpha) for end in ("uncorrected", "equal_confounding"))
        a = (1 - k) * start.critical_value * start.std_err
        b = k * equal.critical_value * equal.std_err
        margin = np.sqrt(np.maximum(a**2 + 2 * self.correlation * a * b + b**2, 0))
        estimate = (1 - k) * start.estimate + k * equal.estimate
        return estimate, estimate - margin, estimate + margin

    @classmethod
    def pooled(cls, parts: Sequence[Correction]) -> Correction:
        """Rubin's rules, for the figures that every imputation gave."""
        names = [name for name in parts[0].figures if all(name in part.figures for part in parts)]
        pooled = replace(
            parts[0],
            figures={n: Estimates.pooled([part.figures[n] for part in parts]) for n in names},
            first_stage_f=float(np.mean([part.first_stage_f for part in parts])),
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )
        if not names:
            return pooled
        effects = [part.effect for part in parts if part.effect]
        spreads = [part.spreads for part in parts if part.spreads]
        return replace(
            pooled,
            correlation=correlation(Estimates.pooled([part.ends() for part in parts])),
            null_std_err=float(np.mean([part.null_std_err for part in parts])),
            spreads=tuple(np.mean(spreads, axis=0).tolist()) if spreads else None,
            effect=Measure.pooled(effects) if len(effects) == len(parts) else None,
        )

    def ends(self) -> Estimates:
        """The estimates at k = 0 and at k = 1, with their covariance."""
        names = ("uncorrected", "equal_confounding")
        values = np.array([self.figures[name][name] for name in names])
        errors = np.array([self.figures[name].std_err(name) for name in names])
        shape = np.array([[1, self.correlation], [self.correlation, 1]])
        return Estimates(names, values, shape * np.outer(errors, errors), self.figures[names[0]].df)


def correlation(pair: Estimates) -> float:
    scale = math.prod(map(pair.std_err, pair.names))
    return float(np.clip(pair.covariance[0, 1] / scale, -1, 1)) if scale else 0.0


def bracketing(corrections: Sequence[Correction]) -> list[Correction]:
    """The earlier outcome if it gives a correction, and otherwise every control that does."""
    usable = [correction for correction in corrections if correction.methods]
    return [correction for correction in usable if correction.earlier] or usable


def bracket(corrections: Sequence[Correction], alpha: float) -> tuple[float, float] | None:
    """It spans the brackets of `bracketing`, so that no control is chosen for its answer."""
    limits = [limit for each in bracketing(corrections) for limit in each.bracket(alpha)]
    return (min(limits), max(limits)) if limits else None


def pool_corrections(imputations: Sequence[Sequence[Correction]]) -> tuple[Correction, ...]:
    return tuple(map(Correction.pooled, zip(*imputations, strict=True)))
