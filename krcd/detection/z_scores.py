"""KRCD's table: the plain fit, the weighted fit, and a z-score for each difference.

    z = (weighted fit - plain fit) / its standard error,    p = 2 P(t on df > |z|).

The table rejects on its largest |z|: by that statistic's own null distribution (`joint_law.py`), or
else by Bonferroni's bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from krcd._typing import Flags, Floats
from krcd.detection.joint_law import LargestZ

# Two fits coincide when their difference varies less than this, relative to either one.
COINCIDENT = 1e-6


class JointTest(NamedTuple):
    """The F test of all the differences at once, which span `df` dimensions."""

    statistic: float
    df: int
    df_resid: float  # 0 where the test cannot be made
    pvalue: float

    @classmethod
    def impossible(cls, df: int) -> JointTest:
        return cls(0.0, df, 0, 1.0)


@dataclass(frozen=True)
class ZScores:
    """`df` is that of the t reference; infinite for the normal.

    `positions` say where along V each row's weights lie, in the treatment's units, if they do.
    `largest` is the law of the largest |z|. Without it, Bonferroni's bound stands in.
    """

    kls: Floats
    difference: Floats
    bse: Floats
    zvalues: Floats
    pvalues: Floats
    df: float
    rank: int  # of the basis
    positions: Floats | None = None
    largest: LargestZ | None = None
    joint: JointTest | None = None  # for the paper's method

    @classmethod
    def of(
        cls,
        kls: Floats,
        difference: Floats,
        variance: Floats,
        testable: Flags,
        df: float,
        rank: int,
        positions: Floats | None = None,
    ) -> ZScores:
        """Where the fits coincide the difference is round-off, and is reported as zero."""
        usable = testable & (variance > 0)
        bse = np.sqrt(np.where(usable, variance, 0.0))
        difference = np.where(usable, difference, 0.0)
        zvalues = difference / np.where(usable, bse, 1.0)
        below = -np.abs(zvalues)
        tail = special.ndtr(below) if df == np.inf else special.stdtr(df, below)
        return cls(kls, difference, bse, zvalues, 2 * tail, df, rank, positions)

    @property
    def testable(self) -> bool:
        return bool(self.bse.any())

    @property
    def bonferroni(self) -> Floats:
        return np.minimum(self.pvalues * len(self.pvalues), 1)

    @property
    def simultaneous(self) -> Floats:
        """For each row, the chance that any row's |z| would be as large."""
        if self.largest is None:
            return self.bonferroni
        tails = self.largest.tail(np.abs(self.zvalues), self.df, len(self.zvalues))
        return np.clip(tails, self.pvalues, self.bonferroni)

    @property
    def correction(self) -> str:
        """The name of the limits that the table rejects by."""
        return "Bonferroni" if self.largest is None else "Simultaneous"

    def critical_value(self, level: float) -> float:
        """The |z| past which the table rejects at `level`."""
        tail = level / (2 * len(self.zvalues))
        high = -float(special.ndtri(tail) if np.isinf(self.df) else special.stdtrit(self.df, tail))
        if self.largest is None:
            return high
        low = 0.0
        while high - low > 1e-9 * high:
            middle = (low + high) / 2
            rejects = self.largest.tail(np.array([middle]), self.df, len(self.zvalues))[0] < level
            low, high = (low, middle) if rejects else (middle, high)
        return high
