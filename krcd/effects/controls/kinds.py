"""What kind of outcome each negative control is, which rows have it, and its measure."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats
from krcd.data.study import NegativeControl, Study
from krcd.effects.negative_controls import control_values
from krcd.rows.blocks import Block, rows_per_block

# In a study of rates, a count is over its person-time unless the data speak this clearly against
# that, as they do for one from before follow-up: a likelihood ratio of 20.
CLEAR_EVIDENCE = 3


class ControlOutcome(NamedTuple):
    """`kind` is "continuous", "binary", "count", "rate", "own_rate" or "censored".

    A "rate" counts events over the study's person-time, and an "own_rate" over its own.
    """

    place: int  # among the study's controls
    control: NegativeControl
    kind: str
    measure: str
    nobs: int
    low: float
    high: float
    missing: Hashable  # the same for controls that lack the same rows, and None if it lacks none
    step: float  # the size of one event
    mean_rate: float  # of an "own_rate"
    left_out: tuple[str, ...]  # the covariate columns that read it

    @property
    def has_events(self) -> bool:
        return self.kind != "continuous"

    @property
    def has_own_time(self) -> bool:
        """It then has a ratio, and no difference."""
        return self.kind in ("censored", "own_rate")

    @property
    def varies(self) -> bool:
        return self.high > (0 if self.has_own_time or self.kind == "rate" else self.low)


@dataclass(frozen=True)
class _ColumnCounts:
    """Of each control. They add up over blocks."""

    sums: Floats  # rows: the values present, zero and not whole; their total; their person-time;
    # and the sum of each value times the logarithm of that
    distinct: list[frozenset[float]]  # the lowest, the highest, and any third
    patterns: list[tuple[int, ...]]  # in each block, a code for the rows that are missing

    def __add__(self, other: _ColumnCounts) -> _ColumnCounts:
        joined = (sorted(a | b) for a, b in zip(self.distinct, other.distinct, strict=True))
        distinct = [frozenset(values[:2] + values[-1:]) for values in joined]
        return _ColumnCounts(self.sums + other.sums, distinct, self.patterns + other.patterns)


def describe_controls(study: Study, lead: str, progress: bool | None) -> list[ControlOutcome]:
    """One pass, for every control. `lead` is the measure in which the study is reported."""
    controls = study.negative_controls
    facts = study.rows.total(
        partial(_block_facts, controls),
        block_rows=rows_per_block(4),
        label="Reading the controls",
        progress=progress,
    )
    found, is_ratio = [], lead.endswith("_ratio")
    for place, control in enumerate(controls):
        present, zeros, fractions, total, time, by_time = facts.sums[:, place]
        values = sorted(facts.distinct[place]) or [0.0]
        counted = values[0] == 0 and not fractions
        mostly_zero = values[0] == 0 and zeros > present / 2
        # The log likelihood ratio of a constant rate, against a constant mean for each row.
        accrues = time > 0 and by_time - total * np.log(time / present) > -CLEAR_EVIDENCE
        is_rate = accrues and not (control.earlier or control.from_levels)
        kinds = {
            "censored": control.time is not None,
            "own_rate": control.offset is not None,
            "rate": is_rate and counted,
            "binary": len(values) <= 2,
            "count": (counted and lead == "rate_ratio") or (mostly_zero and (counted or is_ratio)),
            "continuous": True,
        }
        kind = next(kind for kind, holds in kinds.items() if holds)
        missing = None if present == study.rows.nobs else tuple(p[place] for p in facts.patterns)
        left_out = tuple(study.labels.covariates[j] for j in control.columns)
        measure = _measure(kind, lead, bool(study.labels.absorbed))
        # A rate that the user has worked out is no whole number, but has a ratio as a count does.
        step = total / (present - zeros) if kind == "count" and fractions else 1.0
        step = values[-1] - values[0] if kind == "binary" else step
        figures = int(present), values[0], values[-1], missing, step, total / time if time else 0.0
        found.append(ControlOutcome(place, control, kind, measure, *figures, left_out))
    return found


def _measure(kind: str, lead: str, absorbed: bool) -> str:
    """The study's own if the control has it. Among fixed effects only matched sets give a ratio."""
    if kind in ("censored", "own_rate"):
        return "hazard_ratio" if kind == "censored" else "rate_ratio"
    if kind == "continuous" or not lead.endswith("_ratio") or (absorbed and kind != "binary"):
        return "difference"
    if kind == "binary":
        return "odds_ratio" if lead == "odds_ratio" else "risk_ratio"
    return "rate_ratio"


def _block_facts(controls: tuple[NegativeControl, ...], block: Block) -> _ColumnCounts:
    columns, codes = control_values(block), dict[bytes, int]()
    sums, distinct, patterns = np.zeros((6, len(controls))), [], []
    for place, control in enumerate(controls):
        present = ~np.isnan(columns[:, place])
        patterns.append(codes.setdefault(np.packbits(present).tobytes(), len(codes)))
        values = columns[present, place]
        if not len(values):
            distinct.append(frozenset[float]())
            continue
        low, high = values.min(), values.max()
        third = values[np.argmax((values > low) & (values < high))]
        distinct.append(frozenset(map(float, (low, third, high))))
        offset = block.offset if control.offset is None else columns[:, control.offset]
        if offset is not None:
            sums[4:, place] = np.exp(offset[present]).sum(), values @ offset[present]
        counts = map(np.count_nonzero, (present, values == 0, values != np.floor(values)))
        sums[:4, place] = *counts, values.sum()
    return _ColumnCounts(sums, distinct, [tuple(patterns)])
