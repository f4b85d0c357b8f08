"""The time by which a censored outcome's risk is taken, if the user gives none."""

from __future__ import annotations

from collections import Counter
from functools import partial

import numpy as np

from krcd.data.study import Study
from krcd.errors import DataError
from krcd.findings import option
from krcd.rows.blocks import Block, rows_per_block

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
