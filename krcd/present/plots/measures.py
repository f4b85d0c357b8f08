"""The measures as a forest, the arms' overlap and balance, and their curves of risk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd.detection.krcd_figures import KRCDFigures
from krcd.effects.overlap import Overlap
from krcd.effects.tables import arm_names, curves_of, measures_of
from krcd.number_format import format_level
from krcd.present.measures import measure_name
from krcd.present.plots.panel import (
    BLUE,
    GREY,
    ORANGE,
    Axis,
    Mark,
    Panel,
    axis_label,
    percent_axis,
    ratio_axis,
    round_ticks,
    shortened,
    steps,
)

MOST_COVARIATES = 25
# The usual limit of an acceptable standardised difference.
BALANCED = 0.1


def forest(results: KRCDFigures) -> list[Panel]:
    """A panel for the ratios, and one for each difference, since their units differ."""
    frame = results.measures
    if frame is None:
        return []
    panels, kinds = [], frame.measure.where(~frame.measure.str.endswith("_ratio"), "ratio")
    for kind, rows in frame.groupby(kinds, sort=False):
        ratio, several = kind == "ratio", len(results.pairs) > 1
        keys = list(dict.fromkeys(zip(rows.level, rows.measure, strict=True)))
        names = [
            ": ".join([shortened(str(level), 18)] * several + [measure_name(name, results)] * ratio)
            for level, name in keys
        ]
        label = "ratio" if ratio else measure_name(str(kind), results)
        label = f"{label[0].upper()}{label[1:]}, with {format_level(1 - results.alpha)} interval"
        shown = rows[["estimate", "lower", "upper"]].to_numpy()
        shown = shown[(shown > 0) & np.isfinite(shown)]
        x = ratio_axis(label, shown.min(), shown.max()) if ratio else Axis(label)
        marks = [Mark("rule", x=[float(ratio)], colour=GREY, width=1)]
        for model, colour, shape, offset in (
            ("flexible", BLUE, "circle", 0.13),
            ("formula", ORANGE, "square", -0.13),
        ):
            own = rows[rows.model == model]
            at = offset - np.array(
                [keys.index(k) for k in zip(own.level, own.measure, strict=True)]
            )
            low, estimate, high = (own[name].to_numpy() for name in ("lower", "estimate", "upper"))
            if x.limits:  # a limit of zero or infinity runs to the edge
                low, high = np.clip([low, high], *x.limits)
            legend = {"flexible": "Flexible adjustment", "formula": "Formula as written"}[model]
            marks += [
                Mark("errors", low, at, high, at, colour=colour),
                Mark("points", estimate, at, colour=colour, shape=shape, size=6, legend=legend),
            ] * bool(len(own))
        y = Axis("", (0.4 - len(keys), 0.6), ticks=-np.arange(len(keys), dtype=float), names=names)
        title = f"Effect on {shortened(results.labels.outcome, 26)}"
        # The levels' names leave no room for the legend's entries side by side.
        inches = 5.0, 1.9 + 0.5 * len(keys) + 0.2 * several
        panels.append(Panel(title, x, y, marks, inches, legend_columns=1 if several else 2))
    return panels


def _overlaps(results: KRCDFigures) -> list[tuple[Overlap, list[str]]]:
    """For each pair of arms that has a propensity: its figures, and the arms' names."""
    found = []
    for pair in results.pairs:
        if pair.fit.adjustment and (own := measures_of(pair.fit.adjustment).overlap):
            treatment = shortened(pair.labels.treatment, 16)
            arms = arm_names(pair.fit.adjustment, pair.labels)
            found.append((own, [f"{treatment} = {shortened(arm, 14)}" for arm in arms]))
    return found


def overlap(results: KRCDFigures) -> list[Panel]:
    panels = []
    for own, names in _overlaps(results):
        edges = np.linspace(0, 1, own.propensities.shape[1] + 1)
        shares, flat = own.propensities * [[-1], [1]], np.zeros(len(edges) - 1)
        marks = [
            Mark("bars", edges[:-1], flat, edges[1:], shares[arm], colour, names[arm], opacity=0.7)
            for arm, colour in ((1, BLUE), (0, ORANGE))
        ]
        reach = 1.08 * own.propensities.max()
        half = round_ticks(2 * reach)
        ticks = np.unique([half[half <= reach], -half[half <= reach]])
        y = Axis(
            "Share of the arm", (-reach, reach), "linear", ticks, [f"{abs(t):.0%}" for t in ticks]
        )
        x = Axis(axis_label("Fitted chance of", names[1]), (0, 1))
        panels.append(Panel("Overlap of the arms", x, y, marks))
    return panels


