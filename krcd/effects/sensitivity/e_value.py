"""The E-value (VanderWeele and Ding 2017), RR + sqrt(RR (RR - 1)), for a risk ratio RR above 1.

Other measures are first converted to an approximate risk ratio. For a common event that is sqrt(OR)
or (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR)), and for a standardised difference d, exp(0.91 d).
"""

from __future__ import annotations

import math
from collections.abc import Callable

from krcd.effects.effect import Estimate
from krcd.effects.partialling import Scale
from krcd.engine.budgets import LARGEST_LOG

# The usual approximation to a log risk ratio, for each standard deviation of an outcome.
LOG_RATIO_PER_SD = 0.91


def e_value(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio) if ratio else math.inf
    return ratio + math.sqrt(ratio) * math.sqrt(ratio - 1)


def e_values(found: Estimate, as_ratio: Callable[[float], float]) -> tuple[float, float]:
    """Of an estimate and of its interval's nearer limit. `as_ratio` makes risk ratios."""
    low, high = found.conf_int
    limit = 1.0 if low <= 0 <= high else e_value(as_ratio(min(low, high, key=abs)))
    return e_value(as_ratio(found.estimate)), limit


def exp(log_ratio: float) -> float:
    if math.isinf(log_ratio):
        return max(log_ratio, 0.0)
    return math.exp(min(max(log_ratio, -LARGEST_LOG), LARGEST_LOG))


def as_risk_ratio(measure: str, ratio: float, rare: bool) -> float:
    """VanderWeele's conversions, for the odds and the hazard of a common event."""
    if rare or measure not in ("odds_ratio", "hazard_ratio"):
        return ratio
    root = math.sqrt(ratio)
    if measure == "odds_ratio":
        return root
    return math.expm1(-math.log(2) * root) / math.expm1(-math.log(2) / root)


def dose_step(treatment: Scale) -> float:
    """The rise in the treatment that is compared: from one value to the other, or one SD."""
    return treatment.sd if treatment.values is None else treatment.values[1] - treatment.values[0]


def risk_ratio(effect: float, outcome_level: float, treatment: Scale, outcome: Scale) -> float:
    """For `effect` per unit of the treatment. A binary outcome's event is its higher value."""
    change = effect * dose_step(treatment)
    if outcome.values is None:
        return exp(LOG_RATIO_PER_SD * change / outcome.sd)
    risk = outcome_level - outcome.values[0]
    if risk <= 0:
        return math.nan
    if treatment.values is None:
        return exp(change / risk)
    # Weighted by overlap, the two arms' risks have this mean and this difference.
    treated, untreated = risk + change / 2, risk - change / 2
    return max(treated, 0) / untreated if untreated > 0 else math.inf
