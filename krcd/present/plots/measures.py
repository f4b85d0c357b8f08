"""The measures as a forest, the arms' overlap and balance, and adjusted survival."""

from __future__ import annotations

import numpy as np

from krcd.detection.krcd_figures import KRCDFigures
from krcd.effects.overlap import Overlap
from krcd.effects.tables import arm_names, measures_of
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
            legend = {"flexible": "Flexible adjustment", "formula": "Formula as written"}[model]
            marks += [
                Mark("errors", low, at, high, at, colour=colour),
                Mark("points", estimate, at, colour=colour, shape=shape, size=6, legend=legend),
            ] * bool(len(own))
        name = "ratio" if ratio else measure_name(str(kind), results)
        label = f"{name[0].upper()}{name[1:]}, with {format_level(1 - results.alpha)} interval"
        x = ratio_axis(label, rows.lower.min(), rows.upper.max()) if ratio else Axis(label)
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
    panels, horizon = [], results.options.horizon
    for own, names in _overlaps(results):
        if own.survival is None or horizon is None:
            continue
        times = np.linspace(0, horizon, own.survival.shape[1])
        marks = [
            Mark("line", *steps(times, own.survival[1]), legend=names[1]),
            Mark(
                "line",
                *steps(times, own.survival[0]),
                colour=ORANGE,
                dash="dashed",
                legend=names[0],
            ),
        ]
        fall = 1.1 * max(1 - float(own.survival.min()), 1e-6)
        y = percent_axis(
            "Free of the event", (1 - fall, 1 + fall / 40), 1 - round_ticks(min(fall, 1))
        )
        x = Axis(shortened(results.labels.time or "", 40), (0, horizon))
        panels.append(Panel("Adjusted survival", x, y, marks))
    return panels
