"""The z-scores and the trace."""

from __future__ import annotations

import numpy as np

from krcd.present.plots.panel import GREY, ORANGE, Axis, Mark, Panel, axis_label, round_ticks
from krcd.present.sentences import KRCDFindings

_Z95 = 1.96
_ZERO = Mark("rule", y=[0], colour=GREY, width=0.6)


def zscores(results: KRCDFindings) -> Panel:
    z, limit, at = results.zvalues, results.critical_value, results.positions
    if at is None:
        at, title = np.arange(1.0, len(z) + 1), "Weighted fit minus plain fit"
        ticks = round_ticks(len(z)) if len(z) > 6 else at
        x = Axis(
            "Landmark" if results.options.kernel is None else "Kernel coefficient", ticks=ticks
        )
    else:
        title = "Observed minus fitted outcome"
        x = Axis(axis_label("Observed minus expected", results.labels.treatment))
    past, size = np.abs(z) > limit, float(np.clip(50 / np.sqrt(len(z)), 2, 5)) - 1
    name = f"{results.fit.z_scores.correction} limits, ±{limit:.2f}"
    marks = [
        _ZERO,
        Mark("rule", y=[limit, -limit], colour=ORANGE, dash="dashed", width=1, legend=name),
        Mark("points", at[~past], z[~past], shape="circle", size=size),
    ]
    if past.any():
        name = f"Past them: {past.sum():,} of {len(z):,}"
        marks += [
            Mark(
                "points", at[past], z[past], colour=ORANGE, shape="diamond", size=size, legend=name
            )
        ]
    if not results.fit.z_scores.testable:
        remark = "The two fits must coincide on this basis."
        marks.append(Mark("remark", [0.5], [0.7], colour=GREY, text=remark))
    # A tiny alpha can make the limit infinite.
    reach = 1.12 * max(float(np.abs(z).max()), limit if np.isfinite(limit) else 1)
    return Panel(title, x, Axis("z-score", (-reach, reach)), marks)


def trace(results: KRCDFindings) -> Panel:
    bins, search, labels = results.trace, results.fit.search, results.labels
    if bins is None or search is None or len(bins.v) < 2:
        why = "The paper's method has no trace." if bins is None else "Too few rows to bin."
        remark = Mark("remark", [0.5], [0.5], colour=GREY, text=why)
        return Panel("The trace", Axis(ticks=[]), Axis(ticks=[]), [remark])
    v, band, bar = bins.v, _Z95 * bins.fitted_se, _Z95 * bins.residual_se
    fitted = [
        Mark("band", v, bins.fitted - band, y2=bins.fitted + band, colour=ORANGE, opacity=0.2),
        Mark("line", v, bins.fitted, colour=ORANGE, legend="Fitted trace, 95% band"),
    ]
    observed = [
        Mark("errors", v, bins.residual - bar, v, bins.residual + bar, width=0.9),
        Mark("points", v, bins.residual, shape="circle", legend="Bin mean, 95% interval"),
    ]
    return Panel(
        f"The trace ({'the test is largely blind here' if results.blind else 'control function'})",
        Axis(axis_label("SDs of the unexplained part of", labels.treatment)),
        Axis(axis_label("Residual of", labels.outcome, 36)),
        [_ZERO, *(fitted if search.test.shapes else ()), *observed],
    )
