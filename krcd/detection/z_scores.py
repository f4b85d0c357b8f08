"""KRCD's table: the plain fit, the weighted fit, and a z-score for each difference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from krcd._typing import Flags, Floats

# Two fits coincide when their difference varies less than this, relative to either one.
COINCIDENT = 1e-6


@dataclass(frozen=True)
class ZScores:
    """`df` is that of the t reference; infinite for the normal.

    `positions` say where along V each row's weights lie, in the treatment's units, if they do.
    """

    kls: Floats
    difference: Floats
    bse: Floats
    zvalues: Floats
    pvalues: Floats
    df: float
    rank: int  # of the basis
    positions: Floats | None = None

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
        bse = np.sqrt(np.where(usable, variance, 0))
        difference = np.where(usable, difference, 0)
        zvalues = difference / np.where(usable, bse, 1)
        below = -np.abs(zvalues)
        tail = special.ndtr(below) if np.isinf(df) else special.stdtr(df, below)
        return cls(kls, difference, bse, zvalues, 2 * tail, df, rank, positions)

    @property
    def testable(self) -> bool:
        return bool(self.bse.any())

    @property
    def bonferroni(self) -> Floats:
        return np.minimum(self.pvalues * len(self.pvalues), 1)

    def critical_value(self, level: float) -> float:
        """The |z| past which the table rejects at `level`, after Bonferroni."""
        tail = level / (2 * len(self.zvalues))
        return -float(special.ndtri(tail) if np.isinf(self.df) else special.stdtrit(self.df, tail))