def balance(results: KRCDFigures) -> list[Panel]:
    panels = []
    for pair in results.pairs:
        frame = pair.balance
        if frame is None:
            continue
        before, after = (frame[name].abs().to_numpy() for name in ("smd_before", "smd_after"))
        order = np.argsort(-np.fmax(before, after), kind="stable")[:MOST_COVARIATES]
        at, names = -np.arange(len(order), dtype=float), frame.covariate.to_numpy()[order]
        marks = [
            Mark("rule", x=[BALANCED], colour=GREY, dash="dotted", width=1),
            Mark(
                "points",
                before[order],
                at,
                colour=ORANGE,
                shape="square",
                hollow=True,
                size=5,
                legend="Before",
            ),
            Mark("points", after[order], at, shape="circle", size=5, legend="After weighting"),
        ]
        reach = 1.08 * float(np.nanmax([*before, *after, BALANCED]))
        x = Axis("Absolute standardised difference", (-0.03 * reach, reach))
        y = Axis("", (0.4 - len(at), 0.6), ticks=at, names=[shortened(name, 24) for name in names])
        title = "Balance" + f" of {shortened(frame.level.iloc[0], 16)}" * (len(results.pairs) > 1)
        title += f", worst {len(order)} of {len(frame)}" * (len(order) < len(frame))
        panels.append(Panel(title, x, y, marks, (5.0, max(2.8, 1.7 + 0.21 * len(at)))))
    return panels


def survival(results: KRCDFigures) -> list[Panel]:
    """Survival or, with a competing event, the cumulative incidence."""
    panels = []
    for pair in results.pairs:
        frame, adjustment = pair.curves, pair.fit.adjustment
        curves = curves_of(adjustment, pair.options.horizon) if adjustment else None
        if frame is None or adjustment is None or curves is None:
            continue
        rising, horizon = measures_of(adjustment).outcome.competing, float(curves.times[-1])
        # A limit far above every risk would flatten the curves.
        top = float(np.nanmax([*frame.risk, *np.minimum(frame.upper, 3 * frame.risk.max()), 1e-6]))
        top, bands, lines = min(1.05 * top, 1), [], []
        drawn = _with_last_step if curves.stepped else lambda x, y: (x, y)
        arms = [own for _, own in frame.groupby("level", sort=False)][::-1]
        for own, colour, dash in zip(arms, (BLUE, ORANGE), ("solid", "dashed"), strict=True):
            shares = np.minimum(own[["risk", "lower", "upper"]].to_numpy(float).T, top)
            (x, y), (_, low), (_, high) = (
                drawn(curves.times, share if rising else 1 - share) for share in shares
            )
            name = f"{shortened(pair.labels.treatment, 16)} = {shortened(own.level.iloc[0], 14)}"
            bands += [Mark("band", x, low, y2=high, colour=colour, opacity=0.15)]
            lines += [Mark("line", x, y, colour=colour, legend=name, dash=dash)]  # type: ignore[arg-type]
        ticks = round_ticks(top)
        low, high, ticks = (0.0, top, ticks) if rising else (1 - top, 1.0, 1 - ticks)
        label = "Have had the event" if rising else "Free of the event"
        y_axis = percent_axis(label, (low, high + top / 40), ticks)
        x_axis = Axis(shortened(pair.labels.risk_time or "", 40), (0, horizon))
        title = "Adjusted cumulative incidence" if rising else "Adjusted survival"
        if frame.at_risk.isna().any():
            panels.append(Panel(title, x_axis, y_axis, lines))
        else:
            title += f", with {format_level(1 - pair.alpha)} bands"
            panels.append(_with_numbers_at_risk(Panel(title, x_axis, y_axis, bands + lines), arms))
    return panels


def _with_last_step(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """It runs a little past the horizon, or a step there would show no band."""
    return steps(np.append(times, 1.015 * times[-1]), np.append(values, values[-1]))


def _with_numbers_at_risk(panel: Panel, arms: list[pd.DataFrame]) -> Panel:
    """A row for each arm beneath the curves, with a number at each tick of the time."""
    y, times = panel.y, arms[0].time.to_numpy()
    assert y.limits and y.ticks is not None and y.names
    (low, high), horizon = y.limits, float(times[-1])
    line, ticks = (high - low) / 12, round_ticks(horizon)
    places = abs(times[:, None] - ticks).argmin(axis=0)
    margin = horizon * (0.03 + 0.012 * len(f"{max(own.at_risk.max() for own in arms):,}"))
    left, right, bottom = -margin, horizon + margin, low - 3.9 * line
    rows, marks = low - line * np.array([1.2, 2.2, 3.2]), [*panel.marks]
    marks.append(Mark("rule", y=[low - line / 2], colour=GREY, width=0.5))
    for own, at, colour in zip(arms, rows[1:], (BLUE, ORANGE), strict=True):
        for time, count in zip(times[places], own.at_risk.to_numpy()[places], strict=True):
            where = [(time - left) / (right - left)], [(at - bottom) / (high - bottom)]
            marks.append(Mark("remark", *where, colour=colour, text=f"{count:,}"))
    names = [*y.names, "At risk", *(shortened(own.level.iloc[0], 10) for own in arms)]
    y = replace(y, limits=(bottom, high), ticks=[*y.ticks, *rows], names=names)
    x = replace(panel.x, limits=(left, right), ticks=ticks)
    return replace(panel, x=x, y=y, marks=marks, inches=(5.0, 4.5))
