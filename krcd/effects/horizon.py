"""The time by which a censored outcome's risk is taken: a default, and a check of the user's.

The default is the least, over the arms, of the upper quartile of follow-up, rounded down to two
digits. Follow-up ends at an event or a censoring alike.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from krcd._typing import Flags
from krcd.data.study import Labels, Study
from krcd.errors import DataError, OptionError
from krcd.findings import option
from krcd.rows.blocks import Block, Rows, rows_per_block

# The chance of being uncensored is at least this, so a typical row stands for no more than four.
STILL_FOLLOWED = 0.25


def default_horizon(study: Study, progress: bool | None) -> float:
    """The latest time, to two digits, at which a quarter of each arm is still followed."""
    total = partial(
        study.rows.total, block_rows=rows_per_block(8), label="Finding a horizon", progress=progress
    )
    by_arm = bool(study.labels.treatment_levels) or len(set(total(_some_values))) <= 2
    counts = total(partial(_count_times, by_arm))
    limits = []
    for arm in {arm for arm, _ in counts}:
        times = sorted((time for own, time in counts if own == arm), reverse=True)
        followed = np.cumsum([counts[arm, time] for time in times])
        limits.append(times[int(np.argmax(followed >= STILL_FOLLOWED * followed[-1]))])
    if not min(limits) > 0:
        raise DataError(
            f"{study.labels.time!r} is zero on most rows of an arm. Give the time from the start "
            f"of follow-up, or pass {option('horizon')}."
        )
    return float(f"{min(limits):.2g}")


@dataclass(frozen=True)
class ArmSize:
    rows: int
    longest: float
    first_event: float

    def __add__(self, other: ArmSize) -> ArmSize:
        longest, first = max(self.longest, other.longest), min(self.first_event, other.first_event)
        return ArmSize(self.rows + other.rows, longest, first)


def arm_sizes(rows: Rows, progress: bool | None) -> tuple[float, list[ArmSize]]:
    """A value between the two arms, and their follow-up. A dose is one arm, below infinity."""
    total = partial(rows.total, block_rows=rows_per_block(8), label="Counting", progress=progress)
    values = set(total(_some_values))
    split, count = (sum(values) / 2, 2) if len(values) == 2 else (np.inf, 1)
    return split, total(partial(_sizes, split, count)).tolist()


def in_arm(split: float, arm: int, block: Block) -> Flags:
    return np.equal(block.t > split, arm)


def check_horizon(arms: Sequence[ArmSize], horizon: float, labels: Labels) -> None:
    given, longest = option("horizon", horizon), min(arm.longest for arm in arms)
    if longest < horizon:
        raise OptionError(
            f"{given} is past the end of follow-up{' in one arm' * (len(arms) > 1)}, where "
            f"{labels.time!r} is at most {longest:.4g}. Pass an earlier one, in the same units"
            f"{', or merge a small arm with another' * (len(arms) > 1)}."
        )
    if min(arm.first_event for arm in arms) > horizon:
        raise OptionError(
            f"There is no event by {labels.time} = {horizon:g}. Pass a later {option('horizon')}."
        )


def _sizes(split: float, count: int, block: Block) -> NDArray[np.object_]:
    """As an array, so that blocks add up arm by arm."""
    assert block.time is not None
    sizes = []
    for arm in range(count):
        rows = in_arm(split, arm, block)
        longest = block.time.max(where=rows, initial=-np.inf)
        first = block.time.min(where=rows & (block.y > 0), initial=np.inf)
        sizes.append(ArmSize(int(rows.sum()), float(longest), float(first)))
    return np.array(sizes)


def _some_values(block: Block) -> list[float]:
    return np.unique(block.t)[:3].tolist()  # type: ignore[no-any-return]


def _count_times(by_arm: bool, block: Block) -> Counter[tuple[float, float]]:
    assert block.time is not None
    unit = 10 ** (np.floor(np.log10(np.maximum(block.time, 1e-300))) - 1)
    times, counts = np.floor(block.time / unit + 1e-9) * unit, Counter[tuple[float, float]]()
    for arm in np.unique(block.t) if by_arm else [0]:
        found, sizes = np.unique(times[block.t == arm] if by_arm else times, return_counts=True)
        counts.update({(arm, time): size for time, size in zip(found, sizes, strict=True)})
    return counts
