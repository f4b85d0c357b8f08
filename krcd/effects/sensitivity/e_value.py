"""The E-value (VanderWeele and Ding 2017), and the risk ratio that it starts from."""

from __future__ import annotations

import math

from krcd.effects.partialling import Scale

# The usual approximation to a log risk ratio, for each standard deviation of an outcome.
LOG_RATIO_PER_SD = 0.91
LARGEST_LOG = 700


def e_value(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio) if ratio else math.inf
    return ratio + math.sqrt(ratio) * math.sqrt(ratio - 1)


def contrast(treatment: Scale) -> float:
    """The rise in the treatment that is compared: from one value to the other, or one SD."""
    return treatment.sd if treatment.values is None else treatment.values[1] - treatment.values[0]


def risk_ratio(effect: float, outcome_level: float, treatment: Scale, outcome: Scale) -> float:
    """For `effect` per unit of the treatment. A binary outcome's event is its higher value."""
    change = effect * contrast(treatment)
    if outcome.values is None:
        return math.exp(min(LOG_RATIO_PER_SD * change / outcome.sd, LARGEST_LOG))
    risk = outcome_level - outcome.values[0]
    if risk <= 0:
        return math.nan
    if treatment.values is None:
        return math.exp(min(change / risk, LARGEST_LOG))
    # Weighted by overlap, the two arms' risks have this mean and this difference.
    treated, untreated = risk + change / 2, risk - change / 2
    return max(treated, 0) / untreated if untreated > 0 else math.inf
