"""One fit from those of several imputations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krcd.detection.fit import Fit
from krcd.effects.adjustment import Adjustment
from krcd.effects.corrections.correction import pool_corrections
from krcd.effects.negative_controls import ControlFit
from krcd.effects.sensitivity.covariates import column_places


def pool_fits(fits: Sequence[Fit]) -> Fit:
    """Effects by Rubin's rules, and the test of the imputation with the median p-value.

    Of two middle ones it is the larger. Rules that pool the statistics lose a trace that every
    imputation shows clearly, since a large statistic also varies much between them.
    """
    if len(fits) == 1:
        return fits[0]
    labels = [fit.sample.labels for fit in fits if fit.sample]
    median = int(np.argsort([fit.pvalue for fit in fits], kind="stable")[len(fits) // 2])
    adjustments = [
        fit.adjustment.renumbered(column_places(own, labels[median]))
        for fit, own in zip(fits, labels, strict=True)
        if fit.adjustment
    ]
    controls = map(ControlFit.pooled, zip(*(fit.controls for fit in fits), strict=True))
    return replace(
        fits[median],
        adjustment=Adjustment.pooled(adjustments) if adjustments else None,
        controls=tuple(controls),
        corrections=pool_corrections([fit.corrections for fit in fits]),
        imputation_pvalues=tuple(fit.pvalue for fit in fits),
        notes=tuple(dict.fromkeys(note for fit in fits for note in fit.notes)),
    )
