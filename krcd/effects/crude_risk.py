"""Each arm's unadjusted risk by a horizon: Aalen and Johansen's, or with one cause Kaplan-Meier's.

    risk = sum over times of S(t-) * events / at risk,   S = product of (1 - exits / at risk),

where the exits are those by any cause, and every count is a sum of sampling weights.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from krcd._typing import Floats
from krcd.effects.censoring import CENSORED, EVENT, Risks
from krcd.effects.horizon import in_arm
from krcd.rows.blocks import Block, Rows, rows_per_block
from krcd.rows.group_sums import GroupSums

# Past this many rows, times that agree to five digits are tied, so that the sums stay small.
EXACT_UP_TO, DROPPED_BITS = 200_000, 36


def crude_risks(rows: Rows, risks: Risks, progress: bool | None) -> Floats:
    """`rows` are those that `risks` has been through."""
    count, dropped = len(risks.arms), DROPPED_BITS * (rows.nobs > EXACT_UP_TO)
    sums = rows.total(
        partial(_by_time, risks.split, count, risks.horizon, dropped),
        block_rows=rows_per_block(12),
        label="Counting events",
        progress=progress,
    )
    leaving, exits, events = sums.table().reshape(3, count, -1)
    at_risk = np.maximum(leaving[:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300)
    before = np.cumprod(np.hstack([np.ones((count, 1)), 1 - exits / at_risk]), axis=1)[:, :-1]
    return np.asarray((before * events / at_risk).sum(axis=1))


def _by_time(split: float, count: int, horizon: float, dropped: int, block: Block) -> GroupSums:
    assert block.time is not None and block.cause is not None
    cause = np.where(block.time <= horizon, block.cause, CENSORED)
    weights = np.array([in_arm(split, arm, block) for arm in range(count)], dtype=np.float64)
    weights *= 1 if block.weights is None else block.weights
    sums = np.vstack([weights, weights * (cause != CENSORED), weights * (cause == EVENT)])
    # The bits of positive floats are in the order of their values.
    return GroupSums.of(sums, abs(np.minimum(block.time, horizon)).view(np.int64) >> dropped)
