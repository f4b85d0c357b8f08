"""The table of z-scores."""

from __future__ import annotations

import math

import numpy as np

from krcd._typing import Floats
from krcd.detection.krcd_figures import KRCDFigures
from krcd.findings import phrase
from krcd.number_format import format_number, format_pvalue
from krcd.present.about import analysed_outcome
from krcd.present.formats.table import Table


def z_table(results: KRCDFigures, top: int | None, *, full: bool = True) -> Table | None:
    """The `top` largest |z|. None where the two fits must coincide, and every z-score is 0."""
    if not results.fit.z_scores.testable or (top == 0 and not full):
        return None
    positions, pvalues = results.positions, {"P>|z|": results.pvalues} if full else {}
    pvalues["Bonf. p"] = results.pvalues_bonferroni
    if full and results.fit.z_scores.largest is not None:
        pvalues["Simul. p"] = results.pvalues_simultaneous
    names = ("KLS", "HKLS") if results.options.kernel is not None else ("fitted", "observed")
    figures = dict(zip(names, (results.params_kls, results.params_hkls), strict=True))
    figures |= {"diff": results.params, "std err": results.bse} if full else {}
    rows = [
        [
            str(j + 1)
            if positions is None
            else position_text(positions[j], positions) + " expected" * (not full),
            *(format_number(column[j]) for column in figures.values()),
            f"{results.zvalues[j]:.3f}",
            *(format_pvalue(column[j]) for column in pvalues.values()),
        ]
        for j in np.argsort(-np.abs(results.zvalues), kind="stable")[:top]
    ]
    header, labels = [*figures, "z", *pvalues], results.labels
    if not full:
        corner = "" if positions is None else f", by {labels.treatment}"
        return Table([f"KRCD's largest z{corner}", *header], rows)
    more = results.n_basis - len(rows)
    every = phrase("summary(top=None)", r="summary(top=NULL)", shell="--top all")
    note = f"The {len(rows)} largest |z|; {every} shows the {more} more." if more else None
    if positions is not None:
        caption = (
            f"Mean {analysed_outcome(labels)}, by how far {labels.treatment} is from what the "
            "covariates predict"
        )
        return Table([labels.treatment, *header], rows, caption, note)
    caption = "Kernel coefficients: plain (KLS) and weighted (HKLS)"
    if results.options.kernel is None:
        caption = "Mean outcome at landmarks"
    return Table(["", *header], rows, caption, note)


def position_text(position: float, positions: Floats) -> str:
    """Such as "2.1 above", with the digits that tell the table's rows apart."""
    reach = float(np.abs(positions).max())
    decimals = 2 - math.floor(math.log10(2 * reach)) if reach > 0 else 0
    size = f"{abs(position):.{max(decimals, 0)}f}" if -5 < decimals < 6 else f"{abs(position):.1e}"
    return f"{size} {'below' if position < 0 else 'above'}"
